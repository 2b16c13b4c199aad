"""Readers for the values of a model's fields. Each takes the field's name, for its errors, and what a user gave."""

import math
import re
import unicodedata
from typing import Any

import numpy as np

from .._core.errors import ModelError
from .._core.fields import as_list, fold, integer, non_negative, parse_typed_number, real, show
from .._times.arrivals import checked_rate

MAX_COUNT = 10**9  # the product of two counts must fit in 64 bits
MAX_BATCH = 100  # each size is an event of its own, or several
_MAX_NAME_LENGTH = 200  # a name heads columns and labels plots


def rate_or_zero(field: str, value: Any) -> float:
    return checked_rate(field, value) if non_negative(field, value) else 0.0


def count(field: str, value: Any) -> int:
    return integer(field, value, 0, MAX_COUNT)


def positive_count(field: str, value: Any) -> int:
    return integer(field, value, 1, MAX_COUNT)


def signed_count(field: str, value: Any) -> int:
    return integer(field, value, -MAX_COUNT, MAX_COUNT)


def chance(field: str, value: Any) -> float:
    number = real(field, value)
    if not 0 <= number <= 1:
        raise ModelError(f"{field} is {show(value)}; a probability must be from 0 to 1.")
    return number + 0.0


def truth(field: str, value: Any) -> bool:
    word = fold(value) if isinstance(value, str) else value
    if not isinstance(word, str | int | float | np.generic) or word not in (0, 1, "false", "true"):
        raise ModelError(f"{field} is {show(value)}; write true or false.")
    return word in (1, "true")


def _typed_shares(text: str) -> list[float] | None:
    """Shares as they are typed into one cell: 0.6, 0.3, 0.1; or 0,6 0,3 0,1; or [60%; 30%; 10%]."""
    bare = re.sub(r"\s+%", "%", text.strip().strip("[]()").strip())
    words = re.split(r"\s*[;|]\s*|,?\s+", bare)
    words = bare.split(",") if len(words) == 1 else [word.replace(",", ".") for word in words]
    shares = []
    for word in filter(None, words):
        share = parse_typed_number(word.removesuffix("%"))
        if share is None:
            return None
        shares.append(share / 100 if word.endswith("%") else share)
    return shares


def batch_shares(field: str, value: Any) -> tuple[float, ...]:
    is_one = isinstance(value, int | float) and not isinstance(value, bool) and value == 1
    listed = _typed_shares(value) if isinstance(value, str) else [1] if is_one else as_list(value)
    if listed is None or not 0 < len(listed) <= MAX_BATCH:
        raise ModelError(f"{field} is {show(value)}; list the chances of 1, 2, … customers, up to {MAX_BATCH}.")
    shares = [chance(f"{field} entry {size}", share) for size, share in enumerate(listed, 1)]
    total = math.fsum(shares)
    if abs(total - 1) > 1e-6:
        raise ModelError(f"{field} sums to {total:.9g}; make it sum to 1.")
    return tuple(np.trim_zeros([share / total if abs(total - 1) > 1e-12 else share for share in shares], "b"))


def plain_name(field: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value.strip()) <= _MAX_NAME_LENGTH:
        raise ModelError(f"{field} is {show(value)}; write it as quoted text of 1 to {_MAX_NAME_LENGTH} characters.")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in value):
        raise ModelError(f"{field} is {show(value)}; remove its line breaks and control characters.")
    return unicodedata.normalize("NFC", value.strip())
