"""Solve any QBD from its blocks, or any chain from its square matrix, in .npz, MATLAB .mat or Matrix Market files."""

from argparse import ArgumentParser, Namespace

from ..._core.text import tables_of
from .. import options
from ..terminal import emit, working


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "files",
        nargs="+",
        metavar="FILE",
        help="a file that holds down, local, up and any boundary0_local, boundary0_up, ...; "
        "or one file per block, such as down.mtx; or their folder; or a file that holds one square matrix",
    )
    options.add_time(parser)
    parser.add_argument("--levels", default="10", metavar="N", help="how many levels or states to print (10)")
    options.add_limits(parser)
    options.add_json(parser)


def run(arguments: Namespace) -> None:
    from ..._core.fields import integer
    from ..._core.machine import memory_budget
    from ..._formats.qbd_file import read_qbd
    from ..._solver.solve import solve

    count = integer("--levels", arguments.levels, 0, 10**6)
    qbd = read_qbd(arguments.files, arguments.time, memory_budget(arguments.memory_limit))
    with working() as progress:
        solution = solve(qbd, arguments.backend, arguments.tol, arguments.memory_limit, progress)
        pmf = solution.level_pmf(count).tolist()
    *figures, report = tables_of(solution)
    if hasattr(solution, "probabilities"):
        shown = solution.probabilities[:count].tolist()
        emit(arguments.json, solution.to_dict(), [[("state", "probability"), *enumerate(shown)], report])
    else:
        tables = [*figures, [("level", "probability"), *enumerate(pmf)], report]
        emit(arguments.json, solution.to_dict() | {"level_pmf": pmf}, tables)
