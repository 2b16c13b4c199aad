"""A backend in a package of its own: R by successive substitution."""

import numpy as np

import qinv_sparse as qs
from qinv_sparse.backends import Answer, Declined, Estimate, geometric


class Substitution:
    name = "substitution"

    def assess(self, problem):
        if problem.phases > 500:
            return Declined("it is dense, and takes at most 500 phases", too_large=True)
        if problem.qbd.time != "continuous" or len(problem.qbd.boundary) > 1:
            return Declined("it takes continuous time and one boundary level only")
        return Estimate(memory=80 * problem.phases**2, seconds=1e-7 * problem.phases**3)

    def solve(self, problem):
        qbd = problem.qbd
        down, local, up = (block.toarray() for block in (qbd.down, qbd.local, qbd.up))
        holding, r = np.linalg.inv(-local), np.zeros_like(up)
        for count in range(1, 100_000):
            before, r = r, (up + r @ r @ down) @ holding
            error = np.abs(r - before).sum() / (1 - problem.decay_rate) ** 2
            if error < problem.tol / 10:
                balance = qbd.boundary[0].local.toarray() + r @ down
                balance[:, 0] = 1
                first = np.linalg.inv(balance)[0]
                return Answer(distribution=geometric([first], r), error_estimate=error, iterations=count)
        raise qs.ConvergenceError("The substitution did not settle.")
