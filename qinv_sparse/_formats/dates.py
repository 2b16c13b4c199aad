"""A column of dates and times, as people export them, in seconds.

dateutil reads each distinct date once. It is too slow for a million whole stamps, so the clock is taken off first.
"""

import datetime as dt
import functools
import re
import warnings
import zoneinfo
from collections.abc import Sequence
from typing import Any

import numpy as np
from dateutil import parser

from .._core.errors import InputWarning, ModelError
from .._core.fields import show
from .._core.stamps import EPOCH
from .._core.typing import Floats

_CLOCK = re.compile(
    r"(?:(?<=\d)T|(?<![\d:.+-])|(?<=\d{4}:))(\d\d?)(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m\b))"
    r" ?(?:([ap])\.?m\b\.?)? ?"
    r"((?:Z|UTC|GMT)? ?[+-]\d\d?(?::?\d\d)?\b(?![-/.])|(?-i:Z|[A-Z]{2,4}T|UTC)\b|\[?[a-z]+/[a-z_/]+\]?)?",
    re.IGNORECASE,
)
_COMPACT = re.compile(r"((?:19|20)\d\d[01]\d[0-3]\d)[T _]?([0-2]\d)([0-5]\d)([0-5]\d(?:\.\d+)?)(Z|[+-]\d{4})?")
_IN_NUMBERS = re.compile(r"(?:[a-z]+\.?,? )?(\d\d?) ?[-/. ] ?(\d\d?) ?[-/. ] ?(\d{4}|\d\d)\.?", re.IGNORECASE)
_ZONE_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONE_HOURS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONE_HOURS |= {"AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
_DAY = 86_400
SERIAL_DAYS = (25_569, 62_000)
"""A spreadsheet's numbers for the days from 1970 to 2069."""


def split_stamp(text: str) -> tuple[str, float | None, str]:
    """Its date, its seconds since midnight, and its zone."""
    if compact := _COMPACT.fullmatch(text):
        return compact[1], 3600 * int(compact[2]) + 60 * int(compact[3]) + float(compact[4]), compact[5] or ""
    if not (clock := _CLOCK.search(text)):
        return text, None, ""
    hours, minutes, seconds = int(clock[1]), int(clock[2] or 0), float((clock[3] or "0").replace(",", "."))
    if hours > (12 if clock[4] else 24) or minutes > 59 or seconds >= 61:
        return text, None, ""
    hours = hours % 12 + 12 * (clock[4].lower() == "p") if clock[4] else hours
    date = f"{text[: clock.start()]} {text[clock.end() :]}".strip(" ,:").removesuffix(" at")
    return date, 3600 * hours + 60 * minutes + seconds, clock[5] or ""


@functools.lru_cache(4096)
def day_of(text: str, day_first: bool) -> int | None:
    """Since 1970. None if it is no whole date, or cannot be read in this order."""
    if re.fullmatch(r"\d{5}", text):
        return int(text) - SERIAL_DAYS[0] if SERIAL_DAYS[0] < int(text) < SERIAL_DAYS[1] else None
    text = re.sub(r" ?[年月년월] ?", "-", text).rstrip("日일")
    numbers = _IN_NUMBERS.fullmatch(text)
    if len(text) > 60 or ":" in text or not (numbers or re.search(r"\d{4}|[a-zA-Z]{3}", text)):
        return None
    try:
        # What the text leaves out comes from the default, so two defaults show whether it is whole.
        first, second = (
            parser.parse(
                text, default=dt.datetime(year, month, month), dayfirst=day_first and bool(numbers), ignoretz=True
            )
            for year, month in ((2000, 1), (2004, 3))
        )
    except (ValueError, OverflowError):
        return None
    is_as_asked = not numbers or (first.day, first.month)[:: 1 if day_first else -1] == (
        int(numbers[1]),
        int(numbers[2]),
    )
    return (first - EPOCH).days if first == second and is_as_asked and first.time() == dt.time() else None


def _span_with_the_year_first(dates: Sequence[str]) -> float:
    try:
        days = [dt.date(2000 + int(m[1]), int(m[2]), int(m[3])) for date in dates if (m := _IN_NUMBERS.fullmatch(date))]
    except ValueError:
        return np.inf
    return (max(days) - min(days)).days if days else np.inf


def _days(lines: dict[str, int], day_first: bool | None) -> dict[str, int]:
    """From each date's first line."""
    orders = (True, False) if day_first is None else (day_first,)
    readings = [{date: day_of(date, order) for date in lines} for order in orders]
    whole: list[Any] = [days for days in readings if None not in days.values()]
    if not whole:
        if bad := [date for date in lines if all(days[date] is None for days in readings)]:
            order = "" if day_first is None else f" with the {'day' if day_first else 'month'} first"
            raise ModelError(f"line {lines[bad[0]]}: {show(bad[0])} is no date{order}; write it like 2025-03-31 14:05.")
        one, other = (next(date for date in lines if days[date] is None) for days in readings)
        raise ModelError(
            f"line {lines[one]} has the month first ({one}), and line {lines[other]} the day ({other}); "
            "write all dates in one way."
        )
    if len(lines) > 1 and 10 * _span_with_the_year_first(list(lines)) < min(np.ptp(list(d.values())) for d in whole):
        date = next(iter(lines))
        raise ModelError(f"line {lines[date]}: {date} seems to have its year first; write years with four digits.")
    if len({tuple(np.diff(list(days.values()))) for days in whole}) > 1:
        date = next(date for date in lines if whole[0][date] != whole[1][date])
        raise ModelError(
            f"line {lines[date]}: {date} could have the day or the month first; add --day-first or --month-first."
        )
    return whole[0]


def zone_named(name: str) -> dt.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name.strip("[] "))
    except (KeyError, ValueError, OSError):
        raise ModelError(f"The time zone {show(name)} is unknown; give one like Europe/Berlin.") from None


def _zone_offsets(local: Floats, zone: dt.tzinfo) -> Floats:
    """An hour that the clock repeats is told apart by the order of the rows."""
    quarters, place = np.unique(local // 900, return_inverse=True)
    stamps = [EPOCH + dt.timedelta(seconds=900 * quarter) for quarter in quarters.tolist()]
    before, after = (
        np.array([(zone.utcoffset(stamp.replace(fold=fold)) or dt.timedelta()).total_seconds() for stamp in stamps])[
            place
        ]
        for fold in (0, 1)
    )
    twice = np.flatnonzero(before > after)[:: 1 if local[0] <= local[-1] else -1]
    for day in np.unique(local[twice] // _DAY):
        rows = twice[local[twice] // _DAY == day]
        if len(rows) > 1 and (steps := np.diff(local[rows])).min() < 0:
            later = rows[steps.argmin() + 1 :]
            before[later] = after[later]
    return before


def _offset(zone: str, is_only: bool) -> float:
    if parts := re.fullmatch(r"\D*([+-])(\d\d?):?(\d\d)?", zone):
        return int(parts[1] + "1") * (3600 * int(parts[2]) + 60 * int(parts[3] or 0))
    if zone.upper() not in _ZONE_HOURS and not is_only:
        raise ModelError(f"The time zone {show(zone)} is unknown; write offsets such as +01:00.")
    return 3600 * _ZONE_HOURS.get(zone.upper(), 0)


def _hint_at_a_clock_change(local: Floats, lines: Sequence[int]) -> None:
    back = np.flatnonzero(np.diff(local) < 0) + 1
    sunday_night = (
        (local[back] // _DAY % 7 == 3) & (local[back - 1] % _DAY < 4 * 3600) & (local[back - 1] - local[back] < 3600)
    )
    if back.size and sunday_night.all():
        message = f"The clock goes back at line {lines[back[0]]}. If summer time ended there, give --timezone."
        warnings.warn(message, InputWarning, stacklevel=2)


def seconds_of(stamps: Sequence[str], lines: Sequence[int], day_first: bool | None, zone: dt.tzinfo | None) -> Floats:
    """From the first one. `zone` is that of the stamps that name none."""
    dates, zones, clocks = dict[str, list[int]](), dict[str, list[int]](), np.empty(len(stamps))
    for row, stamp in enumerate(stamps):
        date, clock, named = split_stamp(stamp)
        clocks[row] = clock or 0.0
        dates.setdefault(date, []).append(row)
        zones.setdefault(named, []).append(row)
    if set(dates) == {""}:
        if (np.diff(clocks) < -_DAY / 4).any():
            raise ModelError("the times have no dates, and do not rise as in one day; add the dates.")
        return clocks - clocks[0]
    midnights = np.empty(len(stamps))
    for date, day in _days({date: lines[rows[0]] for date, rows in dates.items()}, day_first).items():
        midnights[dates[date]] = day * _DAY
    local = midnights + clocks
    for named, rows in zones.items():
        if own := zone_named(named) if "/" in named else None if named else zone:
            midnights[rows] -= _zone_offsets(local[rows], own)
        elif named:
            midnights[rows] -= _offset(named, len(zones) == 1)
        elif len(zones) > 1:
            raise ModelError(f"line {lines[rows[0]]} names no time zone, and other lines do; add --timezone for it.")
        else:
            _hint_at_a_clock_change(local, lines)
    return midnights - midnights[0] + (clocks - clocks[0])
