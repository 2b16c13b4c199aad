"""A model as a chain like any other: its rules are events, and its measures are rewards."""

from collections.abc import Mapping
from typing import Any

import scipy.sparse as sp

from .._chain.chain import Chain
from .._chain.events import Event, cut_off
from .._chain.functions import Trusted
from .._chain.grid import ENDLESS
from .._chain.rewards import Measure, Reward
from .._chain.space import LevelSpace
from .._chain.structure import LevelStructure
from .._qbd.by_level import LevelRule
from .._qbd.generator import Generator, Level
from .._qbd.process import QBD, qbd_of, solver_form
from .parts import POSITION, ModelParts
from .reported import MeasureValues, Total
from .rules import Rules


def _trusted(rules: Rules, rule: Any) -> Any:
    straight_from = ENDLESS if rules.model.inventory.reorder_on == POSITION else rules.straight_from
    return Trusted(rule, rules.level_name, straight_from) if callable(rule) else rule


def measures_of(rules: Rules) -> dict[str, Measure]:
    totals = {total: Reward(_trusted(rules, function)) for total, function in rules.averages().items()}
    counted: dict[Total, dict[str, Any]] = {}
    for event, counts, *_ in rules.rules:
        for total, amount in counts.items():
            counted.setdefault(total, {})[event.name] = _trusted(rules, amount)  # events of one name count alike
    totals |= {total: Reward(events=amounts) for total, amounts in counted.items()}
    for k in range(len(rules.queues)):
        totals["arrived", k] = totals.get(("admitted", k), Reward()) + totals.get(("lost", k), Reward())
    time = Reward(1)
    return MeasureValues(
        rules.model, totals, time, lambda above, below, *_: above if below is time else above / below
    ).by_name


def trusted_events(rules: Rules) -> list[Event]:
    def trusted(updates: Mapping[str, Any]) -> dict[str, Any]:
        return {name: _trusted(rules, rule) for name, rule in updates.items()}

    return [Event(e.name, _trusted(rules, e.rate), change=trusted(e.change), to=trusted(e.to)) for e in rules.events]


def chain_of(rules: Rules, decisions: Mapping[str, range] | None = None) -> Chain:
    return Chain(
        variables=rules.variables,
        start=rules.start,
        events=trusted_events(rules),
        repeats_from=rules.settles_from,
        measures=measures_of(rules),
        decisions=decisions or {},
    )


def as_boundary_levels(model: ModelParts, levels: int, budget: int) -> QBD:
    """A model whose levels do not repeat, as a QBD.

    Its first levels are all boundary, and never lead to the repeating blocks, which only step down.
    """
    rule = solver_form(LevelStructure(LevelSpace(cut_off(Rules(model), levels), budget, own=True)).to_qbd())
    assert isinstance(rule, LevelRule) and rule.levels
    *lower, top = map(rule.level, range(rule.levels))
    size = top.local.shape[0]
    falling = sp.csr_array(sp.identity(size))
    still = sp.csr_array((size, size))
    boundary = [*lower, Level(down=top.down, local=top.local, up=still)]
    return qbd_of(Generator(Level(down=falling, local=-falling, up=still), boundary))
