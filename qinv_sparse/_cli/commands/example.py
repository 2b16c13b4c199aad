"""List the examples, or print one: a model, or a log of arrivals."""

from argparse import ArgumentParser, Namespace
from importlib import resources
from pathlib import Path

from ..._core.fields import choose
from ..terminal import emit, emit_file

_SUFFIXES = (".toml", ".csv")


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example to print")


def run(arguments: Namespace) -> None:
    files = (file for file in (resources.files("qinv_sparse") / "examples").iterdir() if file.name.endswith(_SUFFIXES))
    texts = dict(sorted((Path(file.name).stem, file.read_text("utf-8")) for file in files))
    if arguments.name is None:
        emit(False, None, [[(name, text.partition("\n")[0].lstrip("# ")) for name, text in texts.items()]])
    else:
        emit_file([texts[choose("example", arguments.name.removesuffix(".toml").removesuffix(".csv"), texts)].encode()])
