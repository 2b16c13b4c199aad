"""Each class's rate of arrivals by the time of the day or of the week."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.errors import InputWarning, ModelError
from .._core.stamps import UNIT_SECONDS
from .._core.typing import Floats, Integers

DAY = UNIT_SECONDS["day"]
_FIRST_MONDAY = 4 * DAY  # after the first day of 1970
_PLAIN_RATIO = 5  # of the variance between hours to that within them: far beyond what chance gives
_FEWEST_DAYS = 3  # with fewer, the variance within an hour is unknown
_MIDNIGHT_RUSH = 5  # times as many stamps as at any other moment of the day, which no real midnight has


class Profile(NamedTuple):
    starts: Floats
    rates: Floats
    """The rates as [slot, class]. Both are by the second. A slot that the log never covers has NaN."""
    rounds: float
    """How many periods the log covers."""


def _counts(seconds: Floats, classes: Integers, slots: int, every: float) -> tuple[Floats, Integers]:
    """The arrivals as [slot of the log, class], from its first slot to its last; and each one's place in the period."""
    numbers = ((seconds - _FIRST_MONDAY) // every).astype(np.int64)
    kinds = int(classes.max()) + 1
    first = numbers.min()
    size = int(np.ptp(numbers)) + 1
    if size > 2e7:
        raise ModelError(f"The log spans {size:,} slots; give a longer --every.")
    counts = np.bincount((numbers - first) * kinds + classes, minlength=size * kinds).reshape(size, kinds)
    return counts.astype(float), (first + np.arange(size)) % slots


def _require_times_of_day(wall: Floats, every: float) -> None:
    """Stamps that are coarser than the slots would put all their arrivals into one of them."""
    times, counts = np.unique(wall % DAY, return_counts=True)
    is_dates = times[0] == 0 and counts[0] > _MIDNIGHT_RUSH * counts[1:].max(initial=0)
    has_ties = len(np.unique(wall)) < len(wall)
    if every % DAY and is_dates and (len(times) == 1 or has_ties):
        raise ModelError(
            f"{counts[0]:,} of the {len(wall):,} stamps have no time of day, or are at midnight exactly; give them "
            "their times, or use --weekly --every 1d."
        )
    grain = math.gcd(int(DAY), *np.round(times).astype(int).tolist())
    if has_ties and grain < DAY and every % grain:
        message = f"The stamps seem rounded to {grain / 60:g} minutes; give --every a multiple of that."
        warnings.warn(message, InputWarning, stacklevel=3)


def _exposures(wall: Floats, elapsed: Floats, every: float, clock_changes: Sequence[tuple[float, float]]) -> Floats:
    """The seconds that the log spends in each slot, from its first to its last. Both times are in order of events.

    Nobody says when a log began and ended. So its first slot counts for as many gaps as it has arrivals, from the
    first on, and its last slot likewise.
    """
    numbers = ((wall - _FIRST_MONDAY) // every).astype(np.int64)
    starts = _FIRST_MONDAY + every * np.arange(numbers.min(), numbers.max() + 1)
    exposures = np.full(len(starts), every)
    for moment, step in clock_changes:
        exposures -= np.clip(moment + step - starts, 0, every) - np.clip(moment - starts, 0, every)
    for slots, times in ((numbers, elapsed), (numbers[::-1], -elapsed[::-1])):
        later = times[slots != slots[0]]
        covered = later[0] - times[0] if len(later) else np.ptp(times) * len(times) / (len(times) - 1)
        exposures[slots[0] - numbers.min()] = min(exposures[slots[0] - numbers.min()], covered)
    return exposures


def profile_of(
    wall: Floats,
    elapsed: Floats,
    classes: Integers,
    period: float,
    every: float,
    clock_changes: Sequence[tuple[float, float]],
) -> Profile:
    """The rates by slot of arrivals in their order, with their seconds by the `wall` clock since 1970, and as they
    `elapsed`.

    A week begins on Monday, and a slot with no arrival counts too. A change of the clock is its reading, and its step.
    """
    slots = round(period / every)
    if not 1 <= slots <= 10_080 or not math.isclose(slots * every, period):
        raise ModelError("--every must divide the period, into slots of a minute or more; try 1h or 30min.")
    every = period / slots
    counts, places = _counts(wall, classes, slots, every)
    if np.ptp(wall) < period / 4:
        raise ModelError("The log covers too little of one period; give a longer one.")
    _require_times_of_day(wall, every)
    exposures = np.bincount(places, _exposures(wall, elapsed, every, clock_changes), slots)
    unseen = exposures < 1e-3  # which rounding may leave of a skipped hour
    if unseen.any():
        message = (
            f"The log never covers {np.count_nonzero(unseen)} of the {slots} slots, whose rates are left empty; "
            "fill them in, or a schedule will take the model's own rates there."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    totals = np.column_stack([np.bincount(places, own, slots) for own in counts.T])
    rates = totals / np.where(unseen, math.nan, exposures)[:, None]
    return Profile(every * np.arange(slots, dtype=float), rates, float(exposures.sum()) / period)


def has_a_daily_pattern(seconds: Floats) -> bool:
    """The hours of the day differ far more than the same hour does from day to day."""
    if not _FEWEST_DAYS * DAY <= np.ptp(seconds) < 1e4 * DAY:
        return False
    counts, places = _counts(seconds, np.zeros(len(seconds), np.int64), 24, DAY / 24)
    counts = counts.ravel()
    seen = np.bincount(places)
    means = np.bincount(places, counts) / seen
    between = seen @ (means - counts.mean()) ** 2 / 23
    within = np.sum((counts - means[places]) ** 2) / (len(counts) - 24)
    return bool(between > _PLAIN_RATIO * within and means.std() > means.mean() / 5)
