"""The sweep kernel: one forward substitution through a whole inventory cycle.

For stock i = S down to 0, and the bounded queues' lengths n ascending, any linear function p of class 1's levels has

    p_i(n)·M = source(n) + Σ_k μ_k·[t_k < i + 1 ≤ S]·p_(i+1)(n + e_k) + Σ_k p_i(n − e_k)·D_k + class 1's terms,

where k runs over the bounded classes. A cell's *record* holds these functions, each for every arrival phase:

    busy    P(n1 ≥ 1)    idle·D1 + μ·second'                          D1 stays inside M
    idle    P(n1 = 0)    μ·(busy' − second')
    second  P(n1 ≥ 2)    (read off the nodes)
    nodes   U(z)         busy·D1 + μ·(U' − second')/z                 z·D1 stays inside M

The middle column is class 1's terms, with a prime for the stock one item higher. Records are updated in place.
Without nodes a record is `busy` alone, and stands for one level of a geometric tail: second = η·busy.
"""

from typing import Any, NamedTuple

from ..._core.jit import kernel, kernel_family
from ..._core.lanes import (
    absolute,
    acquire,
    add,
    add_complex,
    add_diagonal_product,
    add_outer,
    add_product,
    add_scaled,
    complex_product,
    load,
    prefetch,
    real_sum,
    release,
    store,
    zeros,
)
from ..._core.typing import LANES, NODES, Floats, Integers

BUSY, IDLE, SECOND = range(3)
COUNTER_SPACING = 16  # one thread's counter per pair of cache lines
_MAX_SPINS = 50_000  # some tens of microseconds: a thread that waits longer has lost its partner to the scheduler
_CACHED = 1 << 16  # in doubles: a longer p has its next row fetched ahead
_LOWER, _LOWERED_SCALE, _SCALE, _FIRST, _OVERFLOW, _NODE_TABLE = (k * LANES for k in range(6))


def head_size(width: int) -> int:
    """Where a record's nodes begin: after its three probabilities, and on a vector's boundary."""
    return -(-3 * width // NODES) * NODES


class QueueRules(NamedTuple):
    """The model, as `Tables` has it."""

    marks: Floats
    service_rates: Floats
    thresholds: Integers
    strides: Integers
    rows: Integers
    regime_of: Integers
    row_length: int
    reorder_point: int
    lead_time_rate: float


class Levels(NamedTuple):
    """How class 1's queue is held."""

    head_inverses: Floats
    """M⁻¹ as [busy or idle, regime, pattern]."""
    node_inverses: Floats
    node_table: Floats
    """For each chunk of four nodes: 1/z, −scale/z, scale, and the weights for `second` and for the overflow."""
    decay: float


class Share(NamedTuple):
    """One thread's rows, in one step or two for each stock level, and what it tallies."""

    number: int
    bounds: Integers
    feeds: Floats
    along: Floats
    partial: Floats
    by_regime: Floats
    """The mass of each (n, z), as [regime, cell, z]. The threads fill one array."""
    by_stock: Floats
    sums: Floats
    """The sum of the records, then the overflow's size by phase; out of stock, and in stock."""


@kernel_family
def sweep_kernel(width: int, diagonal: bool) -> Any:
    """The kernel for W arrival phases; `diagonal` says that no arrival changes the phase."""
    block = width * LANES
    square = width * width
    heads = head_size(width)

    def advance(
        rules: QueueRules,
        levels: Levels,
        share: Share,
        counters: Integers,
        last_step: int,
        source_floor: int,
        source: Floats,
        p: Floats,
        delivered: Floats,
        tallying: bool,
    ) -> int:
        """Take one thread's rows from the step that they have reached up to `last_step`.

        Adds `source` at every stock from `source_floor` up, and the flow of deliveries to `delivered` unless it
        is empty. Returns the step reached, which is earlier if a neighbouring thread lags for long.
        """
        marks, strides, rows, length, feeds = rules.marks, rules.strides, rules.rows, rules.row_length, share.feeds
        head_inverses, node_inverses, nodes = levels.head_inverses, levels.node_inverses, levels.node_table
        inner = strides.size
        top = rules.regime_of.size - 1
        chunks = len(nodes)
        record = heads + chunks * block if chunks else width
        patterns, idle_inverses = head_inverses.shape[2], head_inverses[0].size
        zero = zeros(width, LANES)
        none = zeros(width, 1)
        vector = zeros(1, LANES)
        far = p.size > _CACHED
        along = share.along
        spacing = block + heads
        pieces = share.bounds.size - 1
        mine = (share.number + 1) * COUNTER_SPACING

        def arrive(total: Any, value: Any, k: int) -> Any:
            if diagonal:
                return add_diagonal_product(total, value, marks, k * square)
            return add_product(total, value, marks, k * square)

        def gather(like: Any, at: int, not_empty: int, not_full: int, has_next: bool, has_source: bool) -> Any:
            """The source, and the bounded classes' services and arrivals, but for arrivals along the row."""
            total = load(like, source, at) if has_source else like
            for k in range(1, inner):
                if not_full >> k & 1:
                    total = add_scaled(total, load(like, p, at + strides[k] * record), feeds[k])
                if not_empty >> k & 1:
                    total = arrive(total, load(like, p, at - strides[k] * record), k)
            return add_scaled(total, load(like, p, at + record), feeds[inner]) if has_next else total

        def fetch_next_row(like: Any, at: int) -> None:
            """A row is read in strides, which the processor does not foresee."""
            if far:
                at += length * record
                prefetch(like, p, at)
                for k in range(1, inner - 1):
                    prefetch(like, p, at + strides[k] * record)
                    prefetch(like, p, at - strides[k] * record)

        def substitute(row: int, regime: int, has_source: bool) -> None:
            feed = feeds[0]
            first = row * length * record
            last = length - 1
            pattern = regime * patterns + rows[row, 0]
            not_empty = rows[row, 1]
            not_full = rows[row, 2]
            busy = idle = none
            if not chunks:
                for cell in range(length):
                    at = first + cell * width
                    inverse = (pattern + min(2 * cell, 1 + (cell == last))) * square
                    inflow = gather(none, at, not_empty, not_full, cell < last, has_source)
                    inflow = add_scaled(inflow, load(none, p, at), feed * levels.decay)
                    busy = add_product(none, arrive(inflow, busy, inner), head_inverses, inverse)
                    store(busy, p, at)
                return
            for cell in range(length):
                at = first + cell * record
                inverse = (pattern + min(2 * cell, 1 + (cell == last))) * square
                fetch_next_row(none, at)
                served = add_scaled(none, load(none, p, at + SECOND * width), feed)
                inflow = gather(none, at + IDLE * width, not_empty, not_full, cell < last, has_source)
                inflow = add_scaled(add_scaled(inflow, load(none, p, at), feed), served, -1.0)
                idle = add_product(none, arrive(inflow, idle, inner), head_inverses, idle_inverses + inverse)
                inflow = arrive(add(gather(none, at, not_empty, not_full, cell < last, has_source), served), idle, 0)
                busy = add_product(none, arrive(inflow, busy, inner), head_inverses, inverse)
                store(busy, p, at)
                store(idle, p, at + IDLE * width)
                store(served, along, cell * spacing + block)
                store(arrive(none, busy, 0), along, cell * spacing + block + width)
            for chunk in range(chunks):
                node = chunk * _NODE_TABLE
                value = zero
                lowering = add_scaled(vector, load(vector, nodes, node + _LOWER), feed)
                for cell in range(length):
                    at = first + cell * record + heads + chunk * block
                    kept = cell * spacing
                    inverse = ((pattern + min(2 * cell, 1 + (cell == last))) * chunks + chunk) * square * LANES
                    fetch_next_row(zero, at)
                    flow = gather(zero, at, not_empty, not_full, cell < last, has_source)
                    flow = add_complex(flow, load(zero, p, at), lowering)
                    flow = add_outer(flow, load(none, along, kept + block), load(vector, nodes, node + _LOWERED_SCALE))
                    flow = add_outer(flow, load(none, along, kept + block + width), load(vector, nodes, node + _SCALE))
                    value = complex_product(arrive(flow, value, inner), node_inverses, inverse)
                    store(value, p, at)
                    second = load(zero, along, kept) if chunk else zero
                    store(add_scaled(second, value, load(vector, nodes, node + _FIRST)), along, kept)
            for cell in range(length):
                store(real_sum(load(zero, along, cell * spacing)), p, first + cell * record + SECOND * width)

        def tally(row: int, regime: int) -> None:
            """Sums are taken by row, then by step, so that rounding does not pile up."""
            by_regime, partial = share.by_regime[regime], share.partial
            busy = idle = second = spilled = none
            for cell in range(row * length, (row + 1) * length):
                mass = load(none, p, cell * record)
                busy = add(busy, mass)
                if chunks:
                    waiting = load(none, p, cell * record + IDLE * width)
                    overflow = zero
                    mass, idle = add(mass, waiting), add(idle, waiting)
                    second = add(second, load(none, p, cell * record + SECOND * width))
                    for chunk in range(chunks):
                        at = heads + chunk * block
                        value = load(zero, p, cell * record + at)
                        store(add(load(zero, partial, at), value), partial, at)
                        overflow = add_complex(overflow, value, load(vector, nodes, chunk * _NODE_TABLE + _OVERFLOW))
                    spilled = add(spilled, absolute(real_sum(overflow)))
                store(add(load(none, by_regime, cell * width), mass), by_regime, cell * width)
            store(add(load(none, partial, 0), busy), partial, 0)
            if chunks:
                for at, value in ((IDLE * width, idle), (SECOND * width, second), (record, spilled)):
                    store(add(load(none, partial, at), value), partial, at)

        for step in range(counters[mine], last_step):
            # Rows need the thread before at this stock, and the first step of the thread after at the last.
            spins = 0
            while (
                acquire(counters, mine - COUNTER_SPACING) <= step | 1
                or acquire(counters, mine + COUNTER_SPACING) < step - 2
            ):
                spins += 1
                if spins > _MAX_SPINS:
                    return step
            stock = top - step // pieces
            piece = step % pieces
            for k in range(inner + 1):
                feeds[k] = rules.service_rates[k] if rules.thresholds[k] <= stock < top else 0.0
            for row in range(share.bounds[piece], share.bounds[piece + 1]):
                substitute(row, rules.regime_of[stock], stock >= source_floor)
                if delivered.size and stock <= rules.reorder_point:
                    span = slice(row * length * record, (row + 1) * length * record)
                    target, masses = delivered[span], p[span]
                    for at in range(target.size):
                        target[at] += rules.lead_time_rate * masses[at]
                if tallying:
                    tally(row, rules.regime_of[stock])
            if tallying:
                for at in range(share.partial.size):
                    share.sums[min(stock, 1), at] += share.partial[at]
                    if at < min(record, SECOND * width):
                        share.by_stock[stock] += share.partial[at]
                    share.partial[at] = 0.0
            release(counters, mine, step + 1)
        return last_step

    return kernel(advance, variant=f"_w{width}{'d' * diagonal}", allocates=False)
