"""Van der Vorst's BiCGSTAB. SciPy's returns its last iterate however bad, and allocates several vectors a step."""

import math

import numpy as np
from scipy.linalg.blas import daxpy, ddot

from .krylov import Operator
from .typing import Floats

_MOST_STEPS, _PATIENCE = 60, 12


def bicgstab(change: Operator, correct: Operator | None, residual: Floats, step: Floats, reduction: float) -> float:
    """Find a `step` with change(step) ≈ −residual, which it overwrites. Returns the best relative residual reached."""
    shadow, direction, (image, second, trial, spare) = residual.copy(), residual.copy(), np.zeros((4, len(step)))
    rho = first = ddot(residual, residual)
    best, waited = 1.0, 0

    def apply(vector: Floats, result: Floats) -> Floats:
        if correct is not None:
            correct(vector, vector := spare)
        change(vector, result)
        return vector

    for _ in range(_MOST_STEPS if first else 0):
        moved = apply(direction, image)
        if not (slope := ddot(shadow, image)):
            break
        daxpy(moved, trial, a=(alpha := -rho / slope))
        daxpy(image, residual, a=alpha)
        moved = apply(residual, second)
        daxpy(moved, trial, a=(omega := -ddot(second, residual) / (ddot(second, second) or 1.0)))
        daxpy(second, residual, a=omega)
        waited += 1
        if (left := math.sqrt(ddot(residual, residual) / first)) < best:
            best, waited, step[:] = left, 0, trial
        if not reduction < left < 1e6 or waited > _PATIENCE or not omega * rho:
            break
        earlier, rho = rho, ddot(shadow, residual)
        daxpy(image, direction, a=omega)
        direction *= rho / earlier * alpha / omega
        direction += residual
    return best
