"""Other solvers on the same models. Each one's digits are those of E[n1], and building is timed apart."""

import time

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import qinv_sparse as qs

from . import peers
from .measuring import check, digits, full
from .problems import PEER_LEVELS, problem, truncated_generator


@pytest.fixture
def race(timed, facts):
    """Times `build(model)`, then `solve` on its result, which must give E[n1], in turns with our backend `rival`."""

    def run(name, build, solve, rounds, least_digits, rival="cycle"):
        model = problem(name)
        exact = qs.solve(model, tol=1e-12)
        check(exact, name)
        qs.solve(problem("paper-25"), rival)
        model.to_qbd()
        started = time.perf_counter()
        built = build(model)
        facts["build"] = time.perf_counter() - started
        facts["digits"] = digits(
            timed(lambda: solve(built), rounds, against=lambda: qs.solve(model, rival)), exact.mean_level
        )
        assert facts["digits"] >= least_digits

    return run


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")  # it wants np.matrix
@pytest.mark.parametrize("name", ["paper-50", full("paper-100")])
def test_butools(race, name):
    race(name, *peers.butools(), 9 if name == "paper-50" else 1, 8, "logarithmic-reduction")


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        *(("paper-50", mode) for mode in ("default", "fast")),
        *(full("paper-100", mode) for mode in ("default", "fast")),
        full("three-classes", "fast"),
    ],
)
def test_storm(race, tmp_path, name, mode):
    rounds = 5 if mode == "fast" and name != "three-classes" else 1
    race(name, *peers.storm(mode, tmp_path, PEER_LEVELS), rounds, 3, "cycle" if mode == "fast" else "truncated-amg")


@pytest.mark.parametrize("name", [full("paper-50")])
def test_splu(race, name):
    def build(model):
        """With a likely state pinned: no customers, and a full stock."""
        balance = -truncated_generator(model.to_qbd()).T.tocsr()
        pinned = np.zeros(balance.shape[0])
        pinned[2 * model.inventory.max_level] = 1
        return sp.csc_array(sp.diags(1 - pinned) @ balance + sp.diags(pinned)), pinned

    def solve(built):
        matrix, pinned = built
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        masses = factors.solve(pinned).reshape(PEER_LEVELS, -1).sum(axis=1)
        return masses @ np.arange(PEER_LEVELS) / masses.sum()

    race(name, build, solve, 1, 8)


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *(("paper-50", backend) for backend in ("cycle", "logarithmic-reduction")),
        *(full("paper-100", backend) for backend in ("cycle", "logarithmic-reduction", "truncated-amg")),
        full("three-classes", "cycle"),
    ],
)
def test_ours(race, name, backend):
    """Nothing is built beforehand: the time is that of the whole call."""
    qs.solve(problem("paper-25"), backend)
    rounds = 50 if backend == "cycle" else 1 if (name, backend) == ("paper-100", "logarithmic-reduction") else 5
    race(name, lambda model: model, lambda model: qs.solve(model, backend).mean_level, rounds, 9)
