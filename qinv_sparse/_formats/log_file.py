"""A log of arrivals, as a spreadsheet or a database exports it."""

import datetime as dt
import itertools
import re
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputWarning, ModelError
from .._core.fields import fold, parse_number, show
from .._core.stamps import UNIT_SECONDS
from .._core.typing import Floats, Integers
from .._times.arrivals import MAX_CLASSES
from .clocks import DAY, length_in
from .dates import SERIAL_DAYS, require_no_stray, seconds_of
from .log_columns import ABOUT_CLASS, CLOCK, DATE, LENGTH, NUMBER, STAMP, TEXT, LogColumns, kind_of
from .log_items import item_column, quantities_in, quantity_column, rows_of_the_item
from .log_rows import SAMPLE_ROWS, is_a_remark, table_rows
from .workbook import Numbered, UncalculatedCell
from .zones import on_the_wall

_ABOUT_GAPS = re.compile(r"(^|_)gaps?($|_)|inter_?arrival")
_EPOCH_SECONDS = (3e8, 4.2e9)  # 1979 to 2103
_FOOTER = re.compile(
    r"(grand )?totals?\b|sum\b|count\b|end of|\(?\d+ (rows|records)|generated|exported|source|note", re.I
)


class Settings(NamedTuple):
    time: str | None
    classes: str | None
    gaps: bool
    unit: str
    first: str | None
    """What comes first in a date: the day, the month or the year."""
    zone: dt.tzinfo | None
    sheet: str | None
    encoding: str | None
    known_names: Sequence[str]
    quantity: str | None = None
    item: str | None = None


class Entries(NamedTuple):
    times: Floats
    labels: list[str] | None
    dated: bool
    """The times were dates, and are now in the unit."""
    source: str
    """Which columns were read, in words."""
    wall: Floats | None
    """If the log tells it, each time by the wall clock, in seconds since 1970."""
    quantities: Integers | None = None

    def batch_sizes(self, label: Any) -> dict[int, float]:
        """Each quantity's share of the rows of one class. Empty if the log has no quantities."""
        if self.quantities is None:
            return {}
        is_own = slice(None) if self.labels is None else np.array(self.labels[-len(self.quantities) :]) == label
        sizes, counts = np.unique(self.quantities[is_own], return_counts=True)
        return dict(zip(sizes.tolist(), (counts / counts.sum()).tolist(), strict=True))


class _Times(NamedTuple):
    times: Floats
    dated: bool
    what: str
    wall: Floats | None = None


def _numbers(cells: list[str], lines: list[int]) -> Floats:
    """A decimal comma is read. Where a comma could part thousands too, the rest of the column must show which."""
    commas = [(line, cell) for line, cell in zip(lines, cells, strict=True) if "," in cell]
    if commas:
        grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?", cell) for _, cell in commas)
        if grouped and not any("." in cell or cell.count(",") > 1 for cell in cells):
            raise ModelError(
                f"line {commas[0][0]}: {commas[0][1]} has two readings; write numbers with a decimal point."
            )
        cells = [
            c.replace(",", "") if grouped else c.replace(".", "").replace(",", ".") if "," in c else c for c in cells
        ]
    values = np.empty(len(cells))
    for at, cell in enumerate(cells):
        value = parse_number(re.sub(r"[ ']", "", cell))
        if value is None or not abs(value) < 1e300:
            raise ModelError(f"line {lines[at]}: the time {show(cell)} is no number; mend or delete the row.")
        values[at] = value
    return values


def _lengths(cells: list[str], lines: list[int]) -> Floats:
    """The lengths of time in these cells, in seconds."""
    lengths = list(map(length_in, cells))
    if None in lengths:
        at = lengths.index(None)
        raise ModelError(f"line {lines[at]}: {show(cells[at])} is no length of time; write it like 26:05:00.")
    colons = [min(cell.count(":"), 2) for cell in cells]
    if 1 in colons and 2 in colons:
        at = colons.index(1)
        raise ModelError(f"line {lines[at]}: {show(cells[at])} could be hours or minutes; write it like 00:26:05.")
    return np.array(lengths)


def _from_gaps(cells: list[str], lines: list[int], kind: str, per_unit: float) -> Floats:
    if kind in (STAMP, DATE):
        raise ModelError("--gaps is given, but the column holds dates; leave it out.")
    gaps = _lengths(cells, lines) / per_unit if kind in (CLOCK, LENGTH) else _numbers(cells, lines)
    if gaps.min() < 0:
        raise ModelError(f"line {lines[gaps.argmin()]}: the gap {gaps.min():g} is negative; mend or delete the row.")
    return np.append(0, gaps.cumsum())


def _doubt_disorder(times: Floats, heading: str) -> None:
    """Gaps that are taken for times look like a log in no order."""
    if 0.3 < (np.diff(times) < 0).mean() < 0.7 and _ABOUT_GAPS.search(fold(heading)):
        raise ModelError(f"{show(heading)} seems to hold the times between arrivals; add --gaps, or rename it.")
    if (np.diff(times) < 0).mean() > 0.3 and np.median(times) - times.min() < np.ptp(times) / 6:
        message = "The times are in no order, and mostly small. If they are gaps, add --gaps."
        warnings.warn(message, InputWarning, stacklevel=2)


def _times(cells: list[str], lines: list[int], kind: str, heading: str, settings: Settings) -> _Times:
    per_unit = UNIT_SECONDS[settings.unit]
    if settings.gaps:
        return _Times(_from_gaps(cells, lines, kind, per_unit), kind != NUMBER, "gaps")
    if kind == LENGTH or (kind == CLOCK and any((length_in(cell) or 0) > DAY for cell in cells)):
        seconds = _lengths(cells, lines)
        if (np.diff(seconds) < 0).any():
            raise ModelError("the times are lengths of time that do not rise; add --gaps if they are gaps.")
        return _Times(seconds / per_unit, True, "times")
    if kind != NUMBER:
        seconds, wall = seconds_of(cells, lines, settings.first, settings.zone)
        if kind == CLOCK:
            _doubt_disorder(seconds, heading)
        return _Times(seconds / per_unit, True, "times", wall)
    values = _numbers(cells, lines)
    for scale, name in ((1, "seconds"), (1e3, "milliseconds"), (1e6, "microseconds"), (1e9, "nanoseconds")):
        if _EPOCH_SECONDS[0] * scale < np.median(values) < _EPOCH_SECONDS[1] * scale:
            stray = np.abs(np.log10(np.abs(values) / np.median(values) + 1e-9)) > 1
            if stray.any():
                raise ModelError(
                    f"line {lines[stray.argmax()]}: {cells[stray.argmax()]} is not in {name} since 1970; mend it."
                )
            require_no_stray(values / scale, cells, lines)
            wall = on_the_wall(values / scale, settings.zone)
            return _Times((values - values[0]) / scale / per_unit, True, f"{name} since 1970", wall)
    names_a_unit = re.search(r"second|minute|hour", fold(heading))
    low, high = np.quantile(values, [0.2, 0.8])
    if SERIAL_DAYS[0] < low <= high < min(SERIAL_DAYS[1], 1.2 * low) and not names_a_unit:
        require_no_stray(values * DAY, cells, lines)
    if SERIAL_DAYS[0] < values.min() <= values.max() < min(SERIAL_DAYS[1], 1.2 * values.min()) and not names_a_unit:
        message = (
            "The times look like a spreadsheet's dates, so are read as days. If not, name their unit in the heading."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        seconds, wall = (np.round((values - origin) * DAY, 2) for origin in (values[0], SERIAL_DAYS[0]))
        return _Times(seconds / per_unit, True, "a spreadsheet's dates", wall)
    _doubt_disorder(values, heading)
    return _Times(values, False, "times")


def _class_column(columns: LogColumns, cells: dict[int, list[str]], known: Sequence[str]) -> int | None:
    values = {k: set(map(fold, set(column))) - {""} for k, column in cells.items()}
    matching = [k for k, found in values.items() if found & set(map(fold, known))]
    headed = [k for k in values if ABOUT_CLASS.search(fold(columns.names[k]))]
    repeating = [
        k
        for k, found in values.items()
        if columns.kinds[k] == TEXT and 1 < len(found) <= min(MAX_CLASSES, len(cells[k]) / 4)
    ]
    found = matching or headed or repeating
    if len(found) > 1:
        listed = " or ".join(show(columns.names[k]) for k in found)
        raise ModelError(f"the classes could be in {listed}; choose with --class, or add --class none.")
    return found[0] if found else None


def _labels(cells: list[str], lines: list[int]) -> list[str]:
    """Spellings that differ only in case or spacing are one class."""
    if "" in cells:
        raise ModelError(f"line {lines[cells.index('')]} has no class; give it one, or delete the row.")
    usual: dict[str, str] = {}
    spelling = {cell: usual.setdefault(fold(cell), cell) for cell, _ in Counter(cells).most_common()}
    return [spelling[cell] for cell in cells]


def _require_calculated(cells: Iterable[str]) -> None:
    for cell in cells:
        if isinstance(cell, UncalculatedCell):
            raise cell.error()


def _columns(sample: Sequence[Numbered], time: str | None) -> tuple[LogColumns, list[int]]:
    """The log's columns, with the positions of those that hold the time."""
    try:
        if len(sample) < 3:
            raise ModelError("it has too few arrivals to fit; give a row for each arrival.")
        columns = LogColumns(sample)
        return columns, columns.of_times(time)
    except ModelError:
        _require_calculated(cell for _, row in sample for cell in row)
        raise


def read_entries(data: bytes, settings: Settings, budget: int) -> Entries:
    table = table_rows(data, settings.sheet, settings.encoding, budget)
    for_sample, rows = itertools.tee(table.rows)
    sample = list(itertools.islice((row for row in for_sample if not is_a_remark(row[1])), SAMPLE_ROWS))
    del for_sample  # or it would keep every row
    columns, timed = _columns(sample, settings.time)
    word = settings.classes
    unlabelled = word is not None and fold(word) == "none" and "none" not in map(fold, columns.names)
    chosen = None if word is None or unlabelled else columns.named("--class", word)
    kind = DATE if len(timed) > 1 else columns.kinds[timed[0]]
    clock = timed[-1]
    timed = columns.completed(timed, chosen)
    spare = [k for found in columns.qualifiers() for k in found] if kind != NUMBER else []
    taken = timed + spare + [chosen] * (chosen is not None)
    quantity = quantity_column(columns, settings.quantity, taken)  # type: ignore[arg-type]
    item = None if unlabelled and settings.item is None else item_column(columns, taken)  # type: ignore[arg-type]
    if settings.item is not None and item is None:
        raise ModelError("--item is given, but no column is headed Item, SKU, Part or Product; rename one.")
    whole: dict[int, list[str]] = {k: [] for k in (quantity, item) if k is not None}
    others = [] if word is not None else [k for k in columns.of_kind(TEXT, NUMBER) if k not in (*taken, quantity)]
    cells: dict[int, list[str]] = {k: [] for k in (others if chosen is None else [chosen])}
    seen: dict[int, dict[str, str]] = {k: {} for k in cells}
    stamps = list[str]()
    lines = list[int]()
    width = len(columns.names)
    first_cells = {}
    above = sample[columns.first - 1][0] if columns.first else 0
    formulas = dict[int, list[str]]()
    for line, row in rows:
        if line <= above or row == columns.heading:
            continue
        row += [""] * (width - len(row))
        if is_a_remark(row) and not all(row[k][:1].isdigit() for k in timed):  # or else a ticket's number, say
            continue
        if table.sheet is not None and UncalculatedCell in map(type, row):
            formulas[line] = [row[k] for k in (*timed, *cells)]
        stamps.append(" ".join([row[k].removesuffix("T00:00:00") if k != clock else row[k] for k in timed]))
        lines.append(line)
        if not all(row[k] for k in timed) or not stamps[-1][0].isdigit():
            first_cells[line] = next(filter(None, row)), all(row[k] for k in timed)
        for k, column in whole.items():
            column.append(sys.intern(str(row[k])))
        for k, known in seen.items():
            cells[k].append(known.setdefault(row[k], row[k]) if len(known) < 20 * MAX_CLASSES else "?")
    while (
        lines and lines[-1] in first_cells and _FOOTER.match(first_cells[lines[-1]][0]) and kind_of(stamps[-1]) != STAMP
    ):
        warnings.warn(f"Line {lines[-1]} is no arrival, and was left out.", InputWarning, stacklevel=2)
        lines.pop()
        for column in (stamps, *cells.values(), *whole.values()):
            column.pop()
    _require_calculated(cell for line, used in formulas.items() if line <= lines[-1] for cell in used)
    untimed = [line for line, (_, has_time) in first_cells.items() if not has_time and line <= lines[-1]]
    if untimed:
        raise ModelError(f"line {untimed[0]} has no time; give it one, or delete the row.")
    times, dated, what, wall = _times(stamps, lines, kind, columns.names[timed[0]], settings)
    source = f"{what} from {' and '.join(show(columns.names[k]) for k in timed)}"
    source += "" if table.sheet is None else f" in the sheet {show(table.sheet)}"
    kept = None
    if item is not None and not set(map(fold, set(whole[item]))) & set(map(fold, settings.known_names)):
        kept = rows_of_the_item(columns.names[item], whole[item], settings.item)
        cells.pop(item, None)
    if kept is not None:
        source += f", for the item {show(settings.item)}"
        lines = list(itertools.compress(lines, kept))
        cells, whole = ({k: list(itertools.compress(own, kept)) for k, own in some.items()} for some in (cells, whole))
        times, wall = times[[True] * settings.gaps + kept], None if wall is None else wall[kept]
    quantities = None
    if quantity is not None:
        quantities = quantities_in(columns.names[quantity], whole[quantity], lines, settings.quantity is not None)
        source += "" if quantities is None else f", quantities from {show(columns.names[quantity])}"
    chosen = _class_column(columns, cells, settings.known_names) if chosen is None else chosen
    if chosen is None:
        return Entries(times, None, dated, f"{source}, as one class", wall, quantities)
    if len(seen[chosen]) >= 20 * MAX_CLASSES:
        raise ModelError(f"{show(columns.names[chosen])} has too many values to be the class; choose with --class.")
    labels = _labels(cells[chosen], lines)
    table.text.warn_if_guessed(set(labels))
    # The arrival that opens a list of gaps has no row, and its class does not enter the likelihood.
    opening = [Counter(labels).most_common(1)[0][0]] * settings.gaps
    source += f", and classes from {show(columns.names[chosen])}"
    return Entries(times, opening + labels, dated, source, wall, quantities)
