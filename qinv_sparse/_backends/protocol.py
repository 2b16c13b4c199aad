"""What a backend is, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from .._core.errors import ModelError

if TYPE_CHECKING:
    from .._qbd.distribution import Distribution
    from .problem import Problem


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A backend can take the problem, in about this many bytes and seconds."""

    memory: float
    seconds: float


@dataclass(frozen=True)
class Declined:
    """A backend cannot take the problem. `too_large` tells its ceiling from the wrong kind of problem."""

    reason: str
    too_large: bool = False


@dataclass(frozen=True, kw_only=True)
class Answer:
    """A solved problem. `error_estimate` bounds the error of every measure x, relative to max(|x|, 1e-3)."""

    distribution: "Distribution"
    error_estimate: float
    iterations: int = 0
    details: Mapping[str, str] = field(default_factory=dict)


@runtime_checkable
class Backend(Protocol):
    @property
    def name(self) -> str: ...

    def assess(self, problem: "Problem") -> Estimate | Declined:
        """Judge the problem quickly, without large allocations."""

    def solve(self, problem: "Problem") -> Answer:
        """Solve a stable problem to `problem.tol`, or raise ConvergenceError or ResourceError."""


def geometric(levels: Sequence[Any], ratio: Any) -> "Distribution":
    """The distribution with these first level vectors, and q(n + 1) = q(n)·ratio after them, scaled to sum to 1.

    `ratio` is the matrix R, or a number in [0, 1).
    """
    from .._qbd.distribution import Geometric, without_rounding_negatives
    from .._qbd.tails import DenseTail, ScalarTail

    vectors = [without_rounding_negatives(np.array(level, dtype=np.float64).ravel()) for level in levels]
    matrix = without_rounding_negatives(np.array(ratio, dtype=np.float64))
    if not vectors or (matrix.shape != (vectors[-1].size,) * 2 if matrix.ndim else not 0 <= matrix < 1):
        raise ModelError(
            "geometric needs at least one level, and a ratio in [0, 1) or a matrix of the last one's size."
        )
    with np.errstate(all="ignore"):  # what is not finite is refused when the answer is checked
        return Geometric.normalised(vectors, DenseTail(matrix) if matrix.ndim else ScalarTail(float(matrix)))
