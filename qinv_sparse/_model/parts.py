"""A customer class and the inventory policy, each valid on its own."""

import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._core.errors import ModelError
from .._core.fields import integer, non_negative, positive, show
from .arrivals import MAX_RATE

MAX_COUNT = 10**9
_MAX_NAME_LENGTH = 200


def _rate(field: str, value: Any) -> float:
    number = positive(field, value)
    if not 1 / MAX_RATE <= number <= MAX_RATE:
        raise ModelError(
            f"{field} is {number:g}; choose a unit of time that keeps it within {1 / MAX_RATE:g} to {MAX_RATE:g}."
        )
    return number


def _count(field: str, value: Any) -> int:
    return integer(field, value, 0, MAX_COUNT)


def _positive_count(field: str, value: Any) -> int:
    return integer(field, value, 1, MAX_COUNT)


def _name(field: str, value: Any) -> str:
    if not isinstance(value, str) or not 0 < len(value.strip()) <= _MAX_NAME_LENGTH:
        raise ModelError(f"{field} is {show(value)}; write it as quoted text of 1 to {_MAX_NAME_LENGTH} characters.")
    if any(unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") for character in value):
        raise ModelError(f"{field} is {show(value)}; remove its line breaks and control characters.")
    return unicodedata.normalize("NFC", value.strip())


def _optional(convert: Callable[[str, Any], Any]) -> Callable[[str, Any], Any]:
    return lambda field, value: None if value is None else convert(field, value)


def _convert(part: object, prefix: str, **converters: Callable[[str, Any], Any]) -> None:
    for field, convert in converters.items():
        object.__setattr__(part, field, convert(prefix + field, getattr(part, field)))


@dataclass(frozen=True, kw_only=True)
class CustomerClass:
    """One class of customers and its server.

    `capacity` counts the customer in service; class 1 has none. The class is served only while the
    stock exceeds `threshold`, which is 0 for class 1 and otherwise follows the reorder point unless
    given. `waiting_cost` is per customer in the system per unit time, `loss_cost` per lost customer.
    """

    service_rate: float
    capacity: int | None = None
    threshold: int | None = None
    name: str | None = None
    waiting_cost: float = 0.0
    loss_cost: float = 0.0

    def __post_init__(self) -> None:
        _convert(
            self,
            "",
            service_rate=_rate,
            capacity=_optional(_positive_count),
            threshold=_optional(_count),
            name=_optional(_name),
            waiting_cost=non_negative,
            loss_cost=non_negative,
        )


@dataclass(frozen=True, kw_only=True)
class Inventory:
    """An (s, S) policy: at or below `reorder_point` an order is out, and it refills to `max_level`.

    `holding_cost` is per item per unit time, `order_cost` per delivery.
    """

    max_level: int
    reorder_point: int
    lead_time_rate: float
    holding_cost: float = 0.0
    order_cost: float = 0.0

    def __post_init__(self) -> None:
        _convert(
            self,
            "inventory.",
            max_level=_positive_count,
            reorder_point=_count,
            lead_time_rate=_rate,
            holding_cost=non_negative,
            order_cost=non_negative,
        )
        if self.reorder_point >= self.max_level:
            raise ModelError(
                f"inventory.reorder_point is {self.reorder_point}, but must be below inventory.max_level "
                f"({self.max_level}); lower the one or raise the other."
            )


def build_class(number: int, values: dict[str, Any]) -> CustomerClass:
    """Class `number` (from 1), with errors that say which class is meant."""
    try:
        return CustomerClass(**values)
    except ModelError as error:
        raise ModelError(f"class{number}.{error}") from None
