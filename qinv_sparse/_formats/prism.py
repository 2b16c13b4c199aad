"""The model as a PRISM program, with class 1's queue cut off."""

import json
from collections.abc import Iterator

import numpy as np

from .._model.model import Model, layout_of


def _commands(model: Model, caps: list[int]) -> Iterator[str]:
    layout = layout_of(model)
    for mark, phase, following in np.argwhere(layout.matrices > 0):
        joins = f" & (n{mark}'=min(n{mark}+1,{caps[mark - 1]}))" if mark else ""
        yield f"[] z={phase} -> {float(layout.matrices[mark, phase, following])!r} : (z'={following}){joins};"
    for k, (rate, threshold) in enumerate(zip(layout.service_rates, layout.thresholds, strict=True), 1):
        yield f"[] n{k}>0 & stock>{threshold} -> {rate!r} : (n{k}'=n{k}-1) & (stock'=stock-1);"
    yield f"[] stock<={layout.reorder_point} -> {layout.lead_time_rate!r} : (stock'={layout.max_level});"


def prism_program(model: Model, levels: int) -> str:
    """Class 1 arrivals that find `levels` − 1 present are lost. Class names appear in comments only."""
    layout = layout_of(model)
    caps = [levels - 1, *layout.capacities]
    variables = [
        *(f"n{k + 1} : [0..{cap}] init 0; // {json.dumps(model.class_names[k])}" for k, cap in enumerate(caps)),
        f"stock : [0..{layout.max_level}] init {layout.max_level};",
        f"z : [0..{max(1, layout.width - 1)}] init 0;",
    ]
    rewards = {f"class{k}_in_system": f"true : n{k}" for k in range(1, len(caps) + 1)}
    rewards |= {"stock": "true : stock", "stockout": "stock=0 : 1", "cut_off": f"n1={caps[0]} : 1"}
    lines = [
        f"// A queueing-inventory model, truncated at {levels} levels. R=? [ S ] is the mean of n1.",
        "// Storm reads it with the flag -pc, or prism_compatibility=True.",
        "ctmc\n\nmodule system_state",
        *(f"  {line}" for line in (*variables, *_commands(model, caps))),
        "endmodule\n\nrewards\n  true : n1;\nendrewards",
        *(f'\nrewards "{name}"\n  {rule};\nendrewards' for name, rule in rewards.items()),
    ]
    return "\n".join(lines) + "\n"
