"""A log of arrivals, as a spreadsheet or a database exports it."""

import datetime as dt
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.errors import InputWarning, ModelError
from .._core.fields import fold, parse_number, show
from .._core.stamps import UNIT_SECONDS
from .._core.typing import Floats
from .._model.arrivals import MAX_CLASSES
from .dates import SERIAL_DAYS, seconds_of, split_stamp
from .log_columns import CLOCK, DATE, NUMBER, STAMP, TEXT, Columns, kind_of
from .log_rows import SAMPLE_ROWS, table_rows

_ABOUT_CLASS = re.compile(r"(^|_)(class|type|category|priority|kind|group|label|segment)($|_)")
_EPOCH_SECONDS = (3e8, 4.2e9)  # 1979 to 2103
_FOOTER = re.compile(
    r"(grand )?totals?\b|sum\b|count\b|end of|\(?\d+ (rows|records)|generated|exported|source|note", re.I
)


class Settings(NamedTuple):
    time: str | None
    classes: str | None
    gaps: bool
    unit: str
    day_first: bool | None
    zone: dt.tzinfo | None
    sheet: str | None
    encoding: str | None
    known_names: Sequence[str]


class Entries(NamedTuple):
    times: Floats
    labels: list[str] | None
    dated: bool
    """The times were dates, and are now in the unit."""
    source: str
    """Which columns were read, in words."""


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
        if (value := parse_number(re.sub(r"[ ']", "", cell))) is None or not abs(value) < 1e300:
            raise ModelError(f"line {lines[at]}: the time {show(cell)} is no number; mend or delete the row.")
        values[at] = value
    return values


def _times(cells: list[str], lines: list[int], kind: str, heading: str, settings: Settings) -> tuple[Floats, bool, str]:
    per_unit = UNIT_SECONDS[settings.unit]
    if settings.gaps:
        if kind not in (NUMBER, CLOCK):
            raise ModelError("--gaps is given, but the column holds dates; leave it out.")
        clocks = [split_stamp(cell)[1] if kind == CLOCK else None for cell in cells]
        gaps = _numbers(cells, lines) if None in clocks else np.array(clocks) / per_unit
        if gaps.min() < 0:
            raise ModelError(
                f"line {lines[gaps.argmin()]}: the gap {gaps.min():g} is negative; mend or delete the row."
            )
        return np.append(0, gaps.cumsum()), kind == CLOCK, "gaps"
    if kind != NUMBER or all(re.fullmatch(r"(19|20)\d\d(0\d|1[0-2])[0-3]\d( .*)?", cell) for cell in cells):
        return seconds_of(cells, lines, settings.day_first, settings.zone) / per_unit, True, "times"
    values = _numbers(cells, lines)
    for scale, name in ((1, "seconds"), (1e3, "milliseconds"), (1e6, "microseconds"), (1e9, "nanoseconds")):
        if _EPOCH_SECONDS[0] * scale < np.median(values) < _EPOCH_SECONDS[1] * scale:
            if (stray := np.abs(np.log10(np.abs(values) / np.median(values) + 1e-9)) > 1).any():
                raise ModelError(
                    f"line {lines[stray.argmax()]}: {cells[stray.argmax()]} is not in {name} since 1970; mend it."
                )
            return (values - values[0]) / scale / per_unit, True, f"{name} since 1970"
    names_a_unit = re.search(r"second|minute|hour", fold(heading))
    if SERIAL_DAYS[0] < values.min() <= values.max() < min(SERIAL_DAYS[1], 1.2 * values.min()) and not names_a_unit:
        message = (
            "The times look like a spreadsheet's dates, so are read as days. If not, name their unit in the heading."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return np.round((values - values[0]) * UNIT_SECONDS["day"], 2) / per_unit, True, "a spreadsheet's dates"
    if (np.diff(values) < 0).mean() > 0.3 and values.min() >= 0 and np.median(values) < values.max() / 6:
        warnings.warn(
            "The times are in no order, and mostly small. If they are gaps, add --gaps.", InputWarning, stacklevel=2
        )
    return values, False, "times"


def _class_column(columns: Columns, cells: dict[int, list[str]], known: Sequence[str]) -> int | None:
    values = {k: set(map(fold, set(column))) - {""} for k, column in cells.items()}
    matching = [k for k, found in values.items() if found & set(map(fold, known))]
    headed = [k for k in values if _ABOUT_CLASS.search(fold(columns.names[k]))]
    repeating = [
        k
        for k, found in values.items()
        if columns.kinds[k] == TEXT and 1 < len(found) <= min(MAX_CLASSES, len(cells[k]) / 4)
    ]
    if len(found := matching or headed or repeating) > 1:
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


def read_entries(data: bytes, settings: Settings, budget: int) -> Entries:
    rows, text = table_rows(data, settings.sheet, settings.encoding, budget)
    if len(sample := list(itertools.islice(rows, SAMPLE_ROWS))) < 3:
        raise ModelError("it has too few arrivals to fit; give a row for each arrival.")
    columns = Columns(sample)
    timed, word = columns.of_times(settings.time), settings.classes
    unlabelled = word is not None and fold(word) == "none" and "none" not in map(fold, columns.names)
    chosen = None if word is None or unlabelled else columns.named("--class", word)
    others = [] if word is not None else [k for k in columns.of_kind(TEXT, NUMBER) if k not in timed]
    cells: dict[int, list[str]] = {k: [] for k in (others if chosen is None else [chosen])}
    seen: dict[int, dict[str, str]] = {k: {} for k in cells}
    stamps, lines, width, first_cells = list[str](), list[int](), len(columns.names), {}
    for line, row in itertools.chain(sample[columns.first :], rows):
        if row == columns.heading:
            continue
        row += [""] * (width - len(row))
        stamps.append(" ".join([row[k].removesuffix("T00:00:00") if k != timed[-1] else row[k] for k in timed]))
        lines.append(line)
        if not all(row[k] for k in timed) or not stamps[-1][0].isdigit():
            first_cells[line] = next(filter(None, row)), all(row[k] for k in timed)
        for k, known in seen.items():
            cells[k].append(known.setdefault(row[k], row[k]) if len(known) < 20 * MAX_CLASSES else "?")
    while (
        lines and lines[-1] in first_cells and _FOOTER.match(first_cells[lines[-1]][0]) and kind_of(stamps[-1]) != STAMP
    ):
        warnings.warn(f"Line {lines[-1]} is no arrival, and was left out.", InputWarning, stacklevel=2)
        lines.pop()
        for column in (stamps, *cells.values()):
            column.pop()
    if untimed := [line for line, (_, has_time) in first_cells.items() if not has_time and line <= lines[-1]]:
        raise ModelError(f"line {untimed[0]} has no time; give it one, or delete the row.")
    times, dated, what = _times(
        stamps, lines, DATE if len(timed) > 1 else columns.kinds[timed[0]], columns.names[timed[0]], settings
    )
    source = f"{what} from {' and '.join(show(columns.names[k]) for k in timed)}"
    if (chosen := _class_column(columns, cells, settings.known_names) if chosen is None else chosen) is None:
        return Entries(times, None, dated, f"{source}, as one class")
    if len(seen[chosen]) >= 20 * MAX_CLASSES:
        raise ModelError(f"{show(columns.names[chosen])} has too many values to be the class; choose with --class.")
    labels = _labels(cells[chosen], lines)
    text.warn_if_guessed(set(labels))
    # The arrival that opens a list of gaps has no row, and its class does not enter the likelihood.
    opening = [Counter(labels).most_common(1)[0][0]] * settings.gaps
    return Entries(times, opening + labels, dated, f"{source}, and classes from {show(columns.names[chosen])}")
