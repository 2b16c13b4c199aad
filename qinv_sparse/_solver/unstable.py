"""G, R and U of a QBD that has no steady state: one that is transient or null-recurrent, or loses mass."""

from typing import Any

import numpy as np

from .._core.elimination import m_inverse
from .._core.errors import ConvergenceError, ModelError
from .._core.machine import memory_budget, require_memory
from .._core.rounding import arithmetic_share
from .._qbd.balance import looks_continuous, without_stray_negatives
from .._qbd.blocks import check_signs, read_block, row_sums
from .._qbd.generator import Level
from .._qbd.minimal_g import minimal_g
from .fundamental import FundamentalMatrices

_RESIDUAL = 1e-11  # looser than for a stable process, as G is ill-conditioned near null recurrence


class RawBlocks:
    """Blocks whose rows may sum to less than they should, by the rate of `killing`."""

    def __init__(self, **given: Any) -> None:
        read = {name: read_block(name, value) for name, value in given.items()}
        blocks = {name: block for name, (block, _) in read.items()}
        epsilon = max(e for _, e in read.values())
        if {block.shape for block in blocks.values()} != {(blocks["local"].shape[0],) * 2}:
            raise ModelError("down, local and up must be square and of one size.")
        self.continuous = looks_continuous(blocks)
        blocks = without_stray_negatives(blocks, "continuous" if self.continuous else "discrete", epsilon)
        for name, block in blocks.items():
            check_signs(name, block, has_diagonal=name == "local" and self.continuous)
        self.level = Level(**blocks)
        missing = (not self.continuous) - sum(map(row_sums, blocks.values()))
        noise = arithmetic_share(epsilon) * sum(row_sums(abs(block)) for block in blocks.values())
        self.killing = np.where(missing > noise, missing, 0.0)
        self.is_killed = bool(self.killing.any() and np.all(missing >= -noise))


def minimal_matrices(blocks: RawBlocks) -> FundamentalMatrices:
    level = blocks.level
    size = len(blocks.killing)
    require_memory("Forming G, R and U", 100.0 * size**2, memory_budget(None), "Make the blocks smaller.")
    killing = blocks.killing * blocks.is_killed
    with np.errstate(all="ignore"):
        g, _ = minimal_g(level, np.arange(size), killing, lambda _: None)
        u = level.local + level.up @ g
        sojourns = m_inverse(u, row_sums(level.down) + killing + level.up @ np.maximum(1 - g.sum(axis=1), 0))
        residual = float(np.abs(sojourns @ level.down - g).sum(axis=1).max())
    if not residual <= _RESIDUAL:
        raise ConvergenceError(f"G could not be computed: its equation misses by {residual:.1e}.")
    return FundamentalMatrices(g, level.up @ sojourns, np.asarray(u))
