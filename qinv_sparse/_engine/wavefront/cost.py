"""The memory and the work that the cycle backend takes: for its estimate, and as it goes."""

import math

from ..._model.layout import Layout
from ..._qbd.nodes import lanes_for
from .far_level import drift_bytes
from .records import record_size
from .tables import table_bytes
from .time_scales import TimeScales

_FEWEST_STEPS = 4  # of a cycle of GMRES, however little memory there is
_USUAL_STEPS = 10  # enough for a model that forgets its start in a few cycles
_MOST_STEPS = 400  # for the slowest modes, on vectors so short that the basis costs little
_ROOMY_BASIS_BYTES = 500e6  # a longer basis than usual must fit in this
_PLAIN_STEPS = 5  # forecast for a model that needs no coarse correction
_CORRECTED_STEPS = 20  # and for one that does


def _vector_bytes(layout: Layout, lanes: int) -> float:
    return 8.0 * layout.slab / layout.width * record_size(layout.width, lanes)


def cycle_bytes(layout: Layout, lanes: int, steps: int) -> float:
    """The Krylov basis, the flow, a step, and the stock level being swept."""
    return drift_bytes(layout) + table_bytes(layout, lanes) + _vector_bytes(layout, lanes) * (steps + 4)


def basis_steps(layout: Layout, lanes: int, budget: int) -> int:
    vector = _vector_bytes(layout, lanes)
    wanted = min(_MOST_STEPS, max(_USUAL_STEPS, _ROOMY_BASIS_BYTES / vector))
    return max(_FEWEST_STEPS, int(min(wanted, (budget - cycle_bytes(layout, lanes, 0)) / vector)))


def step_seconds(layout: Layout, lanes: int) -> float:
    """A sweep, with GMRES's share and the coarse correction's."""
    per_state = 3e-10 + 6e-11 * (layout.width + len(layout.service_rates))
    return 1e-4 + lanes * layout.slab * (per_state * (layout.max_level + 1) + 8e-9)


def cycle_estimate(layout: Layout, scales: TimeScales, tol: float, budget: int) -> tuple[float, float]:
    """The bytes and the seconds of a solve. Only the part of the basis that is used takes memory."""
    decay = scales.likely_decay
    lanes = lanes_for(decay, scales.next_decay(decay), tol)
    steps = _PLAIN_STEPS if scales.forgets_in_a_few_cycles(decay) else _CORRECTED_STEPS
    memory = cycle_bytes(layout, lanes, min(steps, basis_steps(layout, lanes, budget)))
    inverting = 6e-10 * layout.width * table_bytes(layout, lanes + 30) / 8
    seconds = 1e-3 + inverting + (2 * steps + 8) * step_seconds(layout, lanes) * math.log(tol) / math.log(1e-9)
    return memory, seconds
