"""What one solve leaves for the next, in a sweep or a search over similar processes."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

from .._core.typing import Floats
from .._qbd.distribution import Distribution

if TYPE_CHECKING:
    from .analysis import Analysis
    from .ordering import Orderings


def _shape(analysis: "Analysis") -> tuple[Any, ...]:
    grid = analysis.space.grid
    return list(grid.variables.items()), grid.phases, analysis.jump, analysis.level_dependent is None


class Memory:
    """Nothing in it is trusted: it only saves work."""

    def __init__(self) -> None:
        self.space: Any = None
        """Whose states may spare a search."""
        self.solution: Any = None
        """For a backend that takes its own warm start."""
        self.count = 0
        """How many levels would have been just enough."""
        self.depths: dict[int, int] = {}
        """Of a model's further queues that have no end."""
        self.decay: float | None = None
        self.far_flows: dict[bool, Floats] = {}
        """Of a far level: at η = 1, and at the last η tried."""
        self._answer: tuple[tuple[Any, ...], Distribution] | None = None

    @cached_property
    def orderings(self) -> "Orderings":
        from .ordering import Orderings

        return Orderings()

    def keep(self, analysis: "Analysis", solution: Distribution) -> None:
        self._answer = (_shape(analysis), solution) if analysis.by_events and analysis.jump == 1 else None

    def has_seen(self, grid: Any) -> bool:
        return self._answer is not None and self._answer[0][0] == list(grid.variables.items())

    def guess_for(self, analysis: "Analysis") -> Distribution | None:
        """It serves once, so that a backend that fails from it leaves the next to start afresh."""
        answer, self._answer = self._answer, None
        return answer[1] if answer and answer[0] == _shape(analysis) else None
