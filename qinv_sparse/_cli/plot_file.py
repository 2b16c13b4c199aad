"""The --plot option."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._core.fields import choose, optional_module, show
from .options import add_force
from .terminal import say

_PANELS_IN_A_ROW = 3  # more would be too narrow for their labels on a page


def add_plot(parser: ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", metavar="FILE", help=f"draw {what} into a .png, .svg or .pdf file")
    add_force(parser)


class PlotFile:
    """The file that a plot goes to.

    It is made before the work, so that a bad name or no matplotlib costs none of it.
    """

    def __init__(self, arguments: Namespace) -> None:
        from .._core.writing import require_writable

        self._path = arguments.plot
        if self._path is not None:
            self._suffix = choose("plot file type", Path(self._path).suffix, (".png", ".svg", ".pdf"))
            require_writable(self._path, arguments.force or getattr(arguments, "resume", False))
            optional_module("matplotlib.figure", "plot", "--plot")

    def names(self, names: Sequence[Any]) -> list[str]:
        """The names as the plot will show them, with a message for any that no font can draw."""
        if self._path is None:
            return list(names)
        from .._plots.canvas import shown_names

        found = shown_names(names)
        for name, shown in zip(names, found, strict=True):
            if str(name) != shown:
                say(f"no installed font has all of {show(name)}, so the plot calls it {shown}; try Noto Sans")
        return found

    def draw(self, *panels: Callable[..., object]) -> None:
        """Each panel is given the module `plots` and its Axes."""
        if self._path is None:
            return
        from .. import plots
        from .._core.writing import atomic_write
        from .._plots.canvas import new_figure

        rows = -(-len(panels) // _PANELS_IN_A_ROW)
        columns = -(-len(panels) // rows)
        figure = new_figure(figsize=(1 + 5 * columns, 4.2 * rows))
        for number, panel in enumerate(panels, 1):
            panel(plots, figure.add_subplot(rows, columns, number))
        with atomic_write(self._path) as stream:
            figure.savefig(stream, format=self._suffix[1:], dpi=130)
