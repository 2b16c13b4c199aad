"""States packed into the bits of one integer, in the order of their keys."""

from typing import Any

import numpy as np

from .._core.cached import cached_property
from .._core.typing import Floats, Integers
from .grid import ENDLESS, Grid, ListedGrid
from .packed_kernels import sum_by_values

_MOST_BITS = 62  # with a sign bit and one to spare, a step never overflows
_MOST_VALUES = 2**15  # of a variable: its law is summed whole, and its digits are held in 16 bits


_FEW_STATES = 2000  # for so few, NumPy's cost for each call outweighs an array of all their digits


class BitLayout:
    """Where each variable lies in a packed state. The level has `count` values, and lies highest."""

    def __init__(self, box: Grid, count: int) -> None:
        self.box = box
        self.sizes = dict(zip(box.axes, (count, *box.shape), strict=True))
        self.shifts, self.masks = dict[str, int](), dict[str, int]()
        bits = 0
        for name in reversed(box.axes):
            width = (self.sizes[name] - 1 if box.variables[name] else 2 * ENDLESS).bit_length()
            self.shifts[name], self.masks[name] = bits, 2**width - 1
            bits += width
        self.fits = bits <= _MOST_BITS and max(self.sizes.values()) < _MOST_VALUES
        fields = (box.strides, self.shifts, self.masks)
        self._strides, self._shifts, self._masks = (np.array([own[name] for name in box.axes]) for own in fields)
        self.end = count << self.shifts[box.level_name]
        """The first packed state beyond the levels."""

    def packed(self, keys: Integers) -> Integers:
        """The packed states that have these keys, which are few."""
        digits = keys[:, None] // self._strides
        digits[:, 1:] %= np.array(self.box.shape, np.int64)
        return (digits << self._shifts).sum(axis=1)  # type: ignore[no-any-return]

    def digits(self, states: Integers, name: str) -> Integers:
        return (states >> self.shifts[name]) & self.masks[name]

    def keys(self, states: Integers) -> Integers:
        if len(states) < _FEW_STATES:
            return ((states[:, None] >> self._shifts & self._masks) * self._strides).sum(axis=1)  # type: ignore[no-any-return]
        return sum(self.digits(states, name) * self.box.strides[name] for name in self.box.axes)  # type: ignore[return-value]


class PackedGrid(ListedGrid):
    """A list of whole states. Their digits are so quickly had that none is kept, and their keys only if asked for."""

    def __init__(self, layout: BitLayout, states: Integers) -> None:
        vars(self).update(vars(layout.box))
        self._bits, self._states = layout, states
        self.phases = len(states)
        self.shape = (len(states),)

    @cached_property
    def keys(self) -> Integers:  # type: ignore[override]
        return self._bits.keys(self._states)

    def digits(self, name: str) -> Any:
        return self._bits.digits(self._states, name).astype(np.int16)

    def place_of_key(self, key: int) -> int:
        return int(np.searchsorted(self._states, self._bits.packed(np.array([key]))[0]))

    def marginals(self, masses: Floats) -> list[Floats]:
        bits = self._bits
        names = self.axes[not self.levels :]
        starts = np.cumsum([0, *(bits.sizes[name] for name in names)])
        fields = np.array([(bits.shifts[n], bits.masks[n], start) for n, start in zip(names, starts, strict=False)])
        sums = np.zeros(starts[-1])
        sum_by_values(self._states, masses, fields, sums)
        return np.split(sums, starts[1:-1])
