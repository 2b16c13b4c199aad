"""From the events' tables to *links*: each phase's moves, with the rates at all levels side by side.

A link has a target phase and a *profile*, which is a change of level and a rate at each of a run of levels. Few
profiles are distinct, so a chain takes the memory of one level's moves, however deep it is.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.jit import kernel
from .._core.typing import LANES, Floats, Integers
from .grid import to_level_last
from .tables import Table

SHIFT, LOW, HIGH, BASE, FIRST, LAST = range(6)
_COMBINATION, _OFFSET, _SHIFT, _LOW, _HIGH, _SOURCE, _STEP, _DIGEST = range(8)


class Profiles(NamedTuple):
    spans: Integers
    """The change of level; the levels LOW to HIGH − 1 that it leaves; where in `values` level 0's rate would be;
    and the whole vectors of levels, FIRST to LAST − 1, that cover those at which it arrives."""
    values: Floats
    staying: Floats
    """The rate at which the top level makes the move's change of phase, but stays."""
    leaking: Floats
    """A further rate, out of the top level and to nowhere."""


class Links(NamedTuple):
    starts: Integers
    targets: Any
    profiles: Any


@kernel
def mixed(digest: Any, value: Any) -> Any:
    """A step of a 64-bit hash."""
    word = (np.uint64(digest) ^ np.uint64(value)) * np.uint64(0xBF58476D1CE4E5B9) + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(29))) * np.uint64(0x94D049BB133111EB)
    return np.int64(word ^ (word >> np.uint64(32)))


@kernel
def _find_runs(rates: Floats, bits: Any, offsets: Any, shifts: Any, edges: Integers, depth: int, runs: Any) -> int:
    """Split the rows between `edges` into runs of levels with one offset and shift. Counts if `runs` is empty."""
    count = 0
    for row in range(edges.size - 1):
        start = edges[row]
        end = edges[row + 1]
        at = start
        while at < end:
            if not (rates[at] > 0 and (offsets[at] or shifts[at])):
                at += 1
                continue
            first = at
            last = at
            digest = mixed(shifts[at], at - start)
            while at < end and (rates[at] == 0 or (offsets[at] == offsets[first] and shifts[at] == shifts[first])):
                if rates[at] > 0:
                    last = at
                    digest = mixed(digest + at - start, bits[at])
                at += 1
            if len(runs):
                run = runs[count]
                constant = end - start == 1
                run[_COMBINATION], run[_OFFSET], run[_SHIFT] = row, offsets[first], shifts[first]
                run[_LOW] = first - start
                run[_HIGH] = depth if constant else last + 1 - start
                run[_SOURCE] = start
                run[_STEP] = not constant
                run[_DIGEST] = digest + constant
            count += 1
    return count


@kernel
def _list_links(sizes: Integers, strides: Integers, rows: Integers, runs: Any, first: int, links: Links) -> None:
    """Fill in the links for the phases from `first` on.

    `rows` comes as each event's first row, and follows the phase.
    """
    run_starts, offsets, profiles = runs
    digits = np.zeros(sizes.size, np.int64)
    rest = first
    for axis in range(sizes.size - 1, -1, -1):
        rest, digits[axis] = divmod(rest, sizes[axis])
        for event in range(rows.size):
            rows[event] += digits[axis] * strides[axis, event]
    count = 0
    for phase in range(links.starts.size - 1):
        for row in rows:
            for run in range(run_starts[row], run_starts[row + 1]):
                links.targets[count] = first + phase + offsets[run]
                links.profiles[count] = profiles[run]
                count += 1
        links.starts[phase + 1] = count
        for axis in range(sizes.size - 1, -1, -1):
            step = 1 if digits[axis] + 1 < sizes[axis] else -digits[axis]
            digits[axis] += step
            for event in range(rows.size):
                rows[event] += step * strides[axis, event]
            if step > 0:
                break


def ragged_range(starts: Integers, lengths: Integers) -> Integers:
    """The ranges that begin at `starts`, one after another."""
    return np.repeat(starts - (lengths.cumsum() - lengths), lengths) + np.arange(lengths.sum())


@_find_runs.uncompiled
def _(rates: Floats, bits: Any, offsets: Any, shifts: Any, edges: Integers, depth: int, runs: Any) -> int:
    at = (rates > 0).nonzero()[0]
    rows = np.searchsorted(edges, at, "right") - 1
    firsts = np.flatnonzero(np.diff([rows, offsets[at], shifts[at]], prepend=-1).any(axis=0))
    moving = (offsets[at[firsts]] != 0) | (shifts[at[firsts]] != 0)
    if len(runs):
        levels = at - edges[rows]
        digests = np.add.reduceat(functools.reduce(mixed.function, (shifts[at], levels, bits[at]), 0), firsts)
        row = rows[firsts]
        constant = np.diff(edges)[rows[firsts]] == 1
        high = np.where(constant, depth, np.maximum.reduceat(levels, firsts) + 1)
        found = [row, offsets[at[firsts]], shifts[at[firsts]], levels[firsts], high, edges[row], ~constant]
        runs[:] = np.column_stack([*found, digests + constant])[moving]
    return int(moving.sum())


@_list_links.uncompiled
def _(sizes: Integers, strides: Integers, rows: Integers, runs: Any, first: int, links: Links) -> None:
    run_starts, offsets, profiles = runs
    phases = first + np.arange(links.starts.size - 1)
    digits = phases[:, None] // (sizes.prod() // sizes.cumprod()) % sizes
    rows = rows + digits @ strides
    counts = np.diff(run_starts)[rows]
    chosen = ragged_range(run_starts[rows].ravel(), counts.ravel())
    links.starts[1:] = counts.sum(axis=1).cumsum()
    links.targets[: len(chosen)] = np.repeat(phases, np.diff(links.starts)) + offsets[chosen]
    links.profiles[: len(chosen)] = profiles[chosen]


def listed_moves(links: Links, profiles: Profiles) -> tuple[Integers, Integers, Floats]:
    """Every move's link, the level that it leaves, and its rate."""
    low, high, base = profiles.spans[links.profiles[: links.starts[-1]], LOW:FIRST].T
    numbers = np.repeat(np.arange(len(low)), high - low)
    levels = ragged_range(low, high - low)
    return numbers, levels, profiles.values[base[numbers] + levels]


def index_type(largest: float) -> Any:
    return np.int32 if largest < 2**31 else np.int64


def _profiles(runs: Integers, rates: Floats, depth: int) -> Profiles:
    shift, low, high = runs[:, _SHIFT], runs[:, _LOW], runs[:, _HIGH]
    lengths = high - low
    base = (lengths + LANES).cumsum() - lengths - low  # zeros lie between the runs, for the vectors to overhang
    owner = np.repeat(np.arange(len(runs)), lengths)
    levels = ragged_range(low, lengths)
    values = np.zeros(len(levels) + LANES * (len(runs) + 1))
    values[base[owner] + levels] = rates[runs[owner, _SOURCE] + levels * runs[owner, _STEP]]
    first, last = np.clip(low + shift, 0, depth), np.clip(high + shift, 0, depth)
    covered = first // LANES * LANES, np.where(first < last, -(-last // LANES) * LANES, 0)
    return Profiles(np.column_stack([shift, low, high, base, *covered]), values, *np.zeros((2, len(runs))))


class LinkTable:
    """The moves out of `depth` levels. Those that change nothing are left out."""

    def __init__(self, shape: tuple[int, ...], tables: Sequence[Table], depth: int, compiled: bool) -> None:
        self.is_compiled = compiled
        """Whether the kernels work on it, and on the matrices that are made from it."""
        self._sizes = np.array(shape, np.int64)
        self.depth = depth
        self.phases = int(np.prod(shape, dtype=np.int64))
        shapes = np.array([table.rates.shape for table in tables])
        widths = shapes[:, 0]
        rows = shapes[:, 1:].prod(axis=1)
        strides = rows[:, None] // shapes[:, 1:].cumprod(axis=1) * (shapes[:, 1:] > 1)
        self._strides = np.ascontiguousarray(strides.T)
        self._first_rows = rows.cumsum() - rows

        ends = (widths * rows).cumsum()

        def joined(part: str, kind: Any) -> Any:
            whole = np.empty(ends[-1], kind)
            for table, end in zip(tables, ends, strict=True):
                array = to_level_last(getattr(table, part))
                whole[end - array.size : end].reshape(array.shape)[...] = array
            return whole

        rates, offsets, shifts = joined("rates", np.float64), joined("offsets", np.int64), joined("shifts", np.int64)
        given = (rates, rates.view(np.int64), offsets, shifts, np.append(0, np.repeat(widths, rows).cumsum()), depth)
        find_runs = _find_runs.form(compiled)
        runs = np.empty((find_runs(*given, np.empty((0, 8), np.int64)), 8), np.int64)
        find_runs(*given, runs)
        _, distinct, profile = np.unique(runs[:, _DIGEST], return_index=True, return_inverse=True)
        self.profiles = _profiles(runs[distinct], rates, depth)
        counts = np.bincount(runs[:, _COMBINATION], minlength=rows.sum())
        self._runs = (np.append(0, counts.cumsum()), runs[:, _OFFSET].copy(), profile)
        self._most_links = int(np.maximum.reduceat(counts, self._first_rows).sum())
        self.uses = np.bincount(profile, np.repeat(self.phases // rows, rows)[runs[:, _COMBINATION]], len(distinct))
        """How many links have each profile."""

    @classmethod
    def listed(cls, links: tuple[Integers, ...], shifts: Integers, rates: Floats, compiled: bool) -> "LinkTable":
        """The table of links that are known already: each phase's first, and each one's change of phase and profile.

        A profile has its `shifts`, and its `rates` as [profile, level].
        """
        table = cls.__new__(cls)
        table._hold_links(links, shifts, rates, compiled)
        return table

    def _hold_links(self, links: Any, shifts: Integers, rates: Floats, compiled: bool) -> None:
        starts, _, profiles = self._runs = links
        self.is_compiled, self.depth, self.phases = compiled, rates.shape[1], len(starts) - 1
        self._sizes, self._strides = np.array([self.phases]), np.ones((1, 1), np.int64)
        self._first_rows = np.zeros(1, np.int64)
        self._most_links = int(np.diff(starts).max())
        self.uses = np.bincount(profiles, minlength=len(rates))
        runs = np.zeros((len(rates), 8), np.int64)
        runs[:, _SHIFT], runs[:, _SOURCE], runs[:, _STEP] = shifts, self.depth * np.arange(len(rates)), 1
        runs[:, _LOW] = (rates > 0).argmax(axis=1)
        runs[:, _HIGH] = self.depth - (rates[:, ::-1] > 0).argmax(axis=1)
        self.profiles = _profiles(runs, rates.ravel(), self.depth)

    def links(self, first: int = 0, count: int | None = None) -> Links:
        """The links of `count` phases from `first`, or of all."""
        room = int(self.uses.sum()) if count is None else count * self._most_links
        starts = np.zeros((count or self.phases) + 1, np.int64)
        links = Links(starts, np.empty(room, index_type(self.phases)), np.empty(room, np.int32))
        _list_links.form(self.is_compiled)(
            self._sizes, self._strides, self._first_rows.copy(), self._runs, first, links
        )
        used = links.targets[: starts[-1]]
        assert used.min(initial=0) >= 0 and used.max(initial=0) < self.phases  # the kernels do not check bounds
        return links
