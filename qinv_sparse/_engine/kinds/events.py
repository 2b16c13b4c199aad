"""What models and users' chains have in common: they are given as events, and so have a space of states."""

from abc import abstractmethod
from collections.abc import Hashable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from ..._core.cached import cached_property
from ..._core.compiling import compilation
from ..._core.decay import Drift
from ..._core.machine import require_memory
from ..analysis import Analysis
from ..budget import TYPICAL_LEVELS
from ..sizes import Size, least_sweep_bytes, size_of_events, size_of_plan

if TYPE_CHECKING:  # these load SciPy, which a small model does without
    from ..._chain.grid import Grid
    from ..._chain.space import FiniteSpace, LevelSpace
    from ..._chain.structure import LevelStructure
    from ..._qbd.cuts import LevelDependent
    from ..._qbd.process import QBD
    from ..wavefront.far_level import WavefrontDrift
    from ..wavefront.ordered_chain import OrderedChain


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
        return None if self.is_on_nodes or self.structure.repeats else self.space

    @property
    def first_count(self) -> int:
        return self.structure.first_count

    @cached_property
    def is_finite(self) -> bool:
        if self.level_dependent is None or (self.model and self.ordered and self.ordered.scales.rise):
            return False
        return self.space.is_whole(self.first_count)

    @cached_property
    def _first_size(self) -> Size:
        if self.ordered is None or not (self.model or self.is_on_nodes) or self.jump > 1:
            return size_of_events(self.structure)
        return size_of_plan(self.ordered.plan, self.ordered.heads, self.first_count if self.level_dependent else None)

    def _ordered(self) -> "OrderedChain | None":
        """The process as the wavefront takes it, if its levels repeat and its phases have a one-way order.

        This is for phases that are listed, and so have been searched level by level already.
        """
        from ..ordering import block_ordering
        from ..wavefront.chains import ordered_list
        from ..wavefront.reach import MOST_HEADS

        space = self.space
        if space.boundary + 2 > MOST_HEADS or not self.structure.repeats:
            return None
        if least_sweep_bytes(space.phases, 0) > self.request.memory_limit:
            return None
        _, matrix, alive = space.latest or space.reach(self.first_count)
        ordering = block_ordering(space.grid, matrix, alive, self.warm_start.orderings)
        return None if ordering is None else ordered_list(space, self.structure.sample, ordering)

    @cached_property
    def ordered(self) -> "OrderedChain | None":
        from ..wavefront.cost import has_a_cycle

        found = self._ordered()
        return found if found and has_a_cycle(found.plan) else None

    @cached_property
    def is_on_nodes(self) -> bool:
        """Whether the wavefront is to solve it. Until its kernels pay, the levels are solved on with none at all."""
        from ..wavefront.choice import WAVEFRONT_KERNELS
        from ..wavefront.cost import seconds_on_levels

        chain = self.ordered
        return bool(
            chain and WAVEFRONT_KERNELS.pays(seconds_on_levels(chain, self.request.memory_limit)) and self._fits()
        )

    @property
    def may_go_on_nodes(self) -> bool:
        """Whether it is on nodes, or is likely to suit them. A user's chain may prove not to repeat."""
        return self.is_on_nodes or bool(self.ordered and (self.model or self.level_dependent is None))

    def _fits(self) -> bool:
        if self.ordered and not self.ordered.is_regular:
            self.ordered = None
        return self.ordered is not None

    def _forget_drift(self) -> None:
        for name in ("drift", "decay"):
            vars(self).pop(name, None)

    def take_to_nodes(self) -> bool:
        """Use the wavefront after all, if the process proves to suit it."""
        self.is_on_nodes = self._fits()
        if self.is_on_nodes:
            self._forget_drift()
        if "space" in vars(self) or self.model is None:
            self.space.latest = None  # it was made for no kernel
        return self.is_on_nodes

    def leave_the_wavefront(self) -> bool:
        if not self.is_on_nodes or least_sweep_bytes(self.phases, TYPICAL_LEVELS) > self.request.memory_limit:
            return False
        self.is_on_nodes, self.ordered = False, None
        self._forget_drift()
        return True

    def kernel_choice(self) -> AbstractContextManager[None]:
        from ..wavefront.choice import WAVEFRONT_KERNELS

        is_on_nodes = self.is_on_nodes  # which may show that the wavefront does not take it
        return compilation(is_on_nodes if self.ordered else None, WAVEFRONT_KERNELS.reason)

    def _find_drift(self) -> Drift:
        return self.drift_on_nodes() if self.is_on_nodes else self._drift_on_levels()

    def drift_on_nodes(self) -> "WavefrontDrift":
        assert self.ordered is not None
        from ..wavefront.cost import drift_bytes
        from ..wavefront.far_level import WavefrontDrift

        remedy = "Narrow its ranges (a model's capacities), or raise memory_limit."
        require_memory(
            f"The load of {self.phases:,} phases", drift_bytes(self.ordered), self.request.memory_limit, remedy
        )
        drift = WavefrontDrift(self.ordered, self.request.threads, self.jump)
        if not self.has_one_mode:
            drift.require_one_answer()
        return drift

    def _drift_on_levels(self) -> Drift:
        from ..drift import ChainDrift

        return ChainDrift(self.structure, lambda: self.generator, self.warm_start)
