"""The measures that a user's chain declares: their values under a distribution, and their stake in its tail."""

from collections.abc import Callable, Mapping

import numpy as np

from .._chain.expectation import Expectations, Terms
from .._chain.far_weights import Beyond
from .._chain.grid import Grid
from .._chain.rewards import Measure, Term, evaluated
from .._core.typing import Floats
from .._qbd.distribution import Distribution, NodeError, Stake


class DeclaredMeasures:
    """`summing` gives, for a distribution, the tables of the chain's terms and the means under it."""

    def __init__(
        self, measures: Mapping[str, Measure], summing: Callable[[Distribution], tuple[Terms, Expectations]]
    ) -> None:
        self._measures, self._summing = measures, summing

    def _totals(self, distribution: Distribution) -> dict[Term, float]:
        if distribution.declared is None:
            terms, under = self._summing(distribution)
            distribution.declared = terms.totals(self._measures, under)
        return distribution.declared

    def values(self, distribution: Distribution) -> dict[str, float]:
        if not self._measures:
            return {}
        return {name: float(value) for name, value in evaluated(self._measures, self._totals(distribution)).items()}

    def figures(self, grid: Grid, distribution: Distribution) -> list[Floats]:
        """What the tolerance covers: these measures, and the law of each variable."""
        phases, masses = grid.phases, distribution.phase_marginal
        masses = np.pad(masses, (0, -len(masses) % phases)).reshape(-1, phases).sum(axis=0)
        values = np.array(list(self.values(distribution).values()))
        values[np.isnan(values)] = 0.0  # a ratio of nothing
        return [values, *grid.marginals(masses)]

    def stake(self, distribution: Distribution, tail: Beyond) -> Stake:
        if not self._measures:
            return Stake()
        terms, under = self._summing(distribution)
        return terms.stake(self._measures, self._totals(distribution), under, tail)

    def off_by_nodes(self, distribution: Distribution, noise: NodeError) -> float:
        if not self._measures:
            return 0.0
        return self._summing(distribution)[0].off_by_nodes(self._measures, self._totals(distribution), noise)
