"""The check of a proof. It is given the events' tables and any functions h and V, and trusts nothing else.

If a function f is bounded below, the long-run rate of a reward r is at most the greatest entry of r + Q·f. The upper
bound takes f = h + ε·V, and the lower takes −r and f = −h + ε·V. docs/verification.md has the theorem.

Arrays have an axis for the level, and broadcast against each other. A table is (rates, offsets, shifts): the rate of
an event at each state, and what it adds to the phase's number and to the level.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

ROUNDING = 2.0**-52  # twice the unit roundoff, which covers the errors of second order
_UNDERFLOW = 1e-300  # more than any sum here can lose to denormals
FEW = 3000  # so few states can afford more digits, which a stiff chain needs


class Refuted(Exception):
    """What was given proves nothing."""


class Enclosure(NamedTuple):
    """Each true entry lies within `error` of `value`."""

    value: Any
    error: Any


class LyapunovTail(NamedTuple):
    """The Lyapunov function V, for the tail of a chain with more levels than the arrays have rows, whose last row is
    level N.

    Beyond N the moves are those of level N, but that a plain step down may be faster; or else those of the
    `last_tables`, which have one row. V(n, phase) = u(phase)·thetaⁿ⁻ᴺ, and |r(n) − r(N)| ≤ growth·(thetaⁿ⁻ᴺ − 1).
    """

    u: Any
    theta: float
    growth: float
    last_tables: Sequence[Any] | None = None


def reach_of(tables: Sequence[Any]) -> int:
    """The most levels that one move crosses."""
    return max(int(np.abs(table[2][table[0] > 0]).max(initial=0)) for table in tables)


def held(f: Any, reach: int) -> Any:
    """The array f, with so many more rows like its last."""
    whole = np.empty((len(f) + reach, *f.shape[1:]), f.dtype)
    whole[: len(f)], whole[len(f) :] = f, f[-1]
    return whole


def at_targets(f: Any, table: Any, rows: int, first: int = 0) -> Any:
    """f where the event leads, from each state of so many rows. Where its rate is 0, that is any entry of f."""
    phases = f[0].size
    shape = (rows, *f.shape[1:])
    steps = table[1] + table[2] * phases
    taken = np.broadcast_to(steps, np.shape(table[0]))[table[0] > 0]
    if taken.size and taken.min() == taken.max():
        return np.roll(f.ravel(), -taken[0])[first * phases : (first + rows) * phases].reshape(shape)
    return f.take(np.arange(first * phases, (first + rows) * phases).reshape(shape) + steps, mode="clip")


def times_q(tables: Sequence[Any], f: Any, rows: int, first: int = 0, fuzz: float = 0.0) -> Enclosure:
    """Σ rate·(f(to) − f(from)), so that no rounded diagonal enters. f itself may be off by a share `fuzz`."""
    f = f.astype(np.longdouble) if f.size <= FEW else f
    own = f[first : first + rows]
    rounding = np.finfo(f.dtype).eps
    total, size = np.zeros((2, *own.shape), f.dtype)
    for table in tables:
        change = at_targets(f, table, rows, first)
        if fuzz:
            size += table[0] * (fuzz / rounding) * (change + own)
        change -= own
        change *= table[0]
        total += change
        size += np.abs(change, out=change)
    return Enclosure(total, size * ((len(tables) + 3) * rounding) + _UNDERFLOW)


def _require_closed(tables: Sequence[Any], inside: Any, rows: int, first: int) -> None:
    for table in tables:
        if (inside[first : first + rows] & (table[0] > 0) & ~at_targets(inside, table, rows, first)).any():
            raise Refuted("a move leads out of the states that were looked at")


def _gains(tables: Sequence[Any], reward: Enclosure, parts: Sequence[Any], rows: int, first: int) -> Enclosure:
    """r + Q·h."""
    value, error = reward
    for part in parts:
        more = times_q(tables, held(part, reach_of(tables)), rows, first)
        value = value + more.value
        error = error + more.error + ROUNDING * np.abs(value)
    return Enclosure(value, error)


def _greatest(gains: Any, pulls: Any, least_weight: float) -> float:
    """The greatest entry of gains + ε·pulls, for the best of some ε from `least_weight` on."""
    best = math.inf
    for weight in least_weight * 4.0 ** np.arange(40):
        terms = weight * pulls
        found = float((gains + terms + 4 * ROUNDING * (np.abs(gains) + np.abs(terms))).max())
        if not found < best:
            break
        best = found
    return best


def proved_interval(
    tables: Sequence[Any], reward: Enclosure, inside: Any, parts: Sequence[Any], tail: LyapunovTail | None
) -> tuple[float, float]:
    """The least and the most that the reward's long-run rate can be, from any state that is `inside`.

    h is the sum of its `parts`, which holds more digits than one array would.
    """
    rows = len(inside)
    reach = reach_of([*tables, *((tail and tail.last_tables) or ())])
    if not all(np.isfinite(part).all() for part in parts):
        raise Refuted("h is not finite")
    views = [(tables, reward, rows, 0)]
    if tail is not None:
        if reach >= rows or any(np.not_equal(f[rows - 1 - reach :], f[-1]).any() for f in (inside, *parts)):
            raise Refuted("h, or the set of states, is not the same in all the top levels")
        if not (tail.theta > 1 and tail.u.min() >= 0):
            raise Refuted("V is not a function that grows")
        last = Enclosure(*(np.broadcast_to(array, inside.shape)[-1:] for array in reward))
        views += [(tail.last_tables, last, 1, rows - 1)] if tail.last_tables else []
        drift = tail.u * (tail.theta ** np.arange(1.0 - rows, reach + 1)).reshape(-1, *[1] * tail.u.ndim)
    elif any((inside & (t[0] > 0) & np.greater(t[2].T, np.arange(rows)[::-1]).T).any() for t in tables):
        raise Refuted("a move leads beyond the levels that were looked at")
    highs, lows, pulls, slowest = [], [], [], math.inf
    for own_tables, own_reward, count, first in views:
        _require_closed(own_tables, held(inside, reach), count, first)
        kept = inside[first:]
        value, error = _gains(own_tables, own_reward, parts, count, first)
        highs.append(np.broadcast_to(value + 2 * error, kept.shape)[kept])
        lows.append(np.broadcast_to(2 * error - value, kept.shape)[kept])
        if tail is not None:
            value, error = times_q(own_tables, drift, count, first, fuzz=4 * ROUNDING)
            pulls.append((value + 2 * error)[kept])
            slowest = min(slowest, -float((value + 2 * error)[-1][kept[-1]].max()))
    if not slowest > 0:
        raise Refuted("V does not fall in the tail")
    pull = np.concatenate(pulls) if tail else np.zeros(1)
    weight = max(tail.growth * (1 + 8 * ROUNDING), 1e-6) / slowest if tail else 0.0
    high, low = (_greatest(np.concatenate(side), pull, weight) for side in (highs, lows))
    if not math.isfinite(high + low):
        raise Refuted("the sums overflow")
    return -low, high
