"""Which rows of a log are its headings, and which columns hold the times."""

import re
from collections import Counter
from collections.abc import Sequence

from .._core.errors import ModelError
from .._core.fields import choose, fold, parse_number, show
from .dates import split_stamp
from .log_rows import Numbered, is_a_moment

STAMP, DATE, CLOCK, NUMBER, TEXT, EMPTY = "stamp", "date", "clock", "number", "text", "empty"
_ABOUT_TIME = re.compile(r"time|stamp|arriv|epoch|gap|date|when|^(t|ts|at)$|^(hour|minute|second|day)s?$")


def kind_of(cell: str) -> str:
    if not cell:
        return EMPTY
    date, clock, _ = split_stamp(cell)
    if clock is None and parse_number(re.sub(r"[,' ]", "", cell)) is not None:
        return NUMBER
    return TEXT if not is_a_moment(cell) else DATE if clock is None else STAMP if date else CLOCK


def _usual_kind(cells: Sequence[str]) -> str:
    kinds = Counter(map(kind_of, cells))
    kind = kinds.most_common(1)[0][0]
    if kind in (STAMP, DATE):  # a workbook gives a date the time 00:00, and an export may drop that time
        return STAMP if any(split_stamp(cell)[1] for cell in cells) else DATE
    return kind


def _opening(rows: list[list[str]], usual: list[str], telling: list[int]) -> tuple[int | None, int]:
    """The positions of the heading, and of the first row of data. The `telling` columns show which rows are data."""
    kinds, filled = [list(map(kind_of, row)) for row in rows], [k for k, kind in enumerate(usual) if kind != EMPTY]
    is_full = [sum(own[k] != EMPTY for k in filled) >= max(min(2, len(filled)), len(filled) - 1) for own in kinds]
    is_data = [any(own[k] not in (TEXT, EMPTY) for k in telling) for own in kinds]
    is_usual = [sum(own[k] == usual[k] for k in telling) > len(telling) / 2 for own in kinds]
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


class Columns:
    """From the first rows. `first` is the position among them of the first row of data."""

    def __init__(self, sample: Sequence[Numbered]) -> None:
        width = max(len(row) for _, row in sample)
        rows = [row + [""] * (width - len(row)) for _, row in sample]
        later = list(zip(*rows[len(rows) // 3 :], strict=True))
        self.kinds = list(map(_usual_kind, later))
        if not (telling := self.of_kind(STAMP, DATE, CLOCK) or self.of_kind(NUMBER)):
            line, row = sample[len(sample) // 2]
            raise ModelError(f"line {line} has no date and no number ({show(row)}); write times like 2025-03-31 14:05.")
        heading, self.first = _opening(rows, self.kinds, telling)
        if CLOCK in self.kinds and DATE not in self.kinds:  # the date may be written as one number
            for k in self.of_kind(NUMBER):
                days = set(later[k])
                if 2 * len(days) < len(later[k]) and all(map(is_a_moment, days)):
                    self.kinds[k] = DATE
        self.heading = [] if heading is None else sample[heading][1]
        given = [""] * width if heading is None else rows[heading]
        self.names = [name or f"column {number}" for number, name in enumerate(given, 1)]

    def named(self, flag: str, word: str) -> int:
        """By its heading, or its number from 1."""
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

    def of_times(self, word: str | None) -> list[int]:
        if word is not None:
            if fold(word) in map(fold, self.names) or not re.search("[+,]", word):
                return self._with_partner(self.named("--time", word))
            return sorted(
                (self.named("--time", part) for part in re.split("[+,]", word, maxsplit=1)),
                key=self.of_kind(CLOCK).__contains__,
            )
        numbers = self.of_kind(NUMBER)
        timed = [k for k in numbers if _ABOUT_TIME.search(fold(self.names[k]))]
        found = self.of_kind(STAMP) + self.of_kind(CLOCK) * bool(self.of_kind(DATE) or not self.of_kind(STAMP))
        found = found or self.of_kind(DATE) + timed or numbers
        arriving = [k for k in found if "arriv" in fold(self.names[k])]
        if len(found := arriving or found) > 1:
            raise ModelError(
                f"the times could be in {' or '.join(show(self.names[k]) for k in found)}; choose with --time."
            )
        return self._with_partner(found[0])
