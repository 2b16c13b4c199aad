"""A measure's elasticities."""

import math
from typing import TYPE_CHECKING

from .._studies.sensitivity import Sensitivity
from .canvas import as_written, explain, labelled, require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_BARS = 20


def tornado(slopes: Sensitivity, ax: "Axes | None" = None) -> "Axes":
    """A bar for each field's elasticity, with the greatest effect on top."""
    require(slopes, Sensitivity, "sensitivity")
    ax = labelled(ax, f"% change in {slopes.measure} for a rise of 1%", "")
    if not (shown := [pair for pair in slopes.elasticity.items() if math.isfinite(pair[1])][:_MOST_BARS]):
        explain(ax, "No field has an elasticity here.")
        return ax
    paths, values = zip(*shown, strict=True)
    bars = ax.barh(range(len(shown)), values, color=["C3" if value > 0 else "C0" for value in values])
    ax.bar_label(bars, [f"{value:.2g}" for value in values], padding=3, fontsize="small")
    ax.set_yticks(range(len(shown)), paths, **as_written("".join(paths)))
    ax.axvline(0, color="black", linewidth=0.8)
    ax.use_sticky_edges = False
    ax.margins(x=0.18)
    ax.invert_yaxis()
    return ax
