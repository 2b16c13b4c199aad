"""The measures over time, from a given start."""

from collections.abc import Callable, Mapping
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._chain.chain import Chain
from .._chain.events import named_events
from .._chain.functions import State
from .._chain.grid import Grid
from .._chain.rewards import Term, all_terms, evaluated, quotient
from .._chain.tables import Table, function_table, table_of, term_table
from .._core.arguments import numbers, shaped_like
from .._core.errors import ModelError
from .._core.fields import choose
from .._core.text import Displayed, Rows, for_json
from .._core.typing import DEFAULT_TOL, Floats, Integers, Progress
from .._engine.request import Request
from .._model.by_class import ByClass
from .._model.model import Model
from .._model.reported import CLASS_MEASURES, INVENTORY_MEASURES, Reported, prices_of
from .open_queues import on_deep_enough
from .origin import Origin, Start
from .trajectory import Trajectory


class Transient(Displayed):
    """Each figure is an array over `times`. A model's has `classes`, `inventory`, `cost` and `cumulative_cost` too.

    `mean` of a function, `probability` and `rate` each follow the chain again.
    """

    classes: ByClass[Any]
    inventory: Any
    cost: Any
    cumulative_cost: Any

    def __init__(self, origin: Origin, times: Floats) -> None:
        self.times, self.model = times, origin.analysis.model
        self._origin, self._trajectory, rules = origin, Trajectory(origin, times.ravel()), origin.rules
        keys = list[Any]()

        def tabulate(grid: Grid, levels: Integers) -> list[Table]:
            weights: dict[Any, Any] = grid.along_axes(levels)
            weights |= rules.weights(State(dict(weights))) if rules else {}
            keys[:] = weights
            return [table_of(1.0 * grid.over(weight)) for weight in weights.values()]

        means, integrals = self._trajectory.follow(tabulate, is_bounded=rules is not None)
        totals = dict(zip(keys, means, strict=True))
        self._means = {name: shaped_like(times, totals.pop(name)) for name in origin.chain.variables}
        if self.model is not None:
            self._measure(self.model, totals, dict(zip(keys, integrals, strict=True)))

    def _measure(self, model: Model, totals: dict[Any, Floats], integrals: dict[Any, Floats]) -> None:
        totals = {total: np.maximum(values, 0) for total, values in totals.items()}
        nothing = np.zeros(self.times.size)
        for k in range(len(model.classes)):
            totals["arrived", k] = totals.get(("admitted", k), nothing) + totals.get(("lost", k), nothing)
        found = Reported(model, totals, nothing + 1, lambda above, below, *_: quotient(above, below))
        self.measures = {name: shaped_like(self.times, values) for name, values in found.by_name.items()}

        def of_an_instant(measures: Any, declared: Mapping[str, Any]) -> dict[str, Any]:
            names = [name for name, about in declared.items() if about["below"] in ("time", "arrived")]
            return {name: shaped_like(self.times, getattr(measures, name)) for name in names}

        self.classes = ByClass(SimpleNamespace(name=c.name, **of_an_instant(c, CLASS_MEASURES)) for c in found.classes)
        self.inventory = SimpleNamespace(**of_an_instant(found.inventory, INVENTORY_MEASURES))
        peaks = model.arrivals.matrices[1:].sum(axis=2).max(axis=1) * [len(c.batch_sizes) for c in model.classes]
        self._overflows = [peak * float(integrals["full", k].max()) for k, peak in enumerate(peaks)]
        """Of each class, about the most customers who have found it full."""
        priced = [pair for prices in prices_of(model).values() for pair in prices.items()]
        spent = sum((price * integrals.get(total, nothing) for total, price in priced), nothing)
        self.cost, self.cumulative_cost = shaped_like(self.times, found.cost), shaped_like(self.times, spent)

    def _of_function(self, function: Any, condition: bool) -> Floats:
        budget = self._origin.analysis.request.memory_limit
        return self._trajectory.follow(
            lambda grid, levels: [function_table(grid, levels, function, budget, condition=condition)]
        )[0]

    def mean(self, of: str | Callable[[Any], Any]) -> Any:
        """The mean of a variable, or of a function of the state."""
        if isinstance(of, str):
            return self._means[of if of in self._means else choose("variable", of, self._means)]
        return shaped_like(self.times, self._of_function(of, False))

    def probability(self, where: Callable[[Any], Any]) -> Any:
        """The chance that a condition holds."""
        return shaped_like(self.times, np.clip(self._of_function(where, True), 0, 1))

    def rate(self, name: str) -> Any:
        """How often the events of this name happen, per unit time."""
        return shaped_like(self.times, self._of_terms([Term(named_events(self._origin.chain.events, name)[0].name, 1)]))

    def _of_terms(self, terms: list[Term]) -> Floats:
        given = self._origin.chain.events, self._origin.analysis.request.memory_limit
        return self._trajectory.follow(lambda grid, levels: [term_table(grid, levels, term, *given) for term in terms])[
            0
        ]

    @cached_property
    def measures(self) -> dict[str, Any]:
        """Each reward's expected rate at each time, or the ratio of two such rates."""
        terms = all_terms((declared := self._origin.chain.measures).values())
        totals = dict(zip(terms, self._of_terms(terms) if terms else (), strict=True))
        found = evaluated(declared, totals, np.ones(self.times.size))
        return {name: shaped_like(self.times, values) for name, values in found.items()}

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON: a list over the times for each figure."""

        def listed(figures: Mapping[str, Any]) -> dict[str, Any]:
            return {name: value if name == "name" else np.ravel(value).tolist() for name, value in figures.items()}

        found = listed({"times": self.times}) | {"means": {n: np.ravel(v).tolist() for n, v in self._means.items()}}
        if self.model is not None:
            found |= listed({"cost": self.cost, "cumulative_cost": self.cumulative_cost})
            found |= {"classes": [listed(vars(c)) for c in self.classes], "inventory": listed(vars(self.inventory))}
        return for_json(found | {"measures": {name: np.ravel(v).tolist() for name, v in self.measures.items()}})

    def _tables(self) -> list[Rows]:
        columns = {f"mean {name}": values for name, values in self._means.items()}
        if self.model is None:
            columns |= self.measures
        else:
            columns = {f"{c.name} in system": c.mean_in_system for c in self.classes}
            columns |= {"stock": self.inventory.mean_level, "stockout probability": self.inventory.stockout_probability}
            columns |= {"cumulative cost": self.cumulative_cost} if any(prices_of(self.model).values()) else {}
        rows = np.column_stack([np.ravel(values) for values in (self.times, *columns.values())])
        return [[("time", *columns), *rows.tolist()]]


def transient(
    model: Model | Chain,
    times: Any,
    *,
    start: Start = None,
    tol: float = DEFAULT_TOL,
    memory_limit: float | str | None = None,
    progress: Progress | None = None,
) -> Transient:
    """The measures at these times. The model or chain need not be stable.

    A model starts with empty queues, a full stock, clocks just started and a stationary arrival phase, and a chain at
    its own start. `start` gives other values to any variables, such as {"stock": 0, "n1": 5}. Or it is a law: a
    solution with the same variables, or its `after(event)`.
    """
    moments = numbers("times", times)
    if not moments.size or not ((moments >= 0) & (moments < np.inf)).all():
        raise ModelError("times must hold one or more finite times, each 0 or more.")
    request = Request(tol, memory_limit, progress)

    def find(held: Any, depths: dict[int, int]) -> tuple[Transient, list[int]]:
        path = Transient(Origin(held, start, request, "transient"), moments)
        path.model = model if isinstance(model, Model) else None
        return path, [k for k in depths if path._overflows[k] * depths[k] > request.tol / 1e3]

    return on_deep_enough(model, start, find)
