"""The rows of a table in a text file or a workbook, each with its line's number."""

import csv
import datetime as dt
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from typing import Any

from .._core.errors import ModelError, QinvError
from .._core.fields import TYPOGRAPHY, choose, optional_module
from .._core.machine import require_memory
from .clocks import length_in, split_stamp
from .dates import ORDERS, day_of
from .reading import Text, decode

Numbered = tuple[int, list[str]]
SAMPLE_ROWS = 400
_SEPARATORS = "\t;|,"


def _lines(text: str) -> Iterator[str]:
    return (found[0] for found in re.finditer(r"[^\n]*\n|[^\n]+", text))


def is_a_moment(text: str) -> bool:
    date, clock, _ = split_stamp(text)
    return any(day_of(date, order) is not None for order in ORDERS) if date else clock is not None


def _is_one_cell(line: str) -> bool:
    text = line.strip().strip('"')
    return not text.endswith(",") and (is_a_moment(text) or length_in(text) is not None)


def _separator(sample: list[str]) -> str | None:
    """The one that gives most of the lines the same number of cells. None for a single column."""
    if named := re.fullmatch(r'"?sep=(.)"?\s*', sample[0]):
        return named[1]
    body = sample[len(sample) // 3 :]
    for separator in _SEPARATORS:
        widths = Counter(len(row) > 1 for row in csv.reader(body, delimiter=separator))
        if widths[True] < 0.6 * sum(widths.values()):
            continue
        if separator == "," and sum(map(_is_one_cell, body)) > len(body) / 2:
            return None
        if separator == "," and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in body):
            headings = [line for line in sample if re.search("[^\\W\\d]", line)]
            if not headings:
                raise ModelError(
                    f"{body[0].strip()} could be two columns or have a decimal comma; add a line of headings."
                )
            return "," if "," in headings[-1] else None
        return separator
    spaced = sum(len(line.split()) > 1 and not _is_one_cell(line) for line in body)
    above = list(itertools.takewhile(lambda line: not re.search(r"\d[-/.:]\d|^\s*\d", line), sample))
    has_one_heading = (
        bool(above) and len(above[-1].split()) == 1 and bool(re.search(r"\d[-/.:]\d+[-/.:]\d|\d:\d", body[0]))
    )
    return " " if spaced > len(body) / 2 and not has_one_heading else None


def _text_rows(text: str) -> Iterator[Numbered]:
    filled = (line for line in _lines(text) if line.strip(' \t,;|"\n') and not line.startswith("#"))
    if not (sample := list(itertools.islice(filled, SAMPLE_ROWS))):
        return
    try:
        separator = _separator([line.translate(TYPOGRAPHY) for line in sample])
        lines = (" ".join(line.split()) for line in _lines(text)) if separator == " " else _lines(text)
        reader = csv.reader(lines, delimiter=separator or "\x1f", skipinitialspace=True, strict=False)
        last = 0
        for row in reader:
            if reader.line_num > last + 50:
                raise ModelError(f"line {last + 1} opens a quote that it does not close; close or remove it.")
            last = reader.line_num
            yield last, row
    except csv.Error as error:
        raise ModelError(f"it is not a table ({error}); look for a quote that is not closed.") from None


def _cell_text(value: Any, epoch: dt.datetime) -> str:
    """By its format, openpyxl gives a length of time as a time, a timedelta, or a date soon after the epoch."""
    # Spreadsheets count a 29 February 1900, which openpyxl gives as the 28th: that date stays, to be refused.
    if isinstance(value, dt.datetime) and 0 <= (value - epoch).days < 1000 and value.date() != dt.date(1900, 2, 28):
        value = value - epoch - dt.timedelta(days=value < dt.datetime(1900, 3, 1))
    if isinstance(value, dt.timedelta) and value.days >= 0:
        return f"{24 * value.days + value.seconds // 3600:02}{(dt.datetime.min + value).time().isoformat()[2:]}"
    return "" if value is None else value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)


def _workbook_rows(data: bytes, sheet: str | None, budget: int) -> list[Numbered]:
    openpyxl = optional_module("openpyxl", "excel", "Reading .xlsx")
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        require_memory("Reading it", 4.0 * unpacked, budget, "Save the log as CSV.")
        with warnings.catch_warnings(action="ignore"):  # of styles, which do not matter
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {page.title: page for page in book.worksheets}
            for page in sheets.values():
                page.reset_dimensions()
            if sheet is None:
                long = [name for name, page in sheets.items() if len(list(itertools.islice(page.values, 20))) == 20]
                if len(long) > 1:
                    raise ModelError(f"it has the sheets {', '.join(long)}; choose one with --sheet.")
                sheet = [*long, *sheets][0]
            rows = sheets[choose("sheet", sheet, sheets)].values
            return [(number, [_cell_text(value, book.epoch) for value in row]) for number, row in enumerate(rows, 1)]
    except (QinvError, MemoryError):
        raise
    except Exception as error:
        raise ModelError(f"it is no .xlsx workbook that can be read ({error}); save the log as CSV.") from None


def table_rows(data: bytes, sheet: str | None, encoding: str | None, budget: int) -> tuple[Iterator[Numbered], Text]:
    """Without empty rows and comments. The text tells whether its encoding was guessed."""
    text = Text("", False) if data.startswith(b"PK\3\4") else decode(data, encoding)
    rows = _workbook_rows(data, sheet, budget) if data.startswith(b"PK\3\4") else _text_rows(text.content)

    def cleaned() -> Iterator[Numbered]:
        for line, row in rows:
            cells = [(cell if cell.isascii() else cell.translate(TYPOGRAPHY)).strip() for cell in row]
            if any(cells) and not re.match(r"#[ #]|sep=|```|[-=+]{3}", cells[0]):
                yield line, cells

    return cleaned(), text
