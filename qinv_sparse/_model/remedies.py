"""The remedies for fields of an inventory that do not go together. Each is tried before it is offered."""

import itertools
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

from .._core.errors import ModelError
from .._times.timing import timing
from .policies import FIXED_QUANTITY, ONE_FOR_ONE, ORDER_UP_TO, POSITION, mean_lead_time, timing_fault

_MOST_OFFERED = 3  # a longer list is not read


class _Edit(NamedTuple):
    words: str
    changes: dict[str, Any]


def _lead_times(stock: Any) -> Iterator[_Edit]:
    mean = mean_lead_time(stock)
    if mean:
        laws = {f"{mean:g}": mean, f"{{ mean = {mean:g}, stages = 16 }}": {"mean": mean, "stages": 16}}
        for words, law in (laws | {f"{{ mean = {mean:g} }}": {"mean": mean}}).items():
            yield _Edit(f"inventory.lead_time = {words}", {"lead_time": timing("lead_time", law)})


def _policies(stock: Any) -> Iterator[_Edit]:
    if stock.policy == ORDER_UP_TO:
        yield _Edit(f'inventory.policy = "{FIXED_QUANTITY}"', {"policy": FIXED_QUANTITY})
    elif stock.policy == ONE_FOR_ONE:
        low = stock.max_level - 1
        words = f'inventory.policy = "{ORDER_UP_TO}" and inventory.reorder_point = {low}'
        yield _Edit(words, {"policy": ORDER_UP_TO, "reorder_point": low})


def _edits(stock: Any) -> list[list[_Edit]]:
    """For each field, the other values that are near to its own."""
    other = "stock" if stock.reorder_on == POSITION else POSITION
    reviews = _Edit("no inventory.review_period", {"review_period": None})
    if not stock.review_period:
        reviews = _Edit("inventory.review_period = 1", {"review_period": 1.0})
    note = " (which has one order out at a time)" * (other == "stock")
    trigger = _Edit(f'inventory.reorder_on = "{other}"{note}', {"reorder_on": other})
    return [
        list(_lead_times(stock)),
        [trigger],
        list(_policies(stock)),
        [reviews] * (stock.lead_time == 0 or bool(stock.review_period)),
    ]


def remedies(stock: Any, suits: Callable[[Any], bool] = lambda _: True) -> list[str]:
    """The smallest changes that give a valid inventory, which also `suits` the rest of a model. None holds another."""
    found: list[tuple[_Edit, ...]] = []
    fields = _edits(stock)
    for count in range(1, len(fields) + 1):
        for chosen in itertools.combinations(fields, count):
            for edits in itertools.product(*chosen):
                values = {"review_period": None, "order_quantity": None, **vars(stock)}
                changed = SimpleNamespace(**values | {k: v for edit in edits for k, v in edit.changes.items()})
                has_its_levels = changed.reorder_on == POSITION or (
                    changed.max_level and (changed.reorder_point or 0) >= 0
                )
                is_new = not any(all(edit in edits for edit in known) for known in found)
                if is_new and has_its_levels and timing_fault(changed) is None and suits(changed):
                    found.append(edits)
    return [" and ".join(edit.words for edit in edits) for edits in found[:_MOST_OFFERED]]


def refusal(fault: str, ways_out: list[str]) -> ModelError:
    return ModelError(f"{fault}. Give {'; or '.join(ways_out)}.")


def check_timing(stock: Any) -> None:
    """Raise unless the policy can have this lead time, and these reviews."""
    fault = timing_fault(stock)
    if fault is not None:
        # An inventory does not know its customers.
        proviso = ", if there is one class, whose service_time is 0 and whose demand all waits"
        raise refusal(fault, [words + proviso * (f'"{POSITION}"' in words) for words in remedies(stock)])
