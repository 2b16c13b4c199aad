"""The time zone of a stamp, and how far it is from UTC."""

import datetime as dt
import re
import zoneinfo

import numpy as np

from .._core.errors import ModelError
from .._core.fields import show
from .._core.stamps import EPOCH
from .._core.typing import Floats

_QUARTER = 900  # seconds; every zone's offset is a multiple of it, and changes at one
_SHORTEST_SEASON = 28 * 86_400  # between two changes of the clock, as for Ramadan in Morocco
_HOURS: dict[str, float] = {"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2}
_HOURS |= {"MEZ": 1, "MESZ": 2, "MET": 1, "MEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "JST": 9, "KST": 9}
_HOURS |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_HOURS |= {"NST": -3.5, "NDT": -2.5, "AST": -4, "ADT": -3, "AKST": -9, "AKDT": -8, "HST": -10, "HDT": -9}
_HOURS |= {"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}

_OFFSET = r"(?:Z|UTC|GMT)? ?([+-])([01]?\d)(?::?([0-5]\d))?(?::00)?\b(?![-/.:])"
_KNOWN = rf"(?:{'|'.join(_HOURS)}|IST|IDT)\b"  # IST is in India, Ireland and Israel
_ABBREVIATION = rf"(?:{_KNOWN}|(?-i:(?!SAT|OCT|SEPT|AT\b)[A-Z]{{2,4}}T)\b)"
_PLACE = r"\[?[a-z]+/[a-z][a-z_/-]*(?:[+-]?\d\d?)?\]?"
_LABEL = rf"(?: ?(?:{_PLACE}|\[UTC\]|{_ABBREVIATION}|\([^()]*\)|[+-]\d\d(?:\d\d)?\b))?(?: m=[+-][\d.]+)?"
ZONE = re.compile(rf"(?:{_OFFSET}|Z\b){_LABEL}|{_PLACE}|{_ABBREVIATION}|\({_ABBREVIATION}\)", re.IGNORECASE)
"""An offset decides, and the name that JavaScript, Go or Java prints after it only says the same again."""
_ALONE = re.compile(
    rf"(?=UTC|GMT|[+-]\d\d:?\d\d){_OFFSET}|\(?{_KNOWN}\)?|(Africa|America|Asia|Atlantic|Australia|Etc|Europe|Pacific|US)/\S+",
    re.IGNORECASE,
)


def is_a_zone(cell: str) -> bool:
    """Beyond doubt, though it stands in a column of its own."""
    return bool(_ALONE.fullmatch(cell))


def zone_named(name: str) -> dt.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name.strip("[] "))
    except (KeyError, ValueError, OSError):
        raise ModelError(f"The time zone {show(name)} is unknown; give one like Europe/Berlin.") from None


def offsets_in(zone: dt.tzinfo, local: Floats) -> Floats:
    """An hour that the clock repeats is told apart by the order of the rows."""
    quarters, place = np.unique(local // _QUARTER, return_inverse=True)
    stamps = [EPOCH + dt.timedelta(seconds=_QUARTER * quarter) for quarter in quarters.tolist()]
    before, after = (
        np.array([(zone.utcoffset(stamp.replace(fold=fold)) or dt.timedelta()).total_seconds() for stamp in stamps])[
            place
        ]
        for fold in (0, 1)
    )
    twice = np.flatnonzero(before > after)[:: 1 if local[0] <= local[-1] else -1]
    days = local[twice] // 86_400
    for day in np.unique(days):
        rows = twice[days == day]
        steps = np.diff(local[rows])
        if steps.min(initial=0) < 0:
            later = rows[steps.argmin() + 1 :]
            before[later] = after[later]
    return before


def offsets_of(named: str, local: Floats, line: int, is_only: bool) -> Floats | float:
    """The offsets from UTC, in seconds, of the local times that name this zone.

    A log's only zone shifts no gap, so it may be unknown.
    """
    parts = re.match(_OFFSET, named, re.IGNORECASE)
    if parts:
        return int(parts[1] + "1") * (3600 * int(parts[2]) + 60 * int(parts[3] or 0))
    word = re.split(r"[ \[]", named.strip("()"))[0].upper()
    if word in _HOURS:
        return 3600 * _HOURS[word]
    try:
        return 0 if is_only and "/" not in named else offsets_in(zone_named(named if "/" in named else ""), local)
    except ModelError:
        raise ModelError(f"line {line}: the time zone {show(named)} is unknown; write offsets like +01:00.") from None


def on_the_wall(seconds: Floats, zone: dt.tzinfo | None) -> Floats:
    """The wall clock's readings, from seconds since 1970 in UTC."""
    if zone is None:
        return seconds
    quarters, places = np.unique(seconds // _QUARTER, return_inverse=True)
    moments = (
        dt.datetime(1970, 1, 1, tzinfo=dt.UTC) + dt.timedelta(seconds=_QUARTER * own) for own in quarters.tolist()
    )
    offsets = [(moment.astimezone(zone).utcoffset() or dt.timedelta()).total_seconds() for moment in moments]
    return seconds + np.array(offsets)[places]


def clock_changes(wall: Floats, elapsed: Floats, zone: dt.tzinfo | None) -> list[tuple[float, float]]:
    """For stamps in their order: each reading at which the wall clock was set, and by how many seconds."""
    steps = _QUARTER * np.round(np.diff(wall - elapsed) / _QUARTER)
    rows = steps.nonzero()[0]
    if len(rows) > 2 + np.ptp(wall) / _SHORTEST_SEASON:  # the stamps come from several zones
        return []
    changes = []
    for row in rows:
        last = wall[row] + elapsed[row + 1] - elapsed[row]
        readings = _QUARTER * np.arange(wall[row] // _QUARTER + 1, max(last + 1, wall[row] + _QUARTER) // _QUARTER + 1)
        if zone is None:  # nearly everywhere it is done at about two in the night
            doubts = np.abs(readings % 86_400 - 2 * 3600) + 86_400 * (readings % 3600 > 0)
        else:
            doubts = 1.0 * (on_the_wall(readings - offsets_in(zone, wall[row : row + 1]), zone) == readings)
        changes.append((float(readings[doubts.argmin()]), float(steps[row])))
    return changes
