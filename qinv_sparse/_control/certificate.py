"""Check a policy and its lower bound against the chain's own events, with none of the tables that found them.

If r + Q·h ≥ g − gap at every state and for every choice, no policy costs less than g − gap. Where the gain g differs
between states, no choice may lead to a lower one either: Q·g ≥ 0. The policy itself must meet both with equality.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._chain.events import Event, Rule
from .._chain.functions import FunctionValues, State, States, chosen
from .._chain.grid import Grid
from .._chain.search import LEVEL_0
from .._chain.tables import event_table
from .._core.errors import ConvergenceError
from .._core.typing import Floats, Integers
from .clauses import Clauses
from .decision_rule import DecisionRule
from .factors import ChoiceMinimiser, Factor
from .policy_iteration import PolicyIterate

_STATES_AT_ONCE, _ENTRIES_AT_ONCE = 2**15, 2**21  # so that the arrays stay in the cache, and within 16 MB a factor


class _Shortfall(NamedTuple):
    """The most by which each part of the proof fails, per unit time."""

    of_the_bound: float
    of_the_policy: float
    of_the_gain: float


class Certificate:
    def __init__(self, clauses: Clauses, grid: Grid, inside: Any, best: PolicyIterate, memory_limit: int) -> None:
        """Prepare the check of a policy.

        `inside` marks the states that any policy can reach. A move beyond its top level does all else.
        """
        self._clauses, self._grid, self._best, self._memory_limit = clauses, grid, best, memory_limit
        self._numbers = inside.ravel().nonzero()[0]
        self._top = len(inside) - 1 if len(inside) > 1 else math.inf
        self._sizes = {name: len(options) for name, options in clauses.options.items()}
        keys = grid.listed(self._numbers).keys
        self._sorter = keys.argsort(kind="stable")
        self._keys = keys[self._sorter]

    def _targets(self, keys: Any) -> Integers:
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        if (self._keys[places] != keys).any():
            raise ConvergenceError("An event leads to a state that the search for a policy left out. Please report it.")
        return self._numbers[self._sorter[places]]

    def _moves(self, case: Event, states: States, keys: Any, checked: bool) -> tuple[Integers, Floats, Integers]:
        """Where among the states an event happens, at what rates, and the numbers of the states that it leads to."""
        box = self._grid.box
        rates, offsets, shifts, _ = event_table(box, case, states, keys.shape, checked)
        among = rates.nonzero()[0]
        keys = keys[among]
        shifts = shifts[among].astype(box.key_type, copy=False)
        if self._top < math.inf:
            shifts = np.minimum(shifts, self._top - keys // box.phases)
        return among, rates[among], self._targets(keys + offsets[among] + shifts * box.phases)

    def _worth(
        self, minimiser: ChoiceMinimiser, numbers: Integers, states: States, checked: bool
    ) -> list[list[Factor]]:
        """r + Q·h, and Q·g where the gain varies. A choice that is not allowed is worth infinity."""
        vectors = [own.ravel() for own in (self._best.h, self._best.gain) if np.ndim(own)]
        keys = self._grid.listed(numbers).keys
        factors = [list[Factor]() for _ in vectors]
        for position, clause in enumerate(self._clauses.each):
            totals = np.zeros((len(vectors), len(clause.cases), len(numbers)))
            for place, (case, amounts) in enumerate(zip(clause.cases, clause.amounts, strict=True)):
                among, rates, targets = self._moves(case, states, keys, checked)
                if position == 0 and self._clauses.chain.allowed is not None:
                    totals[:, place] = math.inf
                for total, vector in zip(totals[:, place], vectors, strict=True):
                    total[among] = rates * (vector[targets] - vector[numbers[among]])
                for weight, amount in amounts:
                    totals[0, place, among] += weight * rates * _amounts(amount, chosen(states, among), checked)
            for own, total in zip(factors, totals, strict=True):
                own.append(minimiser.factor(clause.decisions, total))
        return factors

    def _batches(self) -> Iterator[Integers]:
        cases = sum(len(clause.cases) for clause in self._clauses.each)
        size = max(1, min(_STATES_AT_ONCE, _ENTRIES_AT_ONCE // cases))
        return (self._numbers[first : first + size] for first in range(0, len(self._numbers), size))

    def _shortfall(
        self, numbers: Integers, choices: Mapping[str, DecisionRule], decided: int, checked: bool
    ) -> _Shortfall:
        best = self._best
        minimiser = ChoiceMinimiser(self._sizes, numbers.shape, self._memory_limit)
        along = self._grid.listed(numbers).along_axes(LEVEL_0)
        states = {name: np.broadcast_to(values[0], numbers.shape) for name, values in along.items()}
        policy = {name: np.broadcast_to(own.place(State(states)), numbers.shape) for name, own in choices.items()}
        is_decided = numbers < decided
        worth, *pulls = self._worth(minimiser, numbers, states, checked)
        gain = best.gain.ravel()[numbers] if pulls else best.gain
        aim = gain + best.discount * best.h.ravel()[numbers]
        below = (aim - minimiser.best(worth, 0.0)[0]).max()
        above = (minimiser.total(worth, policy) - aim)[is_decided].max(initial=0.0)
        if not pulls:
            return _Shortfall(below, above, 0.0)
        lowering = -minimiser.best(pulls[0], 0.0)[0]
        raising = minimiser.total(pulls[0], policy)[is_decided]
        return _Shortfall(below, above, np.maximum(lowering.max(), raising.max(initial=0.0)))

    def lower_bound(self, choices: Mapping[str, DecisionRule], rows: int) -> float:
        """The bound that the events prove. Raises unless the proof holds. `choices` cover the first `rows` levels."""
        best, gap = self._best, 0.0
        # Adding the same terms in another order may double what the iteration allowed for rounding.
        slack = 2 * best.allowed
        decided = rows * self._grid.phases
        for numbers in self._batches():
            # Comparing a rule on arrays with single calls is slow, and matters only where the two differ.
            found = self._shortfall(numbers, choices, decided, False)
            if not np.max(found) <= slack:
                found = self._shortfall(numbers, choices, decided, True)
            if not np.max(found) <= slack:
                raise ConvergenceError(
                    f"The policy that was found misses its proof by {np.max(found):.1e} per unit time, when checked "
                    "against the chain's events. A rule must give the same value whenever it is called at a state; "
                    "if all do, please report this."
                )
            gap = max(gap, found.of_the_bound)
        return min(best.lower_bound, best.cost - gap / (best.discount or 1.0))


def _amounts(amount: Rule, states: States, checked: bool) -> Any:
    return states[amount] if isinstance(amount, str) else FunctionValues(amount, states, "", checked=checked).values
