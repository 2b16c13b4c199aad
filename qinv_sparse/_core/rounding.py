"""How far a row may miss its sum because its entries were printed, or held in single precision."""

import numpy as np

from .typing import EPSILON, Floats, Integers

_MOST_SHARE = 0.01  # of a row's size: a larger miss is a mistake, however few digits were kept
_TELLING_DIGITS = 4
"""With so many digits or decimals, an entry looks cut off at its last one, whatever its neighbours have."""


def arithmetic_share(epsilon: float) -> float:
    """The miss, over a row's scale, that is not worth a word."""
    return max(1e-12, min(8 * epsilon, _MOST_SHARE))


def _printed_digits(sizes: Floats) -> tuple[Floats, Floats]:
    """The powers of ten of each number's first digit and of its last."""
    first = np.floor(np.log10(sizes) + 1e-14)
    scaled = sizes / 10.0**first
    last = first - 16
    for decimals in range(14, -1, -1):
        shifted = scaled * 10.0**decimals
        last = np.where(np.abs(shifted - np.round(shifted)) <= 4 * EPSILON * shifted, first - decimals, last)
    return first, last


def rounding_allowance(entries: Floats, rows: Integers, count: int, epsilon: float, *, whole_numbers: bool) -> Floats:
    """How far each of `count` rows may miss its sum, judged from its entries in a type of this precision.

    A row may have been printed to fixed decimals, to fixed significant digits, or each entry to digits of its
    own. `whole_numbers` says whether those may be rounded too, where they stand beside fractions.
    """
    kept = np.abs(entries) > 1e-300
    sizes = np.abs(entries[kept])
    rows = rows[kept]
    first, last = _printed_digits(sizes)
    digits = first - last + 1
    decimals, most_digits, largest = np.zeros((3, count))
    for by_row, values in ((decimals, -last), (most_digits, digits), (largest, sizes)):
        np.maximum.at(by_row, rows, values)
    place = np.maximum(-decimals[rows], first - most_digits[rows] + 1)
    place[(decimals[rows] == 0) | ((last >= 0) & (not whole_numbers))] = -np.inf
    telling = np.where(last < 0, np.maximum(digits, -last) >= _TELLING_DIGITS, digits >= _TELLING_DIGITS + 2)
    printing = 0.5005 * 10.0 ** np.where(telling, last, place)
    summing = epsilon * sizes * np.bincount(rows, minlength=count)[rows] / 2  # a plain running sum's worst case
    return np.minimum(np.bincount(rows, printing + summing, count), _MOST_SHARE * largest)
