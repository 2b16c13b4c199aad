"""An unbounded queue, held as a few values of its generating function.

With u(n) = P(level ≥ n), the sequence u(2), u(3), ... is a sum of geometric ones, so U(z) = Σ u(n + 2)·zⁿ is
close to a rational function with a few fixed poles, however long the queue. That function is determined by its
values at as many *nodes*: the points of the circle |z| = 1/√η at which the poles' Blaschke product is −1.

Nodes come in conjugate pairs, of which one is held. Each value is multiplied by its node's `scale`, which makes
the Euclidean norm of them all that of the sequence u(n + 2)/√ηⁿ. A linear function of the sequence is then the
real part of a weighted sum of the values.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._core.cached import cached_property
from .._core.jit import kernel
from .._core.typing import LANES, NODES, Complexes, Floats

MAX_LANES = 1024  # the nodes grow as log(1 / (1 − η)), and rounding ends all gain well before so many
_LEAST_DECAY = 1e-60  # keeps the radius, and its square, in range
_LONGEST_RUN = 1024  # levels: a longer run would mostly lie beyond the last that counts
_FAR = 1e-10
"""Where √ηⁿ has fallen to this, the sequence is continued as ηⁿ: the values say little about what lies beyond."""


@kernel
def _find_nodes(sharpness: Floats, tangents: Floats, weights: Floats) -> None:
    """Solve Σ arctan(sharpness·t) = (k + ½)·π for each t = tan(θ/2). It is concave, so Newton's steps rise to it."""
    t = 0.0
    for k in range(tangents.size):
        for _ in range(200):
            # The product of the (1 + i·sharpness·t) has that sum as its angle.
            real, imaginary, slope, half_turns = 1.0, 0.0, 0.0, 0
            for kappa in sharpness:
                x = kappa * t
                shrink = 1 / math.sqrt(1 + x * x)
                real, imaginary = (real - imaginary * x) * shrink, (imaginary + real * x) * shrink
                if imaginary < 0:
                    real = -real
                    imaginary = -imaginary
                    half_turns = half_turns + 1
                slope += kappa * shrink * shrink
            step = ((k - half_turns) * math.pi + math.atan2(real, imaginary)) / slope
            t += step
            weights[k] = 1 / (slope * (1 + t * t))
            if abs(step) <= 1e-15 * t:
                break
        tangents[k] = t


@kernel
def _walk(values: Complexes, first: Floats, scale: Floats, lower: Complexes, terms: Floats) -> None:
    """Read off the sequence's terms, dropping each in turn."""
    for n in range(terms.size):
        term = 0.0
        for k in range(values.size):
            term += first[k] * values[k].real
        for k in range(values.size):
            values[k] = (values[k] - scale[k] * term) * lower[k]
        terms[n] = term


_find_nodes.uncompiled(_find_nodes.function)


@_walk.uncompiled
def _(values: Complexes, first: Floats, scale: Floats, lower: Complexes, terms: Floats) -> None:
    for n in range(terms.size):
        terms[n] = term = first @ values.real
        values[:] = (values - scale * term) * lower


def packed(values: Any) -> Floats:
    """Complex numbers by node, on the last axis, as twice as many lanes."""
    chunks = values.reshape(*values.shape[:-1], -1, NODES)
    return np.concatenate([chunks.real, chunks.imag], axis=-1).reshape(*values.shape[:-1], -1)


def unpacked(lanes: Floats) -> Complexes:
    chunks = lanes.reshape(*lanes.shape[:-1], -1, LANES)
    return (chunks[..., :NODES] + 1j * chunks[..., NODES:]).reshape(*lanes.shape[:-1], -1)


def _sharpness(scaled_pole: float) -> float:
    return (1 + scaled_pole) / (1 - scaled_pole)


def lanes_for(decay: float, next_decay: float, tol: float) -> int:
    """How many poles are usually enough for `tol`."""
    span = math.log(_sharpness(min(next_decay / math.sqrt(max(decay, _LEAST_DECAY)), math.sqrt(decay))))
    spare = 9 if next_decay >= decay else 12  # a lone pole near 1 helps with no other mode
    return LANES * math.ceil((spare + 5.5 * span) * (3 - math.log10(tol)) / 12 / LANES)


class Nodes:
    def __init__(self, decay: float, next_decay: float, lanes: int) -> None:
        """`lanes` poles: one at η, and the rest spread between 0 and `next_decay`."""
        self.decay = decay = max(decay, _LEAST_DECAY)
        self.lanes = lanes
        self.next_decay = next_decay
        root = math.sqrt(decay)
        # Spread over the logarithm of 1 − pole, and closest near 0. The exponent did best on varied models.
        span = math.log(_sharpness(min(next_decay / root, root)))
        places = ((np.arange(lanes - 1) + 0.5) / (lanes - 1)) ** 1.3
        sharpness = np.append(np.exp(span * places), _sharpness(root))
        self._tangents, weights = np.empty((2, lanes // 2))
        _find_nodes(sharpness, self._tangents, weights)
        # z − 1, without cancellation. The pole at η makes z = 1 a zero of the Blaschke product.
        turned: Any = 1j * self._tangents
        self.rise: Complexes = (1 - root + (1 + root) * turned) / (root - root * turned)
        self.z: Complexes = 1 + self.rise
        self.scale: Floats = np.sqrt(2 * weights)
        self.first: Floats = self.scale * (1 + ((sharpness - 1) / (sharpness + 1)).prod())
        """The weights that give u(2)."""
        self.summed: Complexes = self.scale * self.z / self.rise
        """The weights that give Σ u(n)."""
        self.overflow: Complexes = self.scale * self.z * root
        """The weights that give what an arrival would carry out of the poles' span: the method's only error."""
        self.farthest = 2 + math.ceil(math.log(_FAR) / math.log(root))

    def repeated(self, period: int) -> "Nodes":
        """The nodes for a sequence whose every `period`-th term these suit. They are the roots of these."""
        other = copy.copy(self)
        vars(other).pop("_shift", None)
        other.decay, other.lanes, other.farthest = (
            self.decay ** (1 / period),
            period * self.lanes,
            period * self.farthest,
        )
        turns = 2j * np.pi * np.arange(period)[:, None]
        other.rise = np.expm1((np.log1p(self.rise) + turns) / period).ravel()
        other.z = 1 + other.rise
        other.scale, other.first = (np.tile(own, period) / math.sqrt(period) for own in (self.scale, self.first))
        other.summed = other.scale * other.z / other.rise
        other.overflow = other.scale * other.z * math.sqrt(other.decay)
        return other

    def finer(self, growth: float, next_decay: float | None = None) -> "Nodes":
        lanes = min(MAX_LANES, LANES * math.ceil(self.lanes * growth / LANES))
        return Nodes(self.decay, self.decay if next_decay is None else next_decay, lanes)

    def geometric(self) -> Complexes:
        """The values for u(n + 2) = ηⁿ."""
        return self.scale / (1 - self.decay - self.decay * self.rise)

    def terms(self, values: Complexes, count: int) -> Floats:
        """u(2) to u(count + 1)."""
        terms = np.empty(count)
        near = min(count, self.farthest - 1)
        _walk(values.copy(), self.first, self.scale, 1 / self.z, terms[:near])
        if near < count:
            with np.errstate(under="ignore"):
                terms[near:] = terms[near - 1] * self.decay ** np.arange(1.0, count - near + 1)
        return terms

    @cached_property
    def _shift(self) -> Floats:
        """On lanes, the matrix that drops a sequence's first term."""
        values = unpacked(np.eye(self.lanes))
        return packed((values - np.outer(values.real @ self.first, self.scale)) / self.z)

    def term_weights(self, level: int) -> Floats:
        """The weights, by lane, that give u(level), for a level of 2 or more."""
        near = min(level, self.farthest)
        return np.linalg.matrix_power(self._shift, near - 2) @ packed(self.first) * self.decay ** (level - near)

    def runs_of_weights(self, count: int) -> Iterator[Floats]:
        """The weights that give the terms in turn, as [term, lane], in runs of `count` and then ever longer ones."""
        weights, level = packed(self.first), 2
        while True:
            run = np.empty((count, self.lanes))
            for row in run:
                row[:] = weights
                weights = self._shift @ weights if level < self.farthest else self.decay * weights
                level += 1
            yield run
            count = min(2 * count, _LONGEST_RUN)

    def above(self, values: Complexes) -> Complexes:
        """The values of the sequence whose each term is the sum of this one's later terms."""
        total = (values @ self.summed).real
        return (values - self.scale * total[..., None]) / self.rise  # type: ignore[no-any-return]

    def first_terms_weights(self, count: int) -> Floats:
        """The weights that give u at the levels 2 to count + 1, as columns."""
        return np.array([self.terms(values, count) for values in unpacked(np.eye(self.lanes))])

    def binomial_sums(self, values: Complexes, count: int) -> list[Any]:
        """Σ C(n, r)·u(n + 2) for r below `count`: U's Taylor coefficients at 1."""
        sums = []
        for _ in range(count):
            sums.append((values @ self.summed).real)
            values = self.above(values)
        return sums

    def interpolation(self, other: "Nodes") -> Floats:
        """The matrix that takes these nodes' lanes to those of `other`, which has the same η.

        It is the barycentric formula, exact for ηⁿ, and so stable where two nodes nearly meet.
        """
        own = np.concatenate([self._tangents, -self._tangents])[:, None]
        gaps = own - other._tangents
        kernels = np.tile(self.scale, 2)[:, None] * (1 + 1j * own) / np.where(gaps == 0, 1e-100, gaps)

        def spread(values: Complexes) -> Complexes:
            return np.concatenate([values, values.conj()], axis=-1) @ kernels

        return packed(spread(unpacked(np.eye(self.lanes))) * other.geometric() / spread(self.geometric()))
