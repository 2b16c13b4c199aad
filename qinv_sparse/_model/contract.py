"""The figures that the accuracy contract covers, and how far two distributions differ in them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.cached import cached_property
from .._core.typing import Floats
from .._qbd.distribution import Distribution
from .measures import Measures, distance
from .model import Model

if TYPE_CHECKING:
    from .rules import Rules


class Figures(NamedTuple):
    model: Model | None
    measures: Measures | None
    figures: Floats
    """All that the contract covers but the level's pmf."""


def misplaced_mass(first: Distribution, second: Distribution) -> float:
    """The most that they differ in the probability of any set of phases, or of levels.

    Among very many states each may be within the tolerance, and their sum far outside it.
    """
    count = max(first.law.held, second.law.held)
    fewer, more = sorted((first.phase_marginal, second.phase_marginal), key=len)  # higher levels may have more phases
    by_phase = np.abs(more[: len(fewer)] - fewer).sum() + more[len(fewer) :].sum()
    return float(max(by_phase, np.abs(first.law.pmf(count) - second.law.pmf(count)).sum()))


class Contract:
    """The accuracy contract for one solve, of a model or of anything else.

    `own_figures` gives a chain's measures and variables' laws.
    """

    def __init__(self, model: Model | None, own_figures: Callable[[Distribution], list[Floats]] | None = None) -> None:
        self._model, self._own_figures = model, own_figures

    @cached_property
    def rules(self) -> "Rules":
        from .rules import Rules

        assert self._model is not None
        return Rules(self._model, stand_in=True)

    @cached_property
    def _tallier(self) -> Any:
        from .tally import Tallier

        return Tallier(self.rules)

    def _of_the_phases(self, distribution: Distribution, measures: Measures | None) -> list[Floats]:
        if measures:
            return [measures.comparable()]
        return [*(self._own_figures(distribution) if self._own_figures else ()), distribution.phase_marginal]

    def __call__(self, distribution: Distribution) -> Figures:
        """A distribution's figures. They are kept with it, as a backend and then the checks each ask for them."""
        known, model, measures = distribution.measured, self._model, None
        if not isinstance(known, Figures) or known.model is not model:
            if model is not None:
                measures = Measures(model, distribution.tallies or self._tallier(distribution))
            moments = [distribution.law.moment(1), distribution.law.moment(2)]
            figures = np.concatenate([moments, *self._of_the_phases(distribution, measures)])
            known = distribution.measured = Figures(model, measures, figures)
        return known

    def difference(self, first: Distribution, second: Distribution) -> float:
        count = max(first.law.held, second.law.held) + 3
        shallow, deep = (np.concatenate([d.law.pmf(count), self(d).figures]) for d in (first, second))
        if len(shallow) < len(deep):  # higher levels may have more phases
            shallow = np.pad(shallow, (0, len(deep) - len(shallow)))
        worst = distance(shallow, deep)
        return worst if self._model else max(worst, misplaced_mass(first, second))
