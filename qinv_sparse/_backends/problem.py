"""A backend's view of one call."""

from typing import TYPE_CHECKING, Any

from .._core.typing import Progress
from .._model.model import Model
from .budget import Budget
from .facts import Facts
from .request import Request

if TYPE_CHECKING:
    from .._qbd.process import QBD


class Problem:
    """What a backend is given. Everything costly is computed when first read, and then kept."""

    def __init__(self, subject: "Model | QBD", tol: float, memory_limit: Any, progress: Progress | None) -> None:
        self._show(Facts(subject, Request(tol, memory_limit, progress)), Budget())

    def _show(self, facts: Facts, budget: Budget) -> None:
        self._facts, self._work_budget = facts, budget
        self.model = facts.model
        """The inventory model, or None for a general QBD."""
        self.phases, self.tol, self.memory_limit = facts.phases, facts.request.tol, facts.request.memory_limit

    @property
    def qbd(self) -> "QBD":
        return self._facts.qbd

    @property
    def load(self) -> float:
        return self._facts.load

    @property
    def decay_rate(self) -> float:
        return self._facts.decay.rate

    def progress(self, message: str) -> None:
        """Tell the caller where the solve stands."""
        self._facts.request.progress(message)


def problem_of(facts: Facts, budget: Budget | None = None) -> Problem:
    problem = Problem.__new__(Problem)
    problem._show(facts, budget or Budget())
    return problem
