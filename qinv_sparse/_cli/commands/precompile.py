"""Compile and cache every kernel now, as for a container image, a cluster or a benchmark."""

from argparse import ArgumentParser, Namespace

from ..terminal import say, working


def add_arguments(parser: ArgumentParser) -> None:
    """The command takes no arguments."""


def run(arguments: Namespace) -> None:
    from ..._studies.precompile import precompile

    with working() as progress:
        precompile(progress)
    say("every kernel is compiled")
