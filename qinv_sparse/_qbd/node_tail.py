"""A distribution whose tail is held as the values of its generating function at some nodes."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._core.typing import Complexes, Floats
from .distribution import FIRST_RUN, RUN_ENTRIES, LevelLaw, Run, WithTail, polynomial_sum
from .nodes import Nodes, packed, unpacked

_FIRST_TERM = 2  # `Nodes` numbers a sequence's terms from here


def _term_of(nodes: Nodes, values: Complexes, number: int) -> Any:
    """One term of a sequence, or of each of several. Far out, the fall by η is applied last, so that it is exact."""
    near = min(number + _FIRST_TERM, nodes.farthest)
    return np.maximum(packed(values) @ nodes.term_weights(near), 0) * nodes.decay ** (number + _FIRST_TERM - near)


def node_runs(nodes: Nodes, rows: Floats, width: int | None) -> Iterator[Run]:
    """The levels whose masses have these values at the nodes, as [lane, phase]. See `WithTail.runs`."""
    later = packed(nodes.above(unpacked(rows.sum(axis=1))))
    longest = max(FIRST_RUN, RUN_ENTRIES // (width or rows.shape[1]))
    for weights in nodes.runs_of_weights(FIRST_RUN):
        for first in range(0, len(weights), longest):
            part = weights[first : first + longest]
            yield Run(rows, part, abs(float(part[-1] @ later)))


class NodeTailLaw(LevelLaw):
    """The masses of the first levels, in `head`, and then a tail whose masses have these `values`."""

    coarser: "NodeTailLaw | None" = None
    """The same law from fewer nodes, which shows how far a high moment may be off."""

    def __init__(self, head: Floats, nodes: Nodes, values: Complexes) -> None:
        self._head, self._nodes, self._values = head, nodes, values
        self._onward = values + nodes.above(values)
        """The values of the sums of the tail's masses from each level on."""
        self._total = float((values @ nodes.summed).real)
        self.held = len(head) + nodes.lanes

    def _terms(self, head: Floats, values: Complexes, count: int) -> Floats:
        rest = self._nodes.terms(values, max(0, count - len(head)))
        return np.concatenate([head[:count], np.maximum(rest, 0)])

    def _term(self, values: Complexes, level: int) -> float:
        return float(_term_of(self._nodes, values, level - len(self._head)))

    def pmf(self, count: int) -> Floats:
        return self._terms(self._head, self._values, count)

    def survival(self, count: int) -> Floats:
        # Rounding can leave terms far below the tolerance out of order.
        return np.minimum.accumulate(self._terms(self._head[::-1].cumsum()[::-1] + self._total, self._onward, count))

    def mass(self, level: int) -> float:
        return float(self._head[level]) if level < len(self._head) else self._term(self._values, level)

    def at_least(self, level: int) -> float:
        if level <= len(self._head):
            return float(self._head[level:].sum()) + self._total
        return self._term(self._onward, level)

    def moment(self, order: int, less: int = 0) -> float:
        """The tail is summed as if the polynomial held on all its levels, and those below `less` are taken off."""
        first = len(self._head)
        head = self._head[less:]
        total = float(head @ np.arange(len(head), dtype=float) ** order)
        if less > first:
            total -= float(self._nodes.terms(self._values, less - first) @ np.arange(first - less, 0.0) ** order)
        powers = [(first - less + j) ** order for j in range(order + 1)]
        return max(0.0, float(total + polynomial_sum(powers, self._nodes.binomial_sums(self._values, order + 1))))

    def moment_doubt(self, order: int) -> float:
        return abs(self.moment(order) - self.coarser.moment(order)) if self.coarser and order > 2 else 0.0


class NodeTail(WithTail):
    """The `boundary` levels, and a tail with these `values`, as [phase, node]. They are scaled to sum to 1."""

    law: NodeTailLaw

    def __init__(self, boundary: Sequence[Floats], nodes: Nodes, values: Complexes) -> None:
        beyond = (values @ nodes.summed).real
        total = sum(level.sum() for level in boundary) + beyond.sum()
        self._nodes, self._values = nodes, values / total
        signed = [level / total for level in (*boundary, values.real @ nodes.first)]
        self.levels = [np.maximum(level, 0) for level in signed]
        self.clipped = -float(sum(np.minimum(own, 0).sum() for own in (*signed, beyond / total)))
        self.law = NodeTailLaw(np.array([level.sum() for level in self.levels[:-1]]), nodes, self._values.sum(axis=0))
        self.overflow = float(np.abs((self._values @ nodes.overflow).real).sum())
        """What a move up would carry out of the span of the nodes' poles, which is the only error of holding it so."""

    def _term(self, values: Complexes, number: int) -> Floats:
        return _term_of(self._nodes, values, number - len(self.levels) + 1)  # type: ignore[no-any-return]

    def level(self, number: int) -> Floats:
        return self.levels[number].copy() if number < len(self.levels) else self._term(self._values, number)

    def from_level(self, number: int) -> Floats:
        if number < len(self.levels):
            return np.maximum((self._values @ self._nodes.summed).real, 0)  # type: ignore[no-any-return]
        return self._term(self._nodes.above(self._values), number - 1)

    def binomial_vectors(self, order: int) -> list[Floats]:
        return self._nodes.binomial_sums(self._values, order + 1)

    def runs(self, width: int | None = None) -> Iterator[Run]:
        return node_runs(self._nodes, np.ascontiguousarray(packed(self._values).T), width)
