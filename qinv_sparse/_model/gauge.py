"""The figures that the accuracy contract covers, and how far two distributions differ in them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._core.typing import Floats
from .._qbd.distribution import Distribution
from .measures import Measures, Tallied, distance
from .model import Model


class Gauged(NamedTuple):
    model: Model | None
    measures: Measures | None
    figures: Floats
    """All that the contract covers but the level's pmf."""


class Gauge:
    """For one solve, of a model or of anything else."""

    def __init__(self, model: Model | None) -> None:
        self._model = model

    @cached_property
    def _tallier(self) -> Any:
        from .tally import Tallier

        return self._model and Tallier(self._model)

    def __call__(self, distribution: Distribution) -> Gauged:
        """Kept with the distribution, as a backend and then the checks each ask for it."""
        known, model, measures = distribution.gauged, self._model, None
        if not isinstance(known, Gauged) or known.model is not model:
            if model is not None:
                own = distribution.tallies if isinstance(distribution, Tallied) else None
                measures = Measures(model, own or self._tallier(distribution))
            moments = [distribution.law.moment(1), distribution.law.moment(2)]
            figures = np.concatenate([moments, measures.comparable() if measures else distribution.phase_marginal])
            known = distribution.gauged = Gauged(model, measures, figures)
        return known

    def difference(self, first: Distribution, second: Distribution) -> float:
        count = max(first.law.held, second.law.held) + 3
        shallow, deep = (np.concatenate([d.law.pmf(count), self(d).figures]) for d in (first, second))
        if len(shallow) < len(deep):  # higher levels may have more phases
            shallow = np.pad(shallow, (0, len(deep) - len(shallow)))
        return distance(shallow, deep)
