"""The sizes that the backends' estimates go by. For a chain of events they are known without building its blocks."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._model.layout import Layout

if TYPE_CHECKING:
    from .._chain.forms import Forms
    from .._qbd.generator import Generator

_COUNTED_PHASES = 300_000


class Size(NamedTuple):
    nonzeros: float
    """In the three repeating blocks; or if there are none, in the first cut."""
    down_columns: int
    boundary_states: int
    """Or those of the first cut."""
    unbuilt_bytes: float
    """What building the blocks would take."""


def size_of_layout(layout: Layout) -> Size:
    return Size(layout.nonzeros, layout.slab * layout.max_level, math.prod(layout.shape), layout.block_bytes)


def size_of_blocks(qbd: "Generator") -> Size:
    states = sum(level.local.shape[0] for level in qbd.boundary)
    return Size(qbd.down.nnz + qbd.local.nnz + qbd.up.nnz, len(qbd.down_columns), states, 0.0)


def size_of_events(forms: "Forms") -> Size:
    from .._chain.rows import entry_count
    from .._chain.stencil import SHIFT

    phases, jump = forms.grid.phases, forms.jump
    if not forms.repeats:
        stencil, _, alive = forms.ladder.reach(forms.first_count)
        states = int(np.count_nonzero(alive))
        return Size(states * (1 + entry_count(stencil) / alive.size), 0, states, 0.0)
    sample, columns = forms.sample, phases
    if phases <= _COUNTED_PHASES:
        links = sample.links()
        columns = len(np.unique(links.targets[sample.profiles.spans[links.profiles, SHIFT] < 0]))
    nonzeros = jump * float(sample.uses.sum() + phases)
    return Size(nonzeros, jump * max(columns, 1), phases * max(jump, sample.depth - 1), 12 * nonzeros * sample.depth)
