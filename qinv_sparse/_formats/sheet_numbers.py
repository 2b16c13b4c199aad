"""The numbers of a sheet, whose locale may write eight thousand as 8.000 or as 8,000."""

import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from .._core.errors import ModelError
from .._core.fields import parse_typed_number
from .workbook import NumericCell

DECIMAL_MARKS = {"point": ".", "comma": ","}
_AROUND = " \xa0$€£¥"
_FULL_WIDTH = re.compile("[\uff01-\uff5e]")
_TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


def _numbers_with(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d*|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    return re.compile(rf"[+-]?{whole}([{decimal}]\d*)?(e[+-]?\d+)?", re.I)


_WRITTEN_WITH = {".": _numbers_with(".", ","), ",": _numbers_with(",", ".")}


def _bare(text: str) -> str:
    """A number's text, without a currency, a per cent sign, or spaces and apostrophes between thousands."""
    narrow = unicodedata.normalize("NFKC", text) if _FULL_WIDTH.search(text) else text
    return re.sub(r"(?<=\d)[ '](?=\d{3})", "", narrow.removesuffix("%").strip(_AROUND))


def _own_mark(text: str) -> str | None:
    """The decimal mark under which alone this text is a number."""
    marks = [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(_bare(text))]
    is_telling = len(marks) == 1 and not isinstance(text, NumericCell) and any(map(str.isdigit, text))
    return marks[0] if is_telling else None


def shown_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that these cells show, if they agree."""
    marks = set(map(_own_mark, cells)) - {None}
    return marks.pop() if len(marks) == 1 else None


def number_in(text: str, mark: str | None) -> Any:
    """The number in a cell.

    `mark` is the decimal mark of a cell that does not show its own. What is no number stays text.
    """
    bare = _bare(text)
    if isinstance(text, NumericCell):
        mark = "."
    elif not _TWO_READINGS.fullmatch(bare):
        mark = _own_mark(text)
    elif mark is None:
        small = float(bare.replace(",", "."))
        large = int(re.sub("[.,]", "", bare))
        first, second = ("point", "comma") if "." in bare else ("comma", "point")
        raise ModelError(
            f"{text} could be {small:g} or {large}; add --decimal {first} for the first, or --decimal {second} "
            "for the second."
        )
    if mark is not None:
        bare = bare.replace("," if mark == "." else ".", "").replace(",", ".")
    number = parse_typed_number(bare)
    if number is None or math.isnan(number):
        return text or None
    if text.endswith(("%", "\uff05")):
        return number / 100
    return int(bare) if re.fullmatch(r"[+-]?\d{1,18}", bare) else number
