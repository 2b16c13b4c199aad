"""The errors of the cycle backend that no further iteration removes."""

import math

from ..._core.typing import EPSILON
from ..._model.model import Model
from .solution import CycleDistribution

_OVERFLOW_EFFECT = 100
"""The measures' error for each unit of relative overflow. Over varied models its median is 0.05, and its worst 20."""


def overflow_error(model: Model, solution: CycleDistribution) -> float:
    """From holding the queue at so few nodes.

    The overflow is set against the least mass that a measure can hinge on: that of the waiting customers, or
    that which would account for the second moment if it all lay in the slowest mode. A single level's
    probability can be off by the net overflow, and is held to the contract's floor.
    """
    law, rates = solution.law, model.arrivals.rates
    waiting = law.at_least(2)
    slowest = 30 * max(law.moment(2), 1e-3) * (1 - solution.records.nodes.decay) ** 2
    noise = 4 * EPSILON * math.sqrt(waiting * law.moment(1, less=1) * solution.piled_steps)
    least_mass = min(max(waiting, 1e-3 * rates[0] / sum(rates)), slowest)
    in_measures = _OVERFLOW_EFFECT * max(0.0, solution.overflow - noise) / least_mass
    return max(in_measures, max(0.0, solution.net_overflow - noise) / 1e-3)


def tail_rounding(decay: float) -> float:
    return 32 * EPSILON / (1 - decay)


def moment_rounding(solution: CycleDistribution) -> float:
    """The second moment is a derivative at z = 1. That shows where the tail is long, but all but never reached."""
    law = solution.law
    noise = 2 * EPSILON * law.at_least(2) * solution.piled_steps
    return noise / (1 - solution.records.nodes.decay) / max(law.moment(2), 1e-3)
