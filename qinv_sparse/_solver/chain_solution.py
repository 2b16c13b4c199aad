"""The steady state of a chain of events, in terms of its own variables."""

import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .._chain.chain import Chain
from .._chain.events import MAX_VALUE
from .._chain.functions import Evaluated, States, Unread, chosen, describe
from .._chain.grid import Grid
from .._chain.tables import Fault, event_rates
from .._core.errors import AccuracyWarning, ConvergenceError, ModelError
from .._core.fields import choose, integer, show
from .._core.text import Rows, label
from .._core.typing import Floats
from .._qbd.distribution import Geometric, distribution_of
from .._qbd.ladder import OnCut
from .._qbd.ungrouped import Ungrouped
from .marginal import Listed, Marginal
from .solution import Solution

_BATCH_STATES, _MOST_STATES = 2**18, 2e9
_Values = Callable[[States], Floats]


class ChainSolution(Solution):
    """`mean` and `probability` take a function of the state, as an event's rules do."""

    def __init__(self, base: Solution, chain: Chain, jump: int, tol: float) -> None:
        found = distribution_of(base)
        if jump > 1 and isinstance(found, Geometric):
            found = Ungrouped(found, jump)
        super().__init__(found, base.load, base.decay_rate ** (1 / jump), base.report)
        self.chain, self._grid, self._tol = chain, Grid(chain.variables), tol
        self._grouped, self._jump = distribution_of(base), jump

    def level(self, n: int) -> Floats:
        """The probability of each combination of the other variables, where the level's variable is n."""
        value = integer("n", n, -MAX_VALUE if self._grid.levels else 0)
        position = int(self._grid.positions(self._grid.level_name, np.array([value]))[0])
        return super().level(position) if position >= 0 else np.zeros(self._grid.phases)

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
            levels, phases = first + np.arange(len(masses) // self._grid.phases), np.arange(self._grid.phases)
            likely = (masses > 0).nonzero()[0]
            values = values_at(chosen(self._grid.states(levels, phases), likely))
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

        def values_at(states: States) -> Floats:
            try:
                found = Evaluated(function, states, "The function", condition=condition)
            except Unread as unread:
                raise unread.as_error(states) from None
            if not (finite := np.isfinite(found.values)).all():
                at = int(finite.argmin())
                raise ModelError(found.fault(at, describe(states, at), "it must be finite at every state of the chain"))
            return 1.0 * (found.values != 0) if condition else found.values

        return values_at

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
        names = [event.name for event in self.chain.events]
        name = name if name in names else choose("event", name, names)

        def rates_at(states: States) -> Floats:
            total = np.zeros(len(next(iter(states.values()))))
            faults: list[Fault] = []
            for event in self.chain.events:
                if event.name == name:
                    among, rates = event_rates(event, states, faults)
                    total[among] += rates
            if faults:
                raise ModelError(faults[0].message(0, describe(states, int(faults[0].among[0]))))
            return total

        return self._expectation(rates_at, f"The rate of {show(name)}")

    def _figures(self) -> dict[str, Any]:
        return super()._figures() | {"means": {name: self.mean(name) for name in self.chain.variables}}

    def _tables(self) -> list[Rows]:
        figures = self._figures()
        means = [("variable", "mean"), *figures.pop("means").items()]
        return [means, [(label(field), figures[field]) for field in ("load", "decay_rate")], self._report_rows()]
