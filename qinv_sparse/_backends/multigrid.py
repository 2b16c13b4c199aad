"""The truncated chain by GMRES, preconditioned from the right with aggregation multigrid."""

import dataclasses

import numpy as np

from .._core.errors import ResourceError
from .._core.krylov import Krylov
from .._core.typing import Floats, Sparse
from .._engine.sizes import multigrid_bytes
from .._qbd.blocks import diagonal_matrix, row_sums
from .._qbd.stationary import net_inflow
from .hierarchy import Hierarchy
from .protocol import Answer, Improve, Problem

_STEPS, _SETTLED = 30, 1e-3


def solve_by_multigrid(problem: Problem) -> Answer:
    steps = 0

    def prepare(moves: Sparse) -> Improve:
        if moves.nnz + (states := moves.shape[0]) >= 2**31:
            raise ResourceError(f"Multigrid on {states:,} states needs {moves.nnz:.1e} entries, beyond 32-bit indices.")
        matrix, hierarchy = (diagonal_matrix(row_sums(moves)) - moves).T.tocsr(), Hierarchy(moves)
        krylov, change = Krylov(states, _STEPS), 1.0

        def operator(vector: Floats, image: Floats) -> None:
            nonlocal steps
            steps += 1
            problem.progress(f"truncated-amg: {states:,} states, iteration {steps}")
            image[:] = matrix @ hierarchy.cycle(vector)

        def improve(vector: Floats, reduction: float) -> tuple[Floats, float]:
            nonlocal change
            if change > _SETTLED:  # the hierarchy is only as good as the vector that it was built around
                vector, reduction = hierarchy.reweigh(vector), max(reduction, 1e-3)
            krylov.basis[0], combination = net_inflow(moves, vector := vector / vector.sum()), np.zeros(states)
            reached = krylov.solve(operator, reduction, combination)
            better = np.abs(vector + hierarchy.cycle(combination))
            change = float((np.abs(better - vector) / (better + 1e-3 / states)).max())
            return better / better.sum(), max(reached, 1e-300)

        return improve

    return dataclasses.replace(problem.by_truncation(prepare, multigrid_bytes), iterations=steps)
