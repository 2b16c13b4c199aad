"""The cycle time, the simulator, a sweep, and the command's start."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest

import qinv_sparse as qs
from tests.cases import VALUES, example_path

from .problems import problem


def test_cycle_moments(timed):
    model = problem("four-classes")

    def moments():
        cycle = qs.cycle_time(model)
        return cycle.mean, cycle.std

    mean, deviation = timed(moments, 5, against=lambda: qs.solve(model))
    assert mean == pytest.approx(qs.solve(model).inventory.mean_cycle_time, rel=1e-8)
    assert 0 < deviation < mean


def test_cycle_cdf(timed):
    model, times = problem("paper-100"), np.linspace(0, 16, 200)
    values = timed(lambda: qs.cycle_time(model).cdf(times), 5)
    area = (np.sum(1 - values) - 0.5) * times[1]
    assert area == pytest.approx(qs.solve(model).inventory.mean_cycle_time, rel=1e-6)


def test_simulation(timed, facts):
    model = problem("paper-100")
    run = timed(lambda: qs.simulate(model, 1e6, 1), 5)
    assert run.classes[0].throughput.value == pytest.approx(model.arrivals.rates[0], rel=0.01)
    facts["events"] = run.events


@pytest.mark.full
def test_sweep(timed):
    model = problem("paper-50-costs")
    grid = {"inventory.max_level": range(30, 81), "inventory.reorder_point": range(41)}
    table = timed(lambda: qs.sweep(model, grid, workers=2), 5, against=lambda: qs.sweep(model, grid, workers=1))
    assert len(table) == 2091
    assert min(row["cost"] for row in table if row["status"] == "ok") == pytest.approx(70.4574464, abs=1e-7)


def python(*arguments, **settings):
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, check=True)


@pytest.mark.parametrize("start", ["warm", "first"])
def test_command(timed, tmp_path, start):
    qs.solve(problem("paper-100"))
    settings = {"NUMBA_CACHE_DIR": str(tmp_path)} if start == "first" else {}
    run = timed(
        lambda: python("-m", "qinv_sparse", "solve", example_path("paper-100"), "--json", **settings),
        1 if start == "first" else 9,
        against=lambda: python("-c", "import numba, scipy.sparse.linalg"),
    )
    assert ("compiling" in run.stderr) == (start == "first")
    assert json.loads(run.stdout)["load"] == pytest.approx(VALUES["paper-100"]["load"], rel=1e-8)
