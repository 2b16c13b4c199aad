"""List the example models, or print one."""

from argparse import ArgumentParser, Namespace
from importlib import resources

from ..._core.fields import choose
from ..terminal import emit, emit_file


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME", help="the example to print")


def run(arguments: Namespace) -> None:
    files = (file for file in (resources.files("qinv_sparse") / "examples").iterdir() if file.name.endswith(".toml"))
    texts = dict(sorted((file.name.removesuffix(".toml"), file.read_text("utf-8")) for file in files))
    if arguments.name is None:
        emit(False, None, [[(name, text.partition("\n")[0].lstrip("# ")) for name, text in texts.items()]])
    else:
        emit_file([texts[choose("example", arguments.name.removesuffix(".toml"), texts)].encode()])
