"""Put choices in the place of a chain's decisions."""

import dataclasses
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .events import Event, Rule, value_of
from .functions import Trusted
from .rewards import Measure, Ratio, Term, reward_of, rewards_in, terms_of
from .scalar import truth_of, unwrapped

Choices = Mapping[str, Rule]
"""For some decisions, a number or a function of the state."""


class _StateWithChoices:
    """A state in which the decisions read as their choices."""

    __slots__ = ("__choices", "__state")

    def __init__(self, state: Any, choices: Choices) -> None:
        self.__state, self.__choices = state, choices

    @property
    def __constant__(self) -> Any:
        return getattr(self.__state, "__constant__", int)

    def __getitem__(self, name: str) -> Any:
        if name not in self.__choices:
            return self.__state[name]
        value = unwrapped(value_of(self.__choices[name], self.__state))
        if isinstance(value, int):
            return self.__constant__(int(value))
        value = np.asarray(value)
        is_whole = value.dtype.kind in "biu" or not (value % 1).any()
        return value.astype(np.int64, copy=False) if is_whole else value

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_StateWithChoices")):
            raise AttributeError(name)
        return self[name]


@dataclasses.dataclass(frozen=True, eq=False)
class _Under:
    rule: Callable[[Any], Any]
    choices: Choices

    def __call__(self, x: Any) -> Any:
        return self.rule(_StateWithChoices(x, self.choices))


def under(rule: Rule, choices: Choices) -> Rule:
    """The rule, with these choices made."""
    if isinstance(rule, str) and rule in choices:
        return _Under(operator.itemgetter(rule), choices)
    if not callable(rule):
        return rule
    parts = [part for part in (rule, *choices.values()) if callable(part)]
    trusted = [part for part in parts if isinstance(part, Trusted)]
    if len(trusted) < len(parts):
        return _Under(rule, choices)
    return Trusted(_Under(rule, choices), trusted[0].level, max(part.straight_from for part in trusted))


def event_under(event: Event, choices: Choices) -> Event:
    updates = {
        part: {name: under(rule, choices) for name, rule in getattr(event, part).items()} for part in ("change", "to")
    }
    rate, when = under(event.rate, choices), under(event.when, choices)
    return Event(event.name, rate, when=when, resume=event.resume, **updates)


def measures_under(measures: Mapping[str, Measure], choices: Choices) -> dict[str, Measure]:
    terms, found = dict[Term, Term](), dict[str, Measure]()  # a term that several share stays one
    for name, measure in measures.items():
        parts = [
            reward_of(
                {terms.setdefault(t, Term(t.event, under(t.amount, choices))): w for t, w in terms_of(reward).items()}
            )
            for reward in rewards_in(measure)
        ]
        found[name] = Ratio(*parts) if len(parts) > 1 else parts[0]
    return found


@dataclasses.dataclass(frozen=True, eq=False)
class Guarded:
    """An event's condition, which is NaN where a policy breaks the rules. So only states that are reached count."""

    when: Rule
    choices: Choices
    values: Mapping[str, Sequence[int]]
    allowed: Rule

    def __call__(self, x: Any) -> Any:
        fits: Any = True if self.allowed is None else truth_of(value_of(self.allowed, x))
        for name, choice in self.choices.items():
            fits = fits & np.isin(value_of(choice, x), self.values[name])
        return np.where(fits, truth_of(1 if self.when is None else value_of(self.when, x)), np.nan)

    def complaint(self, state: str) -> str:
        names = " and ".join(self.choices)
        return f"At {state}, the policy's choice of {names} is not among the values, or not allowed; mend the policy."
