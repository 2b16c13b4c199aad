"""A chain of events as a QBD's blocks. Where the level jumps by up to J, each J levels make one *group*.

A group has every phase of each of its levels. A state that cannot be reached has a single move, toward one that can.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.typing import Sparse
from .._qbd.blocks import diagonal_matrix, with_outflow
from .._qbd.generator import Level


def group_blocks(band: Sparse, alive: Any, step: int) -> Level:
    """From one group's moves to itself and its neighbours. If no state is `alive`, they all move by `step` groups."""
    size, dead = len(alive), (~alive).nonzero()[0]
    column = size + int(alive.argmax()) if alive.any() else (step + 1) * size
    rate_scale = float(band.data.max(initial=0)) or 1.0
    exits = sp.csr_array((np.full(len(dead), rate_scale), (dead, np.full(len(dead), column))), shape=band.shape)
    band = sp.csr_array(diagonal_matrix(1.0 * alive) @ band + exits)
    band.eliminate_zeros()
    down, local, up = (band[:, k * size : (k + 1) * size] for k in range(3))
    return Level(down=down, local=with_outflow(local, down, up), up=up)


def blocks_by_group(rates: Sparse, alive: Any, size: int, home: int) -> list[Level]:
    """`rates` has a further group of columns on each side. The group `home` has a state that can be reached."""
    return [
        group_blocks(rates[k * size : (k + 1) * size][:, k * size : (k + 3) * size], own, 1 if k < home else -1)
        for k, own in enumerate(alive.reshape(-1, size))
    ]
