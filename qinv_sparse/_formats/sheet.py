"""A small table with a line of headings, as a spreadsheet saves it: a catalogue of cases, or a schedule."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

from .._core.errors import ModelError
from .._core.fields import parse_typed_number, show
from .log_rows import table_rows

_COMMA_DECIMALS = re.compile(
    r"[+-]?(\d*,(\d{1,2}|\d{4,})|0,\d+|\d{4,},\d+|[\d.]+\.\d{3},\d+|\d+,\d+e[+-]?\d+) ?%?", re.I
)
_POINT_DECIMALS = re.compile(r"[+-]?(\d*\.(\d{1,2}|\d{4,})|0\.\d+|\d{4,}\.\d+|[\d,]+,\d{3}\.\d+) ?%?")
_MOST_TITLE_LINES, _AROUND = 20, " \xa0$€£¥"


class Sheet(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    """Each is as long as the headings."""
    lines: list[int]


def read_sheet(data: bytes, is_heading: Callable[[str], bool], budget: int) -> Sheet:
    """The headings are the first line with a cell that `is_heading` knows; or else the first that is as wide as any."""
    numbered, text = table_rows(data, None, None, budget)
    rows = [(line, cells[: max(k for k, cell in enumerate(cells) if cell) + 1]) for line, cells in numbered]
    if not (top := [cells for _, cells in rows[:_MOST_TITLE_LINES]]):
        raise ModelError("it is empty; give a line of headings, and rows below it.")
    widest = max(map(len, top))
    first = next((k for k, cells in enumerate(top) if any(map(is_heading, cells))), [len(c) for c in top].index(widest))
    headings, body = top[first], [(line, cells) for line, cells in rows[first + 1 :] if cells != top[first]]
    for line, cells in body:
        if len(cells) > len(headings) or any(
            cell and not heading for cell, heading in zip(cells, headings, strict=False)
        ):
            raise ModelError(
                f"line {line} has a cell under no heading; give it one, or quote a cell that holds the separator."
            )
    if twice := [heading for heading in headings if heading and headings.count(heading) > 1]:
        raise ModelError(f"the heading {show(twice[0])} stands twice; keep one.")
    if not body:
        raise ModelError("it has no rows below its headings; add some.")
    kept = [k for k, heading in enumerate(headings) if heading]
    table = [[cells[k] if k < len(cells) else "" for k in kept] for _, cells in body]
    text.warn_if_guessed(cell for cells in (headings, *table) for cell in cells)
    return Sheet([headings[k] for k in kept], table, [line for line, _ in body])


def number_reader(cells: list[str]) -> Callable[[str], Any]:
    """For a sheet with these cells, which show whether 1,250 is a thousand and more. What is no number stays text."""
    commas, points = (
        any(kind.fullmatch(cell.strip(_AROUND)) for cell in cells) for kind in (_COMMA_DECIMALS, _POINT_DECIMALS)
    )

    def read(text: str) -> Any:
        plain, share = re.sub(r"(?<=\d)[ '](?=\d{3})", "", text.removesuffix("%").strip(_AROUND)), text.endswith("%")
        if commas and not points:
            plain = re.sub(r"\.(?=\d{3}(\D|$))", "", plain).replace(",", ".")
        elif points and not commas and re.fullmatch(r"[+-]?\d{1,3}(,\d{3})+(\.\d*)?", plain):
            plain = plain.replace(",", "")
        elif _COMMA_DECIMALS.fullmatch(plain):
            plain = plain.replace(",", ".")
        if (number := parse_typed_number(plain)) is None or math.isnan(number):
            return text or None
        return number / 100 if share else int(plain) if re.fullmatch(r"[+-]?\d{1,18}", plain) else number

    return read
