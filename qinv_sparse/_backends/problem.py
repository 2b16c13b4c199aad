"""One call's problem: the process, what is asked, and the facts that all backends share."""

import contextlib
import logging
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.decay import Decay
from .._core.errors import ConvergenceError, ModelError, UnstableError
from .._core.fields import real, show
from .._core.machine import core_count, memory_budget, require_memory
from .._core.typing import EPSILON, Floats, Progress
from .._cycle.drift import ModelDrift, drift_bytes
from .._cycle.pace import Pace
from .._cycle.tables import MAX_WIDTH
from .._model.measures import Measures, distance
from .._model.model import Model
from .._qbd.distribution import Distribution
from .budget import TYPICAL_LEVELS, Budget

if TYPE_CHECKING:
    from .._qbd.process import QBD

_LOG = logging.getLogger("qinv_sparse")
MIN_TOL, MAX_TOL = 1e-13, 1e-2
_CRITICAL = 16 * EPSILON


def checked_tolerance(tol: object) -> float:
    value = real("tol", tol)
    if not MIN_TOL <= value <= MAX_TOL:
        raise ModelError(f"tol is {show(tol)}; choose it between {MIN_TOL:g} and {MAX_TOL:g}.")
    return value


def _what_would_help(model: Model, load: float) -> str:
    arrival_rate, service_rate = model.arrivals.rates[0], model.classes[0].service_rate
    remedy = "Raise its service_rate"
    if arrival_rate < service_rate:
        remedy = "Raise inventory.lead_time_rate, max_level or reorder_point, or its service_rate"
    return (
        f"{model.class_names[0]} arrives at rate {arrival_rate:.6g} but can be served at only "
        f"{arrival_rate / load:.6g}, with stock on hand {arrival_rate / load / service_rate:.1%} of the time. "
        f"{remedy}, or lower its arrival rate."
    )


class Size(NamedTuple):
    """What the estimates go by; for a model, known without building its blocks."""

    nonzeros: float
    """In the three repeating blocks."""
    down_columns: int
    boundary_states: int
    unbuilt_bytes: float
    """What building the blocks would take."""


class Problem:
    """What a backend is given. Everything costly is computed when first read, and then kept."""

    def __init__(self, subject: "Model | QBD", tol: float, memory_limit: Any, progress: Progress | None) -> None:
        self.model = subject if isinstance(subject, Model) else None
        """The inventory model, or None for a general QBD."""
        if self.model is None:
            from .._qbd.process import QBD

            if not isinstance(subject, QBD):
                raise ModelError(f"Expected a Model or a QBD, not {show(subject)}; read a file with load_model.")
        if progress is not None and not callable(progress):
            raise ModelError(f"progress is {show(progress)}; give a function that takes a line of text, or None.")
        self.tol = checked_tolerance(tol)
        self.memory_limit = memory_budget(memory_limit)
        self.phases = subject.phases
        self._subject, self._progress = subject, progress
        self._threads: int | None = None
        """The cores that a study leaves to this solve."""
        self._budget = Budget()
        self._likely_levels = float(TYPICAL_LEVELS)
        """How deep a truncation will have to go."""
        self._measured: list[tuple[Distribution, Measures | None, Floats]] = []

    @cached_property
    def qbd(self) -> "QBD":
        subject = self._subject
        return subject.to_qbd(memory_limit=self.memory_limit) if isinstance(subject, Model) else subject

    @property
    def load(self) -> float:
        return float(self._drift.load)

    @property
    def decay_rate(self) -> float:
        return self._decay.rate

    def progress(self, message: str) -> None:
        """Tell the caller where the solve stands."""
        _LOG.debug("%s", message)
        if self._progress is not None:
            self._progress(message)

    @cached_property
    def _size(self) -> Size:
        if self.model is not None:
            layout = self.model._layout
            return Size(layout.nonzeros, layout.slab * layout.max_level, self.phases, layout.block_bytes)
        qbd = self.qbd
        states = sum(level.local.shape[0] for level in qbd._boundary)
        return Size(qbd.down.nnz + qbd.local.nnz + qbd.up.nnz, len(qbd._down_columns), states, 0.0)

    @cached_property
    def _graph_width(self) -> float:
        if self.model is not None:
            return self.phases / max(self.model._layout.shape[:-1])
        from .._qbd.structure import graph_width

        return graph_width(self.qbd)

    @cached_property
    def _pace(self) -> Pace:
        assert self.model is not None
        return Pace(self.model._layout, self.model.arrivals.rates)

    @cached_property
    def _drift(self) -> Any:
        self.progress("finding the load")
        remedy = "Reduce the capacities, or raise memory_limit."
        if self.model is not None and (layout := self.model._layout).width <= MAX_WIDTH:
            require_memory(f"The load of {self.phases:,} phases", drift_bytes(layout), self.memory_limit, remedy)
            return ModelDrift(layout, self._pace, self.model.arrivals.phase_distribution, self._threads or core_count())
        from .._qbd.drift import QBDDrift

        return QBDDrift(self.qbd)

    def _keep_to_reachable_levels(self) -> None:
        """Repeating blocks that have no steady state do not count, if the process never gets to them."""
        from .._qbd.structure import finite_part

        with contextlib.suppress(ModelError):
            if self._is_stable:
                return
        if finite := finite_part(self.qbd):
            self.qbd = finite
            for stale in ("_drift", "_size", "_graph_width"):
                vars(self).pop(stale, None)

    @cached_property
    def _decay(self) -> Decay:
        self.progress("finding the tail's decay rate")
        decay: Decay = self._drift.decay(min(self.tol, 1e-7) / 50)
        if not decay.rate < 1 - 4 * EPSILON:
            raise ConvergenceError("The tail decays too slowly for double precision to tell it from flat.")
        return decay

    def _forecast_depth(self) -> bool:
        """A tail that is far longer than the load explains comes from slow phases, which leave several slow modes.

        Returns whether a truncation will be deeper than usual.
        """
        memory = (1 - self.load) / (1 - self.decay_rate)
        self._likely_levels = TYPICAL_LEVELS * min(
            max(1.0, memory / 4), 8.0
        )  # a lone slow mode needs no depth, so guess low
        return self._likely_levels > TYPICAL_LEVELS

    @property
    def _is_stable(self) -> bool:
        return self.load < 1 - _CRITICAL

    def _require_stable(self) -> None:
        load = self.load
        if not self._is_stable:
            kind = "null-recurrent" if load <= 1 + _CRITICAL else "unstable"
            advice = _what_would_help(self.model, load) if self.model else "Make the moves down outweigh the moves up."
            message = f"The process is {kind}: its load is {load:.10g}, and must be below 1 for a steady state."
            raise UnstableError(f"{message} {advice}", load)

    def _require_steady_state(self) -> None:
        if self.model is not None:
            return self._require_stable()
        from .._qbd.structure import require_one_closed_class

        self._keep_to_reachable_levels()
        self._require_stable()
        require_one_closed_class(self.qbd)

    def _measure(self, distribution: Distribution) -> tuple[Measures | None, Floats]:
        """The model's measures, and every figure that the accuracy contract covers but the level's pmf."""
        for known, measures, figures in self._measured:
            if known is distribution:
                return measures, figures
        moments = [distribution.law.moment(1), distribution.law.moment(2)]
        measures = None if self.model is None else Measures(self.model, self.model._layout, distribution)
        figures = np.concatenate([moments, measures.comparable() if measures else distribution.phase_marginal])
        self._measured = [*self._measured[-2:], (distribution, measures, figures)]
        return measures, figures

    def _distance(self, first: Distribution, second: Distribution) -> float:
        count = max(first.law.held, second.law.held) + 3
        return distance(*(np.concatenate([self._measure(d)[1], d.law.pmf(count)]) for d in (first, second)))
