"""A policy in a few words: each decision as a switching curve, where it is one."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.typing import Floats, Integers

States = Mapping[str, Integers]
NO_CURVE = "in no simple way"
_SHOWN_SHARES = (0.0, 0.7, 0.9, 0.98)  # quantiles: the least value, a usual one, and two high ones


def groups_along(states: States, but: str) -> Integers:
    """A label for each group of the states that differ only in one variable."""
    labels = np.zeros(len(states[but]), np.int64)
    for name, values in states.items():
        if name != but:
            ranks = np.unique(values, return_inverse=True)[1]
            labels = np.unique(labels * (ranks.max() + 1) + ranks, return_inverse=True)[1]
    return labels


class _Curve(NamedTuple):
    along: str
    sign: str
    """Empty if the answer switches more than once, or in both directions."""
    cuts: Floats
    """At each state, the last value with the answer yes; NaN where its group has only one answer."""


def _curve(states: States, yes: Any, along: str) -> _Curve:
    groups = groups_along(states, along)
    values = 1.0 * states[along]

    def most(of: Any, among: Any) -> Any:
        found = np.full(groups.max() + 1, -np.inf)
        np.maximum.at(found, groups[among], of[among])
        return found[groups]

    is_mixed = np.isfinite(most(values, yes) + most(values, ~yes))
    for sign, way in (("≤", 1), ("≥", -1)):
        last = most(way * values, yes)
        if (last < -most(-way * values, ~yes)).all():
            return _Curve(along, sign, np.where(is_mixed, way * last, np.nan))
    return _Curve(along, "", np.where(is_mixed, 0.0, np.nan))


def _span(curve: _Curve, among: Any, yes: Any, masses: Floats) -> str:
    known = among & ~np.isnan(curve.cuts)
    if not known.any():
        if yes[among].all() or not yes[among].any():
            return "always" if yes[among].any() else "never"
        return "mostly" if masses[among] @ (2.0 * yes[among] - 1) > 0 else "seldom"
    order = curve.cuts[known].argsort()
    shares = masses[known][order].cumsum() / masses[known].sum()
    low, high = curve.cuts[known][order][np.searchsorted(shares, [0.05, 0.95])]
    return f"at {curve.along} {curve.sign} {low:.0f}" + f" to {high:.0f}" * bool(high > low)


def described(states: States, masses: Floats, yes: Any, preferred: str = "") -> tuple[str, list[str]]:
    """When the answer is yes, and the variables that it depends on."""
    if yes.all() or not yes.any():
        return "always" if yes.any() else "never", []
    along_each = (_curve(states, yes, name) for name in states)
    curves = [curve for curve in along_each if not np.isnan(curve.cuts).all()]
    reads = [curve.along for curve in curves]
    switching = [curve for curve in curves if curve.sign]
    if not switching:
        return f"{masses @ yes / masses.sum():.0%} of the time, by {', '.join(reads or states)} {NO_CURVE}", reads
    curve = max(switching, key=lambda c: (c.along == preferred, masses @ ~np.isnan(c.cuts), np.ptp(states[c.along])))
    others = [name for name in reads if name != curve.along]
    if not others:
        return _span(curve, np.ones(len(yes), bool), yes, masses), reads

    def unexplained(name: str) -> float:
        known = ~np.isnan(curve.cuts)
        labels = np.unique(states[name][known], return_inverse=True)[1]
        weights = masses[known]
        cuts = curve.cuts[known]
        return float(
            weights @ (cuts - (np.bincount(labels, weights * cuts) / np.bincount(labels, weights))[labels]) ** 2
        )

    across = min(others, key=unexplained)
    values, labels = np.unique(states[across], return_inverse=True)
    shown = np.unique(values[np.searchsorted(np.bincount(labels, masses).cumsum() / masses.sum(), _SHOWN_SHARES)])
    shown = shown if len(shown) > 1 else values[:2]
    text = "; ".join(f"{_span(curve, states[across] == value, yes, masses)} with {across} = {value}" for value in shown)
    rest = [name for name in others if name != across]
    return text + f" (also by {', '.join(rest)})" * bool(rest), reads
