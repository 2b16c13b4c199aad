"""The finite chain that the truncated backends solve: its top level stands for the geometric tail."""

import numpy as np

from .._core.typing import Floats, Sparse
from .._qbd.blocks import off_diagonal
from .._qbd.distribution import Distribution, Geometric
from .._qbd.generator import Level
from .._qbd.tails import ScalarTail
from .matrix_geometric import split_levels
from .problem import Problem
from .sizes import size_of_blocks


class Truncation:
    def __init__(self, problem: Problem, repeating_levels: int) -> None:
        self._qbd, self._decay = problem._facts.generator, problem.decay_rate
        self.levels = len(self._qbd.boundary) - 1 + repeating_levels
        size = size_of_blocks(self._qbd)
        self.states = size.boundary_states + (repeating_levels - 1) * problem.phases
        self.entries = self.states / problem.phases * size.nonzeros

    def moves(self) -> Sparse:
        """The off-diagonal rates. In the tail, a step down leaves it with probability 1 − η."""
        shared, decay = self._qbd.repeating, self._decay
        top = Level(down=(1 - decay) * shared.down, local=shared.local + shared.up + decay * shared.down)
        return off_diagonal(self._qbd.stacked(self.levels, top))

    def distribution(self, vector: Floats) -> Geometric:
        levels = split_levels(self._qbd, vector / vector.sum(), self.levels)
        levels[-1] *= 1 - self._decay
        return Geometric(levels, ScalarTail(self._decay))

    def vector(self, shallower: Distribution) -> Floats:
        levels = [shallower.level(number) for number in range(self.levels)]
        levels[-1] /= 1 - self._decay
        return np.concatenate(levels)
