"""A backend's view of one call."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from .._core.typing import Floats, Progress, Sparse
from .._engine.analysis import Analysis
from .._engine.kinds import analyse
from .._engine.request import Request
from .._engine.sizes import Size
from .._model.model import Model
from .._qbd.distribution import Distribution
from .protocol import Answer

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
        from .._engine.method import Given, Method
        from .._engine.steady import solve_truncated, sparse_truncation
        from .._engine.truncation import Truncation

        def prepared(count: int) -> tuple[Truncation, Method]:
            truncation = sparse_truncation(self._analysed, count, memory)
            return truncation, Given(prepare(truncation.chain.moves))

        distribution, error = solve_truncated(self._analysed, prepared)
        return Answer(distribution=distribution, error_estimate=error)


def problem_of(analysis: Analysis) -> Problem:
    problem = Problem.__new__(Problem)
    problem._show(analysis)
    return problem
