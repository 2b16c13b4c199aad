"""The geometric tail q(n + 1) = q(n)·R, for R a number or a dense matrix."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from .._core.jit import summing_kernel
from .._core.typing import EPSILON, Floats

_STEPS_PER_CALL = 64  # keeps Ctrl-C responsive


_FEW_PHASES = 64  # BLAS wakes no threads for a product of this size, and no kernel need be loaded


class Tail(ABC):
    @abstractmethod
    def summed(self, vector: Floats) -> Floats:
        """vector·(I − R)⁻¹."""

    @abstractmethod
    def walk(self, vector: Floats, masses: Floats) -> Floats:
        """vector·Rⁿ for n = len(masses); masses[j] receives the sum of vector·Rʲ."""

    def power(self, vector: Floats, steps: int) -> Floats:
        """vector·R^steps, extrapolated once the vector's direction has settled."""
        if steps == 1:
            return self.walk(vector, np.empty(1))
        while steps and vector.any():
            count = min(steps, _STEPS_PER_CALL)
            before = vector
            vector = self.walk(vector, np.empty(count))
            steps -= count
            ratio = vector.sum() / before.sum()
            if np.abs(vector - ratio * before).sum() <= 8 * EPSILON * vector.sum():
                return vector * ratio ** (steps / count)
        return vector

    def binomial_masses(self, beyond: Floats, order: int) -> list[float]:
        """Σ_j C(j, r)·q·Rʲ·1 = q·Rʳ·(I − R)^−(r+1)·1 for r up to `order`, from beyond = q·(I − R)⁻¹."""
        masses = [float(beyond.sum())]
        for _ in range(order):
            beyond = self.summed(self.power(beyond, 1))
            masses.append(float(beyond.sum()))
        return masses

    def masses(self, vector: Floats, count: int) -> Floats:
        masses = np.zeros(count)
        for start in range(0, count, _STEPS_PER_CALL):
            vector = self.walk(vector, masses[start : start + _STEPS_PER_CALL])
            if vector.sum() < 1e-300:
                break
        return masses


class ScalarTail(Tail):
    def __init__(self, rate: float) -> None:
        self.rate = rate

    def summed(self, vector: Floats) -> Floats:
        return vector / (1 - self.rate)

    def walk(self, vector: Floats, masses: Floats) -> Floats:
        masses[:] = self.masses(vector, len(masses))
        return self.power(vector, len(masses))

    def power(self, vector: Floats, steps: int) -> Floats:
        return vector * self.rate**steps

    def binomial_masses(self, beyond: Floats, order: int) -> list[float]:
        mass = float(beyond.sum())
        odds = self.rate / (1 - self.rate)
        return [mass * odds**r for r in range(order + 1)]

    def masses(self, vector: Floats, count: int) -> Floats:
        with np.errstate(under="ignore"):
            return vector.sum() * self.rate ** np.arange(count)


@summing_kernel
def _walk(matrix: Floats, vector: Floats, following: Floats, masses: Floats) -> None:
    for step in range(masses.size):
        mass = 0.0
        for row in range(vector.size):
            weight, entries = vector[row], matrix[row]
            mass += weight
            for column in range(vector.size):
                following[column] += weight * entries[column]
        masses[step] = mass
        for row in range(vector.size):
            vector[row], following[row] = following[row], 0.0


@_walk.uncompiled
def _(matrix: Floats, vector: Floats, following: Floats, masses: Floats) -> None:
    for step in range(masses.size):
        masses[step] = vector.sum()
        vector[:] = vector @ matrix


class DenseTail(Tail):
    def __init__(self, matrix: Floats, near: "DenseTail | None" = None) -> None:
        """A tail that is `near` to within rounding lends its inverse, which `summed` corrects."""
        self.matrix = np.ascontiguousarray(matrix)
        self._series: Any = near._series if near else np.linalg.inv(np.eye(len(matrix)) - self.matrix)

    def summed(self, vector: Floats) -> Floats:
        total = vector @ self._series
        return total + (vector + total @ self.matrix - total) @ self._series  # makes the small entries accurate too

    def power(self, vector: Floats, steps: int) -> Floats:
        return vector @ self.matrix if steps == 1 and len(vector) <= _FEW_PHASES else super().power(vector, steps)

    def walk(self, vector: Floats, masses: Floats) -> Floats:
        if len(masses) == 1 and len(vector) <= _FEW_PHASES:
            masses[0] = vector.sum()
            return vector @ self.matrix
        vector = vector.copy()
        _walk(self.matrix, vector, np.zeros_like(vector), masses)
        return vector
