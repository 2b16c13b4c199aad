"""A policy as a function of the state."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._chain.events import Rule, value_of
from .._chain.grid import Grid, ListedGrid


def _squeezed(places: Any, known: Any) -> Any:
    """The array, with length 1 along each axis on which the `known` entries do not depend."""
    for axis in range(places.ndim - 1, -1, -1):
        most = np.where(known, places, -1).max(axis=axis, keepdims=True)
        if ((places == most) | ~known).all():
            places = np.where(most < 0, places.take([0], axis), most)
            known = most >= 0
    return places


class DecisionRule:
    """One decision's choice at each state. Every level beyond its rows is as the last."""

    def __init__(self, grid: Grid, options: Sequence[Rule], places: Any, known: Any) -> None:
        self._grid, self._options = grid, options
        if grid.levels is None:
            rows = len(places)
            while (
                rows > 1
                and ((places[rows - 2] == places[-1]) | ~known[rows - 2]).all()
                and known[-1][known[rows - 2]].all()
            ):
                rows -= 1
            places, known = (np.concatenate([array[: rows - 1], array[-1:]]) for array in (places, known))
        self._places = places if isinstance(grid, ListedGrid) else np.ascontiguousarray(_squeezed(places, known))
        self.rows = len(self._places)

    @property
    def reads(self) -> list[str]:
        grid = self._grid
        return [name for k, name in enumerate(grid.axes) if isinstance(grid, ListedGrid) or self._places.shape[k] > 1]

    def place(self, x: Any) -> Any:
        """The position of the choice among the options, at these states."""
        grid, reads = self._grid, self.reads
        positions = {name: grid.positions(name, np.asarray(x[name], np.int64)) for name in reads}
        if grid.levels is None or not isinstance(grid, ListedGrid):
            level = np.minimum(positions.pop(grid.level_name, 0), self.rows - 1)
        else:
            level = 0
        if not isinstance(grid, ListedGrid):
            sizes = zip(grid.axes[1:], self._places.shape[1:], strict=True)
            return self._places.take(
                functools.reduce(lambda at, own: at * own[1] + positions[own[0]] if own[1] > 1 else at, sizes, level)
            )
        keys = sum(np.asarray(own).astype(grid.key_type) * grid.strides[name] for name, own in positions.items())
        return self._places[level, np.maximum(grid.find(keys), 0)]

    def __call__(self, x: Any) -> Any:
        place = self.place(x)
        if not any(map(callable, self._options)):
            return np.array(self._options)[place]
        found = value_of(self._options[0], x)
        for number, option in enumerate(self._options[1:], 1):
            found = np.where(place == number, value_of(option, x), found)
        return found
