"""Show a model's validity, size and load, and each backend's fit, without solving it."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from .. import options
from ..terminal import emit, working

if TYPE_CHECKING:
    from ..._backends.problem import Problem


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    options.add_limits(parser, tol=False, backend=False)
    options.add_json(parser)


def _fit(name: str, problem: "Problem") -> dict[str, Any]:
    from ..._backends.protocol import Declined
    from ..._solver.selection import verdict_by_name

    found = verdict_by_name(name, problem)
    if isinstance(found, Declined):
        return {"backend": name, "fits": False, "memory": None, "seconds": None, "reason": found.reason}
    return {"backend": name, "fits": True, "memory": found.memory, "seconds": found.seconds, "reason": None}


def run(arguments: Namespace) -> None:
    model = options.read_model(arguments)
    from ..._backends.problem import Problem
    from ..._backends.registry import backend_names
    from ..._core.machine import format_bytes
    from ..._core.typing import DEFAULT_TOL
    from ..._solver.selection import ranked, why_first

    with working() as progress:
        problem = Problem(model, DEFAULT_TOL, arguments.memory_limit, progress)
        candidates = ranked(problem)
        fits = [_fit(name, problem) for name in backend_names()]
        facts = {
            "valid": True,
            "classes": len(model.classes),
            "arrival_phases": model._layout.width,
            "phases": model.phases,
            "load": problem.load,
            "stable": problem._is_stable,
            "auto": candidates[0].backend.name,
            "reason": why_first(candidates),
        }
    rows = [
        (
            fit["backend"],
            *(
                (format_bytes(fit["memory"]), f"{fit['seconds']:.2g}")
                if fit["fits"]
                else (f"declines: {fit['reason']}",)
            ),
        )
        for fit in fits
    ]
    shown = [(field.replace("_", " "), value) for field, value in facts.items()]
    emit(arguments.json, facts | {"backends": fits}, [shown, [("backend", "memory", "seconds (rough)"), *rows]])
    problem._require_stable()
