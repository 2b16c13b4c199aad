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


class Columns:
    """From the first rows. `first` is the position among them of the first row of data."""

    def __init__(self, sample: Sequence[Numbered]) -> None:
        width = max(len(row) for _, row in sample)
        rows = [row + [""] * (width - len(row)) for _, row in sample]
        kinds = [list(map(kind_of, row)) for row in rows]
        self.kinds = []
        for number, column in enumerate(zip(*kinds[len(kinds) // 3 :], strict=True)):
            kind = Counter(column).most_common(1)[0][0]
            at_midnight = kind == STAMP and not any(split_stamp(row[number])[1] for row in rows)
            self.kinds.append(DATE if at_midnight else STAMP if kind == DATE and STAMP in column else kind)
        dated = [k for k, kind in enumerate(self.kinds) if kind in (STAMP, DATE, CLOCK)]
        telling = dated or [k for k, kind in enumerate(self.kinds) if kind == NUMBER]
        if not telling:
            line, row = sample[len(sample) // 2]
            raise ModelError(f"line {line} has no date and no number ({show(row)}); write times like 2025-03-31 14:05.")
        filled = [k for k, kind in enumerate(self.kinds) if kind != EMPTY]
        is_full = [sum(own[k] != EMPTY for k in filled) >= max(min(2, len(filled)), len(filled) - 1) for own in kinds]
        is_data = [any(own[k] not in (TEXT, EMPTY) for k in telling) for own in kinds]
        alike = [
            data and sum(own[k] == self.kinds[k] for k in telling) > len(telling) / 2
            for data, own in zip(is_data, kinds, strict=True)
        ]
        body = next((at for at in range(len(rows)) if all(alike[at : at + 5]) and is_full[at]), len(rows) // 3)
        wordy = [at for at in range(body) if is_full[at] and not is_data[at]]
        # A heading has words of its own, where a damaged row shares some with the rows below.
        fresh = [
            at
            for at in wordy
            if not any(rows[at][k] == row[k] for row in rows[body:] if row != rows[at] for k in filled)
        ]
        heading = max(fresh, key=lambda at: (sum(map(bool, rows[at])), at), default=None)
        self.first = is_data.index(True) if heading is None else heading + 1
        while (
            self.first < body
            and not is_data[self.first]
            and not any(  # a row of units
                cell and cell in (row[k] for row in rows[body:]) for k, cell in enumerate(rows[self.first])
            )
        ):
            self.first += 1
        if CLOCK in self.kinds and DATE not in self.kinds:  # it may be written as one number
            for k in self.of_kind(NUMBER):
                days = {row[k] for row in rows[body:]}
                self.kinds[k] = DATE if 2 * len(days) < len(rows) and all(map(is_a_moment, days)) else NUMBER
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
