"""What lies beyond a cut, from the drift at a few far levels: no steady state, or a second mode."""

import math
from collections.abc import Callable

import numpy as np

from .._core.errors import ConvergenceError, UnstableError
from .._core.typing import EPSILON
from .blocks import RatesOutOfRange
from .cuts import Pull
from .distribution import LevelLaw
from .stationary import stationary
from .structure import closed_classes

FARTHEST_LEVEL = 2**20
_SPACING = 1.25
_MOST_STATES = 2e6


def rise_over_fall(pull: Pull | None) -> float | None:
    """Once the phases have settled; for the worst closed class of them."""
    if pull is None:
        return None
    if pull.phase_moves is None:  # the levels differ in size, so the phases have no process of their own
        flows = [(pull.up.sum(), pull.down.sum())]
    else:
        moves = pull.phase_moves
        laws = ((states, stationary(moves[states][:, states])) for states in closed_classes(moves))
        flows = [(law @ pull.up[states], law @ pull.down[states]) for states, law in laws]
    return max(float(up / down) if down else math.inf if up else 0.0 for up, down in flows)


def far_levels(level: int, phases: int) -> list[int]:
    """From this one outward, as many as levels of this size can afford."""
    spacing, levels = max(_SPACING, (FARTHEST_LEVEL / level) ** min(1 / 4, phases / _MOST_STATES)), []
    while level <= FARTHEST_LEVEL:
        levels.append(level)
        level = math.ceil(level * spacing)
    return levels


class FarDrift:
    def __init__(self, levels: list[int], ratio_at: Callable[[int], float | None]) -> None:
        """Looks at ever farther levels, until their rates leave the range of numbers or they cannot be looked at."""
        self.levels: list[int] = []
        self.ratios: list[float] = []
        for level in levels:
            try:
                if (ratio := ratio_at(level)) is None:
                    break
            except (OverflowError, ConvergenceError, RatesOutOfRange):
                break
            self.levels.append(level)
            self.ratios.append(ratio)

    def require_stable(self, most_levels: int, tol: float) -> None:
        """It raises too where the mass reaches beyond `most_levels`, so that no time is spent on finding that out."""
        if not self.levels or 0.0 in self.ratios:
            return
        level, ratio = self.levels[-1], self.ratios[-1]
        # The masses fall as level^(−level·(1 − ratio)), whose sum must be finite, unless the ratio has settled below 1.
        has_settled = len(self.levels) > 1 and abs(ratio - self.ratios[-2]) < 1e-3 * (1 - ratio - 16 * EPSILON)
        if level * (1 - ratio) <= 1 and not has_settled:
            raise UnstableError(
                f"The process is unstable: at level {level:,}, the farthest looked at, it still rises {ratio:.10g} "
                "times as fast as it falls. Make the moves down outweigh the moves up.",
                ratio,
            )
        if has_settled and min(self.ratios) ** most_levels > tol:
            raise ConvergenceError(
                f"Far out the process rises {ratio:.10g} times as fast as it falls, so it is stable, but reaches "
                f"beyond {most_levels:,} levels. If its rules repeat from some level on, say so: give a chain "
                "repeats_from, or a QBD its repeating blocks."
            )

    def second_mode(self, law: LevelLaw) -> float:
        """What the mass beyond a stretch of next to none could add to the measures of a cut that has this law."""
        if not (regained := self._regained(law.held)):
            return 0.0
        top = law.at_least(law.held - law.held // 8) + 1e-300
        return math.exp(min(0.0, math.log(top) + regained)) * self.levels[-1] ** 2

    def _regained(self, count: int) -> float:
        """The logarithm of the most by which a level beyond `count` may be likelier than that one."""
        far = [(level, ratio) for level, ratio in zip(self.levels, self.ratios, strict=True) if level >= count]
        if len(far) < 2:
            return 0.0
        levels, logs = np.array([level for level, _ in far]), np.log(np.clip([r for _, r in far], 1e-300, 1e300))
        return max(0.0, float((np.diff(levels) * np.maximum(logs[1:], logs[:-1])).cumsum().max()))
