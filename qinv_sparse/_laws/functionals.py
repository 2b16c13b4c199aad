"""Many weighted sums of a distribution, such as the means of measures, for about the cost of one pass over it.

The vector has a row for each phase and a column for each level. Most weights do not depend on the level, and need only
each phase's total. The rest depend on it with few other variables: phases that agree in those form a *group*, and only
each group's mass by level is needed. One pass gives both, as the *summary*, and each sum is a short product with that.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._chain.level_matrix import LevelMatrix
from .._core.jit import summing_kernel
from .._core.typing import Floats, Integers


@summing_kernel
def _summarise(x: Floats, groups: Integers, by_phase: Floats, by_group: Floats) -> None:
    """Sum x over the levels into `by_phase`, and over each group's phases into `by_group`."""
    by_group[:] = 0.0
    for phase in range(len(x)):
        row, target, total = x[phase], by_group[groups[phase]], 0.0
        for level in range(row.size):
            total += row[level]
            target[level] += row[level]
        by_phase[phase] = total


@summing_kernel
def _add_terms(terms: Integers, weights: Floats, summary: Floats, sums: Floats) -> None:
    """Each term adds summary[first:end] times the weights from `start` on, to the sum of its `number`."""
    for term in range(len(terms)):
        number, first, end, start = terms[term]
        values = summary[first:end]
        own = weights[start : start + end - first]
        total = 0.0
        for at in range(values.size):
            total += values[at] * own[at]
        sums[number] += total


@summing_kernel
def weighted_sums(weights: Floats, used: int, vector: Floats) -> Floats:
    """weights @ vector, where only the first `used` rows are not zero. BLAS would take longer to wake its threads."""
    sums = np.zeros(len(weights))
    for number in range(used):
        row, total = weights[number], 0.0
        for at in range(vector.size):
            total += row[at] * vector[at]
        sums[number] = total
    return sums


@_summarise.uncompiled
def _(x: Floats, groups: Integers, by_phase: Floats, by_group: Floats) -> None:
    members = sp.csc_array((np.ones(len(x)), groups, np.arange(len(x) + 1)), shape=(len(by_group), len(x)))
    by_phase[:] = x.sum(axis=1)
    by_group[:] = members @ x


@_add_terms.uncompiled
def _(terms: Integers, weights: Floats, summary: Floats, sums: Floats) -> None:
    for number, first, end, start in terms.tolist():
        sums[number] += summary[first:end] @ weights[start : start + end - first]


weighted_sums.uncompiled(lambda weights, _, vector: np.einsum("ij,j", weights, vector))


class Functionals:
    """The sums of a vector under some `weights`. Each has an axis for the level, then broadcasts to the phase `shape`.

    The `matrix` says how the vector is laid out: `depth` levels to a row, padded to `pitch`.
    """

    def __init__(self, matrix: LevelMatrix, shape: tuple[int, ...], weights: Sequence[Floats]) -> None:
        grouped = np.broadcast_shapes((1,) * len(shape), *(weight.shape[1:] for weight in weights if len(weight) > 1))
        count = int(np.prod(grouped))
        self._rows = (matrix.phases, matrix.pitch)
        self._count = len(weights)
        self._groups = np.broadcast_to(np.arange(count).reshape(grouped), shape).flatten()
        self._summary = np.zeros(matrix.phases + count * matrix.pitch)
        terms, kept, used = [], [], 0
        for number, weight in enumerate(weights):
            flat = np.broadcast_to(weight[0], shape).ravel()
            offset = 0
            if len(weight) > 1:
                rows = np.broadcast_to(weight, (matrix.depth, *grouped)).reshape(matrix.depth, -1).T
                flat = np.pad(rows, ((0, 0), (0, matrix.pitch - matrix.depth))).ravel()
                offset = matrix.phases
            places = flat.nonzero()[0]
            if places.size:
                kept.append(flat[places[0] : places[-1] + 1])
                terms.append((number, offset + places[0], offset + places[-1] + 1, used))
                used += len(kept[-1])
        self._terms = np.array(terms, np.int64)
        self._weights = np.concatenate(kept, dtype=np.float64)

    def __call__(self, vector: Floats) -> Floats:
        phases, pitch = self._rows
        summary = self._summary
        sums = np.zeros(self._count)
        _summarise(vector.reshape(self._rows), self._groups, summary[:phases], summary[phases:].reshape(-1, pitch))
        _add_terms(self._terms, self._weights, summary, sums)
        return sums
