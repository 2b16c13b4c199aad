"""A duration of either kind, phase-type or a `Delay`: the ways of writing one, and of changing one of its numbers.

A time of 0 is neither, and is held as the number 0.0.
"""

from collections.abc import Mapping
from typing import Any

from .._core.errors import ModelError
from .._core.fields import as_list, non_negative, real, show, spelled_keys
from .arrivals import checked_rate
from .delay import Delay
from .durations import DURATION_NUMBERS, PhaseType, as_table, duration, duration_number, edited

Timing = PhaseType | Delay
_LISTED = ("values", "probabilities")


def _fixed(field: str, value: Any) -> Delay | float:
    return Delay(checked_rate(field, value)) if non_negative(field, value) else 0.0


def _of_a_table(field: str, table: Mapping[Any, Any]) -> Timing | float:
    given = spelled_keys(field, table, (*DURATION_NUMBERS, "start", "generator", *_LISTED))
    if given.keys() == {"mean", "scv"} and not real(f"{field}.scv", given["scv"]):
        return _fixed(f"{field}.mean", given["mean"])
    if given.keys().isdisjoint(_LISTED):
        return duration(field, given)
    if given.keys() != set(_LISTED):
        raise ModelError(
            f"{field} has {' and '.join(given)}; give {{ values = [20, 30], probabilities = [0.6, 0.4] }}."
        )
    try:
        return Delay(given["values"], given["probabilities"])
    except ModelError as error:
        raise ModelError(f"{field}." + str(error).removeprefix("A Delay's ")) from None


def timing(field: str, value: Any) -> Timing | float:
    """A law, a table that states one, or a bare number, which is a fixed time."""
    if isinstance(value, Timing):
        return value
    if isinstance(value, Mapping):
        return _of_a_table(field, value)
    if value is None or isinstance(value, bool) or as_list(value) is not None:
        raise ModelError(
            f"{field} is {show(value)}; give a fixed time such as 2, or a duration such as {{ mean = 2 }}."
        )
    return _fixed(field, value)


def is_fixed(law: object) -> bool:
    """Whether a duration is always the same, be that 0."""
    return len(law.values) == 1 if isinstance(law, Delay) else law == 0


def written(law: Timing) -> Any:
    """A duration as a model file has it."""
    if isinstance(law, PhaseType):
        return as_table(law)
    return law.values[0] if is_fixed(law) else {"values": list(law.values), "probabilities": list(law.probabilities)}


def timing_number(law: Timing, key: str) -> float:
    """A duration's mean, scv or number of stages. A `Delay` has no stages."""
    if isinstance(law, PhaseType):
        return duration_number(law, key)
    scv = sum(chance * (time / law.mean - 1) ** 2 for time, chance in zip(law.values, law.probabilities, strict=True))
    return {"mean": law.mean, "scv": scv, "stages": 0}[key]


def with_numbers(field: str, law: Timing | float | None, numbers: dict[str, Any]) -> Any:
    """A duration with another mean, number of stages or variation. A new mean alone keeps its kind and its shape."""
    if law is None or isinstance(law, PhaseType):
        return edited(field, law, numbers)
    if set(numbers) != {"mean"}:
        return {"mean": law.mean if isinstance(law, Delay) else law} | numbers
    if is_fixed(law):
        return numbers | {"scv": 0}
    assert isinstance(law, Delay)
    factor = checked_rate(f"{field}.mean", numbers["mean"]) / law.mean
    return Delay([time * factor for time in law.values], law.probabilities)
