"""Readers for the values of a model's fields. Each takes the field's name, for its errors, and what a user gave."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.errors import ModelError
from .._core.fields import as_list, fold, integer, non_negative, parse_typed_number, real, show
from .._times.arrivals import checked_rate

MAX_COUNT = 10**9  # the product of two counts must fit in 64 bits
MAX_BATCH = 100  # in a chain, where each size is an event of its own, or several
_LARGEST_REQUEST = 10**7  # the demand then ranges over a hundred million values, which take some 20 GB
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


def _typed_share(word: str) -> float | None:
    share = parse_typed_number(word.removesuffix("%"))
    return share / 100 if share is not None and word.endswith("%") else share


def _typed_shares(text: str) -> list[Any] | None:
    """Shares as they are typed into one cell: 0.6, 0.3, 0.1; or 0,6 0,3 0,1; or [60%; 30%; 10%].

    Or pairs of a size and its share, from 1:90% 500:10%.
    """
    bare = re.sub(r"\s*([:=])\s*|\s+(%)", r"\1\2", text.strip().strip("[](){}").strip())
    words = re.split(r"\s*[;|]\s*|,?\s+", bare)
    if len(words) == 1:
        words = re.split(r",(?=\d+[:=])" if re.search("[:=]", bare) else ",", bare)
    parts = [re.split("[:=]", word) for word in words if word]
    shares = [_typed_share(own[-1].replace(",", ".")) for own in parts]
    if None in shares or {*map(len, parts)} not in ({1}, {2}):
        return None
    return shares if len(parts[0]) == 1 else [(own[0], share) for own, share in zip(parts, shares, strict=True)]


def _by_size(field: str, pairs: list[tuple[Any, Any]]) -> list[float]:
    for size, _ in pairs:
        if isinstance(size, str) and not size.strip().isdecimal():  # 1,500 and 1.500 have two readings
            raise ModelError(f"{field} has the size {show(size)}; write a size in digits alone, such as 1500.")
    sizes = [integer(f"A size in {field}", size, 1, _LARGEST_REQUEST) for size, _ in pairs]
    if len(set(sizes)) < len(sizes):
        raise ModelError(f"{field} gives the size {max(sizes, key=sizes.count)} twice; give it once.")
    shares = [0.0] * max(sizes)
    for size, (_, share) in zip(sizes, pairs, strict=True):
        shares[size - 1] = chance(f"{field} entry {size}", share)
    return shares


def batch_shares(field: str, value: Any) -> tuple[float, ...]:
    if isinstance(value, _Shares):
        return value
    is_one = isinstance(value, int | float) and not isinstance(value, bool) and value == 1
    listed: Any = _typed_shares(value) if isinstance(value, str) else [1] if is_one else as_list(value)
    listed = list(value.items()) if isinstance(value, Mapping) else listed
    if listed is None or not 0 < len(listed) <= _LARGEST_REQUEST:
        raise ModelError(
            f"{field} is {show(value)}; list the chances of 1, 2, … customers, or give each size with its chance, "
            'as in "1:90% 500:10%".'
        )
    if isinstance(value, str | Mapping) and isinstance(listed[0], tuple):
        shares = _by_size(field, listed)
    else:
        shares = [chance(f"{field} entry {size}", share) for size, share in enumerate(listed, 1)]
    total = math.fsum(shares)
    if abs(total - 1) > 1e-6:
        raise ModelError(f"{field} sums to {total:.9g}; make it sum to 1.")
    shares = shares[: 1 + max(k for k, share in enumerate(shares) if share)]
    kind = _Shares if len(shares) > MAX_BATCH else tuple
    return kind([share / total for share in shares] if abs(total - 1) > 1e-12 else shares)


def shares_by_size(shares: Sequence[float]) -> str:
    """As `batch_shares` reads them, with no word of the sizes that never come."""
    return " ".join(f"{size}:{share!r}" for size, share in enumerate(shares, 1) if share)


class _Shares(tuple[float, ...]):
    """A long list of shares, which has been checked."""

    def __repr__(self) -> str:
        return repr(shares_by_size(self))


def plain_name(field: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value.strip()) <= _MAX_NAME_LENGTH:
        raise ModelError(f"{field} is {show(value)}; write it as quoted text of 1 to {_MAX_NAME_LENGTH} characters.")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in value):
        raise ModelError(f"{field} is {show(value)}; remove its line breaks and control characters.")
    return unicodedata.normalize("NFC", value.strip())
