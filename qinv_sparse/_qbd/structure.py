"""Which states of a chain lead to which: closed classes, and how wide its graph is."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._core.errors import ModelError
from .._core.typing import Sparse
from .blocks import diagonal_matrix, off_diagonal, row_of_entries, with_outflow
from .cuts import Cut, as_graph, reached_from
from .generator import Generator, Level

_MAX_GRAPH_ENTRIES = 10**7  # a search of so many takes about a second
_MAX_GRAPH_LEVELS = 2048  # closed classes that have not met by then are taken to be apart


def closed_classes(rates: Sparse) -> list[Any]:
    """The states of each closed communicating class."""
    graph = as_graph(rates)
    count, labels = csgraph.connected_components(graph, connection="strong")
    if count == 1:
        return [np.arange(len(labels))]
    sources = labels[row_of_entries(graph)]
    closed = np.ones(count, bool)
    closed[sources[sources != labels[graph.indices]]] = False
    states = closed[labels].nonzero()[0]
    states = states[labels[states].argsort(kind="stable")]
    return np.split(states, np.diff(labels[states]).nonzero()[0] + 1)


def phase_moves(qbd: Generator) -> Sparse:
    """The rates between the phases of a high level, whatever happens to the level."""
    return off_diagonal(qbd.down + off_diagonal(qbd.local) + qbd.up)


def level_period(down: Sparse, local: Sparse, up: Sparse) -> int:
    """The greatest common divisor of the levels risen over any round trip through the phases, moves reversed or not."""
    blocks = [sp.coo_array(block) for block in (down, off_diagonal(local), up)]
    if down.diagonal().any() or up.diagonal().any():
        return 1
    size = down.shape[0]
    shifts = np.repeat([-1, 0, 1], [block.nnz for block in blocks])
    sources, targets = (np.concatenate([getattr(block, end) for block in blocks]) for end in ("row", "col"))
    graph = as_graph(sp.csr_array((np.ones(len(shifts)), (sources, targets)), (size, size)))
    order, parents = csgraph.breadth_first_order(graph, 0, directed=False)
    if len(order) < size:
        return 1
    heights = np.zeros(size, np.int64)  # at first over each phase's parent, and then over ever farther ancestors
    for ends, sign in (((sources, targets), 1), ((targets, sources), -1)):
        in_the_tree = parents[ends[1]] == ends[0]
        heights[ends[1][in_the_tree]] = sign * shifts[in_the_tree]
    parents[0] = 0
    while parents.any():
        heights, parents = heights + heights[parents], parents[parents]
    return max(1, int(np.gcd.reduce(heights[sources] + shifts - heights[targets])))


def graph_width(moves: Sparse, *, directed: bool = True) -> int:
    """About how many states must go to cut a graph in two: a typical breadth-first layer."""
    graph = as_graph(moves)
    distances = csgraph.dijkstra(graph, directed, 0, unweighted=True)
    layers = np.bincount(distances[np.isfinite(distances)].astype(np.int64))
    return int(layers @ layers / layers.sum())


def finite_part(qbd: Generator) -> Generator | None:
    """If level 0 never leads to the repeating levels: the same process, with a way down from all that it misses."""
    count = len(qbd.boundary)
    starts = np.cumsum([0, *(level.local.shape[0] for level in qbd.boundary)])
    reached = reached_from(qbd.stacked(count + 1), np.arange(starts[1]))
    if reached[starts[-1] :].any():
        return None

    def drained(level: Level, live: Any, below: int) -> Level:
        if level.down is None:
            return level
        kept = diagonal_matrix(1.0 * live)
        dead = (~live).nonzero()[0]
        up, local = sp.csr_array(kept @ level.up), sp.csr_array(kept @ level.local)
        down = sp.csr_array(
            kept @ level.down + sp.csr_array((rate_scale + 0 * dead, (dead, 0 * dead)), (len(live), below))
        )
        return Level(down=down, local=with_outflow(local, down, up), up=up)

    rate_scale = max(float(abs(level.local).max()) for level in qbd.boundary) or 1.0
    levels = [
        drained(level, reached[starts[k] : starts[k + 1]], starts[k] - starts[k - 1])
        for k, level in enumerate(qbd.boundary)
    ]
    repeating = drained(qbd.repeating, np.zeros(qbd.phases, bool), qbd.phases)
    return Generator(repeating, [*levels, repeating])


def require_one_closed_class(qbd: Generator) -> None:
    """Raise if a stable process has several closed classes. Each has a boundary state, as the process is stable.

    Boundary states may communicate only by way of high levels, so more levels are added until they do.
    """
    base = len(qbd.boundary)
    sizes = [level.local.shape[0] for level in qbd.boundary]
    entries = qbd.down.nnz + qbd.local.nnz + qbd.up.nnz
    most = min(qbd.phases**2 + 1, _MAX_GRAPH_LEVELS, max(8, _MAX_GRAPH_ENTRIES // entries))
    extra = 1
    while True:
        graph = as_graph(qbd.stacked(base + extra))
        returning = reached_from(graph.T, np.arange(sum(sizes))).nonzero()[0]  # the others only seem trapped
        classes = closed_classes(graph[returning][:, returning])
        if len(classes) == 1:
            return
        if extra >= most:
            break
        extra = min(most, 4 * extra)
    starts = np.cumsum([0, *sizes])
    places = []
    for state in sorted(returning[states[0]] for states in classes)[:2]:
        level = int(np.searchsorted(starts, state, side="right")) - 1
        places.append(f"level {level}, phase {state - starts[level]}")
    raise _several_classes(len(classes), places, f" within {base + extra} levels")


def require_one_class(cut: Cut) -> Any:
    """The states of a cut's one closed class. Raises if it has several."""
    classes = closed_classes(cut.moves)
    if len(classes) > 1:
        places = [cut.name(state) for state in sorted(states[0] for states in classes)[:2]]
        raise _several_classes(len(classes), places, "" if cut.is_whole else f" within {cut.count:,} levels")
    return classes[0]


def _several_classes(count: int, places: list[str], within: str) -> ModelError:
    return ModelError(
        f"The process has {count} closed classes, so no single steady state: ({places[0]}) and ({places[1]}) "
        f"do not reach each other{within}. Add a rate between them, or solve each class alone."
    )
