"""A model whose levels do not repeat, in the form that files of blocks have."""

import scipy.sparse as sp

from .._chain.derived import cut_off
from .._chain.space import LevelSpace
from .._chain.structure import Structure
from .._qbd.by_level import LevelRule
from .._qbd.generator import Generator, Level
from .._qbd.process import QBD, qbd_of, solver_form
from .model import Model
from .rules import Rules


def as_boundary_levels(model: Model, levels: int, budget: int) -> QBD:
    """Its first levels are all boundary, and never lead to the repeating blocks, which only step down."""
    rule = solver_form(Structure(LevelSpace(cut_off(Rules(model), levels), budget, own=True)).to_qbd())
    assert isinstance(rule, LevelRule) and rule.levels
    *lower, top = map(rule.level, range(rule.levels))
    size = top.local.shape[0]
    falling, still = sp.csr_array(sp.identity(size)), sp.csr_array((size, size))
    boundary = [*lower, Level(down=top.down, local=top.local, up=still)]
    return qbd_of(Generator(Level(down=falling, local=-falling, up=still), boundary))
