"""A model's fixed times: which it has, which can go together, and the refusal of what needs a Markov chain."""

import itertools

from .._core.errors import ModelError
from .._times.delay import Delay
from .parts import ModelParts
from .policies import ONE_FOR_ONE, POSITION, has_pipeline, mean_lead_time
from .shape import is_instant, thresholds_of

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


def check_pipeline(model: ModelParts) -> None:
    """Raise unless all demand is of one class, is met at once from stock, and otherwise waits."""
    stock, (customers, *others) = model.inventory, model.classes
    by_stock = 'set inventory.reorder_on to "stock"'
    if stock.policy == ONE_FOR_ONE:
        by_stock += " with the policy fixed-quantity"
    exponential = f"{by_stock}, or give a lead_time_rate"
    faults = {
        f"a single class; merge the classes, or {exponential}": others,
        f"instant service; set class1.service_time to 0, or {by_stock}": not is_instant(customers),
        f"all demand to be backordered; for lost sales (class1.stockout_join_probability), {exponential}": (
            customers.stockout_join_probability < 1
        ),
        f"all demand to be backordered; remove class1.capacity, or {exponential}": customers.capacity,
        f"customers who wait; remove class1.impatience_rate, or {by_stock}": customers.impatience_rate,
        f"items that keep; remove inventory.perish_rate, or {exponential}": stock.perish_rate,
        f"items that keep; remove inventory.common_life, or {exponential}": stock.common_life,
    }
    for need in filter(faults.get, faults):
        raise ModelError(f"inventory.reorder_on is {POSITION} with a fixed inventory.lead_time, which needs {need}.")
