"""The model's totals from the few sums that a sweep keeps. A test holds them equal to those from the rules."""

import numpy as np

from ..._core.typing import Floats
from ..._model.measures import Tallies
from ..._model.reported import Total
from ..._qbd.distribution import LevelLaw
from .tables import Tables


def kernel_tallies(tables: Tables, law: LevelLaw, first: tuple[float, float], rest: Floats, stock: Floats) -> Tallies:
    """The model's totals.

    `first` is P(class 1 is served) and P(it is stalled); `rest` is the law of (regime, n2, ..., nK, z).
    """
    layout = tables.layout
    pmfs = {"stock": stock}
    levels = np.arange(float(len(stock)))
    low = layout.lead_time_rate * stock[: layout.reorder_point + 1]
    totals: dict[Total, float] = {
        ("on_hand", None): float(stock @ levels),
        ("stocked_out", None): float(stock[0]),
        ("deliveries", None): float(low.sum()),
        ("delivered", None): float(low @ (layout.max_level - levels[: len(low)])),
    }

    rates = layout.service_rates
    below = stock.cumsum().tolist()

    def add(k: int, names: str, values: list[float]) -> None:
        own = dict(zip(names.split(), values, strict=True))
        own |= {"served": own["busy"] * rates[k], "blocked": below[layout.thresholds[k]]}
        totals.update({(name, k): value for name, value in own.items()})

    for k, size in enumerate(layout.queue_shape, 1):
        rest = rest.reshape(len(rest), size, -1, layout.width)
        by_length = np.ones(rest.shape[2]) @ rest
        rest = rest.sum(axis=1)
        allowed = tables.serving[k] > 0
        lengths = np.arange(float(size))
        # Rows: all regimes, those that allow service, and the others.
        split = np.array([allowed | True, allowed, ~allowed]) @ by_length.reshape(len(rest), -1)
        split = split.reshape(3, size, -1)
        masses = split.sum(axis=2)
        offered = split @ tables.marks[k].sum(axis=1)
        pmf = pmfs[f"n{k + 1}"] = masses[0]
        flows = [*offered[:2, :-1].sum(axis=1).tolist(), float(offered[0, -1]), *masses[1:, 1:].sum(axis=1).tolist()]
        queue = [float(pmf @ lengths), float(pmf[1:] @ lengths[:-1]), float(pmf[0]), float(pmf[-1])]
        add(k, "admitted filled lost busy stalled present queued empty full", flows + queue)
    by_phase = rest.reshape(len(rest), layout.width)
    arriving = (by_phase @ tables.class1_rates).tolist()
    # The queue is summed directly: mean − P(busy) would cancel in light traffic.
    queue = [law.moment(1), law.moment(1, less=1), law.mass(0)]
    add(0, "admitted filled busy stalled present queued empty", [sum(arriving), sum(arriving[1:]), *first, *queue])
    pmfs |= {"stock": pmfs.pop("stock"), "phase": layout.without_copies(by_phase.sum(axis=0))}
    return Tallies(totals, pmfs)
