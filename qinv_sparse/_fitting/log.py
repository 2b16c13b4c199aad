"""A log as gaps and classes: in order, with rounded stamps spread out and closed spells left aside."""

import warnings
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import InputWarning, ModelError
from .._core.fields import as_list, show
from .._core.stamps import spoken
from .._core.typing import EPSILON, Floats, Integers
from .._times.arrivals import MAX_CLASSES

FEWEST_ARRIVALS = 20  # with fewer, even a single rate is uncertain by a quarter
CLOSED = -1  # stands for a class, so is none's position


class Log(NamedTuple):
    gaps: Floats
    classes: Integers
    """The class of the arrival that ends each gap; CLOSED for a gap that is left out."""
    names: tuple[Any, ...]
    resolution: float | None
    """The interval to which the stamps were taken to be rounded."""

    @property
    def open_gaps(self) -> Floats:
        return self.gaps[self.classes != CLOSED]

    @property
    def counts(self) -> Integers:
        return np.bincount(self.classes[self.classes != CLOSED], minlength=len(self.names))

    @property
    def rates(self) -> Floats:
        return self.counts / self.open_gaps.sum()


def label_positions(labels: Any, count: int) -> tuple[tuple[Any, ...], Integers]:
    if labels is None:
        return ("class1",), np.zeros(count, np.int64)
    listed = as_list(labels)
    if listed is None or len(listed) != count or getattr(listed, "ndim", 1) != 1:
        raise ModelError(f"classes is {show(labels)}; give a label for each of the {count:,} arrivals.")
    listed = listed.tolist() if isinstance(listed, np.ndarray) else listed
    listed = [label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label for label in listed]
    try:
        distinct = set(listed)
    except TypeError:
        raise ModelError("classes holds lists; give a text or a number for each arrival.") from None
    if any(label is None or str(label) in ("", "<NA>", "NaT") or label != label for label in distinct):
        raise ModelError("classes has missing labels; give every arrival one, or drop those rows.")
    if len(distinct) > MAX_CLASSES:
        raise ModelError(f"The log has {len(distinct):,} classes, and the limit is {MAX_CLASSES}; merge some.")
    names = sorted(distinct, key=lambda label: (0, label) if isinstance(label, Real | Decimal) else (1, str(label)))
    places = {name: place for place, name in enumerate(names)}
    return tuple(names), np.array([places[label] for label in listed], np.int64)


def _closed_spells(gaps: Floats) -> float | None:
    """A length that parts some long and regular gaps, which take much of the time, from all the others."""
    longest = np.sort(gaps)[::-1]
    counts = np.arange(2, len(gaps) // 4)
    for count in counts[longest[counts - 1] > 2.5 * longest[counts]][::-1]:
        closed, rest = longest[:count], longest[count:]
        if closed[-1] > max(np.median(closed) / 2, 8 * rest.mean()) and closed.sum() > rest.sum() / 4 and rest[0]:
            return float(np.sqrt(closed[-1] * rest[0]))
    return None


def read_log(
    times: Floats, labels: Any, closed_after: float | None, resolution: float | None, seed: int, unit: str | None
) -> Log:
    """The log of these times and labels. `unit` is None for times that are plain numbers."""
    if len(times) < FEWEST_ARRIVALS:
        raise ModelError(f"The log has {len(times)} arrivals, too few to fit; give at least {FEWEST_ARRIVALS}.")
    names, classes = label_positions(labels, len(times))
    order = np.lexsort((classes, times))
    times, classes = times[order], classes[order]
    gaps = np.diff(times)
    tied = gaps <= 8 * EPSILON * np.abs(times).max()
    if tied.all():
        raise ModelError("Every arrival has the same time; give the time of day too, or choose another column.")
    closed = gaps > (closed_after or np.inf)
    if closed_after is None and (length := _closed_spells(gaps)):
        message = (
            f"The log has {np.count_nonzero(gaps > length):,} long gaps that look like nights or weekends. To leave "
            f"them out, add --closed-after {spoken(length, unit)} (closed_after in Python)."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if resolution is None and tied.any():
        resolution = float(f"{gaps[~tied].min():.6g}")
        message = (
            f"{np.count_nonzero(tied):,} arrivals share a time with another, so the stamps are taken as rounded to "
            f"{spoken(resolution, unit)}, and each arrival is placed at random within its interval."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if resolution:
        times = times - times[0] + resolution * np.random.default_rng(seed).random(len(times))
        order = times.argsort(kind="stable")
        gaps = np.maximum(np.diff(times[order]), 1e-9 * resolution)
        classes = classes[order]
    log = Log(gaps, np.where(closed, CLOSED, classes[1:]), names, resolution)
    if len(log.open_gaps) < FEWEST_ARRIVALS - 1:
        raise ModelError(f"closed_after leaves only {len(log.open_gaps)} gaps, too few to fit; make it longer.")
    for name, seen, counted in zip(names, np.bincount(classes), log.counts, strict=True):
        if seen < 2 or not counted:
            how = "is seen only once" if seen < 2 else "is seen only at openings"
            raise ModelError(f"The class {show(name)} {how}, too seldom to fit; merge it with another, or drop it.")
    return log
