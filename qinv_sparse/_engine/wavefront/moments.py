"""The moments of the time from a delivery until the stock falls to the reorder point."""

import math

from ..._core.errors import ConvergenceError
from ..._core.typing import EPSILON, Floats
from ..._qbd.nodes import MAX_LANES
from .records import Records
from .tables import Tables
from .threads import Wavefront, whole_queue


def _swept(tables: Tables, records: Records, flow: Floats, order: int) -> tuple[list[float], float]:
    """E[Tᵏ] = k!·β·(−T)⁻ᵏ·1, and the worst relative overflow.

    Sweep k runs in step with sweep k − 1, whose stock level is its source.
    """
    layout = tables.layout
    levels = whole_queue(tables, records.nodes)
    floor = layout.reorder_point + 1
    wavefronts = [Wavefront(tables, levels, floor=floor) for _ in range(order)]
    sources = [(flow, layout.max_level), *((wavefront.p, floor) for wavefront in wavefronts[:-1])]
    for _ in zip(*(s.stock_levels(*source) for s, source in zip(wavefronts, sources, strict=True)), strict=True):
        pass
    masses = [float(wavefront.by_stock.sum()) for wavefront in wavefronts]
    overflow = max(wavefront.overflow / mass for wavefront, mass in zip(wavefronts, masses, strict=True))
    return [1.0] + [math.factorial(k) * mass for k, mass in enumerate(masses, 1)], overflow


def depletion_moments(tables: Tables, records: Records, flow: Floats, order: int, tol: float) -> list[float]:
    """The moments from order 0, given the flow into stock S.

    A high order may need more nodes than the steady state did.
    """
    while True:
        moments, overflow = _swept(tables, records, flow, order)
        if not overflow > max(tol / 20, EPSILON / math.sqrt(1 - records.nodes.decay)):
            return moments
        if records.nodes.lanes >= MAX_LANES:
            raise ConvergenceError(f"The cycle's moment of order {order} stayed uncertain by {overflow:.1e}.")
        finer = Records(tables.width, records.nodes.finer(1.5))
        flow = records.converted(flow, finer)
        records = finer
