"""Solve a model at points of a study, and make a row of each. This is what runs on the workers."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from .._backends.builtin import Newton
from .._core.compiling import repeating
from .._core.errors import ModelError, QinvError, ResourceError, UnstableError
from .._core.text import for_json
from .._engine.analysis import Analysis
from .._engine.memory import Memory
from .._engine.request import Request
from .._formats.sweep_file import Row
from .._laws.columns import LawColumn, law_cells
from .._model.document import plain_fields
from .._model.model import Model, layout_of
from .._model.reported import CLASS_MEASURES, COST_PARTS, INVENTORY_MEASURES
from .._solver.solution import ModelSolution
from .._solver.solve import shortfall, solve_quietly
from .._solver.stability import require_stable
from .space import Point

OK, UNSTABLE, INVALID, FAILED = "ok", "unstable", "invalid", "failed"
_FIRST_CLASS_FIELDS = ("service_rate", "capacity", "threshold", "waiting_cost", "loss_cost")
_FIRST_STOCK_FIELDS = ("max_level", "reorder_point", "lead_time_rate", "holding_cost", "order_cost")
"""Those of the first release, which every fingerprint has."""


def measure_columns(model: Model, later: bool | None = None) -> list[str]:
    """All of them; or those that stand before the report's columns, or `later`."""
    owners = [*((name, CLASS_MEASURES) for name in model.class_names), ("inventory", INVENTORY_MEASURES)]
    columns = dict.fromkeys(("load", "decay_rate", "cost"), False)
    columns |= {f"{owner}.{name}": about["later"] for owner, declared in owners for name, about in declared.items()}
    columns |= {f"costs.{name}": True for name in COST_PARTS}
    return [column for column, is_later in columns.items() if later in (None, is_later)]


def measure_cells(solution: ModelSolution) -> Row:
    values = [solution.load, solution.decay_rate, solution.cost]
    values += [getattr(found, field) for found in solution.classes for field in CLASS_MEASURES]
    values += [*vars(solution.inventory).values(), *vars(solution.costs).values()]
    return dict(zip(measure_columns(solution.model), for_json(values), strict=True))


@dataclass(frozen=True, kw_only=True)
class Study:
    model: Model
    paths: tuple[str, ...]
    backend: Any
    tol: float
    memory_limit: int | None
    load_only: bool = False
    laws: tuple[LawColumn, ...] = ()
    threads: int | None = 1
    repeats: float = 1.0
    """About how many points are yet to be solved, for the choice of compiling."""

    @cached_property
    def columns(self) -> tuple[str, ...]:
        results = [*measure_columns(self.model, False), "backend", "error_estimate", *measure_columns(self.model, True)]
        results = ["load"] if self.load_only else [*results, *(law.name for law in self.laws)]
        return tuple(dict.fromkeys([*self.paths, "status", "reason", *results]))

    def fingerprint(self) -> str:
        """Changes with whatever would change a row. Stored files depend on it, so later fields enter only when set."""
        model, first = self.model, ("name", *_FIRST_CLASS_FIELDS, *_FIRST_STOCK_FIELDS)
        analysis: list[Any] = [
            model.arrivals.matrices.tolist(),
            [[getattr(c, field) for field in _FIRST_CLASS_FIELDS] for c in model.classes],
            [getattr(model.inventory, field) for field in _FIRST_STOCK_FIELDS],
            [model.class_names, self.paths, self.tol, self.load_only],
        ]
        given = [*map(plain_fields, model.classes), plain_fields(model.inventory)]
        later = [{field: value for field, value in fields.items() if field not in first} for fields in given]
        if any(later) or self.laws:
            analysis += [later, sorted(law.name for law in self.laws)]
        return "m" + hashlib.sha256(json.dumps(analysis, sort_keys=True).encode()).hexdigest()[:16]

    def row(self, point: Point, **cells: Any) -> Row:
        return dict.fromkeys(self.columns) | cells | dict(zip(self.paths, point, strict=True))

    def model_at(self, point: Point) -> Model:
        return self.model.replace(dict(zip(self.paths, point, strict=True)))

    def _solve(self, analysis: Analysis) -> ModelSolution:
        backend, memory = self.backend, analysis.memory
        if is_newton := isinstance(backend, Newton) and analysis.is_plain:
            neighbour, memory.solution = memory.solution, None
            if neighbour and (layout := layout_of(neighbour.model)) and layout.shape == analysis.layout.shape:
                backend = Newton(warm_start=neighbour)
        solution = solve_quietly(analysis, backend or "auto")
        assert isinstance(solution, ModelSolution)
        memory.solution = solution if is_newton else None
        return solution

    def cells(self, point: Point, memory: Memory) -> Row:
        try:
            analysis = Analysis(
                self.model_at(point), Request(self.tol, self.memory_limit, threads=self.threads), memory
            )
        except ModelError as error:
            return {"status": INVALID, "reason": str(error)}
        try:
            if self.load_only:
                require_stable(analysis)
                return {"status": OK, "load": for_json(analysis.load)}
            solution = self._solve(analysis)
            laws = law_cells(solution, self.laws, analysis.request) if self.laws else {}
        except UnstableError as error:
            return {"status": UNSTABLE, "reason": str(error), "load": error.load}
        except Exception as error:  # even a plug-in's bug costs only its own row
            logging.getLogger("qinv_sparse").debug("point %s failed", point, exc_info=True)
            kind = "too large: " if isinstance(error, ResourceError) else ""
            reason = kind + " ".join((str(error) if isinstance(error, QinvError) else repr(error)).split())
            return {"status": FAILED, "reason": reason, "load": analysis.load_if_known}
        report = {"backend": solution.report.backend, "error_estimate": solution.report.error_estimate}
        return {"status": OK, "reason": shortfall(solution, self.tol) or None} | measure_cells(solution) | report | laws


def solve_points(study: Study, points: Sequence[Point], memory: Memory | None = None) -> list[Row]:
    """Each starts from what the one before has left."""
    memory = memory or Memory()
    with repeating(study.repeats):
        return [study.row(point, **study.cells(point, memory)) for point in points]


def was_too_large(row: Row) -> bool:
    return row["status"] == FAILED and row["reason"].startswith("too large")
