"""What models and users' chains have in common: they are given as events, and so have a space of states."""

from abc import abstractmethod
from collections.abc import Hashable
from typing import TYPE_CHECKING

from ..._core.cached import cached_property
from ..._core.decay import Drift
from ..analysis import Analysis
from ..sizes import Size, size_of_events

if TYPE_CHECKING:  # these load SciPy, which the paper's model does without
    from ..._chain.grid import Grid
    from ..._chain.space import FiniteSpace, LevelSpace
    from ..._chain.structure import LevelStructure
    from ..._qbd.cuts import LevelDependent
    from ..._qbd.process import QBD


class EventAnalysis(Analysis):
    """A process that is given as events."""

    @property
    @abstractmethod
    def space(self) -> "LevelSpace | FiniteSpace":
        """The states that it can reach, and the moves among them."""

    @property
    def for_sweeps(self) -> "EventAnalysis":
        return self

    @property
    def grid(self) -> "Grid":
        return self.space.grid

    @property
    def state_layout(self) -> Hashable:
        if self.jump > 1:
            return None
        grid = self.space.grid
        return tuple(grid.variables.items()), grid.phases, self.level_dependent is None


class EventsOnLevels(EventAnalysis):
    """A process of events whose levels all have the same phases."""

    @property
    @abstractmethod
    def space(self) -> "LevelSpace": ...

    @cached_property
    def structure(self) -> "LevelStructure":
        """Whether its levels repeat, and how far they jump."""
        from ..._chain.structure import LevelStructure

        return LevelStructure(self.space)

    @property
    def has_a_tail(self) -> bool:
        """Whether its levels repeat one by one, so that a top level can stand for all higher ones."""
        return self.structure.repeats and self.structure.jump == 1

    @cached_property
    def qbd(self) -> "QBD":
        return self.structure.to_qbd()

    @cached_property
    def level_dependent(self) -> "LevelDependent | None":
        return None if self.structure.repeats else self.space

    @property
    def first_count(self) -> int:
        return self.structure.first_count

    @cached_property
    def is_finite(self) -> bool:
        return self.level_dependent is not None and self.space.is_whole(self.first_count)

    @cached_property
    def _first_size(self) -> Size:
        return size_of_events(self.structure)

    def _find_drift(self) -> Drift:
        from ..drift import ChainDrift

        return ChainDrift(self.structure, lambda: self.generator, self.warm_start)
