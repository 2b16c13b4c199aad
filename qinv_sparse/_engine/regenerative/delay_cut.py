"""The first levels of a chain with delays as a list of moves, in the form that the one iteration takes."""

from collections.abc import Callable

from ..._core.typing import Floats, Integers, Sparse
from ..._qbd.cuts import CutDistribution
from ..._qbd.distribution import Distribution
from ..analysis import Analysis
from ..steady_state import require_room_for
from ..truncation import SparseCut
from .balance import DelayBalance


def _needed_bytes(states: float, entries: float) -> float:
    """The moves in several forms and two precisions; the factors of a narrow chain, and a short Krylov basis."""
    return 250 * entries + 900 * states


class DelayDistribution(CutDistribution):
    entries: CutDistribution
    """The unknowns that it came from."""


class DelayCut(SparseCut):
    """Its vectors are entries, as its `balance` has them. `balance_on` makes that for some states."""

    def __init__(self, analysis: Analysis, count: int, balance_on: Callable[[Integers], DelayBalance]) -> None:
        super().__init__(analysis, count, require_room_for(analysis, _needed_bytes))
        self.balance = balance_on(self.chain.states)

    def vector(self, guess: Distribution | None) -> Floats:
        return super().vector(guess.entries if isinstance(guess, DelayDistribution) else guess)

    def distribution(self, vector: Floats) -> Distribution:
        masses, endings = self.balance.masses_and_endings(vector)
        found = DelayDistribution.of(self._cut, self.chain.states, masses)
        assert isinstance(found, DelayDistribution)
        found.entries = CutDistribution.of(self._cut, self.chain.states, vector)
        paced = self.chain.table(self.balance.paced(endings) / masses.sum())
        found.paced = CutDistribution(paced, found.starts, found.is_whole)
        return found

    def flows(self, vector: Floats) -> Sparse:
        return self.balance.flows(vector)

    def imbalance(self, vector: Floats, held_back: float = 0.0) -> float:
        return self.balance.residual(vector) + held_back

    def residual(self, vector: Floats) -> float:
        masses, _ = self.balance.masses_and_endings(vector)
        held_back = float(masses @ self._escaping) / (float(masses @ self.chain.outflow()) or 1.0)
        return self.imbalance(vector, held_back)
