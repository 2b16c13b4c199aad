"""Small complex matrices, one for each node, inverted and applied four nodes at a time."""

import numpy as np

from ..._core.jit import kernel
from ..._core.lanes import add, add_complex, add_scaled, load, reciprocal, store, zeros
from ..._core.typing import LANES, NODES, Floats


@kernel
def invert_by_node(level: Floats, up: Floats, down: Floats, exits: Floats, powers: Floats, inverses: Floats) -> None:
    """inverses[case, chunk] = the inverse of diag(exits[case]) − (level[case] + z·up + down/z), as [row, column, lane].

    `level` has the diagonal that makes the rows of level + up + down sum to zero; it is not read. `powers[chunk]`
    holds z, 1/z, 1 − z and 1 − 1/z. As in `elimination`, pivots are rebuilt from the row sums.
    """
    size = len(up)
    zero = zeros(1, LANES)
    sums = np.zeros(size * LANES)
    sums[:NODES] = 1.0
    one = load(zero, sums, 0)
    for case in range(len(inverses)):
        for chunk in range(len(powers)):
            work = inverses[case, chunk]
            at_node = powers[chunk]
            for row in range(size):
                rising = falling = 0.0
                for column in range(size):
                    entry = add_scaled(zero, one, level[case, row, column])
                    entry = add_scaled(entry, load(zero, at_node, 0), up[row, column])
                    entry = add_scaled(entry, load(zero, at_node, LANES), down[row, column])
                    store(entry, work, (row * size + column) * LANES)
                    rising, falling = rising + up[row, column], falling + down[row, column]
                total = add_scaled(add_scaled(zero, one, exits[case, row]), load(zero, at_node, 2 * LANES), rising)
                store(add_scaled(total, load(zero, at_node, 3 * LANES), falling), sums, row * LANES)
            for step in range(size):
                own = step * size * LANES
                pivot = load(zero, sums, step * LANES)
                for column in range(step + 1, size):
                    pivot = add(pivot, load(zero, work, own + column * LANES))
                factor = reciprocal(pivot)
                store(one, work, own + step * LANES)
                for at in range(own, own + size * LANES, LANES):
                    store(add_complex(zero, load(zero, work, at), factor), work, at)
                leaving = add_complex(zero, load(zero, sums, step * LANES), factor)
                for row in range(size):
                    if row != step:
                        start = row * size * LANES
                        weight = load(zero, work, start + step * LANES)
                        store(zero, work, start + step * LANES)
                        store(add_complex(load(zero, sums, row * LANES), leaving, weight), sums, row * LANES)
                        for at in range(0, size * LANES, LANES):
                            entry = add_complex(load(zero, work, start + at), load(zero, work, own + at), weight)
                            store(entry, work, start + at)


@kernel
def add_by_node(vectors: Floats, matrices: Floats, products: Floats) -> None:
    """products[chunk] += vectors[chunk]·matrices[chunk], with vectors as [entry, lane]."""
    size = vectors.shape[1]
    zero = zeros(1, LANES)
    for chunk in range(len(vectors)):
        vector, matrix, product = vectors[chunk], matrices[chunk], products[chunk]
        for row in range(size):
            weight = load(zero, vector, row * LANES)
            start = row * size * LANES
            for at in range(0, size * LANES, LANES):
                store(add_complex(load(zero, product, at), load(zero, matrix, start + at), weight), product, at)
