"""Dotted paths, such as "inventory.max_level" or "class2.service_rate", and the edits they make."""

import dataclasses
import functools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._core.errors import ModelError
from .._core.fields import choose, fold, integer, non_negative, show
from .._times.arrivals import MMAP, balanced, scale_class, with_matrices
from .._times.durations import DURATION_NUMBERS
from .._times.timing import timing, with_numbers
from .parts import FIELD_KINDS, RATE_OF_DURATION, CustomerClass, Inventory, build_class
from .policies import ONE_FOR_ONE, ORDER_UP_TO
from .shape import mean_batch, timing_of

INVENTORY_FIELDS = tuple(field.name for field in dataclasses.fields(Inventory))
CLASS_FIELDS = tuple(field.name for field in dataclasses.fields(CustomerClass))
INTEGER_FIELDS = (*(name for name, kind in FIELD_KINDS.items() if kind == "count"), "stages")
DURATION_FIELDS = tuple(name for name, kind in FIELD_KINDS.items() if kind == "duration")
ARRIVAL_FIELDS = ("arrival_scale", "arrival_rate")
_EITHER_OR = [*RATE_OF_DURATION.items(), ("max_level", "order_quantity")]
_ALTERNATIVES = [*_EITHER_OR, *(pair[::-1] for pair in _EITHER_OR)]


class NoDemandError(ModelError):
    """The edits leave no class that arrives."""


class Target(NamedTuple):
    """What a path points at. `place` is a class's position, or the matrix, row and column of an entry."""

    part: str
    field: str
    place: tuple[int, ...] = ()
    number: str = ""
    """The number within a duration, such as its mean."""


def class_index(names: Sequence[str], word: str, others: Sequence[str] = ()) -> int:
    """The position of the class called `word`, by its name or as class1, class2, ..."""
    known = {f"class{k + 1}": k for k in range(len(names))} | {name: k for k, name in enumerate(names)}
    return known[choose("name", word, [*others, *known])]


def class_position(names: Sequence[str], customers: int | str) -> int:
    """The position of a class that a caller gave by name, or by position."""
    if isinstance(customers, str):
        return class_index(names, customers)
    return integer("The class's position (from 0)", customers, 0, len(names) - 1)


def resolve(path: object, names: Sequence[str], arrivals: MMAP) -> Target:
    if not isinstance(path, str) or "." not in path:
        raise ModelError(f"The path {show(path)} has no dot; write it like inventory.max_level or class2.capacity.")
    return _resolved(path, tuple(names), arrivals.matrices.shape)


@functools.lru_cache(256)  # a study asks for the same few at every point
def _resolved(path: str, names: tuple[str, ...], shape: tuple[int, ...]) -> Target:
    entry = re.fullmatch(r"arrivals\.d(\d{1,9})\.(\d{1,9})\.(\d{1,9})", fold(path))
    if entry:
        mark, row, column = map(int, entry.groups())
        marks, width, _ = shape
        if mark >= marks or not (1 <= row <= width and 1 <= column <= width) or (mark == 0 and row == column):
            raise ModelError(
                f"{path} is not a free entry; use D0 to D{marks - 1}, and rows and columns 1 to {width}. "
                "D0's diagonal follows from the other entries."
            )
        return Target("arrivals", "entry", (mark, row - 1, column - 1))
    head, _, field = path.rpartition(".")
    within = "." in head and fold(head.rpartition(".")[2]) in DURATION_FIELDS
    if (within and fold(head) not in map(fold, names)) or (within and fold(field) in DURATION_NUMBERS):
        return _resolved(head, names, shape)._replace(number=choose("duration field", field, DURATION_NUMBERS))
    if fold(head) == "inventory":
        return Target("inventory", choose("inventory field", field, INVENTORY_FIELDS))
    if fold(head) == "arrivals":
        matrices = [f"D{mark}" for mark in range(len(names) + 1)]
        return Target("arrivals", choose("arrivals field", field, ["rates", *matrices]))
    index = class_index(names, head, ("inventory", "arrivals"))
    return Target("class", choose("class field", field, CLASS_FIELDS + ARRIVAL_FIELDS), (index,))


def resolve_all(paths: Mapping[str, Any], names: Sequence[str], arrivals: MMAP) -> dict[Target, str]:
    if not isinstance(paths, Mapping):
        raise ModelError(f'Expected a dict keyed by paths such as "inventory.max_level", not {show(paths)}.')
    targets: dict[Target, str] = {}
    for path in paths:
        target = resolve(path, names, arrivals)
        if target in targets:
            raise ModelError(f"{show(path)} and {show(targets[target])} are the same field; give it once.")
        targets[target] = path
    return targets


def _others_arrive(arrivals: MMAP, edits: dict[Target, Any]) -> bool:
    """Whether any class but the first will arrive."""
    rates = dict(enumerate(arrivals.rates))
    for target, value in edits.items():
        if target.field in ARRIVAL_FIELDS:
            (index,) = target.place
            rates[index] *= non_negative(f"class{index + 1}.{target.field}", value)
    return any(rate for index, rate in rates.items() if index)


def _edit_arrivals(arrivals: MMAP, classes: Sequence[CustomerClass], edits: dict[Target, Any]) -> MMAP:
    whole = {target.field: value for target, value in edits.items() if target.part == "arrivals" and not target.place}
    if "rates" in whole:
        arrivals = MMAP.poisson(whole.pop("rates"))
    if whole:
        arrivals = MMAP([whole.get(f"D{mark}", matrix) for mark, matrix in enumerate(arrivals.matrices)])
    entries = {target.place: value for target, value in edits.items() if target.field == "entry"}
    if entries:
        stack = arrivals.matrices.copy()
        for (mark, row, column), value in entries.items():
            stack[mark, row, column] = non_negative(f"arrivals.D{mark}.{row + 1}.{column + 1}", value)
        arrivals = with_matrices(arrivals, balanced(stack))
    for target, value in edits.items():
        if target.field in ARRIVAL_FIELDS:
            (index,) = target.place
            factor = non_negative(f"class{index + 1}.{target.field}", value)
            if not factor and not index:
                raise (ModelError if _others_arrive(arrivals, edits) else NoDemandError)(
                    f"class1.{target.field} is 0: with no demand, nothing is sold or ordered, so there is nothing to "
                    "solve. Give it a positive value, or leave the item out."
                )
            if target.field == "arrival_rate" and factor:
                if not arrivals.rates[index]:
                    raise ModelError(f"class{index + 1} never arrives, so has no rate to scale; edit arrivals instead.")
                factor /= arrivals.rates[index] * mean_batch(classes[index])
            arrivals = with_matrices(arrivals, scale_class(arrivals.matrices, index + 1, factor))
    return arrivals


def _edited_fields(part: Any, prefix: str, edits: dict[Target, Any]) -> dict[str, Any]:
    """A new value puts aside an old one that it stands in for, as a service_time does a service_rate."""
    changes = {target.field: value for target, value in edits.items() if not target.number}
    for field in {target.field for target in edits if target.number}:
        whole = changes.get(field)
        law = timing_of(part, field) if whole is None else timing(prefix + field, whole)
        if not law:  # a lead time of 0 is a fixed one, while a service time of 0 is no service
            law = 0.0 if field == "lead_time" else None
        numbers = {target.number: value for target, value in edits.items() if target.number and target.field == field}
        changes[field] = with_numbers(prefix + field, law, numbers)
    displaced = [old for new, old in _ALTERNATIVES if changes.get(new) is not None]
    policy = fold(str(changes.get("policy")))
    displaced += ["reorder_point"] * (policy == fold(ONE_FOR_ONE))
    displaced += ["order_quantity"] * (policy in (fold(ONE_FOR_ONE), fold(ORDER_UP_TO)))
    return vars(part) | dict.fromkeys(displaced) | changes


def apply_edits(
    arrivals: MMAP, classes: Sequence[CustomerClass], inventory: Inventory, edits: dict[Target, Any]
) -> tuple[MMAP, list[CustomerClass], Inventory]:
    """The edited parts. Each is validated once, with all its edits, so their order cannot matter."""

    def own(part: str, index: tuple[int, ...]) -> dict[Target, Any]:
        return {t: v for t, v in edits.items() if (t.part, t.place) == (part, index) and t.field not in ARRIVAL_FIELDS}

    queues = list(classes)
    for k, old in enumerate(classes):
        changes = own("class", (k,))
        if changes:
            queues[k] = build_class(k + 1, _edited_fields(old, f"class{k + 1}.", changes))
    changes = own("inventory", ())
    stock = Inventory(**_edited_fields(inventory, "inventory.", changes)) if changes else inventory
    return _edit_arrivals(arrivals, queues, edits), queues, stock
