"""A `Chain` whose events have laws, as the solvers take it: in rates alone, with a note of which end its delays."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._core.errors import ModelError
from .._core.fields import show
from .._times.delay import Delay
from .events import Description, Event
from .hidden_variables import has_laws, hidden_variables, laws_at_the_start
from .law_events import LawWriter, forgets


class WrittenOut(NamedTuple):
    """A chain whose events all have rates. A `Delay` has become an exponential time of the same mean."""

    chain: Any
    delays: Sequence[Event] = ()
    """The user's events that have a Delay."""
    clocks: Sequence[int] = ()
    """For each of the chain's events, the position of the delay that it ends, or −1."""

    def clash(self, first: int, second: int, state: str) -> ModelError:
        """The error for two delays that run at once."""
        one, other = self.delays[first], self.delays[second]
        return ModelError(
            f"At {state}, the delays of the events {show(one.name)} and {show(other.name)} are both running, and at "
            f'most one may be. Give one of them stages, as in {{"mean": {other.rate.mean:g}, "stages": 16}}.'
        )


def written_out(chain: Any) -> WrittenOut:
    if not has_laws(chain.events):
        return WrittenOut(chain)
    written = LawWriter(chain.variables, chain.decisions, chain.repeats_from).written(chain.events)
    likeliest = {name: int(law.argmax()) for name, law in laws_at_the_start(chain.events, chain.start).items()}
    origins = [own.origin for own in written]
    delays = list(dict.fromkeys(own for own in origins if own and isinstance(own.rate, Delay)))
    plain = dataclasses.replace(chain, events=[own.event for own in written], start={**chain.start, **likeliest})
    return WrittenOut(plain, delays, [delays.index(own) if own in delays else -1 for own in origins])


def require_no_delay(chain: Description, purpose: str) -> None:
    for event in chain.events if has_laws(chain.events) else ():
        if isinstance(event.rate, Delay):
            raise ModelError(
                f"{purpose} does not take a fixed time, and the event {show(event.name)} has one. Give it stages in "
                f'its place, as in {{"mean": {event.rate.mean:g}, "stages": 16}}: the more, the nearer to fixed.'
            )


def ordinary(chain: Description, purpose: str) -> Any:
    """The same Markov chain, with rates in the place of its laws. Raises if it has a `Delay`, and so is none."""
    require_no_delay(chain, purpose)
    return written_out(chain).chain


def require_the_same_clocks(chains: Sequence[Description]) -> None:
    """Raise if passing from one of these chains to another may stop a clock, which no event would then restart."""
    first = chains[0]
    for other in dict.fromkeys(chains[1:]) if has_laws(first.events) else ():
        writer = LawWriter(first.variables, {}, None)
        clocks = {own.name: own for own in hidden_variables(other.events)}
        for clock in hidden_variables(first.events):
            later = clocks.get(clock.name, clock)
            if (forgets(clock) or forgets(later)) and writer.differ(clock, later):
                raise ModelError(
                    f"The schedule changes when the clock of the event {show(clock.events[0].name)} runs, or the stage "
                    "at which it starts. Keep those the same throughout, or give the event resume=True."
                )
