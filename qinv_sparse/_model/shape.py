"""What follows from a model's fields at a glance: its variables, thresholds, and what can happen at all."""

from typing import Any

from .._core.errors import ModelError
from .._times.delay import Delay
from .._times.durations import PhaseType, exponential
from .._times.timing import Timing
from .parts import RATE_OF_DURATION, CustomerClass, ModelParts
from .policies import POSITION, rest_of_the_period

_FIRST_DEPTH = 24  # of an open queue: cheap, and deep enough to show its decay


def is_instant(customers: CustomerClass) -> bool:
    return bool(customers.service_time == 0)


def never_waits(customers: CustomerClass) -> bool:
    """Whether a class's sales are all made at once, or lost."""
    return is_instant(customers) and not customers.stockout_join_probability


def mean_batch(customers: CustomerClass) -> float:
    return sum(size * share for size, share in enumerate(customers.batch_sizes, 1) if share)


def customer_rates(model: ModelParts) -> tuple[float, ...]:
    """The arrivals' own rates count groups."""
    return tuple(rate * mean_batch(c) for rate, c in zip(model.arrivals.rates, model.classes, strict=True))


def level_jumps(model: ModelParts) -> bool:
    """Class 1's queue, or its orbit, can move by more than one."""
    return is_instant(model.classes[0]) or len(model.classes[0].batch_sizes) > 1


def waiting_before_an_order(model: ModelParts) -> int:
    """How many customers wait before an order goes out, under a negative reorder point. A cut must be deeper."""
    return max(0, -(model.inventory.reorder_point or 0))


def open_queues(model: ModelParts) -> dict[int, int]:
    """The positions of the further classes whose queues have no end, each with a first guess at its depth."""
    others = () if model.inventory.booking else enumerate(model.classes[1:], 1)
    return {
        k: _FIRST_DEPTH + c.servers + 4 * len(c.batch_sizes) - 5 + waiting_before_an_order(model)
        for k, c in others
        if not (c.capacity or never_waits(c))
    }


def require_capacities(model: ModelParts, purpose: str) -> None:
    for k in open_queues(model):
        raise ModelError(f"{purpose} can have only one queue without end; give class{k + 1}.capacity.")


def thresholds_of(model: ModelParts) -> tuple[int, ...]:
    usual = max(model.inventory.reorder_point or 0, 0)
    return (0, *(usual if c.threshold is None else c.threshold for c in model.classes[1:]))


def has_orbit(model: ModelParts) -> bool:
    return model.classes[0].retrial_rate is not None


def level_name(model: ModelParts) -> str:
    return "orbit" if has_orbit(model) else "n1"


def why_always_stable(model: ModelParts) -> str:
    """The reason why the model is stable at any rates. It is empty for a model whose stability depends on its load."""
    first, name = model.classes[0], model.class_names[0]
    if has_orbit(model):
        return ""
    if first.capacity:
        return f"{name} has a capacity"
    if first.impatience_rate:
        return f"{name} is impatient"
    if model.inventory.booking:
        return "every customer holds an item"
    if never_waits(first):
        return f"{name} never waits"
    return "orders go out by the position" if model.inventory.reorder_on == POSITION else ""


def timing_of(part: Any, field: str) -> Timing | None:
    """One of a part's durations, also where it is given as a rate. None if it is missing or 0."""
    rate = getattr(part, RATE_OF_DURATION[field]) if field in RATE_OF_DURATION else None
    return (getattr(part, field) or None) if rate is None else exponential(rate)


def law_of(part: Any, field: str) -> PhaseType | None:
    """One of a part's durations, if it is phase-type."""
    law = timing_of(part, field)
    return law if isinstance(law, PhaseType) else None


def staged_durations(model: ModelParts) -> dict[str, PhaseType]:
    """The durations that have several stages, by the name of the variable that holds the stage."""
    laws = {f"stage{number}": c.service_time for number, c in enumerate(model.classes, 1)}
    laws |= {"lead_stage": model.inventory.lead_time, "life_stage": model.inventory.common_life}
    return {name: law for name, law in laws.items() if isinstance(law, PhaseType) and len(law.start) > 1}


def order_states(model: ModelParts) -> int:
    """How many values the variable `ordered` takes, if reviews of the stock need it; otherwise 0.

    It is 1 while an order is out. After a fixed lead time it is 2, for the rest of that review period.
    """
    stock = model.inventory
    if not stock.review_period or stock.reorder_on == POSITION or stock.lead_time == 0:
        return 0
    return 3 if isinstance(stock.lead_time, Delay) and rest_of_the_period(stock) else 2


def starting_laws(model: ModelParts) -> dict[str, Any]:
    """The initial laws of the variables that do not start from one value."""
    laws = {name: law.start for name, law in staged_durations(model).items()}
    return laws | {"phase": model.arrivals.phase_distribution}


def variables_of(model: ModelParts) -> dict[str, range | None]:
    """The level comes first. Each counts from 0."""
    top = model.inventory.max_level
    variables: dict[str, range | None] = {"orbit": None} if has_orbit(model) else {}
    depths = open_queues(model)
    for number, (customers, threshold) in enumerate(zip(model.classes, thresholds_of(model), strict=True), 1):
        most = min(customers.capacity or top, top - threshold) if model.inventory.booking else customers.capacity
        most = 0 if never_waits(customers) else depths.get(number - 1, most)
        variables[f"n{number}"] = None if most is None else range(most + 1)
    variables |= {"stock": range(top + 1), "phase": range(model.arrivals.matrices.shape[1])}
    variables |= {name: range(len(law.start)) for name, law in staged_durations(model).items()}
    return variables | {"ordered": range(order_states(model))} if order_states(model) else variables


def can_happen(model: ModelParts, k: int | None, total: str) -> bool:
    """Whether a total of class k, or else of the inventory, can be other than 0 under the model's rules."""
    stock = model.inventory
    if k is None:
        return total != "wasted" or bool(stock.perish_rate or stock.common_life)
    c = model.classes[k]
    orbits = k == 0 and has_orbit(model)
    refused = c.capacity or stock.booking or min(c.join_probability, c.stockout_join_probability) < 1
    special = {
        "lost": refused and not orbits,
        "abandoned": c.impatience_rate,
        "orbiting": orbits,
        "full": c.capacity,
        "queued": orbits or (c.join_probability and (c.capacity or c.servers + 1) > c.servers),
        "stalled": not stock.booking,
    }
    if is_instant(c):
        waits = not never_waits(c)
        special |= {"queued": False, "busy": False, "stalled": waits, "present": waits}
        special |= {"full": waits and c.capacity, "abandoned": waits and c.impatience_rate}
    return total in ("empty", "blocked") or bool(model.arrivals.rates[k] and special.get(total, True))
