"""The measures, declared once. Each is a ratio of *totals*: sums over time, of a state's figure or of events."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from .._core.text import Rows, label
from .by_class import ByClass
from .outline import can_happen

if TYPE_CHECKING:
    from .model import Model

Total = tuple[str, int | None]
"""Its name, and its class's position, or None for the inventory's."""
_FLOWS = ("arrived", "served", "lost", "abandoned", "filled", "deliveries", "delivered", "wasted")
_LEFT = "served abandoned"
_Value = TypeVar("_Value")


def _measure(above: str, below: str, meaning: str, *, later: bool = False) -> Any:
    """A `later` one's column follows those of the first release."""
    sums = above.split(), below.split()
    rate_power = (sums[0][0] in _FLOWS) - (sums[1][0] in _FLOWS)
    return dataclasses.field(metadata={"sums": sums, "meaning": meaning, "later": later, "rate_power": rate_power})


@dataclass(frozen=True, kw_only=True)
class ClassMeasures(Generic[_Value]):
    """One class's measures. The ratios are NaN for a class that never arrives."""

    name: str
    arrival_rate: _Value = _measure("arrived", "time", "arrivals per unit time, admitted or not")
    throughput: _Value = _measure("served", "time", "customers served per unit time")
    loss_rate: _Value = _measure("lost", "time", "arrivals turned away or balking, per unit time")
    loss_probability: _Value = _measure("lost", "arrived", "the share of the arrivals that are lost")
    mean_in_system: _Value = _measure("present", "time", "the mean number present, with any orbit")
    mean_in_queue: _Value = _measure("queued", "time", "the mean number without a server, with any orbit")
    mean_sojourn_time: _Value = _measure("present", _LEFT, "from an admitted arrival until leaving, served or not")
    mean_delay: _Value = _measure(
        "queued stalled", _LEFT, "the part of that not spent in service; put service levels on this", later=True
    )
    mean_waiting_time: _Value = _measure("queued", _LEFT, "the part of the delay spent waiting for a server")
    mean_stock_wait: _Value = _measure("stalled", _LEFT, "the part spent at a server, waiting for stock", later=True)
    empty_probability: _Value = _measure("empty", "time", "the share of time with nobody present, any orbit aside")
    full_probability: _Value = _measure("full", "time", "the share of time at the capacity")
    abandonment_rate: _Value = _measure("abandoned", "time", "customers who give up, per unit time", later=True)
    mean_in_orbit: _Value = _measure("orbiting", "time", "the mean number in the orbit", later=True)
    utilization: _Value = _measure("busy", "time", "the mean share of the servers that are serving", later=True)
    fill_rate: _Value = _measure(
        "filled", "arrived", "the share of arrivals admitted at once, with free stock above the threshold", later=True
    )
    blocked_probability: _Value = _measure(
        "blocked", "time", "the share of time with free stock at or below the threshold", later=True
    )


@dataclass(frozen=True, kw_only=True)
class InventoryMeasures(Generic[_Value]):
    mean_level: _Value = _measure("on_hand", "time", "the mean number of items on hand")
    stockout_probability: _Value = _measure("stocked_out", "time", "the share of time with an empty shelf")
    replenishment_rate: _Value = _measure("deliveries", "time", "deliveries per unit time")
    mean_order_size: _Value = _measure("delivered", "deliveries", "the mean number of items that a delivery adds")
    mean_cycle_time: _Value = _measure("time", "deliveries", "the mean time between deliveries")
    waste_rate: _Value = _measure("wasted", "time", "items scrapped per unit time", later=True)


def _cost(price: str, totals: str, what: str) -> Any:
    return dataclasses.field(metadata={"price": price, "totals": totals.split(), "meaning": f"`{price}` × {what}"})


@dataclass(frozen=True, kw_only=True)
class Costs(Generic[_Value]):
    """The parts of the cost per unit time."""

    holding: _Value = _cost("holding_cost", "on_hand", "the mean stock")
    ordering: _Value = _cost("order_cost", "deliveries", "the replenishment rate")
    waiting: _Value = _cost("waiting_cost", "present", "the mean number in the system, over the classes")
    loss: _Value = _cost("loss_cost", "lost abandoned", "the loss and abandonment rates, over the classes")
    waste: _Value = _cost("waste_cost", "wasted", "the waste rate")
    unit: _Value = _cost("unit_cost", "delivered", "the items delivered per unit time")
    stockout: _Value = _cost("stockout_cost", "stocked_out", "the stockout probability")


CLASS_MEASURES, INVENTORY_MEASURES, COST_PARTS = (
    {field.name: field.metadata for field in dataclasses.fields(kind) if field.metadata}
    for kind in (ClassMeasures, InventoryMeasures, Costs)
)


def prices_of(model: "Model") -> dict[str, dict[Total, float]]:
    """For each part of the cost, the totals that have a price."""
    parts = [(None, vars(model.inventory)), *enumerate(map(vars, model.classes))]
    return {
        name: {
            (total, k): price for k, given in parts if (price := given.get(about["price"])) for total in about["totals"]
        }
        for name, about in COST_PARTS.items()
    }


class Reported:
    """Every measure, from the totals. `ratio` is given two sums, and the totals that make up the upper one."""

    def __init__(self, model: "Model", totals: Mapping[Total, Any], time: Any, ratio: Callable[..., Any]) -> None:
        nothing = 0 * time

        def summed(names: list[str], k: int | None) -> Any:
            return sum([time if name == "time" else totals.get((name, k), nothing) for name in names])

        def measured(declared: Mapping[str, Any], k: int | None) -> dict[str, Any]:
            sums = ((name, about["sums"][0], about["sums"][1]) for name, about in declared.items())
            return {name: ratio(summed(above, k), summed(below, k), above, k) for name, above, below in sums}

        self.classes = ByClass(
            ClassMeasures(name=name, **measured(CLASS_MEASURES, k)) for k, name in enumerate(model.class_names)
        )
        self.inventory = InventoryMeasures(**measured(INVENTORY_MEASURES, None))
        priced = prices_of(model)
        spent = {
            name: sum([price * totals.get(total, nothing) for total, price in prices.items()], nothing)
            for name, prices in priced.items()
        }
        self.costs = Costs(**{name: ratio(spent[name], time, ["time"] * bool(priced[name]), None) for name in spent})
        self.cost = ratio(sum(spent.values()), time, ["time"] * any(priced.values()), None)


def measure_tables(model: "Model", found: Any, heading: str = "class") -> list[Rows]:
    """Of the classes, the inventory and the cost, less what cannot happen in this model."""

    def applying(declared: Mapping[str, Any], owners: Any) -> list[str]:
        return [
            name
            for name, about in declared.items()
            if any(can_happen(model, k, total) for k in owners for total in about["sums"][0])
        ]

    by_class = applying(CLASS_MEASURES, range(len(model.classes)))
    parts = [(f"  {name}", getattr(found.costs, name)) for name, prices in prices_of(model).items() if prices]
    return [
        [(heading, *model.class_names), *((label(m), *(getattr(c, m) for c in found.classes)) for m in by_class)],
        [("inventory",), *((label(m), getattr(found.inventory, m)) for m in applying(INVENTORY_MEASURES, [None]))],
        *([[("cost per unit time", found.cost), *parts]] if parts else []),
    ]
