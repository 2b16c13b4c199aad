"""A description that the library makes from another."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .events import Event, value_of
from .grid import Values


class Derived(NamedTuple):
    variables: Mapping[str, Values]
    start: Mapping[str, int]
    events: Sequence[Event]
    repeats_from: int | None = None


def cut_off(chain: Any, levels: int) -> Derived:
    """With the first variable held below `levels`. An event that would pass that does all else."""
    name, values = next(iter(chain.variables.items()))
    if values is not None and len(values) <= levels:
        return Derived(chain.variables, chain.start, chain.events)

    def held(event: Event) -> Event:
        step = event.change.get(name, 0)
        if not callable(step) and step <= 0:
            return event
        return replace(
            event, change={**event.change, name: lambda x: np.minimum(value_of(step, x), levels - 1 - x[name])}
        )

    return Derived({**chain.variables, name: range(levels)}, chain.start, list(map(held, chain.events)))
