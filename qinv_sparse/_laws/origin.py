"""Where a model or a chain starts from."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._backends.facts import Facts
from .._backends.request import Request
from .._chain.chain import Chain
from .._chain.unrolled import Unrolled
from .._core.errors import ModelError
from .._core.fields import choose, integer, show
from .._core.lanes import LANES
from .._core.typing import Floats
from .._model.model import Model
from .._model.outline import staged_durations
from .._model.rules import Rules
from .process import BYTES_PER_STATE


def _model_start(model: Model, rules: Rules, given: dict[str, Any]) -> dict[str, int]:
    start = rules.start | {
        name: integer(f"start[{name!r}]", value, 0, len(rules.variables[name] or range(2**31)) - 1)
        for name, value in given.items()
    }
    if model.inventory.booking and (held := sum(start[queue.variable] for queue in rules.queues)) > start["stock"]:
        raise ModelError(
            f"start has {held} customers but a stock of {start['stock']}; under booking each holds an item."
        )
    return start


class Origin:
    """A model starts with empty queues, a full stock, clocks just started and a stationary arrival phase."""

    def __init__(self, subject: Any, start: Mapping[str, int] | None, request: Request, purpose: str) -> None:
        if not issubclass(type(subject), Model | Chain):
            raise ModelError(f"{purpose} takes a Model or a Chain, not {show(subject)}.")
        if not isinstance(start, Mapping | None):
            raise ModelError(f'start is {show(start)}; give a dict such as {{"stock": 0}}.')
        self.facts, self.rules = Facts(subject, request), Rules(subject) if isinstance(subject, Model) else None
        chain: Any = self.rules or subject
        names = chain.variables
        given = {n if n in names else choose("variable in start:", n, names): v for n, v in (start or {}).items()}
        self._laws: dict[str, Floats] = {}
        if self.rules is None:
            chain = subject.replace(start={**subject.start, **given})
        else:
            chain.start = _model_start(subject, self.rules, given)
            laws = {name: law.start for name, law in staged_durations(subject).items()}
            laws["phase"] = subject.arrivals.phase_distribution
            self._laws = {name: law for name, law in laws.items() if name not in given}
        self.ladder = Unrolled(chain, request.memory_limit, own=self.rules is not None)
        self.ladder.require_room(self.count(1), BYTES_PER_STATE)

    def count(self, wanted: float) -> int:
        """A number of levels that a process can have."""
        ladder = self.ladder
        count = LANES * int(-(-max(wanted, ladder.start[0] + 1) // LANES))
        return ladder.first_count if ladder.is_taken_whole else min(count, ladder.levels or count)

    def masses(self, count: int) -> Floats:
        """As [level, phase]."""
        ladder, grid = self.ladder, self.ladder.grid
        ladder.require_room(count, BYTES_PER_STATE)
        places = np.unravel_index(ladder.start[1], grid.shape)
        laws: list[Any] = [
            self._laws.get(name, np.eye(1, size, int(place))[0])
            for name, size, place in zip(grid.axes[1:], grid.shape, places, strict=True)
        ]
        masses = np.zeros((count, grid.phases))
        masses[ladder.start[0]] = functools.reduce(lambda a, b: np.outer(a, b).ravel(), laws, np.ones(1))
        return masses
