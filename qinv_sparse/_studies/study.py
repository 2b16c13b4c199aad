"""Solve a model at points of a study, and make a row of each. This is what runs on the workers."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._backends.builtin import Newton
from .._backends.facts import Facts
from .._backends.request import Request
from .._core.errors import ModelError, QinvError, ResourceError, UnstableError
from .._core.text import for_json
from .._formats.sweep_file import Row
from .._model.model import Model, layout_of
from .._model.reported import CLASS_MEASURES, INVENTORY_MEASURES
from .._solver.solution import ModelSolution
from .._solver.solve import shortfall, solve_quietly
from .._solver.stability import require_stable
from .space import Point

OK, UNSTABLE, INVALID, FAILED = "ok", "unstable", "invalid", "failed"
_LATER_MEASURES = ("mean_delay", "mean_stock_wait")
"""Their columns come last, so that those of the first release keep their places."""


def measure_columns(model: Model) -> list[str]:
    by_class = [f"{name}.{field}" for name in model.class_names for field in CLASS_MEASURES]
    return ["load", "decay_rate", "cost", *by_class, *(f"inventory.{field}" for field in INVENTORY_MEASURES)]


def measure_cells(solution: ModelSolution) -> Row:
    by_class = [getattr(found, field) for found in solution.classes for field in CLASS_MEASURES]
    values = [solution.load, solution.decay_rate, solution.cost, *by_class, *vars(solution.inventory).values()]
    return dict(zip(measure_columns(solution.model), for_json(values), strict=True))


@dataclass(frozen=True, kw_only=True)
class Study:
    model: Model
    paths: tuple[str, ...]
    backend: Any
    tol: float
    memory_limit: int | None
    load_only: bool = False
    threads: int | None = 1

    @cached_property
    def columns(self) -> tuple[str, ...]:
        results = ["load"] if self.load_only else [*measure_columns(self.model), "backend", "error_estimate"]
        results.sort(key=lambda column: column.rpartition(".")[2] in _LATER_MEASURES)
        return tuple(dict.fromkeys([*self.paths, "status", "reason", *results]))

    def fingerprint(self) -> str:
        """Changes with whatever would change a row. Stored files depend on it: add fields only when they are set."""
        model, policy = self.model, self.model.inventory
        facts = [
            model.arrivals.matrices.tolist(),
            [[c.service_rate, c.capacity, c.threshold, c.waiting_cost, c.loss_cost] for c in model.classes],
            [policy.max_level, policy.reorder_point, policy.lead_time_rate, policy.holding_cost, policy.order_cost],
            [model.class_names, self.paths, self.tol, self.load_only],
        ]
        return "m" + hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:16]

    def row(self, point: Point, **cells: Any) -> Row:
        return dict.fromkeys(self.columns) | cells | dict(zip(self.paths, point, strict=True))

    def model_at(self, point: Point) -> Model:
        return self.model.replace(dict(zip(self.paths, point, strict=True)))

    def _solve(self, facts: Facts, neighbour: ModelSolution | None) -> ModelSolution:
        backend = self.backend
        # Only Newton's iteration gains enough from a neighbour to be worth an answer that depends on the order.
        if isinstance(backend, Newton) and neighbour and facts.model:
            same_shape = layout_of(neighbour.model).shape == facts.layout.shape
            backend = Newton(warm_start=neighbour) if same_shape else backend
        solution = solve_quietly(facts, backend or "auto")
        assert isinstance(solution, ModelSolution)
        return solution

    def _cells(self, point: Point, neighbours: list[ModelSolution]) -> Row:
        try:
            facts = Facts(self.model_at(point), Request(self.tol, self.memory_limit, threads=self.threads))
        except ModelError as error:
            return {"status": INVALID, "reason": str(error)}
        try:
            if self.load_only:
                require_stable(facts)
                return {"status": OK, "load": facts.load}
            solution = self._solve(facts, neighbours.pop() if neighbours else None)
        except UnstableError as error:
            return {"status": UNSTABLE, "reason": str(error), "load": error.load}
        except Exception as error:  # even a plug-in's bug costs only its own row
            logging.getLogger("qinv_sparse").debug("point %s failed", point, exc_info=True)
            kind = "too large: " if isinstance(error, ResourceError) else ""
            reason = kind + " ".join((str(error) if isinstance(error, QinvError) else repr(error)).split())
            return {"status": FAILED, "reason": reason, "load": facts.load_if_known}
        if isinstance(self.backend, Newton):
            neighbours.append(solution)
        report = {"backend": solution.report.backend, "error_estimate": solution.report.error_estimate}
        return {"status": OK, "reason": shortfall(solution, self.tol) or None} | measure_cells(solution) | report


def solve_points(study: Study, points: Sequence[Point]) -> list[Row]:
    neighbours: list[ModelSolution] = []
    return [study.row(point, **study._cells(point, neighbours)) for point in points]


def was_too_large(row: Row) -> bool:
    return row["status"] == FAILED and row["reason"].startswith("too large")
