"""Which wavefront kernel a model runs on: its own, one for more arrival phases that is at hand, or none yet."""

import functools
import math
from typing import NamedTuple

from ..._core.compiling import CompileAccount, compilation_choice, uncompiled_seconds
from ..._model.layout import Layout
from ..budget import TYPICAL_LEVELS
from .cost import cycle_estimate
from .kernel import sweep_kernel
from .node_algebra import invert_by_node
from .time_scales import TimeScales

BROAD = (8, False)
"""The kernel that takes any usual model: its arrival phases, and whether no arrival may change them."""
_MOST_HARDNESS = 20  # the forecast is too rough to be trusted further, and a trial then decides


@functools.cache
def account_of(width: int, diagonal: bool) -> CompileAccount:
    return CompileAccount((invert_by_node.is_at_hand, 8.0), (sweep_kernel(width, diagonal).is_at_hand, 3 + 0.2 * width))


class KernelChoice(NamedTuple):
    layout: Layout | None
    """The model as the kernel takes it. None while no kernel pays."""
    account: CompileAccount
    """The account of the kernel that runs, or else of the one that would."""


def seconds_on_levels(layout: Layout, scales: TimeScales, budget: int) -> float:
    """About how long a solve takes with no kernel. Slow phases make the truncation deep, and its iteration long."""
    states = float(math.prod(layout.shape)) * TYPICAL_LEVELS
    hardness = 1 + scales.phase_slowness / 2 + max(scales.rush_growth, 0) / 4
    return uncompiled_seconds(states * min(hardness, _MOST_HARDNESS), budget)


def choose_kernel(layout: Layout, scales: TimeScales, tol: float, budget: int, *, needed: bool = False) -> KernelChoice:
    own = account_of(layout.width, layout.is_diagonal)
    if compilation_choice() is not None or own.is_paid:
        return KernelChoice(layout if own.pays() else None, own)
    without = math.inf if needed else seconds_on_levels(layout, scales, budget)
    shapes = [(w, d) for w in range(layout.width, BROAD[0] + 1) for d in (True, False)[not layout.is_diagonal :]]
    at_hand = [shape for shape in shapes if sweep_kernel(*shape).is_at_hand()]
    # Whoever has needed one kernel already, and now another, is likely to need more.
    for shape in at_hand[:1] or shapes[-1:] * invert_by_node.is_at_hand():
        other = account_of(*shape)
        if other is not own:
            widened = layout.widened(*shape)
            memory, seconds = cycle_estimate(widened, scales, tol, budget)
            if 2 * memory < budget and seconds < own.price and other.pays(without):
                own.charge(seconds)
                return KernelChoice(layout, own) if own.pays() else KernelChoice(widened, other)
    return KernelChoice(layout if own.pays(without) else None, own)
