"""What all backends need to know of a process. Each fact is found when first read, so a fallback repeats none."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

from .._core.decay import Decay
from .._core.errors import ConvergenceError, ModelError
from .._core.fields import show
from .._core.machine import require_memory
from .._core.typing import EPSILON
from .._cycle.drift import ModelDrift, drift_bytes
from .._cycle.pace import Pace
from .._cycle.tables import MAX_WIDTH
from .._model.layout import Layout
from .._model.model import Model, layout_of
from .budget import TYPICAL_LEVELS
from .request import Request

if TYPE_CHECKING:
    from .._qbd.far_drift import FarDrift
    from .._qbd.generator import Generator
    from .._qbd.ladder import Cut, Ladder
    from .._qbd.process import QBD

_MOST_DEEPENING = 8  # a lone slow mode needs no depth at all, so the forecast stays low


class Size(NamedTuple):
    """What the estimates go by; for a model, known without building its blocks."""

    nonzeros: float
    """In the three repeating blocks."""
    down_columns: int
    boundary_states: int
    unbuilt_bytes: float
    """What building the blocks would take."""


class Facts:
    def __init__(self, subject: "Model | QBD", request: Request) -> None:
        self.model = subject if isinstance(subject, Model) else None
        if self.model is None:
            from .._qbd.process import QBD

            if not isinstance(subject, QBD):
                raise ModelError(
                    f"Expected a Model, a Chain or a QBD, not {show(subject)}; read a file with load_model."
                )
        self.subject, self.request, self.phases = subject, request, subject.phases
        self._cuts: dict[int, Cut] = {}

    @property
    def layout(self) -> Layout:
        assert self.model is not None
        return layout_of(self.model)

    @cached_property
    def qbd(self) -> "QBD":
        subject = self.subject
        return subject.to_qbd(memory_limit=self.request.memory_limit) if isinstance(subject, Model) else subject

    @property
    def generator(self) -> "Generator":
        from .._qbd.generator import Generator
        from .._qbd.process import solver_form

        form = solver_form(self.qbd)
        assert isinstance(form, Generator)
        return form

    @cached_property
    def ladder(self) -> "Ladder | None":
        """For a process whose levels are finitely many, or do not repeat. It has no load and no decay rate."""
        if self.model is not None:
            return None
        from .._qbd.ladder import Ladder
        from .._qbd.process import solver_form

        return form if isinstance(form := solver_form(self.qbd), Ladder) else None

    def cut(self, count: int | None = None) -> "Cut":
        """The ladder's first levels: by default all, or as many as to begin with. The last cut is kept too."""
        from .._qbd.ladder import Cut

        assert self.ladder is not None
        first = self.ladder.levels or self.ladder.first_count
        count = count or first
        if count not in self._cuts:
            self.request.progress(f"building {count:,} levels")
            self._cuts = {n: cut for n, cut in self._cuts.items() if n == first}
            self._cuts[count] = Cut(self.ladder, count, self.request.memory_limit)
        return self._cuts[count]

    @cached_property
    def far_drift(self) -> "FarDrift":
        from .._qbd.far_drift import FarDrift

        return FarDrift(self.cut())

    @cached_property
    def size(self) -> Size:
        if self.model is not None:
            layout = self.layout
            return Size(layout.nonzeros, layout.slab * layout.max_level, self.phases, layout.block_bytes)
        if self.ladder:
            return Size(0.0, 0, len(self.cut().states), 0.0)
        qbd = self.generator
        states = sum(level.local.shape[0] for level in qbd.boundary)
        return Size(qbd.down.nnz + qbd.local.nnz + qbd.up.nnz, len(qbd.down_columns), states, 0.0)

    @cached_property
    def graph_width(self) -> float:
        if self.model is not None:
            return self.phases / max(self.layout.shape[:-1])
        from .._qbd.structure import graph_width, phase_moves

        return graph_width(phase_moves(self.generator) if self.ladder is None else self.cut().moves)

    @cached_property
    def pace(self) -> Pace:
        assert self.model is not None
        return Pace(self.layout, self.model.arrivals.rates)

    @cached_property
    def drift(self) -> Any:
        request = self.request
        request.progress("finding the load")
        if self.model is not None and self.layout.width <= MAX_WIDTH:
            what, remedy = f"The load of {self.phases:,} phases", "Reduce the capacities, or raise memory_limit."
            require_memory(what, drift_bytes(self.layout), request.memory_limit, remedy)
            return ModelDrift(self.layout, self.pace, self.model.arrivals.phase_distribution, request.threads)
        from .._qbd.drift import QBDDrift

        return QBDDrift(self.generator)

    @property
    def load(self) -> float:
        return math.nan if self.ladder else float(self.drift.load)

    @property
    def load_if_known(self) -> float | None:
        return self.load if "drift" in vars(self) else None

    @cached_property
    def decay(self) -> Decay:
        if self.ladder:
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
