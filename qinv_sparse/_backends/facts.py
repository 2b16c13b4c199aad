"""What all backends need to know of a process. Each fact is found when first read, so a fallback repeats none."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

from .._core.decay import Decay
from .._core.errors import ConvergenceError, ModelError
from .._core.fields import show
from .._core.machine import require_memory
from .._core.typing import EPSILON
from .._cycle.drift import ModelDrift, drift_bytes
from .._cycle.pace import Pace
from .._cycle.tables import MAX_WIDTH
from .._model.gauge import Gauge
from .._model.layout import Layout
from .._model.model import Model, layout_of
from .._model.outline import has_orbit
from .budget import TYPICAL_LEVELS
from .request import Request
from .sizes import Size, size_of_blocks, size_of_events, size_of_layout

if TYPE_CHECKING:
    from .._chain.chain import Chain
    from .._chain.forms import Forms
    from .._oneway.plan import Plan
    from .._qbd.far_drift import FarDrift
    from .._qbd.generator import Generator
    from .._qbd.ladder import Cut, Ladder
    from .._qbd.process import QBD

_MOST_DEEPENING = 8  # a lone slow mode needs no depth at all, so the forecast stays low


class Facts:
    def __init__(self, subject: "Model | Chain | QBD", request: Request) -> None:
        self.subject: Any = subject
        self.request, self.model = request, subject if isinstance(subject, Model) else None
        self.is_plain = self.model is not None and layout_of(self.model) is not None
        """It is the paper's model, which has a `layout` and a `pace`. SciPy's sparse code is then not even loaded."""
        self.by_events = True
        """It is a model or a chain, and so has `forms`."""
        if self.model is None:
            from .._chain.chain import Chain
            from .._qbd.process import QBD

            if not isinstance(subject, Chain | QBD):
                raise ModelError(
                    f"Expected a Model, a Chain or a QBD, not {show(subject)}; read a file with load_model."
                )
            self.by_events = isinstance(subject, Chain)
        self.gauge = Gauge(self.model)
        self._cuts: dict[int, Cut] = {}

    @property
    def layout(self) -> Layout:
        layout = layout_of(self.subject)
        assert layout is not None
        return layout

    @cached_property
    def forms(self) -> "Forms":
        from .._chain.forms import Forms
        from .._model.rules import Rules

        own = self.model is not None
        return Forms(Rules(self.subject) if own else self.subject, self.request.memory_limit, own=own)

    @cached_property
    def plan(self) -> "Plan":
        from .._oneway.plan import Plan

        return Plan(self.forms)

    @cached_property
    def phases(self) -> int:
        is_chain = self.by_events and self.model is None
        return self.forms.grid.phases * self.forms.jump if is_chain else self.subject.phases

    @cached_property
    def qbd(self) -> "QBD":
        return self.forms.to_qbd() if self.by_events else self.subject

    @property
    def generator(self) -> "Generator":
        from .._qbd.generator import Generator
        from .._qbd.process import solver_form

        form = solver_form(self.qbd)
        assert isinstance(form, Generator)
        return form

    @cached_property
    def ladder(self) -> "Ladder | None":
        """For a process whose levels are finitely many, or do not repeat."""
        if self.by_events:
            return None if self.is_plain or self.forms.repeats else self.forms.ladder
        from .._qbd.ladder import Ladder
        from .._qbd.process import solver_form

        return form if isinstance(form := solver_form(self.qbd), Ladder) else None

    @property
    def first_count(self) -> int:
        """How many levels to solve on first: all, if they end."""
        if self.by_events:
            return self.forms.first_count
        assert self.ladder is not None
        return self.ladder.levels or self.ladder.first_count

    @cached_property
    def is_finite(self) -> bool:
        """Of a ladder: it never gets beyond its first count of levels."""
        return self.forms.ladder.is_whole(self.first_count) if self.by_events else self.cut().is_whole

    def cut(self, count: int | None = None) -> "Cut":
        """The ladder's first levels as a sparse matrix. The first cut and the last are kept."""
        from .._qbd.ladder import Cut

        ladder, count = self.ladder or self.forms.ladder, count or self.first_count
        if count not in self._cuts:
            self.request.progress(f"building {count:,} levels")
            self._cuts = {n: cut for n, cut in self._cuts.items() if n == self.first_count}
            self._cuts[count] = Cut(ladder, count, self.request.memory_limit)
        return self._cuts[count]

    @cached_property
    def far_drift(self) -> "FarDrift":
        """It looks at nothing for a model, which has one mode, or where the levels repeat."""
        from .._oneway.drift import FarRatios
        from .._qbd.far_drift import FarDrift, rise_over_fall

        count = self.first_count
        if self.model is not None or (ladder := self.ladder) is None:
            return FarDrift(count, 1, lambda _: None)
        if self.by_events:
            alive = self.forms.ladder.reach(count).alive
            return FarDrift(
                count, self.phases, FarRatios(self.forms, alive[alive.any(axis=1)][-count // 4 :].any(axis=0))
            )
        cut = self.cut()
        return FarDrift(count, cut.starts[-1] - cut.starts[-2], lambda level: rise_over_fall(ladder.pull(level, cut)))

    @cached_property
    def size(self) -> Size:
        if self.by_events:
            return size_of_layout(self.layout) if self.is_plain else size_of_events(self.forms)
        if self.ladder:
            states = len(self.cut().states)
            return Size(self.cut().moves.nnz + states, 0, states, 0.0)
        return size_of_blocks(self.generator)

    @cached_property
    def graph_width(self) -> float:
        """Of a repeating level's phases; or of the whole of the first cut."""
        if self.is_plain:
            return self.phases / max(self.layout.shape[:-1])
        if self.by_events:
            shape = self.forms.grid.shape
            if self.ladder:
                return max(1.0, self.size.boundary_states / max(self.first_count, *shape, 1))
            return self.phases / max(shape, default=1)
        from .._qbd.structure import graph_width, phase_moves

        return graph_width(phase_moves(self.generator) if self.ladder is None else self.cut().moves)

    @cached_property
    def pace(self) -> Pace:
        return Pace(self.layout, self.subject.arrivals.rates)

    @property
    def has_drift(self) -> bool:
        """Otherwise there is no load and no decay rate."""
        return has_orbit(self.model) if self.model and self.ladder else self.ladder is None

    @cached_property
    def drift(self) -> Any:
        request = self.request
        request.progress("finding the load")
        if self.is_plain and self.layout.width <= MAX_WIDTH:
            what, remedy = f"The load of {self.phases:,} phases", "Reduce the capacities, or raise memory_limit."
            require_memory(what, drift_bytes(self.layout), request.memory_limit, remedy)
            return ModelDrift(self.layout, self.pace, self.subject.arrivals.phase_distribution, request.threads)
        from .._chain.forms import Forms
        from .._model.rules import Rules
        from .._oneway.drift import ChainDrift
        from .._qbd.drift import QBDDrift

        if self.is_plain or not self.by_events:
            return QBDDrift(self.generator)
        if self.ladder is None:
            return ChainDrift(self.forms, lambda: self.generator)
        far_out = Forms(Rules(self.subject, far_out=True), request.memory_limit, own=True)
        return ChainDrift(far_out, far_out.generator)

    @property
    def load(self) -> float:
        return float(self.drift.load) if self.has_drift else math.nan

    @property
    def load_if_known(self) -> float | None:
        return self.load if "drift" in vars(self) else None

    @cached_property
    def decay(self) -> Decay:
        if not self.has_drift:
            return Decay(math.nan, math.nan)
        self.request.progress("finding the tail's decay rate")
        decay: Decay = self.drift.decay(min(self.request.tol, 1e-7) / 50)
        if not decay.rate < 1 - 4 * EPSILON:
            raise ConvergenceError("The tail decays too slowly for double precision to tell it from flat.")
        return decay

    @property
    def rounding_limit(self) -> float:
        """The largest error that may be put down to rounding."""
        return 1e-12 if self.ladder else 1e-12 / (1 - self.decay.rate)

    @property
    def likely_levels(self) -> float:
        """How deep a truncation will have to go: as usual, until the decay rate is known.

        A tail that is far longer than the load explains comes from slow phases, which leave several slow modes.
        """
        if self.ladder or "decay" not in vars(self):
            return TYPICAL_LEVELS
        return TYPICAL_LEVELS * min(max(1.0, (1 - self.load) / (1 - self.decay.rate) / 4), _MOST_DEEPENING)
