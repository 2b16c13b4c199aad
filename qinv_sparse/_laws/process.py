"""A chain on its first levels, from a given start, and stopped where a condition holds."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from .._chain.grid import Grid
from .._chain.tables import Table
from .._core.krylov import Operator
from .._core.typing import Floats, Integers, Sparse
from .._engine.sweep import Sweep

BYTES_PER_STATE = 110
Condition = Callable[[Grid, Integers], Table]
"""From some levels of a grid to a table whose rates are 1 where it holds."""


class Process(ABC):
    """Mass *ends* where the condition holds. It is *lost* beyond the top level, and where it can never end.

    Its vectors count only at the states that are `live`, and `mask` is 1 there.
    """

    grid: Grid
    levels: Integers
    live: Any
    """As [level, phase] of the grid."""
    places: Integers
    """Of the live states in a vector."""
    start: Floats
    mask: Floats
    outflow: Floats
    ending: Floats
    losing: Floats
    """These three are rates."""
    ended_at_once: float
    lost_at_once: float
    width: float
    """About how many states cut its graph in two."""
    budget: int

    @cached_property
    def clock(self) -> tuple[float, Operator]:
        """The rate of the ticks at which it can move, and one tick."""
        return (rate := float(self.outflow.max(initial=0)) or 1.0), self.tick(rate)

    @abstractmethod
    def vector(self) -> Floats:
        """Of zeros."""

    @abstractmethod
    def tick(self, rate: float) -> Operator:
        """x·(I + Q / rate)."""

    @abstractmethod
    def moves(self) -> Sparse:
        """Among the live states, in the order of `places`."""

    @abstractmethod
    def block_sweep(self) -> Sweep | None:
        """On its own vectors, if one suits."""

    @abstractmethod
    def functionals(self, weights: Sequence[Floats]) -> Callable[[Floats], Floats]:
        """A vector's mass, its sums by these arrays over the grid, and a bound on the rate at which it is lost."""

    @abstractmethod
    def beyond(self) -> tuple[Grid, Integers]:
        """A grid of its phases, and the farthest level that lost mass goes to."""
