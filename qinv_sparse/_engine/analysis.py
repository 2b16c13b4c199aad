"""What all backends need to know of a process. Each part is found when first read, so a fallback repeats none."""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.compiling import choosing
from .._core.decay import Decay
from .._core.errors import ConvergenceError, ModelError
from .._core.fields import show
from .._core.machine import require_memory
from .._core.typing import EPSILON, Floats
from .._model.contract import Contract
from .._model.layout import Layout
from .._model.model import Model, layout_of, with_capacities
from .._model.shape import level_jumps, open_queues, why_always_stable
from .._qbd.distribution import Distribution
from .budget import TYPICAL_LEVELS, Budget
from .memory import Memory
from .request import Request
from .sizes import Size, size_of_blocks, size_of_cut, size_of_events, size_of_layout
from .wavefront.choice import Choice, choose_kernel
from .wavefront.far_level import ModelDrift, drift_bytes
from .wavefront.tables import MAX_WIDTH
from .wavefront.time_scales import TimeScales

if TYPE_CHECKING:
    from .._chain.chain import Chain
    from .._chain.space import FiniteSpace, LevelSpace
    from .._chain.structure import Structure
    from .._qbd.cuts import Cut, LevelDependent
    from .._qbd.far_drift import FarDrift
    from .._qbd.generator import Generator
    from .._qbd.process import QBD

_DEEPEST_FOR_A_LOAD = 10_000
_MOST_DEEPENING = 8  # a lone slow mode needs no depth at all, so the forecast stays low


class Analysis:
    def __init__(self, subject: "Model | Chain | QBD", request: Request, memory: Memory | None = None) -> None:
        self.memory, self.budget = memory or Memory(), Budget()
        self.asked, self.open_queues = subject, open_queues(subject) if isinstance(subject, Model) else {}
        """A model with further queues that have no end is looked at with a first guess at their depths."""
        subject = with_capacities(subject, self.open_queues) if isinstance(subject, Model) else subject
        self.subject: Any = subject
        self.request, self.model = request, subject if isinstance(subject, Model) else None
        self.is_plain = self.model is not None and layout_of(self.model) is not None
        """It is the paper's model, which has a `layout` and `scales`."""
        self.by_events = True
        """It is a model or a chain, and so has a `space`."""
        if self.model is None:
            from .._chain.chain import Chain, require_decided
            from .._qbd.process import QBD

            if not isinstance(subject, Chain | QBD):
                raise ModelError(
                    f"Expected a Model, a Chain or a QBD, not {show(subject)}; read a file with load_model."
                )
            self.by_events = isinstance(subject, Chain)
            if isinstance(subject, Chain):
                require_decided(subject)
        self._cuts: dict[int, Cut] = {}
        self._terms: Any = None
        self._far_drift: FarDrift | None = None

    @property
    def layout(self) -> Layout:
        layout = layout_of(self.subject)
        assert layout is not None
        return layout

    @cached_property
    def space(self) -> "LevelSpace | FiniteSpace":
        from .._chain.space import LevelSpace, users_space

        if self.model is not None:
            own = LevelSpace(self.contract.rules, self.request.memory_limit, own=True)
            if own.levels is None and self.memory.has_seen(own.grid):  # so that the rules are tabulated only once
                own.first_count = max(own.first_count, self.memory.count)
            return own
        self.request.progress("finding the states")
        self.memory.space = space = users_space(self.subject, self.request.memory_limit, self.memory.space)
        return space

    @cached_property
    def is_listed(self) -> bool:
        """It is a finite chain that is held as a list of its states, so has no `structure`."""
        return self.model is None and self.by_events and not self.space.has_levels

    @cached_property
    def structure(self) -> "Structure":
        from .._chain.structure import Structure

        return Structure(self.space)  # type: ignore[arg-type]

    @cached_property
    def contract(self) -> Contract:
        is_chain = self.by_events and self.model is None
        return Contract(self.model, self._own_figures if is_chain else None)

    def declared(self, distribution: Distribution) -> tuple[dict[str, float], float]:
        """A chain's measures, and how much the levels beyond a cut may add to them."""
        from .._chain.expectation import Expectations, Terms

        if not (self.by_events and self.model is None and self.subject.measures):
            return {}, 0.0
        if distribution.declared is None:
            grid, budget = self.space.grid, self.request.memory_limit
            if self._terms is None or self._terms.grid is not grid:
                self._terms = Terms(grid, self.subject.events, budget)
            under = Expectations(grid, distribution, self.jump, budget)
            distribution.declared = self._terms.measured(self.subject.measures, under)
        return distribution.declared

    def _own_figures(self, distribution: Distribution) -> list[Floats]:
        phases, masses = self.space.phases, distribution.phase_marginal
        masses = np.pad(masses, (0, -len(masses) % phases)).reshape(-1, phases).sum(axis=0)
        values = np.array(list(self.declared(distribution)[0].values()))
        return [np.where(np.isnan(values), 0.0, values), *self.space.grid.marginals(masses)]  # a ratio of nothing

    @property
    def jump(self) -> int:
        """How many of a user's levels make one of the repeating blocks."""
        return self.structure.jump if self.by_events and self.model is None and not self.is_listed else 1

    @cached_property
    def phases(self) -> int:
        return self.space.phases * self.jump if self.by_events and self.model is None else self.subject.phases

    @cached_property
    def qbd(self) -> "QBD":
        if self.is_listed:
            return self.subject.to_qbd(memory_limit=self.request.memory_limit)
        if self.model is not None and level_jumps(self.model):
            return self.model.to_qbd(memory_limit=self.request.memory_limit)
        return self.structure.to_qbd() if self.by_events else self.subject

    @property
    def generator(self) -> "Generator":
        from .._qbd.generator import Generator
        from .._qbd.process import solver_form

        form = solver_form(self.qbd)
        assert isinstance(form, Generator)
        return form

    @cached_property
    def level_dependent(self) -> "LevelDependent | None":
        """For a process whose levels are finitely many, or do not repeat."""
        if self.by_events:
            return None if self.is_plain or (not self.is_listed and self.structure.repeats) else self.space
        from .._qbd.cuts import LevelDependent
        from .._qbd.process import solver_form

        return form if isinstance(form := solver_form(self.qbd), LevelDependent) else None

    @property
    def first_count(self) -> int:
        """How many levels to solve on first: all, if they end."""
        if self.by_events and not self.is_listed:
            return self.structure.first_count
        assert self.level_dependent is not None
        return self.level_dependent.levels or self.level_dependent.first_count

    @property
    def most_levels(self) -> int | None:
        return self.level_dependent.levels if self.level_dependent else None

    @cached_property
    def is_finite(self) -> bool:
        """Of a level-dependent process: it never gets beyond its first count of levels."""
        return self.space.is_whole(self.first_count) if self.by_events else self.cut().is_whole

    def cut(self, count: int | None = None) -> "Cut":
        """The first levels as a sparse matrix. The first cut and the last are kept."""
        from .._qbd.cuts import Cut

        if (count := count or self.first_count) not in self._cuts:
            self.request.progress(f"building {count:,} levels")
            self._cuts = {n: cut for n, cut in self._cuts.items() if n == self.first_count}
            self._cuts[count] = Cut(self.level_dependent or self.space, count, self.request.memory_limit)
        return self._cuts[count]

    def drift_beyond(self, count: int) -> "FarDrift | None":
        """Of the levels beyond a cut. None for a model, which has one mode, and where the levels repeat or end."""
        from .._qbd.far_drift import drift_beyond_blocks
        from .far_survey import drift_beyond_events

        if self.model is not None or self.level_dependent is None or self.is_finite:
            return None
        if self._far_drift is None or 2 * self._far_drift.ends_at <= count:
            count = self.first_count if self._far_drift is None else count
            if self.by_events:
                jump = self.structure.far_rules.jump if self.structure.far_rules else 1
                self._far_drift = drift_beyond_events(self.structure.space, count, jump)
            else:
                self._far_drift = drift_beyond_blocks(self.cut(count))
        return self._far_drift

    @cached_property
    def _first_size(self) -> Size:
        if self.is_plain:
            return size_of_layout(self.layout)
        if self.by_events and not self.is_listed:
            return size_of_events(self.structure)
        if self.level_dependent:
            return size_of_cut(self.cut(), getattr(self.level_dependent, "width", None))
        return size_of_blocks(self.generator)

    @property
    def size(self) -> Size:
        size = self._first_size
        if self.level_dependent:
            growth = 1 if self.is_finite else 4
            return size._replace(states=growth * size.boundary_states, entries=growth * size.nonzeros)
        levels = self.likely_levels + size.boundary_states / self.phases
        return size._replace(states=levels * self.phases, entries=levels * size.nonzeros, levels=self.likely_levels)

    @cached_property
    def scales(self) -> TimeScales:
        return TimeScales(self.layout, self.subject.arrivals.rates)

    @cached_property
    def kernel(self) -> Choice:
        """Of the paper's model."""
        return choose_kernel(self.layout, self.scales, self.request.tol, self.request.memory_limit)

    @property
    def suits_a_kernel(self) -> bool:
        return self.is_plain and self.layout.width <= MAX_WIDTH

    def take_to_nodes(self) -> None:
        self.kernel = choose_kernel(self.layout, self.scales, self.request.tol, self.request.memory_limit, needed=True)
        for name in ("drift", "decay", "space", "structure"):
            vars(self).pop(name, None)

    def its_way(self) -> AbstractContextManager[None]:
        """The paper's model runs on a wavefront kernel, or with none at all."""
        if not self.suits_a_kernel:
            return nullcontext()
        return choosing(self.kernel.layout is not None, self.kernel.account.reason)

    @property
    def has_drift(self) -> bool:
        """Otherwise there is no load and no decay rate."""
        return (
            not why_always_stable(self.model) if self.model and self.level_dependent else self.level_dependent is None
        )

    @cached_property
    def drift(self) -> Any:
        self.request.progress("finding the load")
        with self.its_way():
            return (
                self._drift_on_nodes(layout)
                if self.suits_a_kernel and (layout := self.kernel.layout)
                else self._drift()
            )

    def _drift_on_nodes(self, layout: Layout) -> ModelDrift:
        request, arrivals = self.request, self.subject.arrivals
        what, remedy = f"The load of {self.phases:,} phases", "Reduce the capacities, or raise memory_limit."
        require_memory(what, drift_bytes(layout), request.memory_limit, remedy)
        scales = self.scales if layout is self.layout else TimeScales(layout, arrivals.rates)
        return ModelDrift(layout, scales, layout.among_copies(arrivals.phase_distribution), request.threads)

    def _drift(self) -> Any:
        from .._chain.space import LevelSpace
        from .._chain.structure import Structure
        from .._model.rules import Rules
        from .._qbd.drift import FactoredDrift
        from .drift import ChainDrift

        if not self.by_events or self.is_plain != self.suits_a_kernel:
            return FactoredDrift.of_blocks(self.generator)
        if self.level_dependent is None:
            return ChainDrift(self.structure, lambda: self.generator, self.memory)
        far_out = Structure(LevelSpace(Rules(self.subject, far_out=True), self.request.memory_limit, own=True))
        return ChainDrift(far_out, None if level_jumps(self.subject) else far_out.generator, self.memory)

    @property
    def load(self) -> float:
        return math.nan if not self.has_drift else self._open_load if self.open_queues else float(self.drift.load)

    @cached_property
    def _open_load(self) -> float:
        load, depths = float(self.drift.load), self.open_queues
        while max(depths.values()) < _DEEPEST_FOR_A_LOAD:
            depths, before = {k: 2 * depth for k, depth in depths.items()}, load
            load = Analysis(with_capacities(self.asked, depths), self.request).load  # type: ignore[arg-type]
            if not abs(load - before) > self.request.tol * load:
                return load
        raise ConvergenceError(
            "Class 1's load did not settle, as another queue is all but critical; give it a capacity."
        )

    @property
    def load_if_known(self) -> float | None:
        return self.load if "drift" in vars(self) else None

    @cached_property
    def decay(self) -> Decay:
        if not self.has_drift:
            return Decay(math.nan, math.nan)
        self.request.progress("finding the tail's decay rate")
        with self.its_way():
            decay: Decay = self.drift.decay(min(self.request.tol, 1e-7) / 50)
        if not decay.rate < 1 - 4 * EPSILON:
            raise ConvergenceError("The tail decays too slowly for double precision to tell it from flat.")
        return decay

    @property
    def rounding_limit(self) -> float:
        """The largest error that may be put down to rounding."""
        return 1e-12 if self.level_dependent else 1e-12 / (1 - self.decay.rate)

    @property
    def likely_levels(self) -> float:
        """How deep a truncation will have to go: as usual, until the decay rate is known.

        A tail that is far longer than the load explains comes from slow phases, which leave several slow modes.
        """
        if self.level_dependent or "decay" not in vars(self):
            return TYPICAL_LEVELS
        return TYPICAL_LEVELS * min(max(1.0, (1 - self.load) / (1 - self.decay.rate) / 4), _MOST_DEEPENING)
