"""A QBD's blocks as the events of a chain."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._core.errors import ModelError
from .._qbd.blocks import off_diagonal
from .._qbd.by_level import FirstLevels, LevelRule
from .._qbd.generator import Generator, Level
from .._qbd.process import QBD, solver_form
from .._qbd.validation import BLOCK_NAMES
from .chain import Chain
from .events import Event
from .functions import Trusted
from .matrix_events import Column, turns_of

LEVEL, PHASE = _NAMES = ("level", "phase")


def _distinct_levels(qbd: QBD) -> list[Level]:
    """The first levels. Every higher one is as the last of them."""
    form = solver_form(qbd)
    if isinstance(form, LevelRule) and form.levels is not None:
        return list(map(form.level, range(form.levels)))
    generator = form.generator if isinstance(form, FirstLevels) else form
    if not isinstance(generator, Generator):
        raise ModelError("A chain's variables need ranges, and this QBD's levels never repeat or end; give it levels.")
    return [*generator.boundary, generator.repeating][: qbd.levels]


def chain_of_blocks(qbd: QBD) -> Chain:
    levels = _distinct_levels(qbd)
    phases = max(level.local.shape[0] for level in levels)
    last = len(levels) - 1
    events = []
    for shift, name in enumerate(BLOCK_NAMES, -1):
        blocks = (getattr(level, name) for level in levels)
        padded = [sp.csr_array((phases, phases) if block is None else block, copy=True) for block in blocks]
        for block in padded:
            block.resize((phases, phases))
        moves = sp.csr_array(sp.vstack(padded if shift else list(map(off_diagonal, padded))))
        top = None if shift < 1 or qbd.levels is None else qbd.levels - 1
        when: Any = None if top is None else Trusted(partial(_is_below, top), LEVEL, top)
        for rates, targets in turns_of(moves, moves.shape[0]):
            rate = Trusted(Column(rates.reshape(-1, phases), _NAMES, qbd.time == "discrete"), LEVEL, last)
            target = Trusted(Column(np.reshape(targets % phases, (-1, phases)), _NAMES), LEVEL, last)
            events.append(Event(name, rate, when=when, change={LEVEL: shift}, to={PHASE: target}))
    return Chain(
        variables={LEVEL: None if qbd.levels is None else range(qbd.levels), PHASE: range(phases)},
        start={LEVEL: 0, PHASE: 0},
        events=events,
        repeats_from=last if qbd.levels is None else None,
        measures={"mean_level": LEVEL},
    )


def _is_below(top: int, x: Any) -> Any:
    return x[LEVEL] < top
