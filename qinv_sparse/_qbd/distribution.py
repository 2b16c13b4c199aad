"""A stationary distribution: some explicit levels, then a geometric tail."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.cached import cached_property
from .._core.typing import Floats
from .tails import ScalarTail, Tail

if TYPE_CHECKING:
    from .generator import Generator


FIRST_RUN = 32  # levels of a tail that are taken at once: at a load of a half, nine digits of its mass
RUN_ENTRIES = 2**18  # of a later run, 2 MB an array: it stays in the cache, and NumPy's cost for each call is slight


def without_rounding_negatives(vector: Floats) -> Floats:
    if vector.min(initial=0) >= 0:
        return vector
    return np.where(vector < -1e-13 * np.abs(vector).sum(), vector, np.maximum(vector, 0))


class Stake(NamedTuple):
    """What is at stake in a truncation's tail."""

    effect: float = 0.0
    """The most that a unit of mass there moves any measure, on the tolerance's scale."""
    is_hidden: bool = False
    """Whether that comes from levels beyond the truncation, so that a somewhat deeper one may show no change."""


class NodeError(NamedTuple):
    """Nodes hold the levels from `first` on, with an error that starts as this `share` and falls only by √η a level."""

    first: int
    decay: float
    share: float


class LevelLaw(ABC):
    """The law of the level alone."""

    held: int
    """How many numbers stand for the levels of one phase."""

    @abstractmethod
    def pmf(self, count: int) -> Floats: ...

    @abstractmethod
    def survival(self, count: int) -> Floats:
        """P(level ≥ n) for n below `count`."""

    @abstractmethod
    def mass(self, level: int) -> float: ...

    @abstractmethod
    def at_least(self, level: int) -> float: ...

    @abstractmethod
    def moment(self, order: int, less: int = 0) -> float:
        """E[max(level − less, 0)ᵏ], for a `less` of 0 or 1; of the law of a `WithTail`, for any."""

    def moment_doubt(self, order: int) -> float:
        """The error that a moment beyond the second, which the tolerance does not cover, may have."""
        return 0.0


def polynomial_sum(values: list[int], binomial_masses: Sequence[float]) -> float:
    """Σ_j f(j)·m(j) = Σ_r Δʳf(0)·Σ_j C(j, r)·m(j), from a polynomial's values at 0, 1, ... No term is negative."""
    total = 0.0
    for mass in binomial_masses:
        total += values[0] * mass
        values = [b - a for a, b in itertools.pairwise(values)]
    return total


class GeometricLaw(LevelLaw):
    """A law with a matrix-geometric tail. `head` holds the first masses, and the next level's vector is `start`."""

    def __init__(self, head: Floats, start: Floats, tail: Tail) -> None:
        self.head = head
        self.start = start
        self.tail = tail
        self.held = len(head) + 1
        self._binomial_masses: list[float] = []

    @cached_property
    def beyond(self) -> Floats:
        """The sum of the tail's vectors."""
        return without_rounding_negatives(self.tail.summed(self.start))

    def pmf(self, count: int) -> Floats:
        rest = self.tail.masses(self.start, max(0, count - len(self.head)))
        return np.concatenate([self.head[:count], rest])

    def survival(self, count: int) -> Floats:
        head = self.head[::-1].cumsum()[::-1] + self.beyond.sum()
        return np.concatenate([head[:count], self.tail.masses(self.beyond, max(0, count - len(head)))])

    def mass(self, level: int) -> float:
        depth = len(self.head)
        return float(self.head[level] if level < depth else self.tail.power(self.start, level - depth).sum())

    def at_least(self, level: int) -> float:
        return float(self.head[level:].sum() + self.tail.power(self.beyond, max(0, level - len(self.head))).sum())

    def moment(self, order: int, less: int = 0) -> float:
        head = self.head[less:]
        total = float(head @ np.arange(len(head), dtype=float) ** order)
        powers = [(len(head) + j) ** order for j in range(order + 1)]
        if less > len(self.head):
            beyond = self.tail.power(self.beyond, less - len(self.head))
            return total + polynomial_sum(powers, self.tail.binomial_masses(beyond, order))
        known = self._binomial_masses
        if len(known) <= order:  # the checks of a solve need the second moment too
            known = self._binomial_masses = self.tail.binomial_masses(self.beyond, max(order, 2))
        return total + polynomial_sum(powers, known[: order + 1])

    def moment_doubt(self, order: int) -> float:
        """A truncation's tail falls by η from its top. That part of a moment is in doubt if the levels below do not."""
        if order < 3 or not isinstance(self.tail, ScalarTail) or len(self.head) < 3 or not self.head[-2] > 0:
            return 0.0
        decay = self.tail.rate
        misfit = abs(self.head[-1] / self.head[-2] - decay) / (1 - decay)
        beyond = self.moment(order) - self.head @ np.arange(len(self.head), dtype=float) ** order
        return float(min(misfit, 1.0) * beyond)


class FiniteLaw(LevelLaw):
    """A law with these `masses`, and nothing beyond them."""

    def __init__(self, masses: Floats) -> None:
        self._masses = masses
        self.held = len(masses)

    def _padded(self, values: Floats, count: int) -> Floats:
        return values[:count].copy() if count <= self.held else np.append(values, np.zeros(count - self.held))

    def pmf(self, count: int) -> Floats:
        return self._padded(self._masses, count)

    def survival(self, count: int) -> Floats:
        return self._padded(self._masses[::-1].cumsum()[::-1], count)

    def mass(self, level: int) -> float:
        return float(self._masses[level]) if level < self.held else 0.0

    def at_least(self, level: int) -> float:
        return float(self._masses[level:].sum())

    def moment(self, order: int, less: int = 0) -> float:
        masses = self._masses[less:]
        return float(masses @ np.arange(len(masses), dtype=float) ** order)


class Distribution(ABC):
    law: LevelLaw
    measured: object = None
    """What has been measured on it so far."""
    tallies: Any = None
    """A model's totals under it, from a backend that has found them on its way."""
    declared: dict[Any, float] | None = None
    """The totals of the terms of a chain's own measures, once they have been found."""
    paced: "Distribution | None" = None
    """Where there are delays: how often one ends in each state, times its mean. It is laid out as this is.

    These are the masses under which an exponential time of the same mean would end as often.
    """
    known_residual: float | None = None
    """The residual, from a backend that never forms the generator."""
    node_error: NodeError | None = None
    is_grouped = False
    """Whether, for a chain whose level jumps, each of its levels holds as many of the chain's as a jump spans."""
    clipped = 0.0
    """The negative probability that was set to 0 before anyone could see it."""

    def for_sums(self, budget: int) -> "Distribution":
        """The same distribution, in the form in which a function of the state is best summed within so many bytes."""
        return self

    def folded(self, count: int) -> Floats:
        """The first levels as [level, phase], for levels of one size. The last row holds every higher level too."""
        raise NotImplementedError

    @abstractmethod
    def level(self, number: int) -> Floats: ...

    @property
    @abstractmethod
    def phase_marginal(self) -> Floats:
        """The sum of the levels that have the repeating number of phases."""


class HasDistribution:
    """A result that stands on a distribution, which the library may read and its users may not."""

    def __init__(self, distribution: Distribution) -> None:
        self._stationary = distribution


def distribution_of(result: HasDistribution) -> Distribution:
    return result._stationary


class Run(NamedTuple):
    """Some consecutive levels of a tail: the `rows`, or else these `combinations` of them, as [level, row]."""

    rows: Floats
    combinations: Floats | None
    left: float
    """The mass beyond them."""

    @property
    def levels(self) -> Floats:
        return self.rows if self.combinations is None else np.maximum(self.combinations @ self.rows, 0)


class WithTail(Distribution):
    """A distribution on levels without end. The first are held as `levels`, and the last of those begins its *tail*."""

    levels: list[Floats]
    is_grouped = True

    @abstractmethod
    def from_level(self, number: int) -> Floats:
        """The sum of this level of the tail and all higher ones."""

    @abstractmethod
    def binomial_vectors(self, order: int) -> list[Floats]:
        """Σ_j C(j, r)·q(j) over the tail's levels q(0), q(1), ..., for r up to `order`."""

    @abstractmethod
    def runs(self, width: int | None = None) -> Iterator[Run]:
        """The tail's levels in turn, for a reader who takes `width` numbers for each; by default, the whole level."""

    @cached_property
    def phase_marginal(self) -> Floats:
        beyond = self.from_level(len(self.levels) - 1)
        return sum((level for level in self.levels[:-1] if level.size == beyond.size), beyond)

    def folded(self, count: int) -> Floats:
        rows = self.levels[: count - 1]
        if len(rows) < count - 1:
            rows.pop()
            runs = self.runs()
            while len(rows) < count - 1:
                rows += list(next(runs).levels[: count - 1 - len(rows)])
        # Summed directly, as a difference could cancel.
        rest = sum(self.levels[count - 1 : -1], self.from_level(max(count, len(self.levels)) - 1))
        return np.array([*rows, rest])

    def residual(self, qbd: "Generator") -> float:
        """‖πQ‖₁ over the total flow. The tail enters as one lumped level, and by the flow across its cuts."""
        depth = max(len(self.levels), len(qbd.boundary))
        vectors = [self.level(number) for number in range(depth + 1)]
        lumped, above = self.from_level(depth), self.from_level(depth + 1)
        shared = qbd.repeating
        net = (vectors[depth - 1] + lumped) @ shared.up + lumped @ shared.local + above @ shared.down
        imbalance = np.abs(net).sum() + abs((lumped @ shared.up).sum() - (above @ shared.down).sum())
        flow = -lumped @ shared.local.diagonal()
        for number in range(depth):
            local = qbd.level(number).local
            net = vectors[number] @ local + vectors[number + 1] @ qbd.level(number + 1).down
            if number:
                net += vectors[number - 1] @ qbd.level(number - 1).up
            imbalance += np.abs(net).sum()
            flow -= vectors[number] @ local.diagonal()
        return float(imbalance / flow) if flow else float(imbalance)


class Geometric(WithTail):
    """`levels` as given, and q(n + 1) = q(n)·R from the last of them on."""

    law: GeometricLaw

    def __init__(self, levels: Sequence[Floats], tail: Tail) -> None:
        self.levels = list(levels)
        self.law = GeometricLaw(np.array([level.sum() for level in levels[:-1]]), levels[-1], tail)

    @classmethod
    def normalised(cls, levels: Sequence[Floats], tail: Tail) -> "Geometric":
        total = cls(levels, tail).law.at_least(0)
        return cls([level / total for level in levels], tail)

    def level(self, number: int) -> Floats:
        last = len(self.levels) - 1
        return np.array(self.law.tail.power(self.levels[min(number, last)], max(0, number - last)))

    def from_level(self, number: int) -> Floats:
        return self.law.tail.power(self.law.beyond, number - len(self.levels) + 1)

    def binomial_vectors(self, order: int) -> list[Floats]:
        tail, sums = self.law.tail, [self.law.beyond]
        for _ in range(order):
            sums.append(tail.summed(tail.power(sums[-1], 1)))
        return sums

    def runs(self, width: int | None = None) -> Iterator[Run]:
        tail, vector = self.law.tail, self.levels[-1]
        is_scalar = isinstance(tail, ScalarTail)
        longest = RUN_ENTRIES // ((is_scalar and width) or len(vector))
        count = FIRST_RUN
        while True:
            if is_scalar:
                rows, combinations = vector[None], tail.masses(np.ones(1), count)[:, None]
                vector = tail.power(vector, count)
            else:
                rows, combinations = np.empty((count, len(vector))), None
                for row in rows:
                    row[:] = vector
                    vector = tail.power(vector, 1)
            yield Run(rows, combinations, float(tail.summed(vector).sum()))
            count = max(FIRST_RUN, min(2 * count, longest))
