"""A chain held to its first levels, solved from the left for its steady state and from the right for its values.

A move beyond the top level does all else that it would. Arrays are over the grid, and count only `inside`.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._chain.grid import Grid
from .._chain.links import index_type
from .._chain.space import FiniteSpace, LevelSpace
from .._chain.sparse_levels import matrix_of
from .._chain.tables import Table, require_states, table_of
from .._core.compiling import choosing
from .._core.errors import ConvergenceError
from .._core.krylov import Krylov
from .._core.typing import EPSILON, Floats, Sparse
from .._engine.coarse import CoarseChain, CoarseLevels, CoarseStates
from .._engine.method import SweptFlow
from .._engine.ordering import Orderings
from .._engine.request import Request
from .._engine.slice_sweep import ordered_sweep
from .._engine.steady import block_ordering
from .._engine.sweep import Sweep
from .._qbd.blocks import row_sums
from .._qbd.m_matrix import direct_solver
from .._qbd.stationary import stationary
from .checker import FEW, at_targets, held, reach_of, times_q

BYTES_PER_STATE, _MOST_LISTED = 150, 1e6
_BYTES_LISTED, _BYTES_PER_MOVE = 450, 70  # measured peaks of a point sweep with its coarse chain and Krylov basis
_ALWAYS_FACTORED, _MOST_FILL, _MOST_LEAK = 3e5, 3e7, 1e-7
_PLAIN_STEPS, _MOST_STEPS, _BASIS_BYTES, _MAX_RESTARTS, _MAX_REFINEMENTS = 12, 100, 4e8, 25, 12


def _spread(inside: Any, values: Floats) -> Floats:
    array = np.zeros(inside.shape)
    array[inside] = values
    return array


class _Swept:
    """GMRES on the returns of a sweep. The gain is one more unknown, so no steady state is needed."""

    def __init__(self, sweep: Sweep, mask: Floats, coarse: Callable[[Floats], CoarseChain], request: Request) -> None:
        self.sweep, self.mask, self.new_coarse, self._request, self._shift = sweep, mask, coarse, request, math.nan
        self._coarse: CoarseChain | None = None
        self._kept = sweep.at_returns(mask)
        steps = int(np.clip(min(_BASIS_BYTES, request.memory_limit / 4) / 8 / sweep.size, 12, _MOST_STEPS))
        self._krylov = Krylov(sweep.size, steps)

    def _run(self, values: Floats, loss: float, source: Floats | None = None) -> Floats:
        self._request.progress(f"relative values: sweep {self._krylov.steps + 1}")
        self.sweep.right(values, image := np.empty(len(values)), loss, source)
        return image * self._kept

    def _add_coarse(self) -> None:
        """Weighted by a few sweeps from an even start: a true steady state may leave most states empty."""
        image = self._kept / self._kept.sum()
        for _ in range(4):
            self.sweep.left(image + 1e-3 * image.mean() * self._kept, image, 1e-3)
        with contextlib.suppress(ConvergenceError):
            (coarse := self.new_coarse(self.sweep.x)).rebuild(self.sweep.x, image, rough=True)
            self._coarse = coarse

    def values(self, reward: Floats, reduction: float, shift: float) -> tuple[float, Floats]:
        sweep, krylov, loss, nothing = self.sweep, self._krylov, reduction / 100, np.zeros(self.sweep.size)
        if shift != self._shift:
            if not sweep.factor(shift):
                raise ConvergenceError("A step of the sweep is singular.")
            self._shift, self._times = shift, self._run(nothing, 1e-12, self.mask)
        weights, step, found = self._kept / self._kept.sum(), np.empty(sweep.size), np.zeros(sweep.size)
        pace = 1 / float(weights @ self._times)

        def corrected(vector: Floats) -> Floats:
            if self._coarse is None:
                return vector
            self._coarse.correct_values(vector, step)
            return np.multiply(step - weights @ (step - vector), self._kept, out=step)

        def operator(vector: Floats, image: Floats) -> None:
            gain = weights @ (vector := corrected(vector))
            own = vector - gain * self._kept
            image[:] = own - self._run(own, loss) + gain * pace * self._times

        first, best = 0.0, math.inf
        for turn in range(_MAX_RESTARTS):
            own, gain = found - (weights @ found) * self._kept, float(weights @ found) * pace
            residual = self._run(own, loss, (reward - gain) * self.mask) - own
            first, size = first or float(np.abs(residual).max()), float(np.abs(residual).max())
            if size <= max(reduction * first, 8 * EPSILON * np.abs(own).max()) or (turn > 3 and not size < 0.9 * best):
                break
            best, krylov.basis[0] = min(best, size), residual
            slowest = 0.1 ** (1 / 3) if turn == 0 and self._coarse is None else 1.0
            reached = krylov.solve(operator, wanted := max(reduction * first / size / 4, 1e-13), None, slowest)
            found += corrected(krylov.combination(np.empty(sweep.size)))
            if slowest < 1 and reached > wanted:
                self._add_coarse()
        if not size <= 0.1 * first:
            raise ConvergenceError("The relative values converge too slowly; the chain has parts that seldom meet.")
        return gain, sweep.x * self.mask


class FiniteChain:
    """`tables` are the events', at the first levels. It holds what the `seeds` lead to."""

    def __init__(
        self,
        space: LevelSpace | FiniteSpace,
        tables: Sequence[Table],
        seeds: Any,
        request: Request,
        orderings: Orderings | None = None,
    ) -> None:
        self.grid: Grid = space.grid
        self.tables, self.count, self._request, self._orderings = tables, len(seeds), request, orderings or Orderings()
        require_states(seeds.size, BYTES_PER_STATE, request.memory_limit)
        self._shape, self.matrix, self.inside = (self.count, *self.grid.shape), None, seeds
        if isinstance(space, LevelSpace):
            room = self.count - 1 - np.arange(self.count).reshape(-1, *[1] * len(self.grid.shape))
            self._held = [table_of(t[0], t[1], np.minimum(t[2], room)) if t[2].max() > 0 else t for t in tables]
            self.matrix = matrix_of(space.link_table(np.arange(self.count), self._held)).closed()
            self.inside = self.matrix.reached(seeds.reshape(self.count, -1)).reshape(self._shape)
        else:
            self._held, self.inside = list(tables), np.ones(self._shape, bool)  # the search has found them
        self._width = getattr(space, "width", 0) or np.count_nonzero(self.inside) / max(self._shape)
        self._vector: Callable[[Any], Floats]
        self._array: Callable[[Any], Floats]
        """To a sweep's vectors, and back."""
        self._reach = reach_of(tables)
        self._direct: dict[float, Any] = {}

    def include(self, seeds: Any) -> None:
        """More states, before anything is solved."""
        assert self.matrix is not None
        self.inside = self.matrix.reached((self.inside | seeds).reshape(self.count, -1)).reshape(self._shape)

    def times_q(self, f: Floats) -> Floats:
        whole = held(f, self._reach)
        if f.size <= FEW:
            return times_q(self.tables, whole, self.count).value
        total = np.zeros(self._shape)
        for table in self.tables:
            change = at_targets(whole, table, self.count)
            total += np.multiply(np.subtract(change, whole[: self.count], out=change), table.rates, out=change)
        return total

    @cached_property
    def moves(self) -> Sparse:
        """Among the states inside, in their order."""
        inside, parts = self.inside, []
        require_states(inside.size, 30 * len(self.tables), self._request.memory_limit)
        numbers = (inside.cumsum() - 1).astype(index_type(inside.size))
        for rates, offsets, shifts, _ in self._held:
            steps = np.broadcast_to(offsets + shifts * self.grid.phases, self._shape)
            happens = inside & (rates > 0) & (steps != 0)
            sources = happens.ravel().nonzero()[0]
            parts.append(
                (np.broadcast_to(rates, self._shape)[happens], numbers[sources], numbers[sources + steps[happens]])
            )
        rates, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((rates, (rows, columns)), shape=(int(numbers[-1]) + 1,) * 2)

    @property
    def can_factor(self) -> bool:
        return bool(np.count_nonzero(self.inside) * min(self._width, 6 * math.sqrt(self._width)) <= _MOST_FILL)

    @cached_property
    def _swept(self) -> _Swept | None:
        """None where a factorisation is quicker."""
        grid, matrix, budget, count = self.grid, self.matrix, self._request.memory_limit, int(self.inside.sum())
        if count * self._width <= _ALWAYS_FACTORED or self._width < 20:
            return None
        # Nothing below may refer to `self`, or each policy's chain would stay in memory until a garbage collection.
        inside, rows = self.inside, self.inside.reshape(self.count, -1)
        order = matrix and block_ordering(grid, matrix, rows, self._orderings)
        # With no cycle to follow, a sweep both ways does more for its cost, if the list of moves can be afforded.
        if matrix and order and len(order.returns) and (order.cycle or not grid.levels or count > _MOST_LISTED):
            kept, sweep = np.ascontiguousarray(rows.T), ordered_sweep(matrix, order, budget)
            self._vector, self._array = matrix.vector, lambda x: matrix.by_level(x).reshape(inside.shape)
            return _Swept(
                sweep, matrix.vector(rows), lambda x: CoarseLevels(grid, matrix, order, kept, x, budget), self._request
            )
        from .._engine.point_sweep import PointSweep

        moves = self.moves
        if not row_sums(moves).all():
            return None
        require_states(
            count, BYTES_PER_STATE * inside.size / count + _BYTES_LISTED + _BYTES_PER_MOVE * moves.nnz / count, budget
        )
        states = grid.listed(rows.ravel().nonzero()[0])
        digits = {name: states.ranks(name) for name in states.axes}
        self._vector, self._array = itemgetter(inside), partial(_spread, inside)
        return _Swept(
            PointSweep(moves), np.ones(count), lambda x: CoarseStates(moves, digits, x, budget), self._request
        )

    def spread(self, values: Floats) -> Floats:
        """Over the grid, from the states inside."""
        return _spread(self.inside, values)

    def _either_way(self, by_sweeps: Callable[[_Swept], Any], directly: Callable[[], Any]) -> Any:
        with (
            choosing(bool(self.matrix and self.matrix.is_compiled) or None, "this work needs them"),
            np.errstate(all="ignore"),
        ):
            if self._swept is not None:
                with contextlib.suppress(*[ConvergenceError] * self.can_factor):
                    return by_sweeps(self._swept)
                self._swept = None
            return directly()

    @cached_property
    def _exact_law(self) -> Floats:
        return stationary(self.moves, "MMD_AT_PLUS_A")

    def stationary(self, guess: Floats) -> Floats:
        """To rounding, from a guess that is close. There must be one closed class."""

        def by_sweeps(swept: _Swept) -> Floats:
            method = SweptFlow(swept.sweep, swept.new_coarse, 0.3, self._request.memory_limit, lambda _: None)
            vector, before = self._vector((guess + 1e-100) * self.inside), guess
            for _ in range(_MAX_REFINEMENTS):
                vector, reached = method.improve(vector, 1e-4)
                found = self._array(vector / vector.sum())
                if np.abs(found - before).sum() * min(1.0, 100 * reached) < 1e-11:
                    return found
                before = found
            raise ConvergenceError("The steady state of the first levels did not settle.")

        return self._either_way(by_sweeps, lambda: self.spread(self._exact_law))

    def _factored(self, reward: Floats, shift: float) -> tuple[float, Floats]:
        """With no discount, the likeliest state gets an exit, through which nothing leaves once the gain is right."""
        if shift not in self._direct:
            exits = np.full(len(reward), shift)
            if not shift:
                exits[self._exact_law.argmax()] = row_sums(self.moves).max() or 1.0
            self._request.progress(f"factoring {len(reward):,} states")
            self._direct[shift] = direct_solver(self.moves, exits, _MOST_LEAK, self._request.memory_limit)
        gain = 0.0 if shift else float(self._exact_law @ reward)
        return gain, self.spread(self._direct[shift](reward - gain, True))

    def correction(self, reward: Floats, reduction: float, shift: float = 0.0) -> tuple[float, Floats]:
        """g and h with (shift − Q)·h + g = reward, but for about `reduction` of it. Without a shift, g is the gain."""

        def by_sweeps(swept: _Swept) -> tuple[float, Floats]:
            gain, values = swept.values(self._vector(reward * self.inside), reduction, shift)
            return gain, self._array(values)

        return self._either_way(by_sweeps, lambda: self._factored(reward[self.inside], shift))

    def values(self, reward: Floats, allowed: float, weights: Floats | None = None) -> tuple[list[Floats], float]:
        """The parts of h, and the spread that is left in r + Q·h: the widest, or else its mean by these weights.

        It stops at the `allowed` spread, or where rounding does. The second part holds what the first cannot.
        """
        parts, base, best = list[Floats](), np.broadcast_to(reward, self._shape), math.inf
        for _ in range(_MAX_REFINEMENTS):
            gains = base + self.times_q(parts[1]) if len(parts) > 1 else base
            low, high = float(gains[self.inside].min()), float(gains[self.inside].max())
            middle = (low + high) / 2 if weights is None else float(np.vdot(weights, gains))
            left = high - low if weights is None else float(np.vdot(weights, np.abs(gains - middle)))
            if left <= allowed or (len(parts) > 1 and not left < best / 2):
                break
            best = left if parts else math.inf
            step = self.correction(
                np.asarray(gains - middle, np.float64), float(np.clip(allowed / left / 30, 1e-12, 1e-2))
            )[1]
            if not parts:
                base = base + self.times_q(step)
            parts = [*parts[:1], step + parts[1] if len(parts) > 1 else step]
        return parts, left
