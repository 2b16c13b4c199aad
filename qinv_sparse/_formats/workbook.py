"""The rows of an .xlsx workbook, as a spreadsheet program would show them."""

import datetime as dt
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable
from typing import Any

from .._core.errors import ModelError, QinvError
from .._core.fields import choose, optional_module
from .._core.machine import require_memory

Numbered = tuple[int, list[str]]
"""A row's number in its file, and its cells."""
_LONG = 20  # rows; a worksheet with fewer is taken for notes if another has more
_BYTES_PER_XML_BYTE = 4.0  # of the cells as Python objects
_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z$\d:]+)""")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
_ESCAPED = re.compile("_x(00[01][0-9A-Fa-f]|005[Ff])_")
_STRICT_NAMES = {
    b"purl.oclc.org/ooxml/spreadsheetml/main": b"schemas.openxmlformats.org/spreadsheetml/2006/main",
    b"purl.oclc.org/ooxml/officeDocument/": b"schemas.openxmlformats.org/officeDocument/2006/",
}


class NumericCell(str):
    """A cell that holds a number, as Python writes it. No locale's marks apply to it."""


class UncalculatedCell(str):
    """The address of a formula that has no stored result."""

    def error(self) -> ModelError:
        return ModelError(
            f"the cell {self} holds a formula that was never calculated; open the workbook in a spreadsheet program "
            "and save it, or write the value."
        )


def _cell_text(value: Any, epoch: dt.datetime) -> str:
    """A cell's value as text.

    By its format, openpyxl gives a length of time as a time, a timedelta, or a date soon after the epoch.
    """
    if isinstance(value, str):  # a workbook spells a carriage return, or any other control character, as _x000D_
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value).replace("\r\n", "\n").replace("\r", "\n")
    if type(value) in (int, float):
        return NumericCell(value)
    # Spreadsheets count a 29 February 1900, which openpyxl gives as the 28th: that date stays, to be refused.
    if isinstance(value, dt.datetime) and 0 <= (value - epoch).days < 1000 and value.date() != dt.date(1900, 2, 28):
        value = value - epoch - dt.timedelta(days=value < dt.datetime(1900, 3, 1))
    if isinstance(value, dt.timedelta) and value.days >= 0:
        return f"{24 * value.days + value.seconds // 3600:02}{(dt.datetime.min + value).time().isoformat()[2:]}"
    return "" if value is None else value.isoformat() if isinstance(value, dt.date | dt.time) else str(value)


def _fill_merged(rows: list[list[str]], left: int, top: int, right: int, bottom: int) -> None:
    """Counting from 1. A title stays one cell, and a row with nothing of its own stays empty."""
    if top > len(rows) or left > len(rows[top - 1]):
        return
    value = rows[top - 1][left - 1]
    for row in rows[top - 1 : bottom]:
        if any(row[: left - 1]) or any(row[right:]):
            row += [""] * (right - len(row))
            row[left - 1 : right] = [value] * (right - left + 1)


class _Workbook:
    def __init__(self, openpyxl: Any, data: bytes) -> None:
        self._openpyxl, self._data = openpyxl, data
        self._reader = openpyxl.reader.excel.ExcelReader(io.BytesIO(data), read_only=True, data_only=True)
        self._reader.read()
        self.pages = {page.title: page for page in self._reader.wb.worksheets}
        for page in self.pages.values():
            page.reset_dimensions()  # some writers state them wrongly

    def usual_sheet(self, is_heading: Callable[[str], bool] | None) -> str:
        """The sheet to read: the only long one, or the first, among those that are visible and, if any has, have a
        known heading.
        """
        visible = {name: page for name, page in self.pages.items() if page.sheet_state == "visible"}
        if not visible:
            raise ModelError(f"its sheets {', '.join(self.pages)} are all hidden; choose one with --sheet.")
        tops = {name: list(itertools.islice(page.values, _LONG)) for name, page in visible.items()}
        texts = {name: [cell for row in top for cell in row if isinstance(cell, str)] for name, top in tops.items()}
        headed = [name for name in tops if is_heading is not None and any(map(is_heading, texts[name]))]
        candidates = headed or [name for name in tops if tops[name]] or list(tops)
        long = [name for name in candidates if len(tops[name]) == _LONG]
        if len(long) > 1:
            raise ModelError(f"it has the sheets {', '.join(long)}; choose one with --sheet.")
        return str([*long, *candidates][0])

    def _mark_uncalculated(self, sheet: str, rows: list[list[str]]) -> None:
        """Some writers store 0 for every formula, and ask for the workbook to be calculated when it is opened."""
        zero_is_a_stand_in = _NEVER_CALCULATED.search(self._reader.archive.read(self._reader.parser.workbook_part_name))
        formulas = self._openpyxl.load_workbook(io.BytesIO(self._data), read_only=True)[sheet]
        formulas.reset_dimensions()
        for row, written, stored in zip(rows, formulas.rows, self.pages[sheet].rows, strict=True):
            for column, (formula, result) in enumerate(zip(written, stored, strict=True)):
                is_missing = result.value is None and result.data_type != "str"  # which is a result of ""
                if formula.data_type == "f" and (is_missing or (zero_is_a_stand_in and result.value == 0)):
                    row[column] = UncalculatedCell(formula.coordinate)

    def rows(self, sheet: str) -> list[Numbered]:
        epoch = self._reader.wb.epoch
        rows = [[_cell_text(value, epoch) for value in row] for row in self.pages[sheet].values]
        # The fast mode of openpyxl tells neither of formulas nor of merged cells.
        part = next(link.target for page, link in self._reader.parser.find_sheets() if page.name == sheet)
        xml = self._reader.archive.read(part)
        if _FORMULA.search(xml):
            self._mark_uncalculated(sheet, rows)
        for cells in _MERGED.findall(xml):
            _fill_merged(rows, *self._openpyxl.utils.range_boundaries(cells.decode()))
        return list(enumerate(rows, 1))


def _in_the_usual_form(data: bytes) -> bytes:
    """A Strict Open XML workbook has its cells under other names, at which openpyxl does not look."""
    archive, copy = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO()
    if b"purl.oclc.org/ooxml" not in archive.read("_rels/.rels"):
        return data
    with zipfile.ZipFile(copy, "w") as usual:
        for name in archive.namelist():
            part = archive.read(name).replace(b' conformance="strict"', b"").replace(b' dateCompatibility="0"', b"")
            for strict, transitional in _STRICT_NAMES.items():
                part = part.replace(strict, transitional)
            usual.writestr(name, part)
    return copy.getvalue()


def is_a_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\3\4")


def workbook_rows(
    data: bytes, sheet: str | None, is_heading: Callable[[str], bool] | None, budget: int
) -> tuple[str, list[Numbered]]:
    """The name of the worksheet that was read, and its rows."""
    openpyxl = optional_module("openpyxl", "excel", "Reading .xlsx")
    try:
        unpacked = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(data)).infolist())
        require_memory("Reading it", _BYTES_PER_XML_BYTE * unpacked, budget, "Save it as CSV.")
        with warnings.catch_warnings(action="ignore"):  # of styles, which do not matter
            book = _Workbook(openpyxl, _in_the_usual_form(data))
            name = book.usual_sheet(is_heading) if sheet is None else choose("sheet", sheet, book.pages)
            return name, book.rows(name)
    except (QinvError, MemoryError):
        raise
    except Exception as error:
        raise ModelError(f"it is no .xlsx workbook that can be read ({error}); save it as CSV.") from None
