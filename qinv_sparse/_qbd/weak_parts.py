"""The weakly joined parts of a nearly decomposable chain, and their right weights.

If a share ε of the flow crosses between two parts, a wrong split of the mass leaves a residual of only ε times its
error. So no iteration sees it, and rounding alone moves it by 1e-16 / ε. The flows between the parts make a small
chain, whose steady state by GTH elimination gives the split with no such loss: the aggregation step of Koury,
McAllister and Stewart. A *flow* is a move's rate times the probability of the state that it leaves.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._core.deadline import check_time
from .._core.elimination import dense_stationary
from .._core.errors import ConvergenceError
from .._core.typing import Floats, Integers, Sparse
from .blocks import diagonal_matrix, off_diagonal, row_of_entries, row_sums
from .cuts import as_graph
from .structure import closed_classes

WEAK = 1e-3
"""A move with less of its state's outflow is weak. A stronger one leaves no slower mode than a long queue has."""
_SELDOM_LEFT = 1e-4  # of a part's flow: its weight then shows in a residual only with the last digits that count
_MOST_PARTS = 1000  # their chain is eliminated in some hundredths of a second
_LEAST_MASS = 1e-200  # keeps every move in the chain of parts


def has_weak_links(moves: Sparse) -> bool:
    """Whether several sets of states are left only by weak moves. It is far quicker than finding the parts."""
    is_strong = moves.data >= WEAK * row_sums(moves)[row_of_entries(moves)]
    if is_strong.all():
        return False
    strong = sp.csr_array((moves.data * is_strong, moves.indices, moves.indptr), moves.shape)
    return len(closed_classes(strong)) > 1


def flows_of(moves: Sparse, masses: Floats) -> Sparse:
    return sp.csr_array(diagonal_matrix(np.maximum(masses, _LEAST_MASS * masses.max())) @ moves)


def _between(flows: Sparse, parts: Integers) -> Sparse:
    """The flows from each part to each other."""
    sources, targets, count = parts[row_of_entries(flows)], parts[flows.indices], parts.max() + 1
    crossing = sources != targets
    return sp.csr_array((flows.data[crossing], (sources[crossing], targets[crossing])), (count, count))


def weakly_joined_parts(flows: Sparse) -> Integers | None:
    """Each state's part; None if the chain is all one.

    The states begin as parts of their own. In each round, every part that is not seldom left joins the one that most of
    its flow goes to, as in Borůvka's algorithm. So no weak move is ever crossed, nor the floor of a deep valley.
    """
    flows = off_diagonal(flows)
    parts = np.arange(flows.shape[0])
    whole_flow: Any = row_sums(flows)
    while flows.shape[0] > 1:
        check_time("looking for parts that seldom meet")
        count, leaving = flows.shape[0], row_sums(flows)
        is_joining = (leaving >= _SELDOM_LEFT * whole_flow) & (leaving > 0)
        if not is_joining.any():
            if count <= _MOST_PARTS or not leaving.any():
                return parts
            whole_flow = leaving  # too many to weigh, so go on to the parts that these make up
            continue
        rows = row_of_entries(flows)
        greatest = np.zeros(count)
        np.maximum.at(greatest, rows, flows.data)
        joined = np.arange(count)
        chosen = is_joining[rows] & (flows.data == greatest[rows])
        joined[rows[chosen]] = flows.indices[chosen]
        pairs = as_graph(sp.csr_array((np.ones(count), joined, np.arange(count + 1)), (count, count)))
        merged = csgraph.connected_components(pairs, directed=False)[1]
        parts, whole_flow, flows = merged[parts], np.bincount(merged, whole_flow), _between(flows, merged)
    return None


def balancing_factors(flows: Sparse, parts: Integers) -> Floats:
    """For each state, the factor on its part's mass under which the flow out of every part equals the flow in."""
    with np.errstate(all="ignore"):
        factors = dense_stationary(_between(flows, parts).toarray())
    if not factors.min() > 0:
        raise ConvergenceError("Parts of the chain communicate too rarely for double precision to weigh them.")
    return factors[parts] / factors.max()
