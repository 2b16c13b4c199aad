"""The memory and the work that the cycle backend takes on a chain of events."""

from typing import TYPE_CHECKING

from .budget import TYPICAL_LEVELS
from .facts import Facts
from .protocol import Declined, Estimate

if TYPE_CHECKING:
    from .._oneway.order import Order

BYTES_PER_STATE, _BYTES_PER_PHASE = 100, 600


def sweep_seconds(states: float, order: "Order") -> float:
    return 1e-4 + states * (6e-9 if order.cyclic else 2e-8) * (1 + 8 * order.iterated_share)


def chain_estimate(facts: Facts) -> Estimate | Declined:
    plan = facts.plan
    finite = facts.ladder is not None and facts.is_finite
    levels = plan.first_count if finite else plan.boundary + max(plan.first_count, facts.likely_levels)
    memory = plan.forms.grid.phases * (_BYTES_PER_PHASE + BYTES_PER_STATE * min(levels, max(plan.first_count, 32)))
    if memory > facts.request.memory_limit:
        return Estimate(memory=memory, seconds=1e-6 * memory)
    if (order := plan.first_order()) is None:
        return Declined("it sweeps along a variable other than the level that moves both ways, and there is none")
    depths = 1 if finite else 2 if plan.closes else 3 * facts.forms.jump * levels / TYPICAL_LEVELS
    sweeps = 25 if order.cyclic else 60
    return Estimate(memory=memory, seconds=depths * (5e-3 + sweeps * sweep_seconds(levels * len(order.phases), order)))
