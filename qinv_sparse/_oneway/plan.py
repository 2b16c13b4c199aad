"""What is decided once for all depths: which variable runs along the vectors, and the order of the sweep."""

from typing import Any

import numpy as np

from .._chain.bands import Bands
from .._chain.derived import Derived
from .._chain.forms import Forms
from .._chain.stencil import SHIFT
from .._core.typing import Floats
from .cells import LONGEST_SHIFT
from .order import Order, find_order, steps_along

_FIRST_DEPTH = 16


def _with_a_steady_level(forms: Forms) -> Forms:
    """A finite chain may have any variable as its level. One that moves in short steps suits best."""
    grid, ladder = forms.grid, forms.ladder
    bands = ladder.reach(ladder.first_count).bands if ladder.is_taken_whole else None
    if bands is None or np.abs(bands.profiles.spans[:, SHIFT]).max(initial=0) <= LONGEST_SHIFT:
        return forms
    longest = [
        np.abs(steps_along(grid.shape, a, bands.sources, bands.links.targets)).max() for a in range(len(grid.shape))
    ]
    steady = [
        (size, name)
        for size, name, step in zip(grid.shape, grid.axes[1:], longest, strict=True)
        if step <= LONGEST_SHIFT
    ]
    if not steady:
        return forms
    name, chain = max(steady)[1], forms.chain
    variables = {name: chain.variables[name], **chain.variables}
    return Forms(Derived(variables, chain.start, chain.events), ladder.budget, own=ladder.own)


class Plan:
    def __init__(self, forms: Forms) -> None:
        self._axes, self.forms = forms.grid.axes, _with_a_steady_level(forms)
        self.closes = forms.repeats and forms.jump == 1
        """The top level can stand for a geometric tail."""
        self.boundary = max(forms.chain.repeats_from or 0, 2 * forms.ladder.start[0], 1) - 1
        self.first_count = self.boundary + _FIRST_DEPTH if self.closes else self.forms.first_count
        self._known: tuple[Any, Order | None] = (None, None)

    def order(self, bands: Bands, phases: Any) -> Order | None:
        """Any order gives the right answer, so one serves for as long as the same phases are alive."""
        if not np.array_equal(self._known[0], phases):
            self._known = phases, find_order(self.forms.grid.shape, bands, phases)
        return self._known[1]

    def first_order(self) -> Order | None:
        _, bands, alive = self.forms.ladder.reach(self.first_count)
        return self.order(bands, alive.any(axis=0))

    def as_given(self, masses: Floats) -> Floats:
        """From [level, phase] here, to the same with the chain's own level."""
        grid = self.forms.grid
        arranged = masses.reshape(-1, *grid.shape).transpose([grid.axes.index(name) for name in self._axes])
        return np.ascontiguousarray(arranged).reshape(len(arranged), -1)
