"""The ways of ordering, and which of an inventory's fields go together. Each refusal names the nearest that do."""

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


def _check_by_position(stock: Any, is_exponential: bool) -> None:
    opening = f"inventory.reorder_on is {POSITION}, which"
    fixed = f"a fixed inventory.lead_time = {mean_lead_time(stock):g}"
    if is_fixed(stock.lead_time):
        return
    if not is_exponential:
        kind = "list of times" if isinstance(stock.lead_time, Delay) else "stages"
        raise ModelError(
            f"{opening} takes no {kind} in inventory.lead_time; give a lead_time_rate or {fixed}, or set "
            'inventory.reorder_on to "stock".'
        )
    if stock.policy == ORDER_UP_TO:
        raise ModelError(
            f"{opening} needs orders of one size while the lead time is random; set inventory.policy to "
            f"{' or '.join(POLICIES[1:])}, or give {fixed}."
        )
    if stock.review_period:
        raise ModelError(
            f"{opening} takes an inventory.review_period only with {fixed}; give that, or set inventory.reorder_on to "
            '"stock".'
        )


def _check_one_for_one(stock: Any, is_exponential: bool) -> None:
    opening = f"inventory.policy is {ONE_FOR_ONE}, which"
    if isinstance(stock.lead_time, PhaseType) and not is_exponential:
        raise ModelError(f"{opening} takes no stages in inventory.lead_time; give a lead_time_rate.")
    if not is_exponential:
        raise ModelError(
            f"{opening} has several orders out, each with a clock of its own, so on the stock it takes no fixed or "
            f"listed inventory.lead_time. Give a lead_time_rate; or a fixed time with {_BY_POSITION}."
        )
    if stock.review_period:
        raise ModelError(
            f"{opening} on the stock takes no inventory.review_period. Set the policy to {ORDER_UP_TO} with "
            f"reorder_point = {stock.max_level - 1}; or give a fixed lead time with {_BY_POSITION}."
        )


def _check_reviews(stock: Any) -> None:
    lead, period = stock.lead_time, stock.review_period
    if not isinstance(lead, Delay):
        return
    stages = f"give it stages, as in {{ mean = {lead.mean:g}, stages = 16 }}"
    if not is_fixed(lead):
        raise ModelError(
            f"inventory.lead_time is drawn from a list, which a review_period does not take; {stages}, or one fixed "
            f"time of at most {period:g}."
        )
    if rest_of_the_period(stock) < 0:
        raise ModelError(
            f"inventory.lead_time is {lead.mean:g}, longer than the review_period of {period:g}, so two fixed times "
            f"would run at once; {stages}, or set {_BY_POSITION}."
        )


def check_timing(stock: Any) -> None:
    """Raise unless the policy can have this lead time, and these reviews."""
    lead = stock.lead_time
    is_exponential = lead is None or (isinstance(lead, PhaseType) and len(lead.start) == 1)
    if stock.reorder_on == POSITION:
        _check_by_position(stock, is_exponential)
    elif stock.policy == ONE_FOR_ONE:
        _check_one_for_one(stock, is_exponential)
    elif stock.review_period:
        _check_reviews(stock)
    elif lead == 0:
        raise ModelError(
            f"inventory.lead_time is 0, which needs a review_period or {_BY_POSITION}; give one, or a time above 0."
        )
