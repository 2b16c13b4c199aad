"""A square matrix in a CSV or text file, as a spreadsheet, MATLAB, R or NumPy saves it."""

import csv
import re
from pathlib import Path

from .._core.errors import ModelError
from .._core.fields import TYPOGRAPHY, parse_number, show
from .._model.arrivals import MAX_ARRIVAL_PHASES
from .reading import naming, read_text

MAX_MATRIX_BYTES = 8 << 20
_COMMENT = re.compile(r'(?m)^[ \t]*(?!#N/A|#[A-Z/0]+[!?])(?:[#%].*|"?sep=."?)$')  # but not a spreadsheet's #REF!
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def _lines(text: str) -> list[str]:
    text = _COMMENT.sub("", text.translate(TYPOGRAPHY).replace(" \n", "\n"))
    if literal := re.fullmatch(r"(?:\w+\s*=\s*)?\[([^\[\]]*)\];?", text.strip()):  # MATLAB's [1 2; 3 4]
        text = literal[1].replace(";", "\n")
    lines = [line for line in text.split("\n") if line.strip(' \t,;"')]
    if not 0 < len(lines) <= MAX_ARRIVAL_PHASES + 1:
        raise ModelError(f"it has {len(lines):,} rows; give a matrix of 1 to {MAX_ARRIVAL_PHASES}.")
    return lines


def _cells(lines: list[str], separator: str) -> list[list[str]]:
    """The rows, less empty margins and a heading or labels that are plainly not numbers."""
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    for row in rows:
        while row and not row[-1]:
            row.pop()

    def is_label(cell: str) -> bool:
        return parse_number(cell) is None and not re.match(r"[-+.,=#\d]", cell)

    def is_margin(cells: list[str]) -> bool:
        counting = ([str(first + k) for k in range(len(cells))] for first in (0, 1))
        return all(cells) and (all(map(is_label, cells)) or cells in counting)

    if len(rows) > 1 and all(len(row) == len(rows) for row in rows) and not rows[0][0]:  # an empty corner
        if is_margin(rows[0][1:]) and is_margin([row[0] for row in rows[1:]]):
            return [row[1:] for row in rows[1:]]
        return rows
    if len(rows) > 1 and all(map(is_label, rows[0])):
        rows = rows[1:]
    while all(len(row) > len(rows) and is_label(row[0]) for row in rows):
        rows = [row[1:] for row in rows]
    return rows


def _numbers(rows: list[list[str]]) -> list[list[float]]:
    commas = [cell for row in rows for cell in row if _DECIMAL_COMMA.fullmatch(cell)]
    if commas and (all(map(_MAYBE_THOUSANDS.fullmatch, commas)) or any("." in cell for row in rows for cell in row)):
        raise ModelError(
            f"the comma in {show(commas[0])} may be a decimal mark or a thousands separator; "
            "save the file with decimal points and no separators."
        )

    def number(cell: str, row: int, column: int) -> float:
        value = parse_number(cell.replace(",", ".") if commas else cell)
        if value is None:
            raise ModelError(f"row {row}, column {column} is {show(cell) if cell else 'empty'}; write a number there.")
        return value

    return [[number(cell, r, c) for c, cell in enumerate(row, 1)] for r, row in enumerate(rows, 1)]


def read_matrix(path: Path) -> list[list[float]]:
    with naming(str(path)):
        if not path.is_file():
            raise ModelError(
                "there is no such file; give a matrix as a list of rows, or a path from the model's folder."
            )
        lines = _lines(read_text(path, MAX_MATRIX_BYTES).content)
        if max(map(len, lines)) > 100 * MAX_ARRIVAL_PHASES:
            raise ModelError(f"a row is too long; give a matrix of at most {MAX_ARRIVAL_PHASES} columns.")
        try:
            readings = [_cells(lines, mark) for mark in ";\t, " if mark == " " or mark in "".join(lines[-2:])]
        except csv.Error as error:
            raise ModelError(f"it is not valid CSV ({error}); check its quotation marks.") from None
        for rows in readings:
            if all(len(row) == len(rows) for row in rows):
                return _numbers(rows)
        rows = readings[0]
        number, row = next((number, row) for number, row in enumerate(rows, 1) if len(row) != len(rows))
        raise ModelError(f"it has {len(rows)} rows, but row {number} has {len(row)} entries; make the matrix square.")
