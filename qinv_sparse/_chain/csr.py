"""Links as SciPy's CSR arrays."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.jit import kernel
from .._core.typing import Floats, Integers, Sparse
from .._qbd.generator import Level
from .level_matrix import LevelMatrix
from .links import BASE, HIGH, LOW, SHIFT, Links, LinkTable, Profiles, index_type, listed_moves
from .tables import require_states

_BYTES_PER_LISTED_MOVE = 48  # twelve, and three more copies while some of the states are picked out
_PHASES_PER_CALL = 1 << 16  # keeps the links in the cache, and Ctrl-C responsive


@kernel
def _fill_rows(links: Links, profiles: Profiles, task: Any, starts: Integers, columns: Any, values: Floats) -> None:
    """A row for each phase of each level in turn, of the moves that arrive at the levels `lowest` to `end` − 1.

    With a `diagonal` that is not negative, which is the first phase's number, each row gets minus its whole outflow.
    """
    first_level, last_level, lowest, end, width, diagonal = task
    spans, row, count = profiles.spans, 0, starts[0]
    for level in range(first_level, last_level):
        for phase in range(links.starts.size - 1):
            outflow = 0.0
            stop = links.starts[phase + 1]
            for link in range(links.starts[phase], stop + (diagonal >= 0)):
                if link == stop:
                    column = diagonal + phase
                    rate = -outflow
                else:
                    profile = links.profiles[link]
                    if not spans[profile, LOW] <= level < spans[profile, HIGH]:
                        continue
                    rate = profiles.values[spans[profile, BASE] + level]
                    arrival = level + spans[profile, SHIFT]
                    outflow += rate
                    if not lowest <= arrival < end:
                        continue
                    column = (arrival - lowest) * width + links.targets[link]
                if rate == 0:
                    continue
                slot = count
                while slot > starts[row] and columns[slot - 1] > column:  # insertion sort: the rows are short
                    slot -= 1
                if slot > starts[row] and columns[slot - 1] == column:
                    values[slot - 1] += rate
                    continue
                for moved in range(count, slot, -1):
                    columns[moved], values[moved] = columns[moved - 1], values[moved - 1]
                columns[slot], values[slot] = column, rate
                count += 1
            row += 1
            starts[row] = count


@_fill_rows.uncompiled
def _(links: Links, profiles: Profiles, task: Any, starts: Integers, columns: Any, values: Floats) -> None:
    first_level, last_level, lowest, end, width, diagonal = task
    phases = links.starts.size - 1
    numbers, levels, rates = listed_moves(links, profiles)
    inside = (first_level <= levels) & (levels < last_level)
    numbers = numbers[inside]
    levels = levels[inside]
    rates = rates[inside]
    count = (last_level - first_level) * phases
    rows = (levels - first_level) * phases + np.repeat(np.arange(phases), np.diff(links.starts))[numbers]
    arrivals = levels + profiles.spans[links.profiles[numbers], SHIFT]
    kept = (lowest <= arrivals) & (arrivals < end)
    shape = (count, (end - lowest) * width)
    places = rows[kept], ((arrivals - lowest) * width + links.targets[numbers])[kept]
    matrix = sp.csr_array((rates[kept], places), shape=shape)
    if diagonal >= 0:
        own = np.arange(count)
        matrix -= sp.csr_array((np.bincount(rows, rates, count), (own, diagonal + own % phases)), shape=shape)
    matrix.eliminate_zeros()
    filled = slice(starts[0], starts[0] + matrix.nnz)
    columns[filled] = matrix.indices
    values[filled] = matrix.data
    starts[: count + 1] = starts[0] + matrix.indptr


class _Builder:
    def __init__(self, shape: tuple[int, int], room: float) -> None:
        self._shape = shape
        self._index = index_type(max(*shape, room))
        self._starts = np.zeros(shape[0] + 1, np.int64)
        self._columns = np.empty(int(room), self._index)
        self._values = np.empty(int(room))

    def fill(self, row: int, links: Links, source: LinkTable | LevelMatrix, *task: int) -> None:
        fill_rows = _fill_rows.form(source.is_compiled)
        fill_rows(links, source.profiles, task, self._starts[row:], self._columns, self._values)

    def matrix(self) -> Sparse:
        for array in (self._columns, self._values):
            array.resize(self._starts[-1], refcheck=False)
        return sp.csr_array((self._values, self._columns, self._starts.astype(self._index)), shape=self._shape)


def entry_count(link_table: LinkTable) -> float:
    """A bound on the number of moves out of all the table's states."""
    return float(link_table.uses @ (link_table.profiles.spans[:, HIGH] - link_table.profiles.spans[:, LOW]))


def moves_between(link_table: LinkTable, lowest: int, end: int) -> Sparse:
    """The moves from all its levels to the levels `lowest` to `end` − 1, which may lie beyond them."""
    phases = link_table.phases
    builder = _Builder((link_table.depth * phases, (end - lowest) * phases), entry_count(link_table))
    builder.fill(0, link_table.links(), link_table, 0, link_table.depth, lowest, end, phases, -1)
    return builder.matrix()


def moves_of(matrix: LevelMatrix, budget: int) -> Sparse:
    """The moves among all the states of a matrix whose top level stands for no tail, numbered level by level."""
    spans = matrix.profiles.spans
    size = matrix.depth * matrix.phases
    entries = float((spans[:, HIGH] - spans[:, LOW])[matrix.links.profiles].sum())
    require_states(size, _BYTES_PER_LISTED_MOVE * entries / size, budget)
    builder = _Builder((size, size), entries)
    builder.fill(0, matrix.links, matrix, 0, matrix.depth, 0, matrix.depth, matrix.phases, -1)
    return builder.matrix()


def block_entries(link_table: LinkTable, level: int, step: int) -> float:
    """A bound on the entries of one level's block for this step of the level."""
    spans = link_table.profiles.spans
    within = (spans[:, LOW] <= level) & (level < spans[:, HIGH]) & (spans[:, SHIFT] == step)
    return float(link_table.uses @ within) + link_table.phases * (step == 0)


def _same_block(link_table: LinkTable, level: int, step: int) -> bool:
    """Whether a level's block is that of the level above. The local block's diagonal depends on all moves."""
    spans, values = link_table.profiles.spans, link_table.profiles.values
    spans = spans[spans[:, SHIFT] == step] if step else spans
    here, above = (values[spans[:, BASE] + np.clip(n, spans[:, LOW] - 1, spans[:, HIGH])] for n in (level, level + 1))
    return bool((here == above).all())


def blocks_by_level(link_table: LinkTable) -> list[Level]:
    """Each level's blocks, for a chain whose level moves by one at most.

    Neighbouring levels share the blocks in which they agree.
    """
    phases = link_table.phases
    top = link_table.depth - 1
    steps = {"down": -1, "local": 0, "up": 1}
    builders = {
        (level, step): _Builder((phases, phases), block_entries(link_table, level, step))
        for level in range(top + 1)
        for step in steps.values()
        if level + step >= 0 and (level == top or not _same_block(link_table, level, step))
    }
    for first in range(0, phases, _PHASES_PER_CALL):
        links = link_table.links(first, min(_PHASES_PER_CALL, phases - first))
        for (level, step), builder in builders.items():
            task = (level, level + 1, level + step, level + step + 1, phases, -1 if step else first)
            builder.fill(first, links, link_table, *task)
    levels = []
    blocks = dict[str, Any]()
    for level in range(top, -1, -1):
        blocks |= {name: builders.pop((level, s)).matrix() for name, s in steps.items() if (level, s) in builders}
        levels.append(Level(**blocks | ({} if level else {"down": None})))
    return levels[::-1]
