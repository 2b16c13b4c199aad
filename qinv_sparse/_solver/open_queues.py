"""A model in which further queues have no end: each is given a capacity so large that it cannot count."""

import dataclasses
import math
import time
from collections.abc import Callable

import numpy as np

from .._core.errors import ResourceError, UnstableError
from .._core.typing import Floats
from .._engine.analysis import Analysis
from .._engine.depth import DEEPEST_OPEN_QUEUE, LeftOut, beyond_the_cut, next_count
from .._model.measures import distance
from .._model.model import Model, with_capacities
from .._model.parts import POSITION
from .._model.shape import is_instant
from .._qbd.distribution import GeometricLaw
from .._qbd.tails import ScalarTail
from .solution import ModelSolution

_SATURATED = 20


def _require_stable(solution: ModelSolution, k: int, masses: Floats) -> None:
    """A stable queue loses at its capacity no more than it could have served while it was short."""
    model, found = solution.model, solution.classes[k]
    if (given := model.classes[k]).impatience_rate or model.inventory.reorder_on == POSITION or not found.arrival_rate:
        return
    short = masses[: 1 + (model.inventory.max_level if is_instant(given) else given.servers)].sum()
    if masses[-1] > _SATURATED * short and short < 1e-3:
        willing = (
            found.arrival_rate
            * given.join_probability
            * (1 - (1 - given.stockout_join_probability) * found.blocked_probability)
        )
        raise UnstableError(
            f"{found.name}'s queue is unstable: its customers join at about {willing:.3g}, and can be served at only "
            f"{found.throughput:.3g}. Serve it faster, keep more stock for it, or give class{k + 1}.capacity.",
            max(1.0, willing / found.throughput) if found.throughput else math.inf,
        )


def _left_out(masses: Floats, load: float) -> LeftOut:
    left = beyond_the_cut(GeometricLaw(masses[:-1], masses[-1:], ScalarTail(0.0)))
    return left._replace(error=left.error / (1 - load if load < 1 else 1))


def solve_open(analysis: Analysis, solve: Callable[[Analysis], ModelSolution]) -> ModelSolution:
    model, request, memory, started = analysis.asked, analysis.request, analysis.memory, time.perf_counter()
    assert isinstance(model, Model)
    depths = {k: max(depth, memory.depths.get(k, 0)) for k, depth in analysis.open_queues.items()}
    before, deepest = None, next(iter(depths))
    while True:
        try:
            if depths[deepest] > DEEPEST_OPEN_QUEUE:
                raise ResourceError(f"It goes beyond {DEEPEST_OPEN_QUEUE:,}.")
            solution = solve(Analysis(with_capacities(model, depths), request, memory))
        except ResourceError as fault:
            name = model.class_names[deepest]
            raise ResourceError(
                f"{name}'s queue is too deep to hold; give class{deepest + 1}.capacity. {fault}"
            ) from None
        masses = {k: solution.queue_length(k).pmf(np.arange(depth + 1)) for k, depth in depths.items()}
        left = {k: _left_out(own, solution.load) for k, own in masses.items()}
        figures = np.nan_to_num(list(solution.measures.values()))
        error = sum(own.error for own in left.values())
        if before is not None and max(own[-1] for own in masses.values()) < request.tol / 1e3:
            error = min(error, distance(before, figures))  # the masses that are left may be rounding
        if error <= request.tol / 2:
            break
        wanted, before, deepest = request.tol / 8 / len(depths), figures, max(left, key=lambda k: left[k].error)
        for k, own in left.items():
            _require_stable(solution, k, masses[k])
            depths[k] = next_count(depths[k], own, wanted, 4) if own.error > 2 * wanted else depths[k]
    memory.depths = depths
    held = ", ".join(f"{model.class_names[k]} to {depth:,}" for k, depth in depths.items())
    report = dataclasses.replace(
        solution.report,
        details={**solution.report.details, "queues held": held},
        error_estimate=max(solution.report.error_estimate, error),
        seconds=time.perf_counter() - started,
    )
    solution.model, solution.report, solution.load = model, report, analysis.load
    return solution
