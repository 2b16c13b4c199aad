"""The figures that the accuracy contract covers, and how far two distributions differ in them."""

from typing import NamedTuple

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


def _measures(model: Model, distribution: Distribution) -> Measures:
    if isinstance(distribution, Tallied):
        return Measures(model, distribution.tallies)
    from .tally import tally

    return Measures(model, tally(model, distribution))


def gauged(model: Model | None, distribution: Distribution) -> Gauged:
    """Kept with the distribution, as a backend and then the checks each ask for it."""
    known = distribution.gauged
    if not isinstance(known, Gauged) or known.model is not model:
        moments = [distribution.law.moment(1), distribution.law.moment(2)]
        measures = None if model is None else _measures(model, distribution)
        figures = np.concatenate([moments, measures.comparable() if measures else distribution.phase_marginal])
        known = distribution.gauged = Gauged(model, measures, figures)
    return known


def difference(model: Model | None, first: Distribution, second: Distribution) -> float:
    count = max(first.law.held, second.law.held) + 3
    shallow, deep = (np.concatenate([d.law.pmf(count), gauged(model, d).figures]) for d in (first, second))
    if len(shallow) < len(deep):  # higher levels may have more phases
        shallow = np.pad(shallow, (0, len(deep) - len(shallow)))
    return distance(shallow, deep)
