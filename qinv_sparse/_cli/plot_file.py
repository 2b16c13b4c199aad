"""The --plot option."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._core.fields import choose, optional_module
from .options import add_force


def add_plot(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {what} into a .png, .svg or .pdf file")
    add_force(parser)


class PlotFile:
    """Made before the work, so that a bad name or a missing matplotlib costs none of it."""

    def __init__(self, arguments: Namespace) -> None:
        from .._core.writing import require_writable

        self._path = arguments.plot
        if self._path is not None:
            self._suffix = choose("plot file type", Path(self._path).suffix, (".png", ".svg", ".pdf"))
            require_writable(self._path, arguments.force or getattr(arguments, "resume", False))
            self._figure_module = optional_module("matplotlib.figure", "plot", "--plot")

    def draw(self, *panels: Callable[[Any, Any], object]) -> None:
        """Each panel is given the module `plots` and its Axes."""
        if self._path is None:
            return
        from .. import plots
        from .._core.writing import atomic_write

        figure = self._figure_module.Figure(figsize=(6 * len(panels), 4.2), layout="constrained")
        for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
            panel(plots, ax)
        with atomic_write(self._path) as stream:
            figure.savefig(stream, format=self._suffix[1:], dpi=130)
