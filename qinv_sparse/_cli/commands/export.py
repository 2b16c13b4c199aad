"""Write a model's QBD blocks, or a PRISM program of the truncated model."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..._core.errors import ModelError
from ..._core.fields import choose, integer
from .. import options
from ..terminal import say, working

_PRISM = (".prism", ".sm")
_DEFAULT_LEVELS = 80


def add_arguments(parser: ArgumentParser) -> None:
    options.add_model(parser)
    parser.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="ends in .npz, .mat, .mtx (one file per block) or .prism"
    )
    parser.add_argument(
        "--levels", metavar="N", help=f"for PRISM: the values of an unbounded queue or orbit ({_DEFAULT_LEVELS})"
    )
    options.add_limits(parser, tol=False, backend=False)
    options.add_force(parser)


def run(arguments: Namespace) -> None:
    from ..._core.writing import atomic_write, require_writable
    from ..._formats.prism import prism_program
    from ..._model.outline import variables_of

    model, path = options.read_model(arguments), Path(arguments.output)
    suffix = choose("export file type", path.suffix, (".npz", ".mat", ".mtx", *_PRISM))
    require_writable(path, arguments.force)
    if suffix in _PRISM:
        levels = integer("--levels", arguments.levels or _DEFAULT_LEVELS, 2, 10**9)
        with atomic_write(path) as stream:
            stream.write(prism_program(model, levels).encode())
        cut = f", truncated at {levels} levels; its reward cut_off is the probability of the last"
        say(f"wrote {path}{cut if None in variables_of(model).values() else ''}")
        return
    if arguments.levels is not None:
        raise ModelError("--levels applies to PRISM only, as the blocks describe every level; leave it out.")
    from ..._formats.qbd_file import write_qbd

    with working():
        files = write_qbd(model.to_qbd(memory_limit=arguments.memory_limit), path, arguments.force)
    say(f"wrote {', '.join(map(str, files))}")
