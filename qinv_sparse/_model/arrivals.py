"""The marked Markovian arrival process."""

import math
import warnings
from collections.abc import Sequence
from decimal import Decimal
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._core.errors import InputWarning, ModelError
from .._core.fields import non_negative, real, show
from .._core.gth import gth_stationary
from .._core.typing import EPSILON, Floats

MAX_CLASSES = 50
MAX_ARRIVAL_PHASES = 500
MAX_RATE = 1e150
_MAX_ROUNDING_SHARE = 0.01


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _square_matrix(field: str, value: Any) -> Floats:
    rows = value.toarray() if hasattr(value, "toarray") and max(value.shape) <= MAX_ARRIVAL_PHASES else value
    rows = np.asarray(rows) if isinstance(rows, np.matrix) else rows
    if not _is_list(rows) or not len(rows) or not all(_is_list(row) for row in rows):
        raise ModelError(f"{field} is {show(value)}; write a matrix as a list of rows, such as [[1, 2], [3, 4]].")
    if len(rows) > MAX_ARRIVAL_PHASES:
        raise ModelError(f"{field} has {len(rows):,} rows; use at most {MAX_ARRIVAL_PHASES} arrival phases.")
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows):
            raise ModelError(
                f"{field} has {len(rows)} rows, but row {number} has {len(row)} entries; make the matrix square."
            )
    return np.array(
        [[real(f"{field} row {r}, column {c}", x) for c, x in enumerate(row, 1)] for r, row in enumerate(rows, 1)]
    )


def _check_entries(stack: Floats) -> None:
    rates = stack.copy()
    np.fill_diagonal(rates[0], -stack[0].diagonal())
    for mark, row, column in np.argwhere((rates < 0) | (rates > MAX_RATE)):
        value = stack[mark, row, column]
        if abs(value) > MAX_RATE:
            remedy = f"keep rates below {MAX_RATE:g} by choosing a shorter unit of time."
        elif mark == 0 and row == column:
            remedy = "D0's diagonal must be negative. Was a minus sign lost in copying?"
        else:
            remedy = "only D0's diagonal may be negative."
        raise ModelError(f"arrivals.D{mark} row {row + 1}, column {column + 1} is {value:g}; {remedy}")


def _rounding_allowance(row: Floats) -> float:
    """How far from zero the row could sum, were it printed to its fixed decimals or significant digits."""
    entries = [Decimal(repr(float(x))).normalize() for x in row if x]
    last_place = min(int(entry.as_tuple().exponent) for entry in entries)
    if last_place >= 0:
        return 0.0  # whole numbers show no sign of rounding
    digits = max(len(entry.as_tuple().digits) for entry in entries)
    return sum(0.5 * 10.0 ** max(last_place, entry.adjusted() - digits + 1) for entry in entries)


def _check_row_sums(stack: Floats, epsilon: float) -> None:
    repaired = []
    for phase in range(stack.shape[1]):
        row = stack[:, phase].ravel()
        total, scale = math.fsum(row), float(np.abs(row).max())
        if abs(total) <= max(1e-12, 8 * epsilon) * scale:
            continue
        if abs(total) > min(1.001 * _rounding_allowance(row), _MAX_ROUNDING_SHARE * scale):
            transposed = np.abs(stack.sum(axis=(0, 1))).max() <= 1e-9 * scale
            remedy = (
                "The columns do sum to zero: transpose the matrices."
                if transposed
                else f"Check the row's entries, or set D0's diagonal there to {stack[0, phase, phase] - total:.12g}."
            )
            raise ModelError(
                f"arrivals: row {phase + 1} of D0 + ... + D{len(stack) - 1} sums to {total:.6g}, not 0, "
                f"which is more than rounding explains. {remedy}"
            )
        repaired.append(f"row {phase + 1} sums to {total:.3g}")
    if repaired:
        message = f"arrivals: {', '.join(repaired[:5])}. Rounding explains this, so D0's diagonal was rebalanced."
        warnings.warn(message, InputWarning, stacklevel=3)


def _check_irreducible(stack: Floats) -> None:
    moves = stack.max(axis=0) > 0
    for graph, wording in ((moves, "phase 1 never leads to phase {}"), (moves.T, "phase {} never leads to phase 1")):
        seen = frontier = np.arange(len(moves)) == 0
        while frontier.any():
            frontier = graph[frontier].any(axis=0) & ~seen
            seen = seen | frontier
        if not seen.all():
            raise ModelError(
                f"arrivals: the MMAP is reducible: {wording.format(int(seen.argmin()) + 1)}. "
                "Add a rate between them, or drop the phases that are not revisited."
            )


def balanced(stack: Floats) -> Floats:
    """A copy of the matrices whose D0 diagonal makes each row sum to zero."""
    stack = stack.copy()
    np.fill_diagonal(stack[0], 0)
    np.fill_diagonal(stack[0], -stack.sum(axis=(0, 2)))
    return stack


class MMAP:
    """A marked Markovian arrival process, given as the W×W matrices [D0, D1, ..., DK].

    Dk[z, z'] is the rate at which the phase goes from z to z' as a class k customer arrives;
    D0 holds the moves without an arrival. Their sum must be an irreducible generator.
    """

    _stack: Floats

    def __init__(self, matrices: Sequence[Any] | Floats) -> None:
        if not _is_list(matrices) or len(matrices) < 2:
            raise ModelError("arrivals needs the list [D0, D1, ...]: D0, then one matrix for each class.")
        if len(matrices) > MAX_CLASSES + 1:
            raise ModelError(f"arrivals describes {len(matrices) - 1:,} classes; use at most {MAX_CLASSES}.")
        parsed = [_square_matrix(f"arrivals.D{mark}", matrix) for mark, matrix in enumerate(matrices)]
        for mark, matrix in enumerate(parsed):
            if len(matrix) != len(parsed[0]):
                raise ModelError(
                    f"arrivals.D{mark} has {len(matrix)} rows and D0 has {len(parsed[0])}; give them the same size."
                )
        stack = np.array(parsed)
        single = any(getattr(matrix, "dtype", None) == np.float32 for matrix in matrices)
        _check_entries(stack)
        _check_row_sums(stack, 2.0**-23 if single else EPSILON)
        _check_irreducible(stack)
        if not stack[1].any():
            raise ModelError("arrivals.D1 is all zero, so class 1 never arrives; give it a positive rate.")
        stack = balanced(stack) + 0.0  # no negative zeros, so equal processes hash alike
        stack.flags.writeable = False
        object.__setattr__(self, "_stack", stack)

    @classmethod
    def poisson(cls, rates: Sequence[float] | Floats) -> Self:
        """Independent Poisson streams, one rate per class."""
        if not _is_list(rates) or not len(rates):
            raise ModelError(f"arrivals.rates is {show(rates)}; write one rate per class, such as [4.9, 7.1].")
        values = [non_negative(f"arrivals.rates entry {k}", rate) for k, rate in enumerate(rates, 1)]
        return cls([[[rate]] for rate in (-sum(values), *values)])

    @property
    def matrices(self) -> Floats:
        """D0, ..., DK as one read-only array."""
        return self._stack

    @cached_property
    def phase_distribution(self) -> Floats:
        """θ, the stationary vector of the phase."""
        vector = gth_stationary(self._stack.sum(axis=0))
        vector.flags.writeable = False
        return vector

    @cached_property
    def rates(self) -> tuple[float, ...]:
        """Each class's long-run arrival rate."""
        return tuple((self._stack[1:].sum(axis=2) @ self.phase_distribution).tolist())

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("An MMAP is immutable; build a new one, or use Model.replace.")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._stack.tolist(),)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MMAP) and np.array_equal(self._stack, other._stack)

    def __hash__(self) -> int:
        return hash(self._stack.tobytes())

    def __repr__(self) -> str:
        return f"MMAP({self._stack.tolist()})"


def scale_class(stack: Floats, mark: int, factor: float) -> Floats:
    """Multiply one class's arrival rate by `factor`, leaving the phase process and other classes alone.

    Below 1 the arrivals are thinned, and their phase moves stay; above 1 the extra ones move no phase.
    """
    stack = stack.copy()
    if factor <= 1:
        stack[0] += (1 - factor) * stack[mark]
        stack[mark] *= factor
    else:
        stack[mark] += np.diag((factor - 1) * stack[mark].sum(axis=1))
    return balanced(stack)
