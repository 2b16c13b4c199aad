"""The model's rules as a PRISM program, with an unbounded queue or orbit cut off."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

from .._chain.events import DerivedChain, Event, cut_off, value_of
from .._chain.functions import State, Unread
from .._model.model import Model
from .._model.rules import Rules
from .._model.shape import staged_durations
from .symbols import Expression


def _spelled(name: str) -> str:
    return "z" if name == "phase" else name


def _commands(
    chain: DerivedChain, event: Event, symbols: Mapping[str, Expression], fixed: dict[str, int]
) -> Iterator[str]:
    """One for each combination of those variables without a symbol that the event reads."""
    x: Any = State({**symbols, **fixed})
    try:
        rate = Expression.of(value_of(event.rate, x))
        updates = {name: x[name] + value_of(step, x) for name, step in event.change.items()}
        updates |= {name: value_of(value, x) for name, value in event.to.items()}
    except Unread as unread:
        for value in chain.variables[unread.args[0]] or ():
            yield from _commands(chain, event, symbols, fixed | {unread.args[0]: value})
        return
    if rate.scale and updates:
        guards = [*(f"{_spelled(name)}={value}" for name, value in fixed.items()), *rate.conditions]
        guard = " & ".join([*guards, *(f"{factor}>0" for factor in rate.factors)]) or "true"
        yield f"[] {guard} -> {rate.amount} : " + " & ".join(f"({_spelled(n)}'={v})" for n, v in updates.items()) + ";"


def prism_program(model: Model, levels: int) -> str:
    """An arrival that would make an unbounded count reach `levels` is lost. Class names appear in comments only."""
    rules = Rules(model)
    own_levels = len(rules.variables[rules.level_name] or ())
    chain = cut_off(rules, own_levels or levels)
    is_cut = not own_levels
    listed = {"phase", *staged_durations(model)}
    symbols = {name: Expression((name,)) for name in chain.variables if name not in listed}
    remarks = {queue.variable: f" // {json.dumps(model.class_names[queue.k])}" for queue in rules.queues}
    variables = [
        f"{_spelled(name)} : [0..{max(1, len(values or ()) - 1)}] init {chain.start[name]};{remarks.get(name, '')}"
        for name, values in chain.variables.items()
    ]
    commands = [line for event in chain.events for line in _commands(chain, event, symbols, {})]
    present = [queue.averages()["present"](State(symbols)) for queue in rules.queues]
    rewards = {f"class{k}_in_system": f"true : {count}" for k, count in enumerate(present, 1)}
    rewards |= {"stock": "true : stock", "stockout": "stock=0 : 1"}
    rewards["cut_off"] = f"{rules.level_name}={levels - 1} : 1" if is_cut else "true : 0"
    truncated = f", truncated at {levels} levels" * is_cut
    lines = [
        f"// A queueing-inventory model{truncated}. R=? [ S ] is the mean of {present[0]}.",
        "// Storm reads it with the flag -pc, or prism_compatibility=True.",
        "ctmc\n\nmodule system_state",
        *(f"  {line}" for line in (*variables, *commands)),
        f"endmodule\n\nrewards\n  true : {present[0]};\nendrewards",
        *(f'\nrewards "{name}"\n  {rule};\nendrewards' for name, rule in rewards.items()),
    ]
    return "\n".join(lines) + "\n"
