"""A model as a chain like any other: its rules are events, and its measures are rewards."""

import dataclasses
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
from .fixed_times import require_no_fixed_time
from .parts import ModelParts
from .policies import POSITION
from .reported import MeasureValues, Total
from .rule import Timer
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


def _with_delays(rules: Rules) -> list[Event]:
    """The events, with its `Delay` in the place of each stand-in rate."""
    ends = [clock for clock in rules.clocks if clock >= 0]
    if len(set(ends)) < len(ends):  # a chain's delay can end in only one way
        require_no_fixed_time(rules.model, "With a lead time of 0, or a common life that starts at random, to_chain")

    def timed(event: Event, timer: Timer) -> Event:
        return dataclasses.replace(event, rate=timer.delay, when=_trusted(rules, lambda x: timer.running(x) > 0))

    events = zip(trusted_events(rules), rules.rules, strict=True)
    return [timed(event, rule.timer) if rule.timer else event for event, rule in events]


def chain_of(rules: Rules, decisions: Mapping[str, range] | None = None) -> Chain:
    return Chain(
        variables=rules.variables,
        start=rules.start,
        events=_with_delays(rules),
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
