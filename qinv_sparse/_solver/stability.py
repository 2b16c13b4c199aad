"""Whether a process has a single steady state, and if not, what would help."""

import contextlib

from .._core.errors import ModelError, UnstableError
from .._core.typing import EPSILON
from .._engine.analysis import Analysis
from .._engine.depth import MAX_LEVELS
from .._model.model import Model, layout_of
from .._model.shape import is_instant

_CRITICAL = 16 * EPSILON


def is_stable(analysis: Analysis) -> bool:
    return not analysis.has_drift or analysis.load < 1 - _CRITICAL


def _what_would_help(model: Model, load: float) -> str:
    if (layout := layout_of(model)) is None:
        if is_instant(model.classes[0]):
            return f"Order more or sooner, shorten the lead time, or lower the arrival rate of {model.class_names[0]}."
        return (
            f"Serve {model.class_names[0]} faster or with more servers, keep more stock on hand, "
            "or lower its arrival rate."
        )
    arrival_rate, service_rate = model.arrivals.rates[0], layout.service_rates[0]
    remedy = "Raise its service_rate"
    if arrival_rate < service_rate:
        remedy = "Raise inventory.lead_time_rate, max_level or reorder_point, or its service_rate"
    return (
        f"{model.class_names[0]} arrives at rate {arrival_rate:.6g} but can be served at only "
        f"{arrival_rate / load:.6g}, with stock on hand {arrival_rate / load / service_rate:.1%} of the time. "
        f"{remedy}, or lower its arrival rate."
    )


def require_stable(analysis: Analysis) -> None:
    load = analysis.load
    if not is_stable(analysis):
        kind = "null-recurrent" if load <= 1 + _CRITICAL else "unstable"
        advice = (
            _what_would_help(analysis.model, load) if analysis.model else "Make the moves down outweigh the moves up."
        )
        message = f"The process is {kind}: its load is {load:.10g}, and must be below 1 for a steady state."
        raise UnstableError(f"{message} {advice}", load)


def reachable_part(analysis: Analysis) -> Analysis:
    """Repeating blocks that have no steady state do not count, if the process never gets to them."""
    if analysis.by_events or analysis.level_dependent:
        return analysis
    from .._qbd.process import qbd_of
    from .._qbd.structure import finite_part

    with contextlib.suppress(ModelError):
        if is_stable(analysis):
            return analysis
    finite = finite_part(analysis.generator)
    return analysis if finite is None else Analysis(qbd_of(finite), analysis.request)


def with_steady_state(analysis: Analysis) -> Analysis:
    """The part of the process that is to be solved."""
    if analysis.level_dependent and analysis.model is None:
        if far_drift := analysis.drift_beyond(analysis.first_count):
            far_drift.require_stable(MAX_LEVELS, analysis.request.tol)
        return analysis
    analysis = reachable_part(analysis)
    require_stable(analysis)
    if not analysis.by_events:
        from .._qbd.structure import require_one_closed_class

        require_one_closed_class(analysis.generator)
    return analysis
