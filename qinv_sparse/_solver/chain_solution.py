"""The steady state of a chain of events, in terms of its own variables."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._chain.chain import Chain
from .._chain.events import MAX_VALUE, named_events
from .._chain.grid import Grid, ListedGrid, summed
from .._chain.search import LEVEL_0
from .._chain.tables import (
    Table,
    function_table,
    rates_table,
    require_sound,
)
from .._core.errors import AccuracyWarning, ConvergenceError, ModelError
from .._core.fields import choose, integer, show
from .._core.machine import require_memory
from .._core.text import Rows, label
from .._core.typing import Floats
from .._engine.request import Request
from .._qbd.cuts import OnCut
from .._qbd.distribution import Geometric, distribution_of
from .._qbd.ungrouped import Ungrouped
from .marginal import Listed, Marginal
from .solution import Solution

_BATCH_STATES, _MOST_STATES = 2**18, 2e9
_Values = Callable[[ListedGrid], Table]


class ChainSolution(Solution):
    """`mean` and `probability` take a function of the state, as an event's rules do."""

    def __init__(self, base: Solution, chain: Chain, grid: Grid, jump: int, request: Request) -> None:
        found = distribution_of(base)
        if jump > 1 and isinstance(found, Geometric):
            found = Ungrouped(found, jump)
        super().__init__(found, base.load, base.decay_rate ** (1 / jump), base.report)
        self.chain, self._grid, self._tol, self._budget = chain, grid, request.tol, request.memory_limit
        self._grouped, self._jump = distribution_of(base), jump

    def _over_all_combinations(self, keys: Any, masses: Floats) -> Floats:
        box, remedy = self._grid.box, "Use mean, probability or distribution, which need only the states reached."
        require_memory(f"A vector of all {box.phases:,} combinations", 8.0 * box.phases, self._budget, remedy)
        return summed((keys % box.phases).astype(np.int64), masses, box.phases)

    def level(self, n: int) -> Floats:
        """The probability of each combination of the other variables, where the level's variable is n."""
        grid, value = self._grid, integer("n", n, -MAX_VALUE if self._grid.levels else 0)
        position = int(grid.positions(grid.level_name, value))
        if not isinstance(grid, ListedGrid):
            return super().level(position) if position >= 0 else np.zeros(grid.phases)
        if grid.levels is None:
            return self._over_all_combinations(grid.keys, super().level(position))
        chosen = grid.digits(grid.level_name) == position
        return self._over_all_combinations(grid.keys[chosen], super().level(0)[chosen])

    @property
    def phase_marginal(self) -> Floats:
        """The probability of each combination of the variables other than the level."""
        masses = super().phase_marginal
        return self._over_all_combinations(self._grid.keys, masses) if isinstance(self._grid, ListedGrid) else masses

    def level_pmf(self, count: int) -> Floats:
        if self._grid.levels is None:
            return super().level_pmf(count)
        return np.asarray(self.distribution(self._grid.level_name).pmf(np.arange(len(super().level_pmf(count)))))

    def level_moment(self, k: int) -> float:
        return self.distribution(self._grid.level_name).moment(k)

    def distribution(self, name: str) -> Marginal | Listed:
        """The distribution of one variable."""
        grid, found = self._grid, distribution_of(self)
        name = name if name in grid.variables else choose("variable", name, grid.variables)
        if (values := grid.variables[name]) is None:
            return Marginal(found.law)
        if isinstance(grid, ListedGrid):
            seen, places = np.unique(grid.along_axes(LEVEL_0, [name])[name][0], return_inverse=True)
            return Listed(seen, summed(places, found.phase_marginal))
        if name == grid.level_name:
            return Listed(np.array(values), found.law.pmf(len(values)))
        return Listed(
            np.array(values), found.phase_marginal.reshape(-1, len(values), grid.strides[name]).sum(axis=(0, 2))
        )

    def _batches(self) -> Iterator[tuple[int, Floats, float]]:
        """A first level, the probabilities of the states from there on, and the mass that is left beyond them."""
        found, phases = self._grouped, self._grid.phases
        if isinstance(found, OnCut):
            count = len(found.starts) - 1
            edges = [0, count] if found.is_whole else [0, count - 2 * (count // 8), count - count // 8, count]
            for first, end in itertools.pairwise(edges):
                yield first, found.vector[first * phases : end * phases], float(end < count)
            return
        assert isinstance(found, Geometric)
        yield 0, np.concatenate([np.empty(0), *found.levels[:-1]]), 1.0
        group, vector, tail, count = len(found.levels) - 1, found.levels[-1], found.law.tail, 32
        while group * len(vector) < _MOST_STATES:
            vectors = np.empty((count, len(vector)))
            for row in vectors:
                row[:], vector = vector, tail.walk(vector, np.empty(1))
            yield group * self._jump, vectors.ravel(), float(tail.summed(vector).sum())
            group, count = group + count, max(32, min(2 * count, _BATCH_STATES // len(vector)))

    def _expectation(self, values_at: _Values, what: str) -> float:
        """Summed level by level, until neither the last levels nor the mass beyond them can count."""
        total = size = part = before = 0.0
        for first, masses, left in self._batches():
            if not (likely := (masses > 0).nonzero()[0]).size:
                values = masses[:0]
            else:
                table = values_at(states := self._grid.listed(first * self._grid.phases + likely))
                require_sound(states, LEVEL_0, [table], np.ones((1, states.phases), bool))
                values = np.broadcast_to(table.rates[0], states.phases)
            before, part = part, float(np.abs(values) @ masses[likely])
            total, size = total + float(values @ masses[likely]), size + part
            if left < 1e-30 and part <= 1e-16 * size + 1e-100:
                return total
        if not isinstance(self._grouped, OnCut):
            raise ConvergenceError(f"{what} did not settle; the tail is too long to be summed level by level.")
        part *= min(1.0, part / (before - part)) if part < before else 1.0  # as the levels beyond would add
        if not self._grouped.is_whole and part > self._tol * max(size, 1e-3):
            message = f"{what} hinges on the last levels that were solved, so may be off by {part:.1e}; tighten tol."
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return total

    def _of_function(self, function: Any, what: str, condition: bool) -> _Values:
        if not callable(function):
            raise ModelError(f"{what} is of {show(function)}; give a function of the state, such as lambda x: x.n > 0.")
        return lambda states: function_table(states, LEVEL_0, function, self._budget, condition=condition)

    def mean(self, of: str | Callable[[Any], Any]) -> float:
        """The mean of a variable, or of a function of the state."""
        if isinstance(of, str):
            return self.distribution(of).mean
        return self._expectation(self._of_function(of, "The mean", False), "The mean")

    def probability(self, where: Callable[[Any], Any]) -> float:
        """The share of the time for which a condition holds."""
        return min(1.0, self._expectation(self._of_function(where, "The probability", True), "The probability"))

    def rate(self, name: str) -> float:
        """How often the events of this name happen, per unit time."""
        events = named_events(self.chain.events, name)
        what = f"The rate of {show(events[0].name)}"
        return self._expectation(lambda states: rates_table(states, LEVEL_0, events, self._budget), what)

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"means": {name: self.mean(name) for name in self.chain.variables}}

    def _tables(self) -> list[Rows]:
        figures = self._figures()
        means = [("variable", "mean"), *figures.pop("means").items()]
        return [means, [(label(field), figures[field]) for field in ("load", "decay_rate")], self._report_rows()]
