"""Search whole-number fields that were given no range: exactly where that can be done, or else by widening one."""

import contextlib
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core.deadline import within
from .._core.errors import ModelError
from .._formats.sweep_file import Row
from .._model.field_values import MAX_COUNT
from .._model.model import Model
from .._model.policies import ONE_FOR_ONE, POSITION, economic_quantity, mean_lead_time
from .._model.shape import customer_rates
from .family import Family
from .findings import Findings
from .policy_scan import Inconclusive, PolicyScan, can_scan, policy_fields
from .space import Axis, Interval, Point, grid, grid_size, limits_of
from .study import INVALID, OK
from .trials import Trials

_FIRST_WIDTH = 8  # values: most counts of servers and thresholds lie within it
_SAMPLED = 7  # values of each field, while the ranges are still being found
_MOST_WIDENINGS = 16  # doublings, which reach half a million
_LEAST_GAIN = 1e-7  # of the cost: a widening that gains less shows a plateau, as a growing capacity reaches
_PATIENCE = 2  # widenings in a row with no gain
_ROUNDING = 1e-12  # by which a scan and a solve may differ on whether a constraint holds
_AROUND = 2  # steps from the best policy in each field, which show what binds, and how flat the cost is


def _any_model(family: Family, axes: Sequence[Axis], given: Mapping[str, Any]) -> Model | None:
    """The model at some valid values of the open fields, if there are any."""
    ample = {"reorder_point": 0, "max_level": MAX_COUNT // 2, "order_quantity": MAX_COUNT // 2}
    opened = [axis for axis in axes if axis.is_open]
    for guess in (ample, ample | {"reorder_point": -1}):
        with contextlib.suppress(ModelError):
            values = {axis.path: guess[axis.target.field] for axis in opened if axis.target.field in guess}
            return family.at({**given, **values})  # type: ignore[return-value]
    return None


def _scanned(trials: Trials, axes: Sequence[Axis], keep: int) -> Findings:
    """For each point of the fields that have a range, the best policies of all. Raises Inconclusive if it cannot."""
    goal, paths = trials.goal, trials.study.paths
    free = [axis.path for axis in axes if axis.is_open]
    ranged = [axis for axis in axes if not axis.is_open]
    if grid_size(ranged) * keep > trials.most:
        raise Inconclusive
    covered: dict[str, range] = {}
    for point in grid(ranged):
        given = {axis.path: value for axis, value in zip(ranged, point, strict=True)}
        model = _any_model(trials.study.family, axes, given)
        if model is None or not can_scan(model, free, goal.columns, paths):
            raise Inconclusive
        for slack in (_ROUNDING, -_ROUNDING):
            scan = PolicyScan(model, free, given, goal, keep, slack)
            best = [given | policy_fields(*policy) for policy in scan.best()]
            stand_in = given | {path: scan.covered[path][-1] for path in free}
            rows = trials.solved([tuple(values[path] for path in paths) for values in best or [stand_in]])
            if not best or not goal.violation(rows[0]):
                break
        for path in free:
            ends = [
                *scan.covered[path][:1],
                scan.covered[path][-1],
                *covered.get(path, ())[:1],
                *covered.get(path, ())[-1:],
            ]
            covered[path] = range(min(ends), max(ends) + 1)
    if keep > 1:
        _try_around_the_best(trials, axes)
    axes = [axis._replace(values=covered.get(axis.path, axis.values)) for axis in axes]
    return Findings(trials.rows, axes, "", free, is_best_of_all=True)


def _try_around_the_best(trials: Trials, axes: Sequence[Axis]) -> None:
    best = min(trials.rows, key=trials.goal.rank)
    steps = [range(-_AROUND, _AROUND + 1) if axis.is_open else [0] for axis in axes]
    points = itertools.product(*([best[a.path] + step for step in own] for a, own in zip(axes, steps, strict=True)))

    def is_valid(point: Point) -> bool:
        with contextlib.suppress(ModelError):
            return bool(trials.study.subject_at(point))
        return False

    trials.solved(list(filter(is_valid, points))[: max(trials.left, 0)])


def _sample(axis: Axis) -> Axis:
    if isinstance(axis.values, Interval):
        return axis._replace(values=axis.values.spread())
    places = np.unique(np.linspace(0, len(axis.values) - 1, _SAMPLED).round().astype(int))
    return axis._replace(values=[axis.values[place] for place in places.tolist()])


class _Widening:
    """The ranges start at about what the demand needs. Each doubles while the best point is near its end."""

    def __init__(self, trials: Trials, axes: Sequence[Axis]) -> None:
        self._trials = trials
        self._opened = [axis.path for axis in axes if axis.is_open]
        given = {axis.path: _sample(axis).values[0] for axis in axes if not axis.is_open}  # type: ignore[index]
        model = _any_model(trials.study.family, axes, given)
        by_position = model is not None and model.inventory.reorder_on == POSITION
        self._limits = {axis.path: limits_of(axis, by_position) for axis in axes}
        self._axes = [
            axis._replace(values=self._first_range(axis, model, axes)) if axis.is_open else axis for axis in axes
        ]

    def _first_range(self, axis: Axis, model: Model | None, axes: Sequence[Axis]) -> range:
        least, most = self._limits[axis.path]
        low, width, field = int(max(least, -1)), _FIRST_WIDTH, axis.target.field
        if model is not None and field in ("reorder_point", "order_quantity", "max_level"):
            stock = model.inventory
            demand = sum(customer_rates(model))
            exposed = demand * (mean_lead_time(stock) + (stock.review_period or 0))
            # By the stock one order is out at a time, so it must last until the next comes.
            quantity = max(economic_quantity(stock, demand), 0 if stock.reorder_on == POSITION else exposed)
            quantity *= stock.policy != ONE_FOR_ONE
            width += int(exposed * (field != "order_quantity") + quantity * (field != "reorder_point"))
            if field == "max_level" and not any(other.target.field == "reorder_point" for other in axes):
                low = max(low, (stock.reorder_point or -1) + 1)
        return range(low, int(min(low + width, most + 1)))

    def _wider(self, axis: Axis, best: Row) -> Axis:
        if axis.path not in self._opened:
            return axis
        values, (least, most) = axis.values, self._limits[axis.path]
        assert isinstance(values, range)
        margin = max(2, len(values) // 4)  # a saw-toothed cost may dip again just beyond its least
        low, high = values[0], values[-1]
        if self._trials.goal.violation(best) or best[axis.path] > high - margin:
            high = int(min(high + len(values), most))
        if best[axis.path] < low + _AROUND and best["status"] == OK:
            low = int(max(low - min(len(values), max(-low, _FIRST_WIDTH)), least))
        return axis._replace(values=range(low, high + 1))

    def findings(self) -> Findings:
        trials, goal = self._trials, self._trials.goal
        best_rank, idle, search = math.inf, 0, None
        for widening in range(_MOST_WIDENINGS, -1, -1):
            sample = grid(list(map(_sample, self._axes)))
            trials.solved(sample[:: math.ceil(4 * len(sample) / trials.most)])
            best = min(trials.rows, key=goal.rank)
            has_gained = best["status"] == INVALID or goal.rank(best) < best_rank - _LEAST_GAIN * abs(goal.rank(best))
            idle = 0 if has_gained else idle + 1
            is_last = idle >= _PATIENCE or not widening or trials.left < trials.most / 2
            wider = [self._wider(axis, best) for axis in self._axes]
            if wider == self._axes or is_last:
                is_hopeless = goal.violation(best) and grid_size(self._axes) > trials.most
                search = "sampling" if is_hopeless else trials.cover(self._axes)
                best = min(trials.rows, key=goal.rank)
                wider = [self._wider(axis, best) for axis in self._axes]
                if wider == self._axes or is_last or search:
                    break
            best_rank, self._axes = goal.rank(best), wider
        return Findings(trials.rows, self._axes, search or "", self._opened)


def best_within(trials: Trials, axes: Sequence[Axis], keep: int) -> Findings:
    """Search these axes, of which some may be open. The `keep` best points are wanted."""
    if not any(axis.is_open for axis in axes):
        search = trials.cover(axes)
        return Findings(trials.rows, axes, search)
    with contextlib.suppress(Inconclusive), within(trials.study.time_limit):
        return _scanned(trials, axes, keep)
    return _Widening(trials, axes).findings()
