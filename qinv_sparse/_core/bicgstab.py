"""Van der Vorst's BiCGSTAB. SciPy's returns its last iterate however bad, and allocates several vectors a step."""

import math

import numpy as np

from .jit import summing_kernel
from .krylov import Operator
from .typing import Floats

_MOST_STEPS = 60  # its recursive residual drifts from the true one, which the caller then finds afresh
_PATIENCE = 12  # steps with no new best: its residual does not fall steadily


@summing_kernel
def _dot(first: Floats, second: Floats) -> float:
    """BLAS would wake its threads, which then spin against the sweep."""
    total = 0.0
    for at in range(first.size):
        total += first[at] * second[at]
    return total


@summing_kernel
def _move(length: float, direction: Floats, image: Floats, trial: Floats, residual: Floats) -> float:
    """Returns the square of the new residual's norm."""
    total = 0.0
    for at in range(trial.size):
        trial[at] += length * direction[at]
        residual[at] += length * image[at]
        total += residual[at] * residual[at]
    return total


_dot.uncompiled(lambda first, second: float(np.einsum("i,i", first, second)))


@_move.uncompiled
def _(length: float, direction: Floats, image: Floats, trial: Floats, residual: Floats) -> float:
    trial += length * direction
    residual += length * image
    return _dot(residual, residual)


@summing_kernel
def _turn(direction: Floats, image: Floats, residual: Floats, omega: float, beta: float) -> None:
    for at in range(direction.size):
        direction[at] = residual[at] + beta * (direction[at] + omega * image[at])


_turn.uncompiled(lambda p, image, residual, omega, beta: np.copyto(p, residual + beta * (p + omega * image)))


def bicgstab(change: Operator, correct: Operator | None, residual: Floats, step: Floats, reduction: float) -> float:
    """Find a `step` with change(step) ≈ −residual, which it overwrites. Returns the best relative residual reached."""
    shadow = residual.copy()
    direction = residual.copy()
    image, second, trial, spare = np.zeros((4, len(step)))
    rho = first = _dot(residual, residual)
    best, waited = 1.0, 0

    def apply(vector: Floats, result: Floats) -> Floats:
        if correct is not None:
            correct(vector, spare)
            vector = spare
        change(vector, result)
        return vector

    for _ in range(_MOST_STEPS if first else 0):
        moved = apply(direction, image)
        slope = _dot(shadow, image)
        if not slope:
            break
        alpha = -rho / slope
        _move(alpha, moved, image, trial, residual)
        moved = apply(residual, second)
        omega = -_dot(second, residual) / (_dot(second, second) or 1.0)
        waited = waited + 1
        left = math.sqrt(_move(omega, moved, second, trial, residual) / first)
        if left < best:
            best, waited, step[:] = left, 0, trial
        if not reduction < left < 1e6 or waited > _PATIENCE or not omega * rho:
            break
        earlier = rho
        rho = _dot(shadow, residual)
        _turn(direction, image, residual, omega, rho / earlier * alpha / omega)
    return best
