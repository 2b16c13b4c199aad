"""A model's fixed times: which it has, which can go together, and the refusal of what needs a Markov chain."""

import itertools
from functools import partial
from types import SimpleNamespace
from typing import Any

from .._core.errors import ModelError
from .._times.delay import Delay
from .field_values import MAX_BATCH
from .parts import ModelParts
from .policies import POSITION, has_pipeline, mean_lead_time, order_span
from .remedies import refusal, remedies
from .shape import is_instant, never_waits, thresholds_of

_REVIEW, _LEAD = "inventory.review_period", "inventory.lead_time"


def fixed_times(model: ModelParts) -> dict[str, float]:
    """The means of the durations that are fixed or listed, and any review period, by path."""
    stock = model.inventory
    found = {
        f"class{number}.service_time": customers.service_time.mean
        for number, customers in enumerate(model.classes, 1)
        if isinstance(customers.service_time, Delay)
    }
    if isinstance(stock.lead_time, Delay | float):
        found[_LEAD] = mean_lead_time(stock)
    if stock.review_period:
        found[_REVIEW] = stock.review_period
    return found


def _with_stages(path: str, mean: float, stages: int = 16) -> str:
    return f"{path} = {{ mean = {mean or 1:g}, stages = {stages} }}"


def require_no_fixed_time(model: ModelParts, purpose: str) -> None:
    if fixed_times(model):
        raise fixed_time_error(model, purpose)


def fixed_time_error(model: ModelParts, purpose: str) -> ModelError:
    """The refusal of a question that needs a Markov chain, with the nearest model that is one."""
    times = fixed_times(model)
    stages, note = 16, "the more stages, the nearer to fixed"
    if has_pipeline(model.inventory):
        stages, note = 1, "that is exponential, as orders by position take no more stages"
    steps = [f"set {_with_stages(path, mean, stages)} ({note})" for path, mean in times.items() if path != _REVIEW]
    if _REVIEW in times:
        steps.append(f"remove {_REVIEW} (in a Chain, reviews can have {{ mean, stages }})")
    return ModelError(
        f"{purpose} does not take a fixed time, and the model has {' and '.join(times)}. To ask it, "
        f"{', and '.join(steps)}."
    )


def check_one_clock(model: ModelParts) -> None:
    """Raise if two fixed times can be running at once. A lead time within a review period is on the review's clock."""
    stock, times = model.inventory, fixed_times(model)
    held_back = [0] * len(model.classes) if stock.booking else thresholds_of(model)
    services = {
        f"class{k + 1}.service_time": held_back[k]
        for k, customers in enumerate(model.classes)
        if isinstance(customers.service_time, Delay) and model.arrivals.rates[k]
    }
    pairs = [] if stock.booking and stock.max_level == 1 else list(itertools.combinations(services, 2))
    for path, threshold in services.items():
        if _REVIEW in times:
            pairs.append((_REVIEW, path))
        elif _LEAD in times and (stock.reorder_point or 0) > threshold:
            pairs.append((_LEAD, path))
    for first, second in pairs:
        raise ModelError(
            f"{first} and {second} are fixed times that can be running at once, and at most one may be. Give one of "
            f"them stages, as in {_with_stages(second, times[second])}."
        )


def _lost_sales_fault(model: ModelParts) -> tuple[str, str] | None:
    """With several orders out, what is lost depends on when each is due. These cases are the known exceptions."""
    stock, customers = model.inventory, model.classes[0]
    if len(model.arrivals.phase_distribution) > 1:
        return "Poisson demand, if sales are lost", ""
    if len(customers.batch_sizes) > 1:
        return "requests for single items, if sales are lost", "class1.batch_sizes = [1]"
    if stock.review_period:
        return "a position that is watched at all times, if sales are lost", ""
    low, span = stock.reorder_point or 0, order_span(stock)
    if span > 1 and low >= span:
        need = (
            f"a base stock or a reorder point below the order quantity, if sales are lost; here r is {low:,} and Q is "
            f"{span:,}, so several orders can be out"
        )
        size = f"order_quantity = {low + 1}" if stock.order_quantity else f"max_level = {2 * low + 1}"
        return need, f"inventory.{size}"
    return None


def _pipeline_fault(model: ModelParts) -> tuple[str, str] | None:
    """What orders by position with a fixed lead time need and the model lacks; and a change that would give it."""
    stock, (customers, *others) = model.inventory, model.classes
    faults = {
        ("a single class", "one class for all the demand"): others,
        ("instant service", "class1.service_time = 0"): not is_instant(customers),
        ("all demand to be backordered, or all to be lost", "class1.stockout_join_probability = 1"): (
            0 < customers.stockout_join_probability < 1
        ),
        ("all demand to be backordered, or all to be lost", "no class1.capacity"): (
            customers.capacity and not never_waits(customers)
        ),
        ("customers who wait", "no class1.impatience_rate"): customers.impatience_rate,
        ("items that keep", "inventory.perish_rate = 0"): stock.perish_rate,
        ("items that keep", "no inventory.common_life"): stock.common_life,
    }
    return next(filter(faults.get, faults), _lost_sales_fault(model) if never_waits(customers) else None)


def _can_be_solved(model: ModelParts, stock: Any) -> bool:
    """Whether the model's customers go with this other inventory."""
    other: Any = SimpleNamespace(arrivals=model.arrivals, classes=model.classes, inventory=stock)
    if has_pipeline(stock):
        return _pipeline_fault(other) is None
    if any(len(customers.batch_sizes) > MAX_BATCH for customers in model.classes):
        return False
    if stock.reorder_on == POSITION:
        return all(is_instant(customers) and not customers.impatience_rate for customers in model.classes)
    try:
        check_one_clock(other)
    except ModelError:
        return False
    return True


def _refusal(model: ModelParts, fault: str, own_remedies: list[str]) -> ModelError:
    return refusal(fault, [*filter(None, own_remedies), *remedies(model.inventory, partial(_can_be_solved, model))])


def check_pipeline(model: ModelParts) -> None:
    """Raise unless all demand is of one class, is met at once from stock, and otherwise waits or is lost."""
    fault = _pipeline_fault(model)
    if fault is not None:
        need, remedy = fault
        backorders = "class1.stockout_join_probability = 1" * need.count("if sales are lost")
        opening = f"inventory.reorder_on is {POSITION} with a fixed inventory.lead_time, which needs"
        raise _refusal(model, f"{opening} {need}", [remedy, backorders])


def check_batches(model: ModelParts) -> None:
    """Raise for a batch that is too large to be an event of a chain."""
    for number, customers in enumerate(model.classes, 1):
        if len(customers.batch_sizes) > MAX_BATCH:
            fault = (
                f"class{number}.batch_sizes goes up to {len(customers.batch_sizes):,}, and sizes over {MAX_BATCH} need "
                "orders by position with a fixed lead_time"
            )
            raise _refusal(model, fault, ["the sizes and the stock in larger units, such as packs"])
