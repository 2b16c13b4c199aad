"""A QBD's blocks level by level: a function's, or the first levels of ones that repeat."""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.errors import InputWarning, ModelError
from .._core.fields import show
from .._core.machine import require_memory
from .._core.typing import Sparse
from .balance import looks_continuous, misses
from .blocks import off_diagonal, read_block, row_sums
from .cuts import Cut, LevelDependent, LevelRates, PhaseDrift
from .generator import Generator, Level
from .level_kinds import Traits
from .validation import blocks_of, checked_level

_BYTES_PER_ENTRY = 80  # in its block, in the stacked matrix, and in the copies between
_BYTES_PER_LEVEL = 3000  # SciPy's three objects, however small they are
_MOST_GROWTH = 8  # times the cut's top level: a larger far level may not fit, so is not built
_SCANNED_LEVELS, _SCANNED_ENTRIES = 2048, 2**21  # some 30 ms of calls, or 10 ms of sums
_SPARSE_COST = 4096  # building a sparse block takes as long as summing so many entries


def _require_room(entries: float, count: int, budget: int) -> None:
    needed = _BYTES_PER_ENTRY * entries + _BYTES_PER_LEVEL * count
    require_memory(f"Holding {count:,} levels", needed, budget, "Use fewer levels or phases, or raise memory_limit.")


def _entries(level: Level) -> int:
    return sum(block.nnz + block.shape[0] for block in blocks_of(level).values())


def _escaping(top: Level, states: int) -> Any:
    rates = np.zeros(states)
    if top.up is not None:
        rates[-top.up.shape[0] :] = row_sums(top.up)
    return rates


def _summary(level: Level) -> tuple[list[float], int]:
    """A few figures that a change of rule is likely to move, from blocks as the user gave them; and their cost."""
    figures, cost = [], 0
    for block in (level.down, level.local, level.up):
        if sp.issparse(block):
            rows = row_sums(abs(sp.csr_array(block)))
            cost = cost + _SPARSE_COST + block.nnz
        else:
            entries = np.atleast_2d(np.asarray(0.0 if block is None else block, np.float64))
            rows = np.abs(entries).sum(axis=1)
            cost = cost + entries.size
        figures += [rows.sum(), rows.min()]
    return figures, cost


class FirstLevels(LevelDependent):
    def __init__(self, generator: Generator, levels: int) -> None:
        self.generator, self.levels = generator, levels
        self.phases = self.marginal_size = generator.phases

    def rates(self, count: int, budget: int) -> LevelRates:
        _require_room(count * float(_entries(self.generator.repeating)), count, budget)
        starts = np.cumsum([0, *(self.generator.level(number).local.shape[0] for number in range(count))])
        return LevelRates(self.generator.stacked(count), starts, np.zeros(starts[-1]))


class LevelRule(LevelDependent):
    """Each level is checked when it is first needed, and then kept."""

    def __init__(self, rule: Callable[[int], Level], levels: int | None, time: str | None) -> None:
        self._rule, self.levels = rule, levels
        self._known: dict[int, Level] = {}
        self._warned = False
        first = [self._read(number)[0] for number in range(min(2, levels or 2))]
        self.time = time or ("continuous" if any(map(looks_continuous, first)) else "discrete")
        self.phases = int(self.level(len(first) - 1).local.shape[0])

    def _read(self, number: int) -> tuple[dict[str, Sparse], float]:
        given: Any = self._rule(number)
        if not isinstance(given, Level) or given.local is None:
            raise ModelError(f"Level {number} is given as {show(given)}; return a Level with its local block.")
        read = {name: read_block(f"level({number}).{name}", block) for name, block in blocks_of(given).items()}
        blocks = {name: block for name, (block, _) in read.items()}
        size = blocks["local"].shape[0]
        for name, block in blocks.items():
            if block.shape[0] != size or (name == "local" and block.shape[1] != size):
                raise ModelError(
                    f"level({number}).{name} has shape {block.shape}; local must be square, and all blocks of a level "
                    "have as many rows."
                )
        return blocks, max(epsilon for _, epsilon in read.values())

    def level(self, number: int) -> Level:
        if number not in self._known:
            blocks, epsilon = self._read(number)
            # A step out of the first or the last level does not happen. The rows may count it or not.
            edges = {"down": number == 0, "up": number + 1 == self.levels}
            inner = {name: block for name, block in blocks.items() if not edges.get(name)}
            if len(inner) < len(blocks) and misses(inner, self.time == "discrete", epsilon).rounded.all():
                blocks = inner
            repairs: list[str] = []
            checked = blocks_of(checked_level(f"level({number}).", Level(**blocks), self.time, epsilon, repairs))
            if repairs and not self._warned:
                self._warned = True
                message = f"{repairs[0]}. Rounding explains this, so it and any rows like it were rebalanced."
                warnings.warn(message, InputWarning, stacklevel=2)
            self._known[number] = Level(**{name: checked[name] for name in inner})
        return self._known[number]

    def rates(self, count: int, budget: int) -> LevelRates:
        levels, entries = [], 0.0
        for number in range(count):
            levels.append(self.level(number))
            entries += _entries(levels[-1])
            _require_room(entries + (count - 1 - number) * _entries(levels[-1]) / 2, count, budget)
        starts = np.cumsum([0, *(level.local.shape[0] for level in levels)])
        parts = []
        for number, level in enumerate(levels):
            for other, (name, block) in enumerate(vars(level).items(), number - 1):
                if block is None or other == count:
                    continue
                size = starts[other + 1] - starts[other]
                if block.shape[1] != size:
                    raise ModelError(
                        f"level({number}).{name} has {block.shape[1]} columns, and level {other} has {size} phases; "
                        "give it a column for each."
                    )
                rows = np.repeat(np.arange(starts[number], starts[number + 1]), np.diff(block.indptr))
                parts.append((block.data, rows, block.indices + starts[other]))
        rates, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        matrix = sp.csr_array((rates, (rows, columns)), shape=(starts[-1],) * 2)
        return LevelRates(matrix, starts, _escaping(levels[-1], starts[-1]))

    def traits(self, cut: Cut) -> list[Traits]:
        rows = list[list[float]]()
        spent = 0
        with np.errstate(all="ignore"), contextlib.suppress(Exception):  # a level that is wrong says so if it is needed
            while len(rows) < _SCANNED_LEVELS and spent < max(_SCANNED_ENTRIES, cut.moves.nnz):
                figures, cost = _summary(self._rule(cut.count + len(rows)))
                rows.append(figures)
                spent += cost
        return [Traits(np.nan_to_num(np.array(rows)))] if rows else []

    def pull(self, level: int, cut: Cut) -> PhaseDrift | None:
        blocks = blocks_of(self.level(level))
        size = blocks["local"].shape[0]
        if size > _MOST_GROWTH * (cut.starts[-1] - cut.starts[-2]):
            return None
        up, down = (row_sums(blocks[name]) if name in blocks else np.zeros(size) for name in ("up", "down"))
        square = all(block.shape == (size, size) for block in blocks.values())
        return PhaseDrift(off_diagonal(sum(map(off_diagonal, blocks.values()))) if square else None, up, down)
