"""Whether a process has a single steady state, and if not, what would help."""

import contextlib

from .._backends.depth import MAX_LEVELS
from .._backends.facts import Facts
from .._core.errors import ModelError, UnstableError
from .._core.typing import EPSILON
from .._model.model import Model, layout_of

_CRITICAL = 16 * EPSILON


def is_stable(facts: Facts) -> bool:
    return not facts.has_drift or facts.load < 1 - _CRITICAL


def _what_would_help(model: Model, load: float) -> str:
    if (layout := layout_of(model)) is None:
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


def require_stable(facts: Facts) -> None:
    load = facts.load
    if not is_stable(facts):
        kind = "null-recurrent" if load <= 1 + _CRITICAL else "unstable"
        advice = _what_would_help(facts.model, load) if facts.model else "Make the moves down outweigh the moves up."
        message = f"The process is {kind}: its load is {load:.10g}, and must be below 1 for a steady state."
        raise UnstableError(f"{message} {advice}", load)


def reachable_part(facts: Facts) -> Facts:
    """Repeating blocks that have no steady state do not count, if the process never gets to them."""
    if facts.by_events or facts.ladder:
        return facts
    from .._qbd.process import qbd_of
    from .._qbd.structure import finite_part

    with contextlib.suppress(ModelError):
        if is_stable(facts):
            return facts
    finite = finite_part(facts.generator)
    return facts if finite is None else Facts(qbd_of(finite), facts.request)


def with_steady_state(facts: Facts) -> Facts:
    """The part of the process that is to be solved."""
    if facts.ladder and facts.model is None:
        if not facts.is_finite:
            facts.far_drift.require_stable(MAX_LEVELS, facts.request.tol)
        return facts
    facts = reachable_part(facts)
    require_stable(facts)
    if not facts.by_events:
        from .._qbd.structure import require_one_closed_class

        require_one_closed_class(facts.generator)
    return facts
