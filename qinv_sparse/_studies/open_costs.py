"""A search without ranges needs a cost or a constraint on each side, or its best policy runs off without end."""

from collections.abc import Sequence
from typing import Any

from .._core.errors import ModelError
from .._model.model import Model
from .._model.policies import ONE_FOR_ONE
from .._model.shape import can_happen
from .constraints import Constraint
from .objective import Objective
from .space import Axis

_OF_THE_ORDERS = ("order_quantity", "mean_order_size", "mean_cycle_time", "replenishment_rate")
_FALLING_WITH_THE_STOCK = ("stockout_probability", "replenishment_rate")


def _limits_the_stock(constraint: Constraint) -> bool:
    owner, _, field = constraint.column.partition(".")
    is_an_upper_limit = (constraint.side < 0) != (field in _FALLING_WITH_THE_STOCK)
    return owner == "inventory" and is_an_upper_limit


def _limits_a_shortage(constraint: Constraint) -> bool:
    return not _limits_the_stock(constraint) and constraint.column.removeprefix("inventory.") not in _OF_THE_ORDERS


def _shortage_costs(model: Model) -> dict[str, float]:
    """By path, the prices that a shortage can bring about under this model's rules."""
    prices = {}
    for k, customers in enumerate(model.classes):
        if can_happen(model, k, "present"):
            prices[f"class{k + 1}.waiting_cost"] = customers.waiting_cost
        if can_happen(model, k, "lost") or can_happen(model, k, "abandoned"):
            prices[f"class{k + 1}.loss_cost"] = customers.loss_cost
    return prices | {"inventory.stockout_cost": model.inventory.stockout_cost}


def require_costs_on_both_sides(model: Any, axes: Sequence[Axis], goal: Objective) -> None:
    """Raise if the cost would fall without end along some of the open axes."""
    if not isinstance(model, Model) or goal.column != "cost" or any(axis.path.endswith("_cost") for axis in axes):
        return
    stock = model.inventory
    free = {axis.target.field for axis in axes if axis.is_open}
    may_grow = free & {"max_level", "order_quantity", *["reorder_point"] * (stock.order_quantity is not None)}
    waste = can_happen(model, None, "wasted") and (stock.waste_cost or stock.unit_cost)
    is_priced = any(price > 0 for path, price in goal.prices.items() if path.startswith("inventory."))
    if may_grow and not (stock.holding_cost or waste or is_priced or any(map(_limits_the_stock, goal.constraints))):
        raise ModelError(
            "inventory.holding_cost is 0, so more stock is always as good, and there is no best policy; give that "
            f"cost, or a range for inventory.{min(may_grow)}."
        )
    may_shrink = free & {"reorder_point", *["max_level"] * (stock.policy == ONE_FOR_ONE)}
    shortage = _shortage_costs(model)
    if may_shrink and not (any(shortage.values()) or any(map(_limits_a_shortage, goal.constraints))):
        raise ModelError(
            f"A shortage costs nothing here, so the best policy would keep no stock; give {' or '.join(shortage)}, or "
            'a constraint such as "class1.fill_rate >= 95%".'
        )
