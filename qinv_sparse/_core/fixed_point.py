"""One GMRES cycle toward the fixed point of a sweep."""

import numpy as np

from .jit import summing_kernel
from .krylov import Krylov, Operator
from .typing import Floats


@summing_kernel
def total_mass(vector: Floats, record: int, masses: int) -> float:
    """The sum of the first `masses` entries of every record."""
    total = 0.0
    if masses == record:
        for at in range(vector.size):
            total += vector[at]
        return total
    for start in range(0, vector.size, record):
        for at in range(start, start + masses):
            total += vector[at]
    return total


@summing_kernel
def _complete(vector: Floats, guess: Floats, image: Floats, root: float, record: int, masses: int) -> None:
    """From image = C(v) − root·v to v − C(v)/root + (Σv)·guess, which is regular."""
    total, scale = total_mass(vector, record, masses), 1 / root
    for at in range(vector.size):
        image[at] = total * guess[at] - scale * image[at]


total_mass.uncompiled(lambda vector, record, masses: vector.reshape(-1, record)[:, :masses].sum())
_complete.uncompiled(
    lambda v, guess, image, root, *parts: np.copyto(image, total_mass(v, *parts) * guess - image / root)
)


class FixedPoint:
    """For vectors of records, the first `masses` entries of which are probabilities.

    Each method takes the residual of `guess` from the first vector of the Krylov basis. Its `sweep` gives
    C(v) − root·v, with a root of 1 unless another is named.
    """

    def __init__(self, krylov: Krylov, record: int, masses: int) -> None:
        self.krylov, self._layout = krylov, (record, masses)

    def add_step(self, sweep: Operator, guess: Floats, reduction: float, slowest: float) -> float:
        """Move `guess` toward C(x) = x. The other arguments and the result are those of `Krylov.solve`."""

        def operator(vector: Floats, image: Floats) -> None:
            sweep(vector, image)
            _complete(vector, guess, image, 1.0, *self._layout)

        return self.krylov.solve(operator, reduction, guess, slowest)

    def corrected_step(
        self, sweep: Operator, correct: Operator, guess: Floats, step: Floats, reduction: float, root: float = 1.0
    ) -> float:
        """Find the `step` from `guess` toward C(x) = root·x, with `correct` as the preconditioner."""

        def operator(vector: Floats, image: Floats) -> None:
            correct(vector, step)
            sweep(step, image)
            _complete(step, guess, image, root, *self._layout)

        reached = self.krylov.solve(operator, reduction, None)
        correct(self.krylov.combination(step), step)
        return reached
