"""A distribution's totals, from the model's rules."""

import numpy as np

from .._chain.functions import State
from .._chain.grid import Grid, Marginals
from .._qbd.distribution import Distribution, Geometric
from .measures import Tallies
from .model import Model
from .rules import Rules


def tally(model: Model, distribution: Distribution) -> Tallies:
    rules, law = Rules(model), distribution.law
    grid = Grid(rules.variables)
    top = (rules.repeats_from or 0) if isinstance(distribution, Geometric) else law.held - 1
    masses = Marginals(distribution.folded(top + 1).reshape(-1, *grid.shape))
    weights = rules.weights(State(grid.along_axes(np.arange(top + 1))))
    totals = {total: masses.mean(grid.over(weight)) for total, weight in weights.items()}
    beyond = law.moment(1, less=top)  # higher levels differ from the top only in these two
    for name in ("present", "queued"):
        totals[name, 0] += beyond
    pmfs = {name: masses.of(axis) for axis, name in enumerate(grid.axes) if axis}
    return Tallies(totals, pmfs)
