"""Which rows of a log are its headings, and which columns hold the times."""

import re
from collections import Counter
from collections.abc import Callable, Sequence

from .._core.errors import ModelError
from .._core.fields import choose, fold, parse_number, show
from .clocks import HALF_OF_DAY, length_in, split_stamp
from .dates import require_readable
from .log_rows import is_a_moment
from .workbook import Numbered
from .zones import is_a_zone

STAMP = "stamp"
DATE = "date"
CLOCK = "clock"
NUMBER = "number"
TEXT = "text"
EMPTY = "empty"
LENGTH = "length"
"""A length of time, where it cannot be a time of day."""
ABOUT_CLASS = re.compile(r"(^|_)(class|type|category|priority|kind|group|label|segment)($|_)")
_EIGHT_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d")
_FRACTION = re.compile(r"(\d{3}){1,3}(Z| ?[+-][\d:]+)?")
_LIKE_A_CLOCK = re.compile(r"\d:\d\d|(?<![\d.-])\d\d?(\.\d\d\.|-\d\d-|h\d\dm)\d\d(?!\d)", re.IGNORECASE)
_LIKE_A_SHORT_CLOCK = re.compile(r"\D{0,6}([01]?\d|2[0-4])[-.h]?[0-5]\d([0-5]\d)?(?!\d)", re.IGNORECASE)
_ABOUT_CLOCK = re.compile(r"^(arrival_)?(time|clock|hour|(uhr)?zeit|heure|hora)")
_SIX_DIGITS = re.compile(r"([01]\d|2[0-3])[0-5]\d[0-5]\d(?![\d.,])")
_ABOUT_ZONE = re.compile(r"(time_?)?zone|tz|(utc_|tz_)?offset")
_ABOUT_TIME = re.compile(r"time|stamp|arriv|epoch|gap|date|when|^(t|ts|at)$|^(hour|minute|second|day)s?$")


def kind_of(cell: str) -> str:
    if not cell:
        return EMPTY
    date, clock, _ = split_stamp(cell)
    if clock is None and parse_number(re.sub(r"[,']| (?=\d{3}\b)", "", cell)) is not None:
        return NUMBER
    if is_a_moment(cell):
        return DATE if clock is None else STAMP if date else CLOCK
    return TEXT if length_in(cell) is None else LENGTH


def _usual_kind(cells: Sequence[str]) -> str:
    kinds = Counter(map(kind_of, cells))
    kind = kinds.most_common(1)[0][0]
    if kind in (STAMP, DATE):  # a workbook gives a date the time 00:00, and an export may drop that time
        return STAMP if any(split_stamp(cell)[1] for cell in cells) else DATE
    if kind == LENGTH and not any(":" in cell for cell in cells) and 4 * len(set(cells)) <= len(cells):
        return TEXT  # a few labels, such as 24h
    return CLOCK if kind == LENGTH and kinds[CLOCK] else kind


def _most(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    return sum(bool(test(cell)) for cell in cells) > 0.8 * len(cells)


def _is_half_of_day(cell: str) -> bool:
    """Perhaps with a zone after it."""
    return bool(HALF_OF_DAY.match(cell)) and not split_stamp(f"1:00 {cell}")[0]


def _opening(rows: list[list[str]], usual: list[str], telling: list[int]) -> tuple[int | None, int]:
    """The positions of the heading, and of the first row of data. The `telling` columns show which rows are data."""
    kinds = [list(map(kind_of, row)) for row in rows]
    filled = [k for k, kind in enumerate(usual) if kind != EMPTY]
    is_full = [sum(own[k] != EMPTY for k in filled) >= max(min(2, len(filled)), len(filled) - 1) for own in kinds]
    # A time that cannot be read is still no heading.
    is_data = [
        any(own[k] not in (TEXT, EMPTY) or re.match(r"[+-]?\d.*\d:\d|[+-]?\d+[-/:]\d+[-/:]", row[k]) for k in telling)
        for own, row in zip(kinds, rows, strict=True)
    ]
    alike = {LENGTH: CLOCK}
    is_usual = [
        sum(alike.get(own[k], own[k]) == alike.get(usual[k], usual[k]) for k in telling) > len(telling) / 2
        for own in kinds
    ]
    body = next((at for at in range(len(rows)) if all(is_usual[at : at + 5]) and is_full[at]), len(rows) // 3)

    def is_words(at: int) -> bool:
        """A heading or a row of units has words of its own, where a damaged row shares some with those below."""
        below = (row for row in rows[body:] if row != rows[at])
        return not is_data[at] and not any(rows[at][k] == row[k] != "" for row in below for k in filled)

    headings = [at for at in range(body) if is_full[at] and is_words(at)]
    if not headings:
        return None, is_data.index(True)
    heading = max(headings, key=lambda at: (sum(bool(re.search(r"\w", cell)) for cell in rows[at]), at))
    return heading, next(at for at in range(heading + 1, body + 1) if at == body or not is_words(at))


class LogColumns:
    """A log's columns, judged from the first rows. `first` is the position among them of the first row of data."""

    def __init__(self, sample: Sequence[Numbered]) -> None:
        width = max(len(row) for _, row in sample)
        rows = [row + [""] * (width - len(row)) for _, row in sample]
        self._line = sample[len(rows) // 3][0]
        self._cells = later = list(zip(*rows[len(rows) // 3 :], strict=True))
        self.kinds = list(map(_usual_kind, later))
        for k in self.of_kind(NUMBER):
            self.kinds[k] = TEXT if _most(later[k], is_a_zone) else NUMBER  # +0100
        telling = self.of_kind(STAMP, DATE, CLOCK) or self.of_kind(NUMBER, LENGTH)
        if not telling:
            line, row = sample[len(sample) // 2]
            require_readable(row, line)
            raise ModelError(f"line {line} has no date and no number ({show(row)}); write times like 2025-03-31 14:05.")
        heading, self.first = _opening(rows, self.kinds, telling)
        if DATE not in self.kinds and STAMP not in self.kinds:  # the date may be written as one number
            for k in self.of_kind(NUMBER):
                days = set(later[k])
                is_serial = CLOCK in self.kinds and 2 * len(days) < len(later[k]) and all(map(is_a_moment, days))
                if is_serial or _most(later[k], _EIGHT_DIGITS.fullmatch):
                    self.kinds[k] = DATE
        self.heading = [] if heading is None else sample[heading][1]
        given = [""] * width if heading is None else rows[heading]
        self.names = [name or f"column {number}" for number, name in enumerate(given, 1)]

    def named(self, flag: str, word: str) -> int:
        """A column's position, by its heading, or its number from 1."""
        if word.strip().isdecimal() and word.strip() not in self.names and 1 <= int(word) <= len(self.names):
            return int(word) - 1
        name = choose(f"{flag} column", word, self.names)
        if sum(fold(other) == fold(name) for other in self.names) > 1:
            raise ModelError(f"several columns are headed {show(name)}; give {flag} the number of one, from 1.")
        return self.names.index(name)

    def of_kind(self, *kinds: str) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind in kinds]

    def _with_partner(self, column: int) -> list[int]:
        """A date with its clock, or a clock with its date."""
        dates, clocks = self.of_kind(DATE), self.of_kind(CLOCK)
        others = clocks if column in dates else dates if column in clocks else []
        if len(others) > 1:
            raise ModelError(f"several columns could go with {show(self.names[column])}; give --time DATE+CLOCK.")
        return sorted([column, *others], key=lambda k: k in clocks)

    def _found(self) -> int:
        numbers = self.of_kind(NUMBER)
        timed = [k for k in numbers if _ABOUT_TIME.search(fold(self.names[k]))]
        found = self.of_kind(STAMP) + self.of_kind(CLOCK) * bool(self.of_kind(DATE) or not self.of_kind(STAMP))
        found = found or self.of_kind(DATE) + timed or self.of_kind(LENGTH) or numbers
        arriving = [k for k in found if "arriv" in fold(self.names[k])]
        found = arriving or found
        if len(found) > 1:
            raise ModelError(
                f"the times could be in {' or '.join(show(self.names[k]) for k in found)}; choose with --time."
            )
        return found[0]

    def _dropped_part(self, timed: list[int]) -> int | None:
        """A column that seems to hold a part of the time, though it could not be read as one."""
        is_unheaded = len(self.heading) < len(self.names)
        kind = self.kinds[timed[-1]]
        for k in self.of_kind(NUMBER, TEXT) if kind not in (STAMP, CLOCK) else ():
            cells = self._cells[k]
            if _most(cells, _SIX_DIGITS.match) and k and min(cells) < "1" and list(cells) != sorted(cells):
                return k
        for k in (k for k in range(len(self.names)) if k not in timed and self.kinds[k] not in (DATE, STAMP, CLOCK)):
            cells = self._cells[k]
            follows = k - max(timed)
            is_counter = list(cells) == sorted(cells, key=lambda cell: (len(cell), cell))
            if kind in (STAMP, CLOCK):
                is_fraction = is_unheaded and follows == 1 and _most(cells, _FRACTION.fullmatch) and not is_counter
                if is_fraction and (self.heading or any(cell.startswith("0") for cell in cells)):
                    return k
            elif not _ABOUT_TIME.search(fold(self.names[timed[0]])) or kind == DATE:
                is_timed = (is_unheaded and follows > 0) or _ABOUT_CLOCK.search(fold(self.names[k]))
                if _most(cells, _LIKE_A_CLOCK.search) and not (kind == NUMBER and self.kinds[k] == LENGTH):
                    return k
                if kind == DATE and is_timed and not is_counter and _most(cells, _LIKE_A_SHORT_CLOCK.match):
                    return k
        return None

    def of_times(self, word: str | None) -> list[int]:
        """The date before the clock."""
        if word is None:
            timed = self._with_partner(self._found())
            k = self._dropped_part(timed)
            if k is not None:
                raise ModelError(
                    f"line {self._line}: {show(self._cells[k][0])} seems part of the time, and cannot be read; write "
                    "times like 2025-03-31 14:05:09.25, or name their column with --time."
                )
            return timed
        if fold(word) in map(fold, self.names) or not re.search("[+,]", word):
            return self._with_partner(self.named("--time", word))
        return sorted(
            (self.named("--time", part) for part in re.split("[+,]", word, maxsplit=1)),
            key=self.of_kind(CLOCK).__contains__,
        )

    def qualifiers(self) -> tuple[list[int], list[int]]:
        """The columns that hold AM or PM, and those that hold a time zone."""
        is_aligned = len(self.heading) == len(self.names)  # not so where spaces split a stamp, and not its heading
        free = [k for k in self.of_kind(TEXT) if not (is_aligned and ABOUT_CLASS.search(fold(self.names[k])))]
        halves = [k for k in free if _most(self._cells[k], _is_half_of_day)]
        return halves, [k for k in free if _most(self._cells[k], is_a_zone)]

    def completed(self, timed: list[int], classes: int | None) -> list[int]:
        """The time's columns, together with the columns that hold more of the same time: its days, its AM or PM, and
        its zone.
        """
        last = timed[-1]
        if self.kinds[last] not in (STAMP, CLOCK):
            return timed
        if timed == [last] and self.kinds[last] == CLOCK and last:
            if last > 1 and _most(self._cells[last - 1], re.compile("days?,?", re.IGNORECASE).fullmatch):
                return [last - 2, last - 1, last]
            if self.kinds[last - 1] == NUMBER and fold(self.names[last - 1]) in ("day", "days"):
                return [last - 1, last]
        halves, zones = ([k for k in found if k != classes] for found in self.qualifiers())
        is_told = any(map(HALF_OF_DAY.search, self._cells[last]))
        if not is_told and all((split_stamp(cell)[1] or 0) < 13 * 3600 for cell in self._cells[last]):
            timed = timed + halves[:1]
        if not split_stamp(" ".join(self._cells[k][0] for k in timed))[2]:
            beside = [k for k in zones if k - 1 in timed + halves or _ABOUT_ZONE.fullmatch(fold(self.names[k]))]
            timed = timed + beside[:1]
        return timed
