"""What `transient` reads from the law of the state at each time, and the measures that follow from those means."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._chain.functions import State
from .._chain.grid import Grid
from .._chain.rewards import quotient, rewards_in, total_of
from .._chain.tables import Table, table_of, term_table
from .._core.typing import Integers
from .._model.model import Model
from .._model.reported import COST_PARTS, MeasureValues, prices_of
from .started_chain import StartedChain


def own_tables(origin: StartedChain, grid: Grid, levels: Integers) -> dict[Any, Table]:
    """The variables, and a model's totals."""
    weights: dict[Any, Any] = grid.along_axes(levels)
    weights |= origin.rules.weights(State(dict(weights))) if origin.rules else {}
    return {key: table_of(1.0 * grid.over(weight)) for key, weight in weights.items()}


def with_costs(origin: StartedChain, means: dict[Any, Any]) -> dict[Any, Any]:
    prices = prices_of(origin.rules.model) if origin.rules else {}
    return means | {
        ("costs", part): sum(price * means.get(total, 0.0) for total, price in own.items())
        for part, own in prices.items()
    }


def term_tables(terms: Any, origin: StartedChain, grid: Grid, levels: Integers) -> dict[Any, Table]:
    given = origin.chain.events, origin.request.memory_limit
    return {term: term_table(grid, levels, term, *given) for term in terms(origin)}


def reward_sums(origin: StartedChain, means: dict[Any, Any]) -> dict[Any, Any]:
    """The expected rates of a chain's measures. A schedule's chains each have their own."""
    measures = origin.chain.measures.items()
    return {(name, k): total_of(reward, means) for name, own in measures for k, reward in enumerate(rewards_in(own))}


def model_figures(model: Model, figures: Mapping[Any, Any], time: Any) -> MeasureValues:
    """The prices may have changed on the way, so the costs come ready."""
    nothing = 0 * time
    totals = {key: np.maximum(value, 0) + nothing for key, value in figures.items() if isinstance(key, tuple)}
    costs = {part: totals.pop(("costs", part)) / time for part in COST_PARTS}
    for k in range(len(model.classes)):
        totals["arrived", k] = totals.get(("admitted", k), nothing) + totals.get(("lost", k), nothing)
    found = MeasureValues(model, totals, time, lambda above, below, *_: quotient(above, below))
    found.cost_parts = costs
    found.cost = sum(costs.values())
    return found


def chain_figures(names: Any, rewards: Mapping[Any, Any], time: Any) -> dict[str, Any]:
    return {
        name: quotient(rewards.get((name, 0), 0.0) + 0 * time, rewards.get((name, 1), time) + 0 * time)
        for name in names
    }
