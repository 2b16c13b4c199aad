"""The sweep kernel: one forward substitution through a whole inventory cycle.

For stock i = S down to 0, and queue lengths n ascending,

    p_i(n)·M = [i = S]·x(n) + Σ_k μ_k·[t_k < i + 1 ≤ S]·p_(i+1)(n + e_k) + Σ_k p_i(n − e_k)·D_k.

Level n1 needs level n1 − 1 at the same stock, and level n1 + 1 one item higher. So if n1 = 2j and
n1 = 2j + 1 both run j items behind level 0, the even levels are independent of each other, and so are
the odd ones. Steps alternate between the two, with eight values of j in the lanes of a vector:

    at step t, lane j holds n1 = 2j + t % 2 at stock S − t // 2 + j.

Arrays are laid out as [parity, chunk of eight j, cell, z, lane] and updated in place. The last level
stands for the whole geometric tail: a service there stays with probability η.
"""

from typing import Any

from .._core.jit import kernel, kernel_family
from .._core.typing import Floats, Integers
from .lanes import (
    LANES,
    acquire,
    add,
    add_product,
    add_scaled,
    between,
    lane_product,
    load,
    phase_sum,
    prefetch,
    release,
    store,
    straddle,
    zeros,
)

COUNTER_SPACING = 16  # one thread's counter per pair of cache lines
_LAST = LANES - 1
_MAX_SPINS = 50_000
_CACHED, _AHEAD = 1 << 21, 128  # in doubles: a longer p comes from main memory, and is fetched this far ahead
_PLAIN, _FIRST, _TOP = 0, 1, 2


@kernel_family
def sweep_kernel(width: int) -> Any:
    block = width * LANES
    square = width * width

    def advance(
        rules: Any,
        scratch: Any,
        counters: Integers,
        last_step: int,
        source_floor: int,
        source: Floats,
        p: Floats,
        delivered: Floats,
        total: Floats,
    ) -> int:
        """Take one thread's rows from the step that they have reached up to `last_step`.

        Adds `source` at every stock from `source_floor` up, and adds the flow of deliveries to
        `delivered`. If `total` is not empty, adds every p to it and tallies the mass by stock.
        Returns the step reached, which is earlier if a neighbouring thread lags for long.
        """
        marks, service_rates, thresholds, strides, rows, regime_of, inverses = rules[:7]
        length, chunks, top, floor, reorder_point, lead_time_rate, decay = rules[7:]
        part, first_row, last_row, lane_inverses, keys, feeds, by_stock = scratch
        inner = strides.size  # the class whose queue runs along a row
        chunk_size = rows.shape[0] * length * block
        zero, no_lanes = zeros(width, LANES), zeros(1, LANES)
        patterns, void = inverses.shape[2], inverses.shape[1] - 1
        stock_stride = by_stock.shape[1]
        farthest = strides.max() * block
        mine = (part + 1) * COUNTER_SPACING

        for step in range(counters[mine], last_step):
            spins = 0
            while (
                acquire(counters, mine - COUNTER_SPACING) <= step
                or acquire(counters, mine + COUNTER_SPACING) < step - 1
            ):
                spins += 1
                if spins > _MAX_SPINS:
                    return step
            odd, lag = step & 1, step >> 1
            for chunk in range(max(0, lag - top + floor) // LANES, min(chunks, lag // LANES + 1)):
                stock = top - lag + chunk * LANES  # of lane 0
                is_first, is_last = chunk == 0 and not odd, chunk == chunks - 1
                slot = _FIRST if is_first else _TOP if is_last and odd else _PLAIN

                # Gather each lane's M⁻¹, unless the slot holds these regimes already.
                inside = stock >= floor and stock + _LAST <= top
                key = (
                    -1 - regime_of[stock] if inside and regime_of[stock] == regime_of[stock + _LAST] else stock + LANES
                )
                if keys[slot] != key:
                    keys[slot] = key
                    for lane in range(LANES):
                        regime = regime_of[stock + lane] if floor <= stock + lane <= top else void
                        kind = slot if lane == (0 if is_first else _LAST) else _PLAIN
                        for entry in range(patterns):
                            lane_inverses[slot, entry, lane] = inverses[kind, regime, entry]

                # Rates by lane: of services from one item higher, of the source, and of deliveries.
                served = top - 1 - stock
                for k in range(1, inner):
                    store(between(thresholds[k] - stock, served, service_rates[k]), feeds, k * LANES)
                inner_feed = between(thresholds[inner] - stock, served, service_rates[inner])
                class1_feed, tail_feed = between(0, served, service_rates[0]), no_lanes
                if is_last:
                    class1_feed = between(0, min(served, _LAST - 1), service_rates[0])
                    if odd:
                        tail_feed = between(_LAST, served, decay * service_rates[0])
                    else:
                        class1_feed = add(class1_feed, between(_LAST, served, (1 - decay) * service_rates[0]))
                source_feed = between(source_floor - stock, top - stock, 1.0)
                delivery = between(0, reorder_point - stock, lead_time_rate)
                has_source, delivers = stock + _LAST >= source_floor, delivered.size > 0 and stock <= reorder_point

                across = (1 - 2 * odd) * chunks * chunk_size  # from here to the other parity
                for row in range(first_row, last_row):
                    start = (odd * chunks + chunk) * chunk_size + row * length * block
                    not_empty, not_full = rows[row, 1], rows[row, 2]
                    row_inverses = (slot * patterns + rows[row, 0] * square) * LANES
                    value = zero
                    for cell in range(length):
                        at = start + cell * block
                        if p.size > _CACHED:
                            for stream in (0, farthest, across, across + (2 * odd - 1) * chunk_size):
                                prefetch(zero, p, at + stream + _AHEAD)
                        other = load(zero, p, at + across)
                        if odd:
                            beyond = zero if is_last else load(zero, p, at + across + chunk_size)
                            below, above = other, straddle(other, beyond, 1)
                        else:
                            before = zero if is_first else load(zero, p, at + across - chunk_size)
                            below, above = straddle(before, other, _LAST), other
                        inflow = add_product(add_scaled(zero, above, class1_feed), below, marks, 0)
                        if slot == _TOP:
                            inflow = add_scaled(inflow, load(zero, p, at), tail_feed)
                        if has_source:
                            inflow = add_scaled(inflow, load(zero, source, at), source_feed)
                        for k in range(1, inner):
                            if not_full >> k & 1:
                                feed = load(no_lanes, feeds, k * LANES)
                                inflow = add_scaled(inflow, load(zero, p, at + strides[k] * block), feed)
                            if not_empty >> k & 1:
                                inflow = add_product(inflow, load(zero, p, at - strides[k] * block), marks, k * square)
                        pattern = 2
                        if cell < length - 1:
                            inflow = add_scaled(inflow, load(zero, p, at + block), inner_feed)
                            pattern = 1
                        inflow = add_product(inflow, value, marks, inner * square)
                        value = lane_product(
                            inflow, lane_inverses, row_inverses + min(pattern, 2 * cell) * square * LANES
                        )
                        store(value, p, at)
                        if delivers:
                            store(add_scaled(load(zero, delivered, at), value, delivery), delivered, at)

                    if total.size:
                        mass = inner_busy = no_lanes
                        for at in range(start + (length - 1) * block, start - 1, -block):
                            value = load(zero, p, at)
                            store(add(load(zero, total, at), value), total, at)
                            inner_busy, mass = mass, add(mass, phase_sum(value))
                        # Row k of by_stock gets the mass with class k present; the last row gets all of it.
                        for k in range(inner + 2):
                            if k == 0 or k >= inner or not_empty >> k & 1:
                                weight = between(1 if k == 0 and is_first else 0, _LAST, 1.0)
                                at = k * stock_stride + stock + LANES
                                tally = load(no_lanes, by_stock, at)
                                store(add_scaled(tally, inner_busy if k == inner else mass, weight), by_stock, at)
            release(counters, mine, step + 1)
        return last_step

    return kernel(advance, variant=f"_w{width}")
