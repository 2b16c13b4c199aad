"""Whether a schedule's level drifts up over a whole period."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._chain.decisions import event_under
from .._chain.derived import Derived
from .._chain.events import Event, value_of
from .._chain.rewards import Term
from .._chain.search import LEVEL_0
from .._chain.space import LevelSpace
from .._chain.tables import term_table
from .._core.typing import Floats
from .origin import Origin
from .pieces import Pieces
from .schedule import Schedule


def _far_events(origin: Origin, level: int) -> tuple[list[Event], list[Any]]:
    """As at that level, which they no longer change; and the steps that they would make in it."""
    name, events, steps = origin.box.level_name, list[Event](), list[Any]()
    for event in (event_under(event, {origin.box.level_name: level}) for event in origin.chain.events):
        change, to = dict(event.change), dict(event.to)
        landing, step = to.pop(name, None), change.pop(name, 0)
        steps.append(step if landing is None else lambda x, landing=landing: value_of(landing, x) - level)
        events.append(dataclasses.replace(event, name=str(len(events)), change=change, to=to))
    return events, steps


def far_flows(origins: Sequence[Origin], schedule: Schedule, level: int) -> Floats:
    """The levels risen and fallen in a period, if the level stayed as high as this."""
    first, spaces, tables, budget = origins[0], {}, {}, origins[0].request.memory_limit
    variables, start = (
        {**first.chain.variables, first.box.level_name: range(1)},
        {**first.chain.start, first.box.level_name: 0},
    )
    variables = {name: variables[name] for name in first.box.axes}
    for origin in {id(origin): origin for origin in origins}.values():
        events, steps = _far_events(origin, level)
        spaces[id(origin)] = space = LevelSpace(Derived(variables, start, events), budget, origin.rules is not None)
        shifts = [
            term_table(space.grid, LEVEL_0, Term(e.name, step), [e], budget).rates
            for e, step in zip(events, steps, strict=True)
            if step
        ]
        tables[id(origin)] = [
            sum((np.maximum(way * own, 0) for own in shifts), space.grid.over(0.0)) for way in (1, -1)
        ]
    pieces = Pieces(
        [spaces[id(o)] for o in origins], np.eye(1, space.phases, space.start[1]), schedule, origins[0].request
    )
    reads = [process.functionals(tables[id(o)]) for process, o in zip(pieces.processes, origins, strict=True)]
    vector = pieces.periodic(pieces.start)[0]
    return np.sum([step.at(step.span)[1][1:3] for _, _, step in pieces.steps(vector, reads, pieces.ends[-1])], axis=0)
