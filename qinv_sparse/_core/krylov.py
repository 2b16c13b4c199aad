"""Krylov methods on Arnoldi's process: GMRES with its restarts, a dominant eigenvector, and a sweep's fixed point.

SciPy's gmres and eigs spend longer per step in Python than a whole sweep of a small model takes, and do not report the
conditioning that the error estimates need.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .jit import aligned_empty, kernel, summing_kernel
from .typing import Floats

Operator = Callable[[Floats, Floats], object]
"""Writes the image of its first argument into its second."""

_TILE = 2048  # entries: 16 kB of the sum stay in the first-level cache while the basis streams past
_FIRST_STEPS = 12  # most cycles end by then; a shorter basis would lose what GMRES gains over repetition
_MOST_STEPS = 150  # orthogonalising against so many vectors costs about ten sweeps
_BASIS_BYTES = 5e8  # of a large problem's basis, however much memory is free
_MAX_RESTARTS = 30  # a guard only: each must gain _LEAST_GAIN, and two or three are usual
_LEAST_GAIN = 0.9  # a cycle that leaves more of the residual has met rounding, or has stagnated
_MARGIN = 8  # GMRES minimises the 2-norm, and a residual is judged in another


@summing_kernel
def _orthonormalise(basis: Floats, step: int, column: Floats) -> None:
    """Modified Gram-Schmidt on basis[step]; column[:step + 1] receives the coefficients and the norm."""
    new = basis[step]
    old, weight = basis[0], 0.0
    for index in range(step + 1):
        # One pass removes the last component and measures the next.
        following = basis[index]
        product = 0.0
        if index < step:
            for at in range(new.size):
                value = new[at] - weight * old[at]
                new[at] = value
                product += value * following[at]
        else:
            for at in range(new.size):
                value = new[at] - weight * old[at]
                new[at] = value
                product += value * value
        column[index] = product
        old, weight = following, product
    column[step] = math.sqrt(weight)
    scale = 1 / column[step] if weight > 0 else 0.0
    for at in range(new.size):
        new[at] *= scale


@_orthonormalise.uncompiled
def _(basis: Floats, step: int, column: Floats) -> None:
    """Classical Gram-Schmidt, twice."""
    new, column[:step] = basis[step], 0.0
    for _ in range(2):
        parts = basis[:step] @ new
        column[:step] += parts
        new -= parts @ basis[:step]
    column[step] = norm = math.sqrt(new @ new)
    new *= 1 / norm if norm > 0 else 0.0


@summing_kernel
def _add_combination(basis: Floats, weights: Floats, target: Floats) -> None:
    for start in range(0, target.size, _TILE):
        tile = target[start : start + _TILE]
        for index in range(weights.size):
            part = basis[index, start : start + _TILE]
            for at in range(tile.size):
                tile[at] += weights[index] * part[at]


@kernel
def _rotate(column: Floats, step: int, rotations: Floats, goal: Floats) -> float:
    """Extend the Hessenberg matrix's QR factors by one column; return the least-squares residual."""
    for row in range(step + 1):
        upper = column[row]
        lower = column[row + 1]
        if row == step:
            length = math.sqrt(upper * upper + lower * lower)
            rotations[row, 0] = upper / length if length > 0 else 0.0
            rotations[row, 1] = lower / length if length > 0 else 1.0
        cosine, sine = rotations[row, 0], rotations[row, 1]
        column[row], column[row + 1] = cosine * upper + sine * lower, cosine * lower - sine * upper
    goal[step + 1] = -rotations[step, 1] * goal[step]
    goal[step] *= rotations[step, 0]
    return float(abs(goal[step + 1]))


_add_combination.uncompiled(lambda basis, weights, out: np.add(out, weights @ basis[: len(weights)], out=out))
_rotate.uncompiled(_rotate.function)


def basis_length(size: int, budget: float) -> int:
    """How many steps a cycle of GMRES may take on vectors of this size, within a quarter of `budget` bytes."""
    affordable = min(_BASIS_BYTES, budget / 4) / 8 / max(size, 1)
    return int(min(max(affordable, _FIRST_STEPS), _MOST_STEPS))


class Residual(NamedTuple):
    """The norm of a residual, and the norm that would be small enough."""

    size: float
    allowed: float

    @property
    def is_small(self) -> bool:
        return self.size <= self.allowed


def restarted(measure: Callable[[], Residual], cycle: Callable[[float], object], patience: int = 0) -> Residual:
    """Restarted GMRES, on true residuals. Returns the last, which is not small if the cycles have stalled.

    `measure` puts the present residual in the first vector of the basis. `cycle` is given the factor by which that
    should fall. So many cycles as `patience` may gain nothing.
    """
    residual = measure()
    best = math.inf
    for cycles in range(_MAX_RESTARTS):
        has_stalled = cycles > patience and not residual.size < _LEAST_GAIN * best
        if residual.is_small or has_stalled:
            break
        best = min(best, residual.size)
        cycle(residual.allowed / residual.size / _MARGIN)
        residual = measure()
    return residual


class Krylov:
    """A reusable basis for vectors of one size. Memory is touched only as far as the steps go.

    Room for a long basis is made only when it is needed, so do not keep a view of `basis`.
    """

    def __init__(self, size: int, max_steps: int) -> None:
        self.max_steps = min(max_steps, size)
        room = 1 + (_FIRST_STEPS if self.max_steps > 4 * _FIRST_STEPS else self.max_steps)
        self.basis = aligned_empty(room, size)
        self._columns = np.zeros((room, room))
        self._weights = np.empty(0)
        self.steps = 0
        """Operator applications so far."""
        self.left = 1.0
        """The relative residual before the present step. The smaller it is, the less exact the operator need be."""
        self.amplification = 1.0
        """The largest ratio of error to residual that `solve` has seen: a lower bound on ‖A⁻¹‖."""

    def _begin(self) -> float:
        _orthonormalise(self.basis, 0, self._columns[-1])
        return float(self._columns[-1, 0])

    def _extend(self, operator: Operator, step: int) -> Floats:
        if step + 1 == len(self.basis):
            basis = self.basis
            self.basis = aligned_empty(self.max_steps + 1, self.basis.shape[1])
            self.basis[: step + 1] = basis
            self._columns = np.pad(self._columns, (0, self.max_steps - step))
        operator(self.basis[step], self.basis[step + 1])
        column: Floats = self._columns[step]
        _orthonormalise(self.basis, step + 1, column)
        self.steps += 1
        return column

    def solve(self, operator: Operator, reduction: float, target: Floats | None, slowest: float = 1.0) -> float:
        """One GMRES cycle: add to `target` a d with A·d ≈ basis[0]. Returns the relative residual reached.

        It ends early if the residual falls by less than the factor `slowest` a step, the first step aside.
        """
        norm = self._begin()
        self._weights = np.empty(0)
        if not 0 < norm < math.inf:
            return 1.0 if norm else 0.0
        rotations = np.empty((self.max_steps, 2))
        goal = np.zeros(self.max_steps + 1)
        goal[0] = 1.0
        count, left = 0, 1.0
        while count < self.max_steps and reduction < left <= slowest ** max(count - 1, 0):
            self.left = left
            left = _rotate(self._extend(operator, count), count, rotations, goal)
            count += 1
        triangle = self._columns[:count, :count].T
        if not (count and np.isfinite(left) and triangle.diagonal().all()):
            return 1.0
        inverse = np.linalg.inv(triangle)
        self.amplification = max(self.amplification, math.sqrt((inverse * inverse).sum(axis=0).max()))
        self._weights = norm * (inverse @ goal[:count])
        if target is not None:
            _add_combination(self.basis, self._weights, target)
        return left

    @property
    def taken(self) -> int:
        """The steps that went into the last cycle's d."""
        return len(self._weights)

    def combination(self, out: Floats) -> Floats:
        """The last cycle's d."""
        out.fill(0)
        _add_combination(self.basis, self._weights, out)
        return out

    def dominant_vector(self, operator: Operator, residual: float, vector: Floats) -> float:
        """One Arnoldi cycle from `vector`, which becomes the rightmost Ritz vector.

        Stops at a relative `residual`. Returns the relative gap to the next Ritz value.
        """
        self.basis[0] = vector
        self._begin()
        check_at = 3
        for count in range(1, self.max_steps + 1):
            column = self._extend(operator, count - 1)
            if not math.isfinite(column[count]):
                return 1.0
            if count < min(check_at, self.max_steps) and column[count] > residual * self._columns[0, 0]:
                continue
            values, vectors = np.linalg.eig(self._columns[:count, :count].T)
            best = values.real.argmax()
            left = column[count] * abs(vectors[-1, best] / values[best])
            if not residual < left:
                break
            # Predict from the mean rate so far, since each check costs several steps of a small model.
            needed = count * math.log(residual) / math.log(min(left, 0.5))
            check_at = max(count + 1, min(2 * count, int(0.8 * needed)))
        vector[:] = 0
        _add_combination(self.basis, np.ascontiguousarray(vectors[:, best].real), vector)
        gaps = np.abs(values / values[best] - 1)
        gaps[best] = 1.0
        return float(gaps.min())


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
    """Turn image = C(v) − root·v into v − C(v)/root + (Σv)·guess, which is regular."""
    total = total_mass(vector, record, masses)
    scale = 1 / root
    for at in range(vector.size):
        image[at] = total * guess[at] - scale * image[at]


total_mass.uncompiled(lambda vector, record, masses: vector.reshape(-1, record)[:, :masses].sum())
_complete.uncompiled(
    lambda v, guess, image, root, *parts: np.copyto(image, total_mass(v, *parts) * guess - image / root)
)


class FixedPoint:
    """GMRES for the fixed point of a sweep C, for vectors of records, the first `masses` entries of which are
    probabilities.

    Each method takes the residual of `guess` from the first vector of the Krylov basis. Its `sweep` gives
    C(v) − root·v, with a root of 1 unless another is named.
    """

    def __init__(self, krylov: Krylov, record: int, masses: int) -> None:
        self.krylov = krylov
        self._layout = (record, masses)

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
