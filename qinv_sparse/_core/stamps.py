"""Time stamps and lengths of time, as numbers in a chosen unit."""

import datetime as dt
import re
from typing import Any

import numpy as np

from .arguments import numbers
from .errors import ModelError
from .fields import as_list, choose, fold, positive, show
from .typing import Floats

UNIT_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86_400.0, "week": 604_800.0, "year": 31_557_600.0}
DEFAULT_UNIT = "hour"
_SHORT = {"s": "second", "sec": "second", "m": "minute", "min": "minute", "h": "hour", "hr": "hour", "d": "day"}
_SHORT |= {"w": "week", "y": "year"}
EPOCH = dt.datetime(1970, 1, 1)
STRAY = "is many years from all the other times, as a placeholder for a missing one would be"


def unit_name(word: object) -> str:
    folded = fold(word) if isinstance(word, str) else ""
    singular = folded if folded in ("s", "ms") else folded.removesuffix("s")
    return _SHORT.get(singular) or choose("unit", singular if singular in UNIT_SECONDS else word, UNIT_SECONDS)


def length_of_time(field: str, value: Any, unit: str) -> float:
    """A number in the unit already, a timedelta, or text such as 2h."""
    if isinstance(value, dt.timedelta | np.timedelta64):
        return positive(field, float(np.timedelta64(value) / np.timedelta64(1, "s")) / UNIT_SECONDS[unit])
    if isinstance(value, str) and (parts := re.fullmatch(r"\s*([\d./]+(?:e-?\d+)?)\s*([a-zA-Z]+)\s*", value)):
        return positive(field, parts[1]) * UNIT_SECONDS[unit_name(parts[2])] / UNIT_SECONDS[unit]
    return positive(field, value)


def spoken(length: float, unit: str | None) -> str:
    """A length of time in the largest unit of which it has a whole one, as `length_of_time` reads it."""
    if unit is None:
        return f"{length:.3g}"
    seconds = length * UNIT_SECONDS[unit]
    short = next((short for short in ("d", "h", "min") if seconds > 0.999 * UNIT_SECONDS[_SHORT[short]]), "s")
    return f"{seconds / UNIT_SECONDS[_SHORT[short]]:.2g}{short}"


def first_stray(seconds: Floats) -> int | None:
    """The position of a date such as 0001-01-01 or 9999-12-31: one of a few that lie far from the rest."""
    distinct = np.unique(seconds)
    gaps = np.diff(distinct)
    if len(gaps) < 2:
        return None
    for at in np.flatnonzero(gaps > max(5 * UNIT_SECONDS["year"], 30 * np.quantile(gaps, 0.5, method="lower"))):
        beyond = seconds <= distinct[at] if 2 * at < len(gaps) else seconds > distinct[at]
        if len(np.unique(seconds[beyond] // UNIT_SECONDS["day"])) <= 5:
            return int(beyond.argmax())
    return None


def _seconds(stamps: Any) -> Floats:
    """The stamps in seconds from the first one.

    Aware stamps go by UTC, since Python subtracts two of one zone as the wall clock does.
    """
    found = []
    aware = set()
    for number, stamp in enumerate(stamps):
        if isinstance(stamp, dt.date) and not isinstance(stamp, dt.datetime):
            stamp = dt.datetime.combine(stamp, dt.time())
        if not isinstance(stamp, dt.datetime) or stamp != stamp:
            raise ModelError(f"times[{number}] is {show(stamp)}; give a datetime for every arrival, or a number.")
        offset = stamp.utcoffset()
        aware.add(offset is not None)
        # As lengths of time, which neither an offset from year 1 nor pandas' narrower range can overflow.
        since_1970 = dt.datetime.combine(stamp.date(), stamp.time()) - EPOCH
        found.append(since_1970 - (offset or dt.timedelta()))
    if len(aware) > 1:
        raise ModelError("times mixes datetimes with and without a time zone; give all or none of them one.")
    nanoseconds = np.array([getattr(stamp, "nanosecond", 0) for stamp in stamps])
    return np.array([(each - found[0]).total_seconds() for each in found]) + 1e-9 * (nanoseconds - nanoseconds[0])


def _numpy_seconds(array: Any) -> Floats:
    """The stamps in seconds from the first one.

    Whole seconds are counted apart, since 292 years of nanoseconds overflow.
    """
    whole = array.astype(f"{array.dtype.kind}8[s]")
    counts = whole.view(np.int64).astype(np.float64)
    rest = (array - whole) / np.timedelta64(1, "s")
    return counts - counts[:1] + (rest - rest[:1])


def _without_strays(seconds: Floats, given: Any) -> Floats:
    at = first_stray(seconds)
    if at is not None:
        raise ModelError(f"times[{at}], {given[at]}, {STRAY}; mend or drop it.")
    return seconds


def as_times(times: Any, unit: str) -> tuple[Floats, bool]:
    """Numbers as they are, or dates in the unit; and whether they were dates."""
    listed = as_list(times)
    array = np.asarray(listed)
    if array.ndim != 1:
        raise ModelError(f"times is {show(times)}; give a list or a column, with a number or a datetime per arrival.")
    if array.dtype == object and array.size and isinstance(array[0], dt.timedelta):
        array = array.astype("m8[us]")
    if array.dtype.kind in "mM":
        missing = np.isnat(array)
        if missing.any():
            raise ModelError(f"times[{missing.argmax()}] is missing; give a time for every arrival.")
        return _without_strays(_numpy_seconds(array), array) / UNIT_SECONDS[unit], True
    if array.dtype == object and any(isinstance(stamp, dt.date) for stamp in array[:10]):
        return _without_strays(_seconds(array), array) / UNIT_SECONDS[unit], True
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        first = np.isfinite(array).argmin()
        raise ModelError(f"times[{first}] is {array[first]}; give a time for every arrival.")
    return numbers("times", array), False
