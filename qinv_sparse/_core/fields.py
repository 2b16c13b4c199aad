"""Turn what a user wrote for one field into a number or a known word, or say what is wrong."""

import difflib
import importlib
import math
import numbers
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from types import ModuleType
from typing import Any

from .errors import ModelError

# Minus signs, dashes and spaces as they arrive from PDFs and word processors.
TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014\ufe63\uff0d", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff", "")
)
_NUMBER = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|inf|infinity|nan)", re.IGNORECASE)


_NUMBER_TYPES = (int, numbers.Real, Decimal)


def show(value: object) -> str:
    """A short, escaped rendering of a user's value, fit for a message."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge integer"
    text = str(value) if isinstance(value, numbers.Number) else repr(value)
    if "\n" in text:  # a table
        return f"a {type(value).__name__}"
    return text if len(text) <= 60 else text[:57] + "..."


def parse_number(text: str) -> float | None:
    """The number that `text` spells with a decimal point, or None."""
    text = text.translate(TYPOGRAPHY).strip()
    return float(text) if len(text) < 400 and _NUMBER.fullmatch(text) else None


def parse_typed_number(text: str) -> float | None:
    """The number in a text, where a person may also have written a fraction such as 1/30."""
    above, slash, below = text.replace("\u2044", "/").partition("/")
    number = parse_number(above)
    divisor = parse_number(below) if slash else 1.0
    return None if number is None or not divisor or not math.isfinite(divisor) else number / divisor


def as_list(value: Any) -> Any:
    """The items of a list, an array, a pandas column or any other sequence; or None."""
    if hasattr(value, "__array__"):
        import numpy as np

        array = np.asarray(value)
        return array if array.ndim else None
    return value if isinstance(value, Sequence) and not isinstance(value, str | bytes | bytearray) else None


def path_text(path: object) -> str:
    text = os.fsdecode(path) if isinstance(path, str | os.PathLike) else ""
    if "\0" in text or not text:
        raise ModelError(f"The path is {show(path)}; give the name of a file.")
    return text


def real(field: str, value: Any) -> float:
    """A finite number."""
    number: float | None
    if isinstance(value, float):  # first, as the test for any other kind of number is slow
        number = float(value)
    elif isinstance(value, str):
        number = parse_typed_number(value)
        if number is None:
            hint = " with a decimal point and no thousands separator" if "," in value else ""
            raise ModelError(f"{field} is {show(value)}; write a number{hint}, such as 2.5.")
    elif isinstance(value, bool) or not isinstance(value, _NUMBER_TYPES):
        raise ModelError(f"{field} is {show(value)}, a {type(value).__name__}; write a number.")
    else:
        try:
            number = float(value)
        except OverflowError:
            number = math.inf
    if not math.isfinite(number):
        raise ModelError(f"{field} is {show(value)}; write a finite number.")
    return number


def positive(field: str, value: Any) -> float:
    number = real(field, value)
    if number <= 0:
        raise ModelError(f"{field} is {show(value)}; it must be greater than 0.")
    return number


def non_negative(field: str, value: Any) -> float:
    number = real(field, value)
    if number < 0:
        raise ModelError(f"{field} is {show(value)}; it must be 0 or more.")
    return number


def probability(field: str, value: Any) -> float:
    number = real(field, value)
    if not 0 < number < 1:
        raise ModelError(f"{field} is {show(value)}; it must lie strictly between 0 and 1.")
    return number


def integer(field: str, value: Any, least: int = 0, most: int = 2**53) -> int:
    """A whole number in [least, most]; 50.0 and "50" count as 50."""
    number = real(field, value)
    if not number.is_integer():
        raise ModelError(f"{field} is {show(value)}; it must be a whole number.")
    if number < least:
        raise ModelError(f"{field} is {show(value)}; it must be at least {least:,}.")
    if number > most:
        raise ModelError(f"{field} is {show(value)}; it must be at most {most:,}.")
    return int(number)


def fold(word: str) -> str:
    """A key without the differences that carry no meaning: case, padding, hyphens for underscores."""
    return word.translate(TYPOGRAPHY).strip().casefold().replace("-", "_").replace(" ", "_")


def choose(what: str, word: object, known: Iterable[str]) -> str:
    """The known word that `word` spells, or an error that suggests the nearest."""
    known = list(known)
    if isinstance(word, str) and word in known:
        return word
    spellings = {fold(name): name for name in known}
    folded = fold(word) if isinstance(word, str) else ""
    if folded in spellings:
        return spellings[folded]
    nearest = difflib.get_close_matches(folded[:100], spellings, n=1, cutoff=0.5)
    hint = f" Did you mean {spellings[nearest[0]]!r}?" if nearest else ""
    listed = list(spellings.values())
    choices = ", ".join(listed[:20]) + (", ..." if len(listed) > 20 else "")
    raise ModelError(f"Unknown {what} {show(word)}.{hint} Choose from: {choices}.")


def spelled_keys(where: str, table: Mapping[Any, Any], known: Sequence[str]) -> dict[str, Any]:
    """The table under its keys' proper spellings."""
    spelled: dict[str, Any] = {}
    for key in table:
        name = choose(f"key in {where}:", key, known)
        if name in spelled:
            raise ModelError(f"{where} has both {show(spelled[name])} and {show(key)}; give the key once.")
        spelled[name] = key
    return {name: table[key] for name, key in spelled.items()}


class MissingExtraError(ModelError, ImportError):
    """An optional dependency is needed and absent."""


def optional_module(name: str, extra: str, purpose: str, package: str = "") -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        package = package or name.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package}. Add it with `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of qinv_sparse.'
        ) from error
