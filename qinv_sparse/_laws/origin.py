"""Where a model or a chain starts from."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._chain.chain import Chain, require_decided
from .._chain.grid import Grid
from .._chain.search import Search
from .._chain.space import LevelSpace
from .._chain.tables import function_table
from .._core.errors import ModelError
from .._core.fields import choose, integer, show
from .._core.lanes import LANES
from .._core.typing import Floats
from .._engine.request import Request
from .._model.model import Model
from .._model.rules import Rules
from .._model.shape import starting_laws
from .._solver.solution import EventSolution, law_of_the_states
from .._solver.state_law import StateLaw, placed_in
from .level_process import LevelProcess
from .listed_process import ListedProcess
from .process import BYTES_PER_STATE, Condition, Process

Start = Mapping[str, int] | EventSolution | StateLaw | None


def _model_start(model: Model, rules: Rules, given: dict[str, Any]) -> dict[str, int]:
    start = rules.start | {
        name: integer(f"start[{name!r}]", value, 0, len(rules.variables[name] or range(2**31)) - 1)
        for name, value in given.items()
    }
    if model.inventory.booking and (held := sum(start[queue.variable] for queue in rules.queues)) > start["stock"]:
        raise ModelError(
            f"start has {held} customers but a stock of {start['stock']}; under booking each holds an item."
        )
    for queue in rules.queues:
        if queue.is_instant and start[queue.variable] and start["stock"] > (threshold := queue.threshold(None)):
            raise ModelError(
                f"start has {queue.variable} waiting, who would be served at once; give a stock of {threshold} or less."
            )
    return start


class Origin:
    """A model starts with empty queues, a full stock, clocks just started and a stationary arrival phase."""

    def __init__(self, subject: Any, start: Start, request: Request, purpose: str) -> None:
        if not issubclass(type(subject), Model | Chain):
            raise ModelError(f"{purpose} takes a Model or a Chain, not {show(subject)}.")
        if not isinstance(start, Mapping | EventSolution | StateLaw | None):
            raise ModelError(f'start is {show(start)}; give a dict such as {{"stock": 0}}, or a solution.')
        law = law_of_the_states(start) if isinstance(start, EventSolution) else start
        self.request = request
        self.model = subject if isinstance(subject, Model) else None
        self.rules = None if self.model is None else Rules(self.model)
        if self.model is None:
            require_decided(subject)
        chain: Any = self.rules or subject
        names = chain.variables
        given = {
            n if n in names else choose("variable in start:", n, names): v
            for n, v in (law.items() if isinstance(law, Mapping) else ())
        }
        self._laws: dict[str, Floats] = {}
        if self.rules is None:
            chain = subject.replace(start={**subject.start, **given})
        else:
            chain.start = _model_start(subject, self.rules, given)
            self._laws = {name: own for name, own in starting_laws(subject).items() if name not in given}
        self.chain, self.box, self._budget = chain, Grid(chain.variables), request.memory_limit
        self._spread = placed_in(law, self.box) if isinstance(law, StateLaw) else None
        self._starts = self._spread or (np.array([self.box.key(chain.start)], self.box.key_type), np.ones(1))
        self.first_level, self.levels = int(self._starts[0][-1] // self.box.phases), self.box.levels
        """The highest that it starts at, and how many there are."""
        if self.rules is not None:
            self.space.require_room(self.count(1), BYTES_PER_STATE)

    @functools.cached_property
    def space(self) -> LevelSpace:
        return LevelSpace(self.chain, self._budget, own=self.rules is not None)

    def count(self, wanted: float) -> int:
        """A number of levels that a process can have."""
        count = LANES * int(-(-max(wanted, self.first_level + 1) // LANES))
        is_taken_whole = self.rules is None or self.space.is_taken_whole
        return self.levels if self.levels and is_taken_whole else min(count, self.levels or count)

    def condition(self, until: Any) -> Condition:
        return lambda grid, levels: function_table(grid, levels, until, self._budget, condition=True)

    def process(self, count: int, until: Any = None, *, may_never_end: bool = False) -> Process:
        """On so many levels, and stopped where a user's condition holds."""
        condition = None if until is None else self.condition(until)
        search = Search(self.chain, count, self._budget, until, self._starts[0])
        if self.rules is None and (keys := search.keys_if_few()) is not None:
            return ListedProcess(
                search.reached(keys), self._starts, search.width, self._budget, condition, may_never_end
            )
        return LevelProcess(self.space, self.masses(count), condition, may_never_end=may_never_end)

    def masses(self, count: int) -> Floats:
        """At the start, as [level, phase]."""
        space, grid = self.space, self.box
        space.require_room(count, BYTES_PER_STATE)
        places = zip(grid.axes[1:], grid.shape, np.unravel_index(space.start[1], grid.shape), strict=True)
        laws: list[Any] = [self._laws.get(name, np.eye(1, size, int(place))[0]) for name, size, place in places]
        masses = np.zeros((count, grid.phases))
        if self._spread:
            masses.flat[self._spread[0]] = self._spread[1]
        else:
            masses[self.first_level] = functools.reduce(lambda a, b: np.outer(a, b).ravel(), laws, np.ones(1))
        return masses
