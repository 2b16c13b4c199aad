"""The ways of ordering, and which of an inventory's fields go together."""

import math
from typing import Any

from .._core.errors import ModelError
from .._times.delay import Delay
from .._times.durations import PhaseType
from .._times.timing import is_fixed
from .field_values import MAX_COUNT

POSITION = "position"
ORDER_UP_TO, FIXED_QUANTITY, ONE_FOR_ONE = POLICIES = ("order-up-to", "fixed-quantity", "one-for-one")
_SAME_TIME = 1e-12  # of a review period: 0.1 + 0.2 is meant to be 0.3
_BY_POSITION = f'inventory.reorder_on = "{POSITION}"'


def has_pipeline(stock: Any) -> bool:
    """Whether orders go by the position and take a fixed time, so that any number may be out, and none overtakes."""
    return stock.reorder_on == POSITION and is_fixed(stock.lead_time)


def mean_lead_time(stock: Any) -> float:
    return 1 / stock.lead_time_rate if stock.lead_time is None else stock.lead_time and stock.lead_time.mean  # type: ignore[no-any-return]


def rest_of_the_period(stock: Any) -> float:
    """The time from a delivery to the next review, after a fixed lead time. It is negative if that is too long."""
    rest: float = stock.review_period - mean_lead_time(stock)
    return rest if abs(rest) > _SAME_TIME * stock.review_period else 0.0


def economic_quantity(stock: Any, demand: float) -> float:
    """The best order for a steady demand at this rate; or 0, if stock costs nothing to hold."""
    return math.sqrt(2 * stock.order_cost * demand / stock.holding_cost) if stock.holding_cost else 0.0


def order_span(stock: Any) -> int:
    """S − s, which is the least that an order is for."""
    return 1 if stock.policy == ONE_FOR_ONE else stock.max_level - stock.reorder_point  # type: ignore[no-any-return]


def check_policy(stock: Any) -> None:
    """Raise unless just those levels are given that the policy takes."""
    if stock.order_quantity is None and stock.max_level is None:
        other = ", or an order_quantity" * (stock.policy == FIXED_QUANTITY)
        raise ModelError(f"inventory lacks max_level; add it{other}.")
    if stock.order_quantity is not None and stock.policy != FIXED_QUANTITY:
        raise ModelError(
            f"inventory.order_quantity is given, but inventory.policy is {stock.policy}; set that to {FIXED_QUANTITY}, "
            "or give a max_level instead."
        )
    if stock.order_quantity is not None and stock.max_level is not None:
        raise ModelError("inventory.max_level and order_quantity are both given; keep one, as the other follows.")
    if stock.policy == ONE_FOR_ONE and stock.reorder_point is not None:
        raise ModelError(
            f"inventory.policy is {ONE_FOR_ONE}, which reorders every item at once; remove inventory.reorder_point."
        )
    if stock.policy != ONE_FOR_ONE and stock.reorder_point is None:
        raise ModelError(f"inventory.reorder_point is missing, and the policy {stock.policy} needs it; add it.")


def check_levels(stock: Any) -> None:
    low, top = stock.reorder_point, stock.max_level
    if stock.reorder_on != POSITION:
        if (low or 0) < 0:
            raise ModelError(f"inventory.reorder_point is {low}; it must be at least 0, unless {_BY_POSITION}.")
        if not top:
            raise ModelError(f"inventory.max_level is 0; it must be at least 1, unless {_BY_POSITION}.")
    if not 0 <= top <= MAX_COUNT:
        raise ModelError(
            f"inventory.reorder_point and order_quantity sum to {top}, which is the max_level; keep that from 0 to "
            f"{MAX_COUNT:,}."
        )
    if low is not None and low >= top:
        raise ModelError(
            f"inventory.reorder_point is {low}, but must be below inventory.max_level ({top}); lower the one or raise "
            "the other."
        )


def _position_fault(stock: Any, is_exponential: bool) -> str | None:
    opening = f"inventory.reorder_on is {POSITION}, which"
    if is_fixed(stock.lead_time):
        return None
    if not is_exponential:
        kind = "list of times" if isinstance(stock.lead_time, Delay) else "stages"
        return f"{opening} takes no {kind} in inventory.lead_time"
    if stock.policy == ORDER_UP_TO:
        return f"{opening} needs orders of one size while the lead time is random"
    return f"{opening} takes an inventory.review_period only with a fixed lead time" if stock.review_period else None


def _one_for_one_fault(stock: Any, is_exponential: bool) -> str | None:
    opening = f"inventory.policy is {ONE_FOR_ONE}, which"
    if isinstance(stock.lead_time, PhaseType) and not is_exponential:
        return f"{opening} takes no stages in inventory.lead_time"
    if not is_exponential:
        return (
            f"{opening} has several orders out, each with a clock of its own, so on the stock it takes no fixed or "
            "listed inventory.lead_time"
        )
    return f"{opening} on the stock takes no inventory.review_period" if stock.review_period else None


def _review_fault(stock: Any) -> str | None:
    lead = stock.lead_time
    if not isinstance(lead, Delay):
        return None
    if not is_fixed(lead):
        return "inventory.lead_time is drawn from a list, which a review_period does not take"
    if rest_of_the_period(stock) < 0:
        return (
            f"inventory.lead_time is {lead.mean:g}, longer than the review_period of {stock.review_period:g}, so two "
            "fixed times would run at once"
        )
    return None


def timing_fault(stock: Any) -> str | None:
    """Why the policy cannot have this lead time, or these reviews; None if it can."""
    lead = stock.lead_time
    is_exponential = lead is None or (isinstance(lead, PhaseType) and len(lead.start) == 1)
    if stock.reorder_on == POSITION:
        return _position_fault(stock, is_exponential)
    if stock.policy == ONE_FOR_ONE:
        return _one_for_one_fault(stock, is_exponential)
    if stock.review_period:
        return _review_fault(stock)
    return f"inventory.lead_time is 0, which needs a review_period or {_BY_POSITION}" if lead == 0 else None
