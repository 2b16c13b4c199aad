"""A one-way order of a QBD's phases, found from its blocks alone.

A stock, or the stages of a long service, moves on in small steps and comes back in a few long ones. In a breadth-first
search those lead far back toward the root. Without them, the phases fall into small strongly connected components.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._core.typing import Integers, Sparse
from .blocks import row_of_entries
from .cuts import as_graph
from .structure import closed_classes

_SHORTEST_RETURN = 3  # steps of the search: a cycle so short is no better to sweep along than none


class OneWayOrder(NamedTuple):
    """Each recurrent phase's *group*, numbered along the way, and its place among that group's *members*."""

    phases: Integers
    groups: Integers
    members: Integers


def _drops(graph: Sparse, sources: Integers, roots: Integers) -> Integers:
    """By how many steps each move leads back toward the roots."""
    depths = csgraph.dijkstra(graph, indices=roots, unweighted=True, min_only=True).astype(np.int64)
    return depths[sources] - depths[graph.indices]  # type: ignore[no-any-return]


def one_way_order(moves: Sparse, widest: int) -> OneWayOrder | None:
    """An order of the closed class of these moves between phases, in groups of at most `widest`; or None."""
    phases, *others = closed_classes(moves)
    if others or len(phases) <= _SHORTEST_RETURN:
        return None
    graph = as_graph(moves if len(phases) == moves.shape[0] else moves[phases][:, phases])
    size, sources = len(phases), row_of_entries(graph)
    drops = _drops(graph, sources, np.zeros(1, np.int64))
    # A search from the middle of the way cuts it there too. The true returns show in that many lead to one phase.
    entered = np.bincount(graph.indices[drops > drops.max(initial=0) // 8], minlength=size)
    drops = _drops(graph, sources, (2 * entered > entered.max()).nonzero()[0])
    shortest = drops.max(initial=0) // 2
    while shortest >= _SHORTEST_RETURN:
        kept = drops < shortest
        onward = sp.csr_array((graph.data[kept], (sources[kept], graph.indices[kept])), graph.shape)
        count, labels = csgraph.connected_components(as_graph(onward), connection="strong")
        sizes = np.bincount(labels)
        if sizes.max() <= widest:
            by_group = labels.argsort(kind="stable")
            members = np.empty(size, np.int64)
            members[by_group] = np.arange(size) - np.repeat(sizes.cumsum() - sizes, sizes)
            return OneWayOrder(phases, count - 1 - labels, members)  # SciPy numbers them against the moves
        shortest = max(shortest // 3, _SHORTEST_RETURN * (shortest > _SHORTEST_RETURN))
    return None
