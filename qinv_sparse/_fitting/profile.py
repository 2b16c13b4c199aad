"""Each class's rate of arrivals by the time of the day or of the week."""

import math
from typing import NamedTuple

import numpy as np

from .._core.errors import ModelError
from .._core.stamps import UNIT_SECONDS
from .._core.typing import Floats, Integers

DAY = UNIT_SECONDS["day"]
_FIRST_MONDAY = 4 * DAY  # after the first day of 1970
_PLAIN_RATIO, _FEWEST_DAYS = 5, 3


class Profile(NamedTuple):
    starts: Floats
    rates: Floats
    """As [slot, class]. Both are by the second."""
    rounds: float
    """How many periods the log covers."""


def _counts(seconds: Floats, classes: Integers, slots: int, every: float) -> tuple[Floats, Integers]:
    """As [slot of the log, class], from its first slot to its last; and each one's place in the period."""
    numbers, kinds = ((seconds - _FIRST_MONDAY) // every).astype(np.int64), int(classes.max()) + 1
    first, size = numbers.min(), int(np.ptp(numbers)) + 1
    if size > 2e7:
        raise ModelError(f"The log spans {size:,} slots; give a longer --every.")
    counts = np.bincount((numbers - first) * kinds + classes, minlength=size * kinds).reshape(size, kinds)
    return counts.astype(float), (first + np.arange(size)) % slots


def profile_of(seconds: Floats, classes: Integers, period: float, every: float) -> Profile:
    """`seconds` are by the wall clock since 1970. A week begins on Monday, and a slot with no arrival counts too."""
    if not 1 <= (slots := round(period / every)) <= 10_080 or not math.isclose(slots * every, period):
        raise ModelError("--every must divide the period, into slots of a minute or more; try 1h or 30min.")
    counts, places = _counts(seconds, classes, slots, every)
    if np.ptp(seconds) < period / 4:
        raise ModelError("The log covers too little of one period; give a longer one.")
    seen = np.maximum(np.bincount(places, minlength=slots), 1)
    rates = np.column_stack([np.bincount(places, own, slots) for own in counts.T]) / seen[:, None] / every
    return Profile(every * np.arange(slots, dtype=float), rates, len(counts) / slots)


def has_a_daily_pattern(seconds: Floats) -> bool:
    """The hours of the day differ far more than the same hour does from day to day."""
    if not _FEWEST_DAYS * DAY <= np.ptp(seconds) < 1e4 * DAY:
        return False
    counts, places = _counts(seconds, np.zeros(len(seconds), np.int64), 24, DAY / 24)
    counts, seen = counts.ravel(), np.bincount(places)
    means = np.bincount(places, counts) / seen
    between, within = (
        seen @ (means - counts.mean()) ** 2 / 23,
        np.sum((counts - means[places]) ** 2) / (len(counts) - 24),
    )
    return bool(between > _PLAIN_RATIO * within and means.std() > means.mean() / 5)
