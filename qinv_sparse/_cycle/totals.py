"""The model's totals from the few sums that a sweep keeps. A test holds them equal to those from the rules."""

import numpy as np

from .._core.typing import Floats
from .._model.measures import Tallies
from .._model.reported import Total
from .._qbd.distribution import LevelLaw
from .tables import Tables


def kernel_tallies(tables: Tables, law: LevelLaw, first: tuple[float, float], rest: Floats, stock: Floats) -> Tallies:
    """`first` is P(class 1 is served) and P(it is stalled); `rest` is the law of (regime, n2, ..., nK, z)."""
    layout, pmfs = tables.layout, {"stock": stock}
    levels, low = np.arange(float(len(stock))), layout.lead_time_rate * stock[: layout.reorder_point + 1]
    totals: dict[Total, float] = {
        ("on_hand", None): float(stock @ levels),
        ("stocked_out", None): float(stock[0]),
        ("deliveries", None): float(low.sum()),
        ("delivered", None): float(low @ (layout.max_level - levels[: len(low)])),
    }

    def add(k: int, admitted: Floats, busy: float, **others: float) -> None:
        """`admitted` is by regime."""
        others |= {"admitted": admitted.sum(), "filled": admitted @ (tables.serving[k] > 0), "busy": busy}
        others |= {"served": busy * layout.service_rates[k], "blocked": stock[: layout.thresholds[k] + 1].sum()}
        totals.update({(name, k): float(value) for name, value in others.items()})

    for k, size in enumerate(layout.queue_shape, 1):
        rest = rest.reshape(len(rest), size, -1, layout.width)
        own, rest = np.ones(rest.shape[2]) @ rest, rest.sum(axis=1)
        masses, offered, allowed = own.sum(axis=2), own @ tables.marks[k].sum(axis=1), tables.serving[k] > 0
        pmf, lengths, present = masses.sum(axis=0), np.arange(float(size)), masses[:, 1:].sum(axis=1)
        queue = {"present": pmf @ lengths, "queued": pmf[1:] @ lengths[:-1], "empty": pmf[0], "full": pmf[-1]}
        add(
            k,
            offered[:, :-1].sum(axis=1),
            present @ allowed,
            stalled=present @ ~allowed,
            lost=offered[:, -1].sum(),
            **queue,
        )
        pmfs[f"n{k + 1}"] = pmf
    by_phase = rest.reshape(len(rest), layout.width)
    # The queue is summed directly: mean − P(busy) would cancel in light traffic.
    queue = {"present": law.moment(1), "queued": law.moment(1, less=1), "empty": law.mass(0)}
    add(0, by_phase @ tables.class1_rates, first[0], stalled=first[1], **queue)
    pmfs |= {"stock": pmfs.pop("stock"), "phase": by_phase.sum(axis=0)}
    return Tallies(totals, pmfs)
