"""What `optimize` returns."""

from dataclasses import dataclass
from typing import Any

from .._core.text import Displayed, Rows, for_json
from .._model.model import Model
from .._model.shape import thresholds_of
from .table import SweepTable


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Optimum(Displayed):
    """The cheapest feasible point that was found, as `optimize` returns it. Every cost here includes the prices.

    Attributes
    ----------
    values, cost, model, solution
        The point, its cost, the model or chain there, and its steady state.
    proven, method
        Whether every point of the grid was solved or ruled out; and that in words.
    start_cost, saving : float or None
        None if the starting model has no steady state.
    runners_up : list of dict
        The next best, each with its "values" and "cost".
    constraints : list of dict
        Each "constraint", its "value", and whether it "binds" by keeping a cheaper point out.
    on_bound : tuple of str
        The fields whose best value is at an end of their range.
    table : SweepTable
        Every point that was tried.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> customers = qs.CustomerClass(service_rate=2, stockout_join_probability=0)
    >>> stock = qs.Inventory(max_level=5, reorder_point=1, lead_time_rate=1, holding_cost=1, order_cost=8)
    >>> model = qs.Model(qs.MMAP.poisson([1]), [customers], stock)
    >>> best = qs.optimize(model, {"inventory.reorder_point": range(5)})
    >>> round(best.saving, 6), best.proven
    (0.666667, True)
    """

    values: dict[str, float]
    cost: float
    model: Any
    """The model, or the chain, at that point."""
    solution: Any
    proven: bool
    method: str
    runners_up: list[dict[str, Any]]
    start_cost: float | None
    saving: float | None
    on_bound: tuple[str, ...]
    constraints: list[dict[str, Any]]
    table: SweepTable
    _feasible_costs: list[float | None]
    """The cost of each row of `table`, or None where it is not feasible."""
    _start_is_feasible: bool
    objective: str = "cost"
    """The measure that `cost` and the other costs are of."""

    def to_dict(self) -> dict[str, Any]:
        fields = ("values", "cost", "proven", "method", "runners_up", "start_cost", "saving", "on_bound", "constraints")
        return for_json({field: getattr(self, field) for field in fields}) | {
            "objective": self.objective,
            "solution": self.solution.to_dict(),
        }

    def _tables(self) -> list[Rows]:
        others = [(place, *other["values"].values(), other["cost"]) for place, other in enumerate(self.runners_up, 2)]
        saving = "unknown: the starting model has no solution"
        if self.saving is not None and self.start_cost is not None:
            share = f" ({self.saving / abs(self.start_cost):.1%})" if self.start_cost else ""
            saving = f"{self.saving:.6g}{share} on the starting model's {self.start_cost:.9g}"
            saving += "" if self._start_is_feasible else ", which breaks a constraint"
        limits = [(c["constraint"], c["value"], "yes" if c["binds"] else "no") for c in self.constraints]
        class_names = self.model.class_names if isinstance(self.model, Model) else ()
        return [
            [("", *self.values, self.objective), ("best", *self.values.values(), self.cost), *others],
            *[[("class", *names), ("threshold", *thresholds_of(self.model))] for names in [class_names] if names[1:]],
            *[[("constraint", "value", "binds"), *limits]] * bool(limits),
            [("saving", saving), ("method", self.method)],
        ]


def feasible_costs(optimum: Optimum) -> list[float | None]:
    return optimum._feasible_costs
