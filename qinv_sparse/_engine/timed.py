"""What the kinds of problem that have fixed times share. They are no Markov chains, so each has a method of its own."""

from abc import abstractmethod
from typing import TYPE_CHECKING, NamedTuple

from .._model.fixed_times import require_no_fixed_time
from .._qbd.distribution import Distribution
from .analysis import Analysis

if TYPE_CHECKING:
    from .._qbd.process import QBD


class SteadyState(NamedTuple):
    distribution: Distribution
    error: float
    iterations: int
    method: str


class TimedAnalysis(Analysis):
    """A process with fixed times. It is no `EventAnalysis`, so what takes only those cannot mistake it for one."""

    def require_markovian(self, purpose: str) -> None:
        assert self.model is not None
        require_no_fixed_time(self.model, purpose)

    @property
    def qbd(self) -> "QBD":
        return self.subject.to_qbd()  # type: ignore[no-any-return]  # which refuses

    @abstractmethod
    def cost(self) -> tuple[float, float]:
        """About the bytes and the seconds that its steady state takes."""

    @abstractmethod
    def steady_state(self) -> SteadyState: ...
