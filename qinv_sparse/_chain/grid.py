"""Every combination of a chain's variables: levels, each with the same phases.

An array *over the grid* has an axis for the level and then one for each other variable. It has length 1 along those
that it does not depend on.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.typing import Floats, Integers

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


def to_level_last(array: Any) -> Any:
    return array.transpose(*range(1, array.ndim), 0)  # np.moveaxis takes ten times as long


def to_level_first(array: Any) -> Any:
    return array.transpose(-1, *range(array.ndim - 1))


class Grid:
    """The level is the unbounded variable, or else the first. Phases run through the others, the last fastest."""

    def __init__(self, variables: Mapping[str, Values]) -> None:
        self.variables = variables
        self.level_name = next((name for name, values in variables.items() if values is None), next(iter(variables)))
        sizes = {name: len(values or ()) for name, values in variables.items() if name != self.level_name}
        self.axes, self.shape = (self.level_name, *sizes), tuple(sizes.values())
        self.strides = {name: math.prod(self.shape[k + 1 :]) for k, name in enumerate(sizes)}
        self.phases = math.prod(self.shape)
        self.levels = len(variables[self.level_name] or ()) or None

    def states(self, levels: Integers, phases: Integers) -> dict[str, Integers]:
        """The variables' values, for each of `phases` in each of `levels`."""
        return {
            name: np.repeat(_values(allowed, levels), len(phases))
            if name == self.level_name
            else np.tile(_values(allowed, phases // self.strides[name] % len(allowed or ())), len(levels))
            for name, allowed in self.variables.items()
        }

    def along_axes(self, levels: Integers, names: Collection[str] | None = None) -> dict[str, Integers]:
        """The values of these variables, each as an array over the grid."""
        found = {}
        for axis, name in enumerate(self.axes):
            if names is None or name in names:
                values = _values(self.variables[name], np.arange(self.shape[axis - 1]) if axis else levels)
                found[name] = values.reshape([1] * axis + [-1] + [1] * (len(self.shape) - axis))
        return found

    def level_last(self, levels: Integers) -> dict[str, Integers]:
        """As `along_axes`, but with the level's axis last: NumPy is slow when the last axis is short."""
        return {name: to_level_last(values) for name, values in self.along_axes(levels).items()}

    def over(self, values: Any) -> Any:
        """A number as an array over the grid; such an array as it is."""
        return values if np.ndim(values) else np.full((1,) * len(self.axes), values)

    def positions(self, name: str, values: Integers) -> Integers:
        return _positions(self.variables[name], values)

    def place(self, state: Mapping[str, int]) -> tuple[int, int]:
        """One state's level and phase."""
        found = {name: int(self.positions(name, np.array([value]))[0]) for name, value in state.items()}
        return found[self.level_name], sum(found[name] * stride for name, stride in self.strides.items())


class Marginals:
    """Sums of an array over the grid, kept because many weights depend on the same few variables."""

    def __init__(self, masses: Floats) -> None:
        self._whole, self._sums = masses.shape, {masses.shape: masses}

    def onto(self, shape: tuple[int, ...]) -> Floats:
        """Summed along each axis on which `shape` has length 1."""
        if shape not in self._sums:
            # The last such axis goes last: the sum along it is the slowest, so should meet the smallest array.
            axis = max(k for k, size in enumerate(shape) if size != self._whole[k])
            finer = self.onto((*shape[:axis], self._whole[axis], *shape[axis + 1 :]))
            stacked = finer.reshape(math.prod(shape[:axis]), self._whole[axis], -1)
            ones = np.ones(self._whole[axis])
            self._sums[shape] = (ones @ stacked if stacked.shape[2] > 1 else stacked[:, :, 0] @ ones).reshape(shape)
        return self._sums[shape]

    def mean(self, weights: Floats) -> float:
        return float(self.onto(weights.shape).ravel() @ weights.ravel())

    def of(self, axis: int) -> Floats:
        return self.onto(tuple(size if k == axis else 1 for k, size in enumerate(self._whole))).ravel()
