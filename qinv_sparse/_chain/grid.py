"""Every combination of a chain's variables: levels, each with the same phases."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from .._core.typing import Integers

Values = Sequence[int] | None


def _positions(allowed: Values, values: Integers) -> Integers:
    """−1 for a value that is not allowed."""
    if allowed is None:
        return np.maximum(values, -1)
    if isinstance(allowed, range):
        places, left = np.divmod(values - allowed.start, allowed.step)
        return np.where((left == 0) & (places >= 0) & (places < len(allowed)), places, -1)
    places = np.minimum(np.searchsorted(allowed, values), len(allowed) - 1)
    return np.where(np.array(allowed)[places] == values, places, -1)


def _values(allowed: Values, positions: Integers) -> Integers:
    if allowed is None:
        return positions
    return allowed.start + allowed.step * positions if isinstance(allowed, range) else np.array(allowed)[positions]


class Grid:
    """The level is the unbounded variable, or else the first. Phases run through the others, the last fastest."""

    def __init__(self, variables: Mapping[str, Values]) -> None:
        self.variables = variables
        self.level_name = next((name for name, values in variables.items() if values is None), next(iter(variables)))
        sizes = {name: len(values or ()) for name, values in variables.items() if name != self.level_name}
        self.strides = {name: math.prod(list(sizes.values())[k + 1 :]) for k, name in enumerate(sizes)}
        self.phases = math.prod(sizes.values())
        self.levels = len(variables[self.level_name] or ()) or None

    def states(self, levels: Integers, phases: Integers) -> dict[str, Integers]:
        """The variables' values, for each of `phases` in each of `levels`."""
        return {
            name: np.repeat(_values(allowed, levels), len(phases))
            if name == self.level_name
            else np.tile(_values(allowed, phases // self.strides[name] % len(allowed or ())), len(levels))
            for name, allowed in self.variables.items()
        }

    def positions(self, name: str, values: Integers) -> Integers:
        return _positions(self.variables[name], values)

    def place(self, state: Mapping[str, int]) -> tuple[int, int]:
        """One state's level and phase."""
        found = {name: int(self.positions(name, np.array([value]))[0]) for name, value in state.items()}
        return found[self.level_name], sum(found[name] * stride for name, stride in self.strides.items())
