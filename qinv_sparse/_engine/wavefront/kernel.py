"""The sweep kernel: one forward substitution through all the slices. It knows no rule of any model.

A cell's records x solve x·M = source + Σ (a link's rates) · (the record at its source), where M holds the cell's own
moves, and a link that changes the level also shifts the record. The moves that were set aside then carry x to the flow
that ends the sweep. Without nodes a record is one number, which stands for one level of a geometric tail.
"""

from typing import Any, NamedTuple

from ..._core.jit import kernel, kernel_family
from ..._core.lanes import (
    acquire,
    add,
    add_each,
    add_scaled,
    imaginary_parts,
    lane_sum,
    load,
    read,
    real_parts,
    release,
    slid_down,
    slid_up,
    store,
    times_i,
    write,
    zeros,
)
from ..._core.typing import LANES, Floats, Integers
from .plan import Links
from .returns import Entries, Returns

_CHUNKS = 3  # vectors of nodes that are worked on at once: most chains need just so many, and they fit the registers
TILE = _CHUNKS * LANES
COUNTER_SPACING = 16  # one thread's counter per pair of cache lines
_MAX_SPINS = 50_000  # some tens of microseconds: a thread that waits longer has lost its partner to the scheduler
FALL, RISE, OVERFLOW, FIRST_POWER = 0, 3, 6, 7
"""The rows of `Levels.table`. A shift by one level has three: with r the record and s = r·row[0], it is r's heads slid
along and its nodes times row[1], plus s·row[2]."""


class Levels(NamedTuple):
    """How the levels are held, and the cells' factors for that."""

    rates: Floats
    """Each code's rate at each head; then a row of ones."""
    head_factors: Floats
    node_inverses: Floats
    table: Floats
    """Records: see FALL. After them come the `powers` of z, and the weights that give U's first `falls` terms."""
    heads: int
    head_size: int
    tiles: int
    powers: int
    falls: int


class Share(NamedTuple):
    """One thread's cells, in one piece or two of each slice, and what it tallies."""

    number: int
    bounds: Integers
    return_bounds: Integers
    """For each bundle, the first of its moves from each piece."""
    scratch: int
    """Where in the buffer the thread has room for a cell's inflow and two more records."""
    partial: Floats
    by_row: Floats
    """The sum of each row's records, and after each the size of their overflows."""
    by_slice: Floats
    groups: Integers
    by_group: Floats
    """As many as it holds of the heads and then u(B + 1), as [group of slices, phase, part]. The threads share it."""


@kernel_family
def sweep_kernel(known_width: int) -> Any:
    """The kernel for cells of this width and records of one tile; or for a width of 0, the kernel for any."""

    def advance(
        links: Links,
        returns: Returns,
        entries: Entries,
        levels: Levels,
        share: Share,
        counters: Integers,
        last_step: int,
        source: Floats,
        p: Floats,
        image: Floats,
        tallying: bool,
    ) -> int:
        """Take one thread's cells from the step that they have reached up to `last_step`.

        Adds the returns' flow to `image`, unless that is empty. Returns the step reached, which is earlier if a
        neighbouring thread lags for long.
        """
        _, slice_kinds, cell_kinds, starts, offsets, codes, shifts = links
        rates, factors, inverses, table, heads, head_size, tiles, powers, falls = levels
        places, has_nodes = entries.places, tiles > 0
        width = known_width if known_width else links.width
        head_size, tiles = (LANES, 1) if known_width else (head_size, tiles)
        record = head_size + tiles * TILE
        slice_size = cell_kinds.size * width
        ones = shifts.size * head_size
        inflow = share.scratch
        spare = inflow + width * record
        vector = zeros(1, LANES)
        tile = zeros(_CHUNKS, LANES)

        def times(nodes: Any, array: Floats, at: int) -> Any:
            return add_each(
                times_i(add_each(tile, nodes, imaginary_parts(tile, array, at))), nodes, real_parts(tile, array, at)
            )

        def weighed(at: int, row: int) -> float:
            """The nodes of a record, summed with the weights in a row of the table."""
            total = tile
            for part in range(head_size, record, TILE):
                total = add_each(total, load(tile, p, at + part), load(tile, table, row * record + part))
            return lane_sum(total)  # type: ignore[no-any-return]

        def clear(at: int) -> None:
            for part in range(0, record, LANES):
                store(vector, p, at + part)

        def add_step(at: int, rate: int, is_rise: bool, to: int) -> None:
            """Add the flow out of a record at these rates, shifted by one level."""
            far = read(rates, rate + heads - 1)
            crossing = far * (read(p, at + heads - 1) if is_rise else weighed(at, FALL))
            row = (RISE if is_rise else FALL) * record
            before, here = vector, add_scaled(vector, load(vector, p, at), load(vector, rates, rate))
            for part in range(0, head_size, LANES):
                after = vector
                if part + LANES < head_size:
                    after = add_scaled(
                        vector, load(vector, p, at + part + LANES), load(vector, rates, rate + part + LANES)
                    )
                slid = slid_up(before, here) if is_rise else slid_down(here, after)
                slid = add_scaled(slid, load(vector, table, row + 2 * record + part), crossing)
                store(add(load(vector, p, to + part), slid), p, to + part)
                before, here = here, after
            for part in range(head_size, record, TILE):
                moved = add_scaled(
                    load(tile, p, to + part), times(load(tile, p, at + part), table, row + record + part), far
                )
                store(add_scaled(moved, load(tile, table, row + 2 * record + part), crossing), p, to + part)

        def add_shifted(at: int, code: int, to: int) -> None:
            shift, rate = read(shifts, code), code * head_size
            for left in range(abs(shift) - 1, -1, -1):
                following = spare + (left & 1) * record if left else to
                if left:
                    clear(following)
                add_step(at, rate, shift > 0, following)
                at, rate = following, ones

        def gather(row: int, at: int, slot: int, entry: int, to: int) -> None:
            first, middle, last = read(starts, 2 * row), read(starts, 2 * row + 1), read(starts, 2 * row + 2)
            for part in range(max(tiles, head_size // LANES)):  # the shorter of the two repeats its last part
                head, node = min(part * LANES, head_size - LANES), head_size + min(part, tiles - 1) * TILE
                near, far = vector, tile
                if entry >= 0:
                    near, far = load(vector, source, entry * record + head), load(tile, source, entry * record + node)
                link = first
                while link < middle:
                    origin, rate = at + read(offsets, slot + link) * record, read(codes, link) * head_size
                    near = add_scaled(near, load(vector, p, origin + head), load(vector, rates, rate + head))
                    far = add_scaled(far, load(tile, p, origin + node), read(rates, rate + heads - 1))
                    link += 1
                store(near, p, to + head)
                store(far, p, to + node)
            for link in range(middle, last):
                add_shifted(at + read(offsets, slot + link) * record, read(codes, link), to)

        def solve_nodes(kind: int, at: int) -> None:
            inverse = kind * width * width * tiles * TILE
            for member in range(width):
                for part in range(head_size, record, TILE):
                    real = imaginary = tile
                    for other in range(width):
                        flow = load(tile, p, inflow + other * record + part)
                        real = add_each(real, flow, real_parts(tile, inverses, inverse))
                        imaginary = add_each(imaginary, flow, imaginary_parts(tile, inverses, inverse))
                        inverse += TILE
                    store(add(real, times_i(imaginary)), p, at + member * record + part)

        def solve_cell(kind: int, at: int) -> None:
            """The heads come first, and with them what the cell's own moves carry between them and the nodes."""
            if falls:  # the heads then depend on U's first terms, so on what the nodes would be without them
                solve_nodes(kind, at)
                for member in range(width):
                    for term in range(falls):
                        first = weighed(at + member * record, FIRST_POWER + powers + term)
                        write(p, inflow + member * record + heads + term, first)
            factor = kind * width * width * (heads + falls) * head_size
            for member in range(width):
                for part in range(0, head_size, LANES):
                    total = vector
                    for other in range(width):
                        given = inflow + other * record
                        end = given + heads + falls
                        while given < end:
                            total = add_scaled(total, load(vector, factors, factor), read(p, given))
                            given, factor = given + 1, factor + LANES
                    store(total, p, at + member * record + part)
                for power in range(powers):
                    crossing = read(p, at + member * record + heads + power)
                    for part in range(head_size, record, TILE):
                        to, row = inflow + member * record + part, (FIRST_POWER + power) * record + part
                        store(add_scaled(load(tile, p, to), load(tile, table, row), crossing), p, to)
            solve_nodes(kind, at)

        def entry_of(number: int, phase: int) -> int:
            own = read(entries.sets, number)
            place = read(places, own * slice_size + phase) if own >= 0 else -1
            return read(entries.bases, number) + place if place >= 0 else -1  # type: ignore[no-any-return]

        def substitute(number: int, slot: int, first: int, last: int) -> None:
            first_kind, row_of_offsets = read(slice_kinds, number), slot * codes.size
            is_entered = read(entries.sets, number) >= 0
            for cell in range(first, last):
                kind, at = first_kind + read(cell_kinds, cell), (slot * slice_size + cell * width) * record
                for member in range(width):
                    entry = entry_of(number, cell * width + member) if is_entered else -1
                    gather(kind * width + member, at + member * record, row_of_offsets, entry, inflow + member * record)
                solve_cell(kind, at)

        def substitute_one_level(number: int, slot: int, first: int, last: int) -> None:
            first_kind, row_of_offsets = read(slice_kinds, number), slot * codes.size
            is_entered = read(entries.sets, number) >= 0
            for cell in range(first, last):
                row, at = (first_kind + read(cell_kinds, cell)) * width, slot * slice_size + cell * width
                for member in range(width):
                    entry = entry_of(number, cell * width + member) if is_entered else -1
                    flow = read(source, entry) if entry >= 0 else 0.0
                    link, end = read(starts, 2 * (row + member)), read(starts, 2 * (row + member) + 2)
                    while link < end:
                        flow += read(rates, read(codes, link)) * read(
                            p, at + member + read(offsets, row_of_offsets + link)
                        )
                        link += 1
                    write(p, inflow + member, flow)
                for member in range(width):
                    mass = 0.0
                    for other in range(width):
                        mass += read(p, inflow + other) * read(factors, (row + other) * width + member)
                    write(p, at + member, mass)

        def give_back(number: int, slot: int, piece: int) -> None:
            for own in range(read(returns.starts, number), read(returns.starts, number + 1)):
                bundle, landing = read(returns.bundles, own), read(returns.landings, own)
                for move in range(share.return_bounds[bundle, piece], share.return_bounds[bundle, piece + 1]):
                    at, code = slot * slice_size + read(returns.sources, move), read(returns.codes, move)
                    to = entry_of(landing, read(returns.targets, move))
                    if not has_nodes:
                        write(image, to, read(image, to) + read(rates, code) * read(p, at))
                        continue
                    at, to, rate = at * record, to * record, code * head_size
                    if read(shifts, code):
                        clear(inflow)
                        add_shifted(at, code, inflow)
                        at, rate = inflow, ones
                    for part in range(0, head_size, LANES):
                        flow = add_scaled(
                            load(vector, image, to + part), load(vector, p, at + part), load(vector, rates, rate + part)
                        )
                        store(flow, image, to + part)
                    for part in range(head_size, record, TILE):
                        nodes = add_scaled(
                            load(tile, image, to + part), load(tile, p, at + part), read(rates, rate + heads - 1)
                        )
                        store(nodes, image, to + part)

        def tally(number: int, slot: int, first: int, last: int) -> None:
            """Sums are taken by step first, so that rounding does not pile up."""
            partial, by_group, kept = share.partial, share.by_group, share.by_group.shape[2]
            size, spacing = (record, record + LANES) if has_nodes else (1, 1)
            group = read(share.groups, number) * slice_size
            for cell in range(first, last):
                for member in range(width):
                    phase = cell * width + member
                    at, to = (slot * slice_size + phase) * size, (read(cell_kinds, cell) * width + member) * spacing
                    if has_nodes:
                        for part in range(0, record, LANES):
                            store(add(load(vector, partial, to + part), load(vector, p, at + part)), partial, to + part)
                        write(partial, to + record, read(partial, to + record) + abs(weighed(at, OVERFLOW)))
                    else:
                        write(partial, to, read(partial, to) + read(p, at))
                    to = (group + phase) * kept
                    end = to + min(kept, heads)
                    if kept > heads:
                        write(by_group, end, read(by_group, end) + weighed(at, FALL))
                    while to < end:
                        write(by_group, to, read(by_group, to) + read(p, at))
                        to, at = to + 1, at + 1
            for row in range(0, partial.size, spacing):
                for head in range(heads):
                    share.by_slice[number, head] += read(partial, row + head)
            to = read(slice_kinds, number) * width * spacing
            for at in range(partial.size):
                write(share.by_row, to + at, read(share.by_row, to + at) + read(partial, at))
                write(partial, at, 0.0)

        pieces = share.bounds.size - 1
        mine = (share.number + 1) * COUNTER_SPACING
        for step in range(counters[mine], last_step):
            # Cells need the thread before at this slice, and the first piece of the thread after at the last.
            spins = 0
            while (
                acquire(counters, mine - COUNTER_SPACING) <= step | 1
                or acquire(counters, mine + COUNTER_SPACING) < step - 2
            ):
                spins += 1
                if spins > _MAX_SPINS:
                    return step
            number, piece = step >> pieces - 1, step & pieces - 1
            slot = number % len(offsets) if len(offsets) > 1 else 0
            first, last = read(share.bounds, piece), read(share.bounds, piece + 1)
            if has_nodes:
                substitute(number, slot, first, last)
            else:
                substitute_one_level(number, slot, first, last)
            if image.size:
                give_back(number, slot, piece)
            if tallying:
                tally(number, slot, first, last)
            release(counters, mine, step + 1)
        return last_step

    return kernel(advance, variant=f"_w{known_width}", fused=True, allocates=False)
