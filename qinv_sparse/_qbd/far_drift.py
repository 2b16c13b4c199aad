"""What lies beyond a cut, from the drift of the levels there: no steady state, a second mode, or a trap."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._core.errors import ConvergenceError, UnstableError
from .._core.typing import EPSILON, Floats, Integers
from .blocks import RatesOutOfRange
from .cuts import Cut, PhaseDrift
from .distribution import LevelLaw
from .drift import Flows, settled_classes
from .level_kinds import Traits, first_of_each_kind

FARTHEST_LEVEL = 2**20  # eight times the deepest cut that is ever solved
_SPACING = 1.25  # between levels that cannot all be looked at, as a ratio
_MOST_STATES = 2e6  # in all the levels that are looked at: a fraction of a second
_FEWEST_KINDS = 16  # enough for the few changes of rule that a model has, even where a level is dear to solve
_TINY = 1e-300  # stands for a flow of 0 in a logarithm
_DEEP_VALLEY = math.log(100)  # an iteration carries mass across a shallower one by itself


class NewPhases(Exception):
    """Raised for a level at which the process passes into phases that the cut lacks, and may never come back."""


def settled_flows(pull: PhaseDrift | None, budget: int) -> Flows | None:
    """The rates of rise and fall, for the worst closed class of the phases."""
    if pull is None:
        return None
    if pull.phase_moves is None:  # the levels differ in size, so the phases have no process of their own
        return Flows(float(pull.up.mean()), float(pull.down.mean()))
    flows = [flows for _, _, flows in settled_classes(pull.phase_moves, pull.up, pull.down, budget)]
    return max(flows, key=lambda own: (own.ratio, not own.down))


def far_levels(level: int, phases: int) -> list[int]:
    """Some levels from this one outward, as many as levels of this size can afford."""
    spacing = max(_SPACING, (FARTHEST_LEVEL / level) ** min(1 / 4, phases / _MOST_STATES))
    levels = []
    while level <= FARTHEST_LEVEL:
        levels.append(level)
        level = math.ceil(level * spacing)
    return levels


class Survey(NamedTuple):
    """The levels to look at: a run of consecutive ones, and then a few that lie ever farther apart."""

    levels: Integers
    like: Integers
    """For each, the level whose drift stands for its own."""

    @classmethod
    def of(cls, first: int, phases: int, rules: Sequence[Traits]) -> "Survey":
        """The run goes from the `first` level as far as the traits of the `rules` are known."""
        samples = far_levels(first, phases)
        length = max((len(traits.sizes) for traits in rules), default=1)
        like = first + first_of_each_kind(rules, length, max(_FEWEST_KINDS, 2 * len(samples)))
        levels = first + np.arange(len(like))
        within = [level for level in samples if level <= levels[-1]]
        like[np.array(within, np.int64) - first] = within
        beyond = np.array(samples[len(within) :], np.int64)
        return cls(np.append(levels, beyond), np.append(like, beyond))

    @property
    def examples(self) -> Integers:
        return self.levels[self.levels == self.like]


def _pooled(flows: Floats, levels: Integers, jump: int) -> Floats:
    """The flows summed over each next `jump` consecutive levels, as a level with no move down may be jumped over."""
    run = np.count_nonzero(levels - levels[0] == np.arange(len(levels)))
    if jump == 1 or run <= jump:
        return flows
    padded = np.pad(flows[:run], (0, jump - 1), "symmetric")
    return np.append(np.convolve(padded, np.full(jump, 1 / jump), "valid"), flows[run:])


class FarDrift:
    def __init__(self, survey: Survey, flows_at: Callable[[int], Flows | None], jump: int = 1) -> None:
        """Looks at ever farther levels, until their rates leave the range of numbers or they cannot be looked at."""
        examples = survey.examples
        found = list[Flows]()
        self.ends_at, self._meets_new_phases = math.inf, False
        """The first level that could not be looked at."""
        for level in examples.tolist():
            try:
                flows = flows_at(level)
            except (OverflowError, ConvergenceError, RatesOutOfRange, NewPhases) as reason:
                flows = None
                self._meets_new_phases = isinstance(reason, NewPhases)
            if flows is None:
                self.ends_at = level
                break
            found.append(flows)
        self._farthest = list(zip(examples.tolist(), found, strict=False))[-2:]
        self.levels = survey.levels[survey.levels < self.ends_at]
        if found:
            places = np.searchsorted(examples, survey.like[: len(self.levels)])
            up, down = np.array(found).T[:, places]
            self._follow(up, down, jump)

    def _follow(self, up: Floats, down: Floats, jump: int) -> None:
        """Find by how much the logarithm of the mass grows from each level to the next, up to one that ends it."""
        is_still = (up == 0) & (down == 0)
        # Where moves skip levels, those that are never met may have no moves at all.
        is_still &= jump == 1 or not (is_still[:jump].any() and not is_still[:jump].all())
        up, down = (_pooled(flows, self.levels, jump) for flows in (up, down))
        is_trap = is_still | (down == 0)
        is_top = up == 0
        rises, falls = np.log(np.maximum(up, _TINY)), np.log(np.maximum(down, _TINY))
        ratios = rises - falls
        gaps = np.diff(self.levels)
        self._growth = np.where(gaps == 1, rises[:-1] - falls[1:], gaps * np.maximum(ratios[:-1], ratios[1:]))
        self._traps = self.levels[is_trap]
        self._tops = self.levels[is_top]
        self._least = float(ratios.min())

    def require_stable(self, most_levels: int, tol: float) -> None:
        """Raise if the process is unstable, or its mass reaches beyond `most_levels`: a solve would be in vain."""
        if not self._farthest or len(self._tops) or self._meets_new_phases:
            return
        level = int(self.levels[-1])
        ratio = self._farthest[-1][1].ratio
        # The masses fall as level^(−level·(1 − ratio)), whose sum must be finite, unless the ratio has settled below 1.
        change = abs(ratio - self._farthest[0][1].ratio) if len(self._farthest) > 1 else math.inf
        has_settled = change < 1e-3 * (1 - ratio - 16 * EPSILON)
        if level * (1 - ratio) <= 1 and not has_settled:
            raise UnstableError(
                f"The process is unstable: at level {level:,}, the farthest looked at, it still rises {ratio:.10g} "
                "times as fast as it falls. Make the moves down outweigh the moves up.",
                ratio,
            )
        if has_settled and self._least * most_levels > math.log(tol):
            raise ConvergenceError(
                f"Far out the process rises {ratio:.10g} times as fast as it falls, so it is stable, but reaches "
                f"beyond {most_levels:,} levels. If its rules repeat from some level on, say so: give a chain "
                "repeats_from, or a QBD its repeating blocks."
            )

    def has_modes_apart(self, count: int) -> bool:
        """Whether the mass grows again within so many levels."""
        if not self._farthest:
            return False
        logs = np.append(0.0, self._growth[self.levels[1:] < count].cumsum())
        return bool((logs - np.minimum.accumulate(logs)).max() > _DEEP_VALLEY)

    def _slowness(self, law: LevelLaw) -> float:
        """Bursts and long jumps make the mass fall more slowly than the drift says; the cut's top shows how much."""
        count = law.held
        width = max(1, law.held // 8)
        lower, middle, _ = law.pmf(count)[count - 3 * width :].reshape(3, width).sum(axis=1).tolist()
        at = min(int(np.searchsorted(self.levels, count)), len(self._growth) - 1)
        foreseen = self._growth[at : at + width].sum() / np.diff(self.levels)[at : at + width].sum()
        if not (_TINY < middle < lower and foreseen < 0):
            return 1.0
        return min(1.0, math.log(middle / lower) / width / foreseen)

    def log_masses(self, law: LevelLaw, levels: Integers) -> Floats:
        """By the drift, the logarithm of the mass of these levels beyond a cut, over that of its top level."""
        if not self._farthest or len(self.levels) < 2:
            return np.full(len(levels), -np.inf)
        growth = np.where(self._growth < 0, self._growth * self._slowness(law), self._growth)
        logs = np.append(0.0, growth.cumsum())
        return np.interp(levels, self.levels, logs, right=-np.inf) - np.interp(law.held - 1, self.levels, logs)

    def second_mode(self, law: LevelLaw, negligible: float) -> int | None:
        """The level of a trap, or of a mode beyond a stretch of next to no mass, for a cut that has this law."""
        count = law.held
        if not self._farthest:
            return int(self.ends_at) if self._meets_new_phases else None
        last = self._tops[self._tops >= count].min(initial=2 * FARTHEST_LEVEL)
        traps = self._traps[(self._traps >= count // 2) & (self._traps <= last)]  # a cut drops those in its upper half
        if len(traps):
            return int(traps[0])
        if self._meets_new_phases and self.ends_at <= last:
            return int(self.ends_at)
        ahead = (self.levels[1:] >= count) & (self.levels[1:] <= last)
        growth = self._growth[ahead]
        if growth.max(initial=0) <= 0:
            return None
        levels = self.levels[1:][ahead]
        top = law.at_least(count - count // 8) + _TINY
        logs = math.log(top) + np.where(growth < 0, growth * self._slowness(law), growth).cumsum()
        effects = logs + 3 * np.log(levels)  # a second moment, and at most so many levels in the mode
        matters = (growth > 0) & (effects > math.log(negligible))
        return int(levels[matters][-1]) if matters.any() else None


def drift_beyond_blocks(cut: Cut, budget: int) -> FarDrift:
    process = cut.level_dependent
    survey = Survey.of(cut.count, int(cut.starts[-1] - cut.starts[-2]), process.traits(cut))
    return FarDrift(survey, lambda level: settled_flows(process.pull(level, cut), budget))
