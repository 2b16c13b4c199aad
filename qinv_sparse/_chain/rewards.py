"""Measures on a chain: a reward's long-run rate, or the ratio of two."""

import math
import numbers
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import ModelError
from .._core.fields import real, show
from .events import Rule, require_known
from .functions import State, Unread


class Term(NamedTuple):
    """An amount for each occurrence of the events of one name, or if there is none, per unit time."""

    event: str | None
    amount: Rule
    """A function of the state, a variable's name, or 1."""


def _term(what: str, event: str | None, amount: Any) -> dict[Term, float]:
    if isinstance(amount, Reward | Ratio):
        raise ModelError(f"{what} is itself a measure; give a number, a variable's name or a function of the state.")
    if callable(amount) or isinstance(amount, str):
        return {Term(event, amount): 1.0}
    return {Term(event, 1): real(what, amount)}


class Reward:
    """Something that accrues with time and at events. As a chain's measure, it stands for its long-run rate.

    Rewards can be added, and multiplied by numbers. ``a / b`` is the ratio of two long-run rates. An *amount* is a
    number, a variable's name, or a function of the state before the event.

    Parameters
    ----------
    rate : amount
        What accrues per unit time.
    events : dict of amounts, optional
        What accrues at each event of these names.

    Raises
    ------
    ModelError
        If an amount is of another kind.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> arrival = qs.Event("arrival", 1, change={"n": +1})
    >>> service = qs.Event("service", 2, when=lambda x: x.n > 0, change={"n": -1})
    >>> queue = qs.Chain(variables={"n": None}, start={"n": 0}, events=[arrival, service], repeats_from=1)
    >>> stay = qs.Reward("n") / qs.Reward(events={"service": 1})  # Little's law
    >>> round(qs.solve(queue.replace(measures={"stay": stay})).measures["stay"], 6)
    1.0
    """

    def __init__(self, rate: Rule = 0, events: Mapping[str, Rule] | None = None) -> None:
        if not isinstance(events, Mapping | None) or not all(isinstance(name, str) for name in events or ()):
            raise ModelError(f'A Reward\'s events is {show(events)}; give a dict by name, such as {{"lost": 9}}.')
        self._term_weights = _term("A Reward's rate", None, rate)
        for name, amount in (events or {}).items():
            self._term_weights |= _term(f"A Reward's amount for {name!r}", name, amount)

    def __add__(self, other: "Reward") -> "Reward":
        if not isinstance(other, Reward):
            return NotImplemented
        own, others = self._term_weights, other._term_weights
        return reward_of({term: own.get(term, 0.0) + others.get(term, 0.0) for term in own | others})

    def __mul__(self, factor: float) -> "Reward":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return reward_of(
            {term: real("A Reward's factor", factor) * weight for term, weight in self._term_weights.items()}
        )

    __rmul__ = __mul__

    def __sub__(self, other: "Reward") -> "Reward":
        return self + other * -1

    def __truediv__(self, other: "Reward") -> "Ratio":
        if not isinstance(other, Reward):
            raise ModelError(
                f"A Reward is divided by {show(other)}; divide by another Reward, or multiply by a number."
            )
        return Ratio(self, other)

    def __repr__(self) -> str:
        parts = ("time" if term.event is None else repr(term.event) for term in terms_of(self))
        return f"<Reward over {', '.join(dict.fromkeys(parts)) or 'nothing'}>"


class Ratio(NamedTuple):
    above: Reward
    below: Reward


Measure = Reward | Ratio


def reward_of(terms: Mapping[Term, float]) -> Reward:
    reward = Reward.__new__(Reward)
    reward._term_weights = dict(terms)
    return reward


def terms_of(reward: Reward) -> dict[Term, float]:
    """A reward's terms, with their weights. Those that count for nothing are left out."""
    return {term: weight for term, weight in reward._term_weights.items() if weight}


def rewards_in(measure: Measure) -> tuple[Reward, ...]:
    return tuple(measure) if isinstance(measure, Ratio) else (measure,)


def all_terms(measures: Iterable[Measure]) -> list[Term]:
    return list({term: None for measure in measures for reward in rewards_in(measure) for term in terms_of(reward)})


def total_of(reward: Reward, totals: Mapping[Term, Any], nothing: Any = 0.0) -> Any:
    return sum((weight * totals[term] for term, weight in terms_of(reward).items()), nothing)


def quotient(above: Any, below: Any) -> Any:
    """The ratio, or NaN where there is nothing to divide by."""
    if np.ndim(below):
        return np.where(below != 0, above / np.where(below != 0, below, 1), np.nan)
    return above / below if below else math.nan


def evaluated(
    measures: Mapping[str, Measure], totals: Mapping[Term, Any], time: Any = 1.0, ratio: Callable[..., Any] = quotient
) -> dict[str, Any]:
    """The measures, from the terms' totals over this much `time`: numbers, or arrays over times or over batches."""
    found = {}
    for name, measure in measures.items():
        above, *below = (total_of(reward, totals, 0 * time) for reward in rewards_in(measure))
        found[name] = ratio(above, below[0] if below else time)
    return found


def term_scales(measures: Mapping[str, Measure], totals: Mapping[Term, Any]) -> dict[Term, Any]:
    """For each term, the least change of its total that moves some measure x by max(|x|, 1e-3).

    For x = a / b, dx = (da − x·db) / b. So the scale is 0 for the terms of a ratio of nothing.
    """
    scales: dict[Term, Any] = {}
    for measure in measures.values():
        above, *rest = (np.abs(total_of(reward, totals)) for reward in rewards_in(measure))
        below = rest[0] if rest else 1.0
        for reward, scale in zip(rewards_in(measure), (np.maximum(above, 1e-3 * below), below), strict=False):
            for term, weight in terms_of(reward).items():
                scales[term] = np.minimum(scales.get(term, np.inf), scale / abs(weight))
    return scales


def _require_variables(amount: Any, start: Mapping[str, int], where: str) -> None:
    """A function is tried at the start, to see which variables it asks for."""
    if isinstance(amount, str):
        require_known([amount], start, f"variable in {where}:")
    elif callable(amount):
        try:
            with np.errstate(all="ignore"):
                amount(State({name: np.array([value]) for name, value in start.items()}))
        except Unread as unread:
            require_known(unread.args, start, f"variable in {where}:")
        except Exception:  # it is judged at the states where it counts
            return


def checked_measures(given: object, start: Mapping[str, int], events: Collection[str]) -> dict[str, Measure]:
    if not isinstance(given, Mapping) or not all(isinstance(name, str) and name.strip() for name in given):
        raise ModelError(f'measures is {show(given)}; give a dict by name, such as {{"cost": Reward("n")}}.')
    measures = {}
    seen = set[Term]()
    for name, measure in given.items():
        where = f"the measure {show(name)}"
        if not (isinstance(measure, Reward | Ratio | str) or callable(measure)):
            raise ModelError(f"The measure {show(name)} is {show(measure)}; give a Reward, a function or a variable.")
        measures[name] = measure if isinstance(measure, Reward | Ratio) else Reward(measure)
        for term in (
            term for reward in rewards_in(measures[name]) for term in reward._term_weights if term not in seen
        ):
            require_known([] if term.event is None else [term.event], events, f"event in {where}:")
            _require_variables(term.amount, start, where)
            seen.add(term)
    return measures


def surviving(measures: Mapping[str, Measure], start: Mapping[str, int], events: Collection[str]) -> dict[str, Measure]:
    """The measures that are left for a changed chain.

    An event that is gone counts for nothing, and a measure of a variable that is gone goes.
    """
    kept: dict[str, Measure] = {}
    for name, measure in measures.items():
        parts = [
            reward_of({term: weight for term, weight in terms_of(reward).items() if term.event in (None, *events)})
            for reward in rewards_in(measure)
        ]
        try:
            kept |= checked_measures({name: Ratio(*parts) if len(parts) > 1 else parts[0]}, start, events)
        except ModelError:
            continue
    return kept
