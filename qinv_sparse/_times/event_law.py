"""What may stand in the place of an event's rate."""

from collections.abc import Mapping
from typing import Any

from .._core.errors import ModelError
from .._core.fields import fold, show
from .arrivals import MMAP, MarkedArrivals
from .delay import Delay
from .durations import PhaseType, duration

EventLaw = PhaseType | Delay | MMAP | MarkedArrivals


def _of_a_table(field: str, table: Mapping[Any, Any]) -> PhaseType | Delay:
    given = {fold(str(key)): value for key, value in table.items()}
    if given.keys() == {"values", "probabilities"}:
        return Delay(given["values"], given["probabilities"])
    if given.keys() == {"mean", "scv"} and isinstance(given["scv"], int | float) and given["scv"] == 0:
        return Delay(given["mean"])
    return duration(field, table)


def event_law(field: str, given: Any) -> EventLaw:
    """The law that an event was given, checked. A dict becomes the duration that it states."""
    if isinstance(given, Mapping):
        return _of_a_table(field, given)
    if isinstance(given, MMAP) and len(given.rates) > 1:
        raise ModelError(
            f"{field} is an MMAP of {len(given.rates)} classes; choose one by its position, as in arrivals.marked(0)."
        )
    if not isinstance(given, EventLaw):
        raise ModelError(f"{field} is {show(given)}; give a PhaseType, a Delay or an MMAP.")
    return given
