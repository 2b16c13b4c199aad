"""A distribution's totals, from the model's rules."""

import numpy as np

from .._chain.functions import State
from .._chain.grid import Grid, Marginals
from .._qbd.distribution import Distribution, WithTail
from .measures import Tallies
from .rules import Rules


class Tallier:
    """Sums a model's totals over a distribution.

    It keeps the weights, as one solve measures several distributions on the same levels.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._grid = Grid(self._rules.variables)
        self._top = -1

    def _marginals(self, distribution: Distribution) -> Marginals:
        by_phase = np.ascontiguousarray(distribution.folded(self._top + 1).T)
        return Marginals(by_phase.reshape(*self._grid.shape, -1))

    def __call__(self, distribution: Distribution) -> Tallies:
        rules, grid, law = self._rules, self._grid, distribution.law
        top = (rules.repeats_from or 0) if isinstance(distribution, WithTail) else law.held - 1
        if top != self._top:
            x = State(grid.level_last(np.arange(top + 1)))
            self._top = top
            self._weights, self._timed_weights = (
                {total: np.asarray(grid.over(own), np.float64) for total, own in rules.weights(x, timed=timed).items()}
                for timed in (False, True)
            )
        masses = self._marginals(distribution)
        totals = {total: masses.mean(weight) for total, weight in self._weights.items()}
        if self._timed_weights:
            assert distribution.paced is not None
            paced = self._marginals(distribution.paced)
            totals |= {total: totals.get(total, 0.0) + paced.mean(own) for total, own in self._timed_weights.items()}
        pmfs = {name: masses.of(axis) for axis, name in enumerate(grid.axes[1:])}
        return Tallies(totals, pmfs).with_queue_beyond(law, top)
