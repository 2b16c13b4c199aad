"""What the choices are worth, as a sum of factors that each read a few decisions; and the least such sum."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._chain.tables import require_states
from .._core.typing import Floats

Policy = dict[str, Any]
"""For each decision, each state's place among its options."""
_BYTES_PER_SUM = 24  # the sum so far, the next one, and the comparison with the least


class Factor(NamedTuple):
    """An array with an axis for each of some decisions, and then those of the states."""

    decisions: tuple[str, ...]
    values: Floats


def _type_to_count(count: int) -> Any:
    return np.int16 if count < 2**15 else np.int64


class ChoiceMinimiser:
    """Sums and minimises factors at an array of states of this `shape`, among so many options of each decision."""

    def __init__(self, sizes: Mapping[str, int], shape: tuple[int, ...], memory_limit: int) -> None:
        self.sizes, self.shape, self._memory_limit = sizes, shape, memory_limit

    def _combinations(self, decisions: Sequence[str]) -> int:
        return math.prod(self.sizes[name] for name in decisions)

    def factor(self, decisions: tuple[str, ...], by_combination: Floats) -> Factor:
        return Factor(decisions, by_combination.reshape(*(self.sizes[name] for name in decisions), *self.shape))

    def places(self, decisions: Sequence[str], policy: Policy) -> Any:
        """Each state's place among the combinations of these decisions."""
        places = np.zeros(self.shape, _type_to_count(self._combinations(decisions)))
        for name in decisions:
            places = places * self.sizes[name] + policy[name]
        return places

    def picked(self, factor: Factor, policy: Policy, but: str = "") -> Floats:
        """A factor's values under a policy, with an axis left for the decision `but`."""
        values = factor.values
        others = [name for name in factor.decisions if name != but]
        if but:
            values = np.moveaxis(values, factor.decisions.index(but), 0)
        rows = values.reshape(self.sizes.get(but, 1), -1, *self.shape)
        found = np.take_along_axis(rows, self.places(others, policy)[None, None], 1)[:, 0] if others else rows[:, 0]
        return found if but else found[0]

    def total(self, factors: Sequence[Factor], policy: Policy) -> Any:
        return sum(self.picked(factor, policy) for factor in factors)

    def _neighbours(self, name: str, factors: Sequence[Factor]) -> tuple[str, ...]:
        together = {other for factor in factors if name in factor.decisions for other in factor.decisions}
        return tuple(other for other in self.sizes if other in together or other == name)

    def _minimised(self, name: str, factors: Sequence[Factor], tie: float) -> tuple[Factor, Factor]:
        """The least sum of the factors that read one decision, and its first choice within a `tie` of that."""
        scope = self._neighbours(name, factors)
        total = np.zeros(())
        require_states(math.prod(self.shape) * self._combinations(scope), _BYTES_PER_SUM, self._memory_limit)
        for decisions, values in (factor for factor in factors if name in factor.decisions):
            total = total + values.reshape(*(self.sizes[n] if n in decisions else 1 for n in scope), *self.shape)
        total = np.moveaxis(total, scope.index(name), 0) if total.ndim else np.zeros((1, *self.shape))
        least = total.min(axis=0)
        first = np.zeros(least.shape, _type_to_count(len(total)))
        for place in range(len(total) - 1, -1, -1):
            np.copyto(first, place, where=total[place] <= least + tie)
        rest = tuple(other for other in scope if other != name)
        return Factor(rest, least), Factor(rest, first)

    def best(self, factors: Sequence[Factor], tie: float) -> tuple[Floats, Policy]:
        """The least sum at each state, and the first choices that come within a `tie` of it.

        Decisions are minimised out one at a time, so those that share no rule are never combined.
        """
        waiting = list(self.sizes)[::-1]
        steps = []
        while waiting:
            name = min(waiting, key=lambda name: self._combinations(self._neighbours(name, factors)))
            waiting.remove(name)
            least, choices = self._minimised(name, factors, tie)
            steps.append((name, choices))
            factors = [*(factor for factor in factors if name not in factor.decisions), least]
        policy: Policy = {}
        for name, choices in reversed(steps):
            policy[name] = self.picked(choices, policy)
        return sum(factor.values for factor in factors), policy  # type: ignore[return-value]
