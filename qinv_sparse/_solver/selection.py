"""Which backends can take a problem, and in what order `auto` tries them."""

from typing import NamedTuple

from .._backends.builtin import Cycle
from .._backends.protocol import Backend, Declined, Estimate, problem_of
from .._backends.registry import BUILT_IN, find_backend
from .._core.errors import ModelError, ResourceError
from .._core.fields import show
from .._core.machine import format_bytes
from .._engine.analysis import Analysis
from .._engine.budget import TYPICAL_LEVELS
from .._engine.timed import TimedAnalysis

ONLY_FOR_FIXED_TIMES = "no other backend takes a fixed time"
_NO_FIXED_TIME = "it takes no fixed time; give that { mean, stages }"
_DAY = 86_400.0  # seconds: an estimate that ranks last


class Candidate(NamedTuple):
    backend: Backend
    estimate: Estimate


def verdict(backend: Backend, analysis: Analysis) -> Estimate | Declined:
    """The backend's own assessment, held against the memory limit."""
    found: object
    if isinstance(analysis, TimedAnalysis):
        memory, seconds = analysis.cost()
        found = Estimate(memory=memory, seconds=seconds) if isinstance(backend, Cycle) else Declined(_NO_FIXED_TIME)
    elif analysis.level_dependent and not getattr(backend, "takes_any_levels", False):
        return Declined("it needs levels that repeat without end")
    else:
        found = backend.assess(problem_of(analysis))
    if not isinstance(found, Estimate | Declined):
        raise ModelError(f"The backend {backend.name!r} assessed as {show(found)}; return an Estimate or a Declined.")
    if isinstance(found, Estimate) and found.memory > analysis.request.memory_limit:
        needed = format_bytes(found.memory)
        limit = format_bytes(analysis.request.memory_limit)
        return Declined(f"it needs about {needed}, over the memory limit of {limit}", too_large=True)
    return found


def verdict_by_name(name: str, analysis: Analysis) -> Estimate | Declined:
    """A backend's verdict, for a listing of all backends, which one broken plug-in must not end."""
    try:
        backend = find_backend(name)
        return ranked(analysis)[0].estimate if backend is None else verdict(backend, analysis)
    except Exception as error:
        return Declined(str(error))


def _fitting(analysis: Analysis) -> list[Candidate]:
    verdicts = ((backend, verdict(backend, analysis)) for backend in BUILT_IN)
    found = [Candidate(backend, estimate) for backend, estimate in verdicts if isinstance(estimate, Estimate)]
    return sorted(found, key=lambda candidate: candidate.estimate.seconds)


def ranked(analysis: Analysis) -> list[Candidate]:
    """The built-in backends that fit, least work first."""
    candidates = _fitting(analysis)
    if candidates:
        return candidates
    verdicts = {backend.name: verdict(backend, analysis) for backend in BUILT_IN}
    reasons = [f"{name}: {found.reason}" for name, found in verdicts.items() if isinstance(found, Declined)]
    raise ResourceError(
        "No backend can take this problem; make it smaller, or raise the memory limit."
        + "".join(f"\n  {reason}" for reason in reasons)
    )


def reranked(analysis: Analysis, candidates: list[Candidate]) -> list[Candidate]:
    """The candidates ranked again, in the light of the load and the decay rate.

    A backend that no longer seems to fit goes last, not away.
    """
    _ = analysis.decay  # the forecast of the depth goes by it
    if analysis.likely_levels == TYPICAL_LEVELS:
        return candidates
    fitting = _fitting(analysis)
    names = {candidate.backend.name for candidate in fitting}
    unlikely = [c.backend for c in candidates if c.backend.name not in names]
    return fitting + [
        Candidate(backend, Estimate(memory=analysis.request.memory_limit, seconds=_DAY)) for backend in unlikely
    ]


def why_first(candidates: list[Candidate]) -> str:
    first, *others = candidates
    if not others:
        return f"{first.backend.name} is the only backend that fits"
    ratio = others[0].estimate.seconds / first.estimate.seconds
    return (
        f"{first.backend.name} has the least estimated work of the {len(candidates)} backends that fit; "
        f"{others[0].backend.name} is next, at {ratio:,.{0 if ratio >= 10 else 1}f} times as much"
    )


def require_fit(backend: Backend, analysis: Analysis) -> None:
    found = verdict(backend, analysis)
    if isinstance(found, Declined):
        others = _fitting(analysis)
        remedy = (
            f"Use {others[0].backend.name}, which needs about {format_bytes(others[0].estimate.memory)}."
            if others
            else "No built-in backend fits either; make the problem smaller, or raise the memory limit."
        )
        error = ResourceError if found.too_large else ModelError
        raise error(f"The backend {backend.name} declines: {found.reason}. {remedy}")
