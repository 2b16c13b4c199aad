"""The sums of a level's rows: checked, and put right where rounding explains a miss."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._core.rounding import arithmetic_share, rounding_allowance
from .._core.typing import Floats, Integers, Sparse
from .blocks import diagonal_matrix, row_of_entries, row_sums, with_outflow

Blocks = dict[str, Sparse]
SMALL_SHARE = 0.01  # of a row's size: a diagonal that is more negative is no rounding of a probability
_LOOP_ROUNDINGS = 8  # in the sum of a row of some dozens of entries


class Misses(NamedTuple):
    """The rows whose sums are off by more than arithmetic would leave."""

    rows: Integers
    sums: Floats
    rounded: Floats
    """Whether the entries' printed digits, or their type, explain each."""


def _scales(blocks: Blocks) -> Floats:
    return np.sum([row_sums(abs(block)) for block in blocks.values()], axis=0)


def looks_continuous(blocks: Blocks) -> bool:
    """A diagonal that is the outflow is half of its row. 1 − 0.8 − 0.2 is negative too, but tiny."""
    return bool((blocks["local"].diagonal() < -SMALL_SHARE * _scales(blocks)).any())


def without_stray_negatives(blocks: Blocks, time: str, epsilon: float) -> Blocks:
    """What was meant as 0, but was computed as a difference. A probability of staying is one of rounded numbers."""
    scales, cleaned = _scales(blocks), dict(blocks)
    for name, block in blocks.items():
        negative = (block.data < 0).nonzero()[0]
        rows = np.searchsorted(block.indptr, negative, side="right") - 1
        staying = (name == "local" and time == "discrete") & (rows == block.indices[negative])
        stray = negative[block.data[negative] >= -np.where(staying, SMALL_SHARE, 8 * epsilon) * scales[rows]]
        if stray.size:
            cleaned[name] = block = block.copy()
            block.data[stray] = 0
            block.eliminate_zeros()
    return cleaned


def misses(blocks: Blocks, target: float, epsilon: float) -> Misses:
    sums = np.sum([row_sums(block) for block in blocks.values()], axis=0)
    scales = _scales(blocks)
    # A self-loop that was added to a diagonal and taken off again leaves its rounding there, and no other trace. It may
    # have been as fast as any rate.
    of_a_loop = np.minimum(_LOOP_ROUNDINGS * epsilon * scales.max(), SMALL_SHARE * scales) * (not target)
    rows = (np.abs(sums - target) > np.maximum(arithmetic_share(epsilon) * scales, of_a_loop)).nonzero()[0]
    if not rows.size:
        return Misses(rows, sums[rows], sums[rows])
    entries = sp.csr_array(sp.hstack([block[rows] for block in blocks.values()]))
    allowed = rounding_allowance(entries.data, row_of_entries(entries), len(rows), epsilon, whole_numbers=False)
    return Misses(rows, sums[rows], np.abs(sums[rows] - target) <= allowed)


def rebalanced(blocks: Blocks, time: str) -> Blocks:
    """The blocks with their rows' sums put right: by the diagonal; or where a probability of staying would fall below
    0, by scaling the row.
    """
    others = {name: block for name, block in blocks.items() if name != "local"}
    local = with_outflow(blocks["local"], *others.values())
    if time == "continuous":
        return blocks | {"local": local}
    leaving = -local.diagonal()
    if leaving.max() > 1:
        scale = diagonal_matrix(1 / np.maximum(leaving, 1))
        others = {name: sp.csr_array(scale @ block) for name, block in others.items()}
        local = scale @ local
    staying = sp.csr_array(local + diagonal_matrix(-local.diagonal()) + diagonal_matrix(np.maximum(1 - leaving, 0)))
    staying.eliminate_zeros()
    return others | {"local": staying}
