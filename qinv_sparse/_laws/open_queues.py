"""Laws over time of a model in which further queues have no end."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from .._core.fields import integer
from .._engine.deepening import QueueLimit, deepen
from .._model.model import Model
from .._model.shape import open_queues
from .._solver.solution import EventSolution, law_of_the_states
from .._solver.state_law import StateLaw

_Law = TypeVar("_Law")


def _highest(start: Any, name: str) -> int:
    if isinstance(start, Mapping):
        return integer(f"start[{name!r}]", start.get(name, 0))
    law = law_of_the_states(start) if isinstance(start, EventSolution) else start
    return int(law.joint(name).values[0][-1]) if isinstance(law, StateLaw) else 0


def on_deep_enough(model: Any, start: Any, find: Callable[[dict[int, int]], tuple[_Law, list[int]]]) -> _Law:
    """`find` takes capacities for the open queues, and gives the law and the classes for which those are too small."""
    depths = open_queues(model) if isinstance(model, Model) else {}
    depths = {k: depth + _highest(start, f"n{k + 1}") for k, depth in depths.items()}

    def judge(depths: dict[int, int], found: tuple[_Law, list[int]]) -> dict[int, int] | None:
        shallow = found[1]
        return depths | {k: 2 * depths[k] for k in shallow} if shallow else None

    return deepen(depths, find, judge, QueueLimit.of(model))[0]
