"""The fields that a study varies, and the values that each may take."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import ModelError, ResourceError
from .._core.fields import fold, real, show
from .._model.model import Model
from .._model.parts import FIELD_KINDS, RATE_OF_DURATION
from .._model.paths import INTEGER_FIELDS, Target, resolve_all
from .._model.policies import order_span
from .._model.shape import customer_rates, thresholds_of, timing_of
from .._times.timing import timing_number

MAX_POINTS = 10**6  # the table is held in memory, at some kilobytes a row
Point = tuple[Any, ...]
_LEAST_VALUES = {"max_level": 1, "order_quantity": 1, "capacity": 1, "servers": 1, "stages": 1}
_LEAST_BY_POSITION = {"max_level": 0, "reorder_point": -math.inf}
_MOST_VALUES = {"join_probability": 1, "stockout_join_probability": 1, "booking": 1}


@dataclass(frozen=True)
class Interval:
    """Every value between two ends, for `optimize`. For a whole-number field, the whole numbers among them.

    Parameters
    ----------
    low, high : float
        The ends.

    Raises
    ------
    ModelError
        If they are not numbers in order.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> customers = qs.CustomerClass(service_rate=2, stockout_join_probability=0)
    >>> stock = qs.Inventory(max_level=5, reorder_point=1, lead_time_rate=1, holding_cost=1, order_cost=8)
    >>> model = qs.Model(qs.MMAP.poisson([1]), [customers], stock)
    >>> qs.optimize(model, {"inventory.reorder_point": qs.Interval(0, 4)}).values
    {'inventory.reorder_point': 0}
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "low", real("Interval's low", self.low))
        object.__setattr__(self, "high", real("Interval's high", self.high))
        if self.low >= self.high:
            raise ModelError(f"Interval({self.low:g}, {self.high:g}) is empty; put the lower end first.")

    def spread(self) -> list[float]:
        """A few of its values, evenly apart."""
        return [self.low + (self.high - self.low) * step / 4 for step in range(5)]


class Axis(NamedTuple):
    path: str
    """Spelled the same however the user wrote it."""
    target: Target
    values: Sequence[Any] | Interval
    """Empty for a whole-number field whose range a search is to find."""

    @property
    def is_open(self) -> bool:
        return not isinstance(self.values, Interval) and not len(self.values)

    @property
    def is_text(self) -> bool:
        return not isinstance(self.values, Interval) and not self.is_open and isinstance(self.values[0], str)


def limits_of(axis: Axis, by_position: bool) -> tuple[float, float]:
    """The least and the most that a field can be."""
    field = axis.target.number or axis.target.field
    least = _LEAST_BY_POSITION.get(field) if by_position else None
    return _LEAST_VALUES.get(field, 0) if least is None else least, _MOST_VALUES.get(field, math.inf)


def as_varied(vary: Any) -> Any:
    """A list of paths as the dict that gives them no ranges."""
    paths = [vary] if isinstance(vary, str) else vary
    is_listed = isinstance(paths, list | tuple) and all(isinstance(path, str) for path in paths)
    return dict.fromkeys(paths) if is_listed else vary


def spelling(model: Model, target: Target) -> str:
    if target.field == "entry":
        mark, row, column = target.place
        return f"arrivals.D{mark}.{row + 1}.{column + 1}"
    owner = model.class_names[target.place[0]] if target.place else target.part
    return ".".join(filter(None, (owner, target.field, target.number)))


def current_value(model: Model, target: Target) -> float:
    if target.field == "entry":
        return float(model.arrivals.matrices[target.place])
    k = target.place[0] if target.place else 0
    part = model.classes[k] if target.place else model.inventory
    if target.number:
        law = timing_of(part, target.field)
        return timing_number(law, target.number) if law else 0
    derived = {"arrival_scale": 1.0, "arrival_rate": customer_rates(model)[k], "threshold": thresholds_of(model)[k]}
    derived |= {rate: 1 / law.mean for name, rate in RATE_OF_DURATION.items() if (law := getattr(part, name, None))}
    derived |= {"order_quantity": order_span(model.inventory), "max_level": int(model.inventory.max_level)}
    derived |= {name: _fixed_time(part, name) for name in RATE_OF_DURATION if name == target.field}
    return derived[target.field] if target.field in derived else getattr(part, target.field) or 0


def _fixed_time(part: Any, field: str) -> float:
    law = timing_of(part, field)
    return law.mean if law else 0.0


def _too_many(what: str) -> ResourceError:
    return ResourceError(f"{what} over {MAX_POINTS:,} points, the limit of a sweep; use fewer values.")


def _values(path: str, given: Any, whole: bool, convert: Callable[[Any], Any]) -> Sequence[Any] | Interval:
    if given is None and whole:
        return ()
    if given is None:
        raise ModelError(
            f"{path} has no values; give a list or an Interval. A search finds its own range only for a model's "
            "whole-number field."
        )
    if isinstance(given, Interval):
        if not whole:
            return given
        given = range(math.ceil(given.low), math.floor(given.high) + 1)
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        raise ModelError(f"The values of {path} are {show(given)}; give a list or a range of numbers.")
    if isinstance(given, range) and given[MAX_POINTS:]:
        raise _too_many(f"{path} has")
    listed = list(itertools.islice(given, MAX_POINTS + 1))
    if len(listed) > MAX_POINTS:
        raise _too_many(f"{path} has")
    numbers = list(map(convert, listed))
    if not numbers or len(set(numbers)) < len(numbers):
        raise ModelError(f"{path} has {'a repeated value' if numbers else 'no values'}; list each value once.")
    return numbers


def field_value(path: str, whole: bool, value: Any) -> float:
    is_truth = isinstance(value, bool) and fold(path).endswith(".booking")
    number = real(f"A value of {path}", int(value) if is_truth else value)
    return int(number) if whole and number.is_integer() else number


def _keyword_value(path: str, value: Any) -> Any:
    """A keyword's value as it was given, so that a count stays an int."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if isinstance(value, int | str) else real(f"A value of {path}", value)


def keyword_axis(path: str, given: Any) -> Axis:
    values = _values(path, given, False, partial(_keyword_value, path))
    if not isinstance(values, Interval) and len({isinstance(value, str) for value in values}) > 1:
        raise ModelError(f"The values of {path} mix text and numbers; give one kind.")
    return Axis(path, Target("keyword", path), values)


def read_axes(model: Model, varied: Mapping[str, Any]) -> list[Axis]:
    axes = []
    for target, path in resolve_all(varied, model.class_names, model.arrivals).items():
        kind = FIELD_KINDS.get(target.field)
        if kind == "duration" and not target.number and target.field not in RATE_OF_DURATION:
            raise ModelError(f"{path} is not a number; vary {path}.mean, .stages or .scv.")
        if kind in ("text", "list") or (target.part == "arrivals" and not target.place):
            raise ModelError(f"{path} is not a number; vary a field such as class1.arrival_scale or arrivals.D1.1.2.")
        whole = (target.number or target.field) in INTEGER_FIELDS
        axes.append(
            Axis(spelling(model, target), target, _values(path, varied[path], whole, partial(field_value, path, whole)))
        )
    if {"max_level", "order_quantity"} <= {axis.target.field for axis in axes}:
        raise ModelError("inventory.max_level and order_quantity are both varied; vary one, as the other follows.")
    if not axes:
        raise ModelError('Nothing is varied; give at least one field, such as {"inventory.max_level": [40, 50]}.')
    return axes


def grid_size(axes: Sequence[Axis]) -> float:
    return math.prod(
        math.inf if isinstance(axis.values, Interval) or axis.is_open else float(len(axis.values)) for axis in axes
    )


def grid(axes: Sequence[Axis]) -> list[Point]:
    """Every combination, with the last axis moving fastest."""
    lists = []
    for axis in axes:
        if isinstance(axis.values, Interval):
            raise ModelError(f"{axis.path} is an Interval, which only optimize takes; list the values to sweep.")
        if axis.is_open:
            raise ModelError(f"{axis.path} has no values, which only optimize finds itself; list the values to sweep.")
        lists.append(axis.values)
    if grid_size(axes) > MAX_POINTS:
        raise _too_many("The grid has")
    return list(itertools.product(*lists))
