"""The rows of a report that are no items: the headings of groups, totals, and footers."""

import math
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Sequence

from .._core.errors import InputWarning, ModelError
from .._core.fields import fold
from .sheet_numbers import number_in

TOTAL_WORDS = (
    r"((grand|sub|overall)[ -]?)?(totals?|totale|totaal|totalt|sum|summe|somme|suma|gesamt(summe|ergebnis)?)"
    r"( général| general| result)?"
)
_OF_A_GROUP = rf"({TOTAL_WORDS}|ergebnis|zwischensumme|sous-total)"
_NAMED_TOTAL = re.compile(
    rf"(?:(?P<before>.*?)[\s:-]+)??{_OF_A_GROUP}(?:[\s:(-]+(?:for |of )?(?P<after>.*?)\)?)?", re.I
)
FOOTER = re.compile(
    r"end of|\(?\d[\d,.]* (rows?|records?|items?|lines?)\b|generated|exported|printed|page \d|source\b", re.I
)
_ROUNDED = 1e-3  # a printed total may miss the sum of its printed parts by so much
_MOST_LINES_NAMED = 8


def _number(cell: str) -> float | None:
    try:
        number = number_in(cell, None)
    except ModelError:  # it has two readings
        return None
    return number if isinstance(number, int | float) else None


class _RowsSoFar:
    """`valued` are the columns that set fields. Each other holds labels."""

    def __init__(self, rows: Sequence[list[str]], valued: Collection[int], is_an_export: bool) -> None:
        self._valued, self._is_an_export = valued, is_an_export
        is_text = {k for row in rows for k, cell in enumerate(row) if cell and _number(cell) is None}
        others = [k for k in range(len(rows[0])) if k not in valued]
        self._labelled = [k for k in others if k in is_text or k == others[0]]
        self._most_labels = max(len(self._labels(row)) for row in rows)
        self._items: list[list[str]] = []
        self._group_start = 0
        self._groups = set[str]()

    def _labels(self, row: list[str]) -> list[str]:
        return [row[k] for k in self._labelled if row[k]]

    def _sums_up(self, row: list[str], least: int, enough: Callable[[Iterable[bool]], bool] = any) -> bool:
        """Whether `enough` of its values are the sums of at least so many above them: in its group, or in all."""
        totals = {k: total for k in self._valued if (total := _number(row[k]))}
        for above in (self._items[self._group_start :], self._items):
            parts = {k: [*filter(None, (_number(item[k]) for item in above))] for k in totals}
            is_a_sum = (
                len(parts[k]) >= least and math.isclose(totals[k], sum(parts[k]), rel_tol=_ROUNDED) for k in totals
            )
            if totals and enough(is_a_sum):
                return True
        return False

    def _is_a_total(self, row: list[str]) -> bool:
        """An item may be called Total, so a row needs more than the word."""
        labels = self._labels(row)
        is_short = len(labels) < self._most_labels
        for named in filter(None, map(_NAMED_TOTAL.fullmatch, labels[:2])):
            group = fold(named["before"] or named["after"] or "")
            is_surely = group in self._groups or bool(re.match("(?i)grand|sub|zwischen|sous", named[0]) and not group)
            is_bare = is_short or not group
            if (is_surely and (is_bare or self._most_labels == 1)) or (is_short and not group):
                return True
            if self._sums_up(row, 1) if is_bare else self._sums_up(row, 2, all):
                return True
        return not labels and is_short and self._sums_up(row, 2)

    def kind_of(self, row: list[str], is_last: bool) -> str | None:
        """What the next row is, if no item. It `is_last` if no item can follow."""
        filled = [k for k, cell in enumerate(row) if cell]
        is_lone = len(filled) == 1 and len(row) > 1 and _number(row[filled[0]]) is None
        has_no_values = not any(row[k] for k in self._valued) or (is_lone and filled == [0] and len(self._valued) > 1)
        if is_lone and has_no_values and FOOTER.match(row[filled[0]]):
            return "footer"
        if self._is_a_total(row):
            self._group_start = len(self._items)
            return "total"
        # Under a path, an empty cell keeps the model's value, so a name alone may be meant.
        lacks_a_label = len(self._labels(row)) < self._most_labels
        if is_lone and has_no_values and (self._is_an_export or (lacks_a_label and len(self._valued) > 1)):
            self._group_start = len(self._items)
            self._groups.add(fold(row[filled[0]]))
            return "footer" if is_last else "group heading"
        labels = self._labels(row)
        if len(labels) > 1:
            self._groups.add(fold(labels[0]))
        self._items.append(row)
        return None


def item_rows(
    rows: Sequence[list[str]], lines: Sequence[int], valued: Collection[int], is_an_export: bool
) -> list[int]:
    """The positions of the rows that are items. One warning counts the others."""
    report = _RowsSoFar(rows, valued, is_an_export)
    last_valued = max((at for at, row in enumerate(rows) if sum(map(bool, row)) > 1), default=-1)
    kinds = [report.kind_of(row, at > last_valued) for at, row in enumerate(rows)]
    counts = []
    for kind in dict.fromkeys(filter(None, kinds)):
        own = [line for line, found in zip(lines, kinds, strict=True) if found == kind]
        named, plural = ", ".join(map(str, own[:_MOST_LINES_NAMED])), "s" * (len(own) > 1)
        counts.append(f"{len(own):,} {kind}{plural} (line{plural} {named}{', …' * (len(own) > _MOST_LINES_NAMED)})")
    if counts:
        count = sum(map(bool, kinds))
        opening = f"{count:,} lines that are no items were" if count > 1 else "1 line that is no item was"
        warnings.warn(f"{opening} left out: {', '.join(counts)}.", InputWarning, stacklevel=3)
    return [at for at, kind in enumerate(kinds) if kind is None]
