"""What a backend is, the view of a problem that it is given, and what it hands back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from .._core.errors import ModelError
from .._core.typing import Floats, Progress, Sparse
from .._engine.analysis import Analysis
from .._engine.kinds import analyse
from .._engine.request import Request
from .._engine.sizes import Size
from .._model.model import Model
from .._qbd.distribution import Distribution


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A backend can take the problem, in about this many bytes and seconds."""

    memory: float
    seconds: float


@dataclass(frozen=True)
class Declined:
    """A backend cannot take the problem. `too_large` tells its ceiling from the wrong kind of problem."""

    reason: str
    too_large: bool = False


@dataclass(frozen=True, kw_only=True)
class Answer:
    """A solved problem. `error_estimate` bounds the error of every measure x, relative to max(|x|, 1e-3)."""

    distribution: Distribution
    error_estimate: float
    iterations: int = 0
    details: Mapping[str, str] = field(default_factory=dict)


if TYPE_CHECKING:
    from .._qbd.generator import Generator
    from .._qbd.process import QBD

Improve = Callable[[Floats, float], tuple[Floats, float]]


class Problem:
    """What a backend is given. Everything costly is computed when first read, and then kept."""

    def __init__(self, subject: "Model | QBD", tol: float, memory_limit: Any, progress: Progress | None) -> None:
        self._show(analyse(subject, Request(tol, memory_limit, progress)))

    def _show(self, analysis: Analysis) -> None:
        self._analysed, self.model = analysis, analysis.model
        """The inventory model, or None for anything else."""
        self.phases, self.tol, self.memory_limit = analysis.phases, analysis.request.tol, analysis.request.memory_limit

    @property
    def qbd(self) -> "QBD":
        return self._analysed.qbd

    @property
    def generator(self) -> "Generator":
        """The repeating QBD's blocks in continuous time, with each diagonal rebuilt from the rates."""
        return self._analysed.generator

    @property
    def repeats(self) -> bool:
        """Its levels repeat without end."""
        return self._analysed.level_dependent is None

    @property
    def size(self) -> Size:
        return self._analysed.size

    @property
    def load(self) -> float:
        return self._analysed.load

    @property
    def decay_rate(self) -> float:
        return self._analysed.decay.rate

    def progress(self, message: str) -> None:
        """Tell the caller where the solve stands."""
        self._analysed.request.progress(message)

    def spend(self, share: float) -> None:
        """Report this share of the estimated work as done. It raises once `auto` would rather try the next backend."""
        self._analysed.budget.spend(share * self._analysed.budget.estimate)

    def difference(self, first: Distribution, second: Distribution) -> float:
        """The most that they differ in any figure that the tolerance covers, on its scale."""
        return self._analysed.contract.difference(first, second)

    def by_truncation(self, prepare: Callable[[Sparse], Improve], memory: Callable[[float, float], float]) -> Answer:
        """Solve finite chains of ever more levels, until the measures are within the tolerance.

        `prepare` takes the rates between an irreducible chain's states, and returns `improve(vector, reduction)`. That
        gives a better stationary vector, and the factor by which the residual fell: about `reduction`, or 0 if it
        is exact. `memory` gives the bytes needed for so many states and entries.
        """
        from .._engine.method import BackendMethod, Method
        from .._engine.steady_state import solve_truncated, sparse_truncation
        from .._engine.truncation import Truncation

        def prepared(count: int) -> tuple[Truncation, Method]:
            truncation = sparse_truncation(self._analysed, count, memory)
            return truncation, BackendMethod(prepare(truncation.chain.moves))

        distribution, error = solve_truncated(self._analysed, prepared)
        return Answer(distribution=distribution, error_estimate=error)


def problem_of(analysis: Analysis) -> Problem:
    problem = Problem.__new__(Problem)
    problem._show(analysis)
    return problem


@runtime_checkable
class Backend(Protocol):
    @property
    def name(self) -> str: ...

    def assess(self, problem: Problem) -> Estimate | Declined:
        """Judge the problem quickly, without large allocations."""

    def solve(self, problem: Problem) -> Answer:
        """Solve a stable problem to `problem.tol`, or raise ConvergenceError or ResourceError."""


def geometric(levels: Sequence[Any], ratio: Any) -> Distribution:
    """The distribution with these first level vectors, and q(n + 1) = q(n)·ratio after them, scaled to sum to 1.

    `ratio` is the matrix R, or a number in [0, 1).
    """
    from .._qbd.distribution import Geometric, without_rounding_negatives
    from .._qbd.tails import DenseTail, ScalarTail

    vectors = [without_rounding_negatives(np.array(level, dtype=np.float64).ravel()) for level in levels]
    matrix = without_rounding_negatives(np.array(ratio, dtype=np.float64))
    if not vectors or (matrix.shape != (vectors[-1].size,) * 2 if matrix.ndim else not 0 <= matrix < 1):
        raise ModelError(
            "geometric needs at least one level, and a ratio in [0, 1) or a matrix of the last one's size."
        )
    with np.errstate(all="ignore"):  # what is not finite is refused when the answer is checked
        return Geometric.normalised(vectors, DenseTail(matrix) if matrix.ndim else ScalarTail(float(matrix)))
