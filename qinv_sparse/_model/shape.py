"""What follows from a model's fields at a glance: its variables, thresholds, and what can happen at all."""

from typing import TYPE_CHECKING, Any

from .durations import PhaseType, exponential
from .parts import RATE_OF_DURATION

if TYPE_CHECKING:
    from .model import Model


def thresholds_of(model: "Model") -> tuple[int, ...]:
    usual = model.inventory.reorder_point or 0
    return (0, *(usual if c.threshold is None else c.threshold for c in model.classes[1:]))


def has_orbit(model: "Model") -> bool:
    return model.classes[0].retrial_rate is not None


def level_name(model: "Model") -> str:
    return "orbit" if has_orbit(model) else "n1"


def why_always_stable(model: "Model") -> str:
    """Empty for a model whose stability depends on its load."""
    first, name = model.classes[0], model.class_names[0]
    reasons = {
        f"{name} has a capacity": first.capacity,
        f"{name} is impatient": first.impatience_rate,
        "every customer holds an item": model.inventory.booking,
    }
    return "" if has_orbit(model) else next((reason for reason, holds in reasons.items() if holds), "")


def law_of(part: Any, field: str) -> PhaseType | None:
    """One of a part's durations, also where it is given as a rate."""
    rate = getattr(part, RATE_OF_DURATION[field]) if field in RATE_OF_DURATION else None
    return getattr(part, field) if rate is None else exponential(rate)


def staged_durations(model: "Model") -> dict[str, PhaseType]:
    """By the name of the variable that holds the stage."""
    laws = {f"stage{number}": c.service_time for number, c in enumerate(model.classes, 1)}
    laws |= {"lead_stage": model.inventory.lead_time, "life_stage": model.inventory.common_life}
    return {name: law for name, law in laws.items() if law is not None and len(law.start) > 1}


def starting_laws(model: "Model") -> dict[str, Any]:
    """Of the variables that do not start from one value."""
    laws = {name: law.start for name, law in staged_durations(model).items()}
    return laws | {"phase": model.arrivals.phase_distribution}


def variables_of(model: "Model") -> dict[str, range | None]:
    """The level comes first. Each counts from 0."""
    top = model.inventory.max_level
    variables: dict[str, range | None] = {"orbit": None} if has_orbit(model) else {}
    for number, (customers, threshold) in enumerate(zip(model.classes, thresholds_of(model), strict=True), 1):
        most = min(customers.capacity or top, top - threshold) if model.inventory.booking else customers.capacity
        variables[f"n{number}"] = None if most is None else range(most + 1)
    variables |= {"stock": range(top + 1), "phase": range(model.arrivals.matrices.shape[1])}
    return variables | {name: range(len(law.start)) for name, law in staged_durations(model).items()}


def can_happen(model: "Model", k: int | None, total: str) -> bool:
    """False where a total of class k, or else of the inventory, is 0 by the model's very rules."""
    stock = model.inventory
    if k is None:
        return total != "wasted" or bool(stock.perish_rate or stock.common_life)
    c, orbits = model.classes[k], k == 0 and has_orbit(model)
    refused = c.capacity or stock.booking or min(c.join_probability, c.stockout_join_probability) < 1
    special = {
        "lost": refused and not orbits,
        "abandoned": c.impatience_rate,
        "orbiting": orbits,
        "full": c.capacity,
        "queued": orbits or (c.join_probability and (c.capacity or c.servers + 1) > c.servers),
        "stalled": not stock.booking,
    }
    return total in ("empty", "blocked") or bool(model.arrivals.rates[k] and special.get(total, True))
