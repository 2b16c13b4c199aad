#!/usr/bin/env python3
"""Redraw the paper's Figures 2 to 8 into a folder (by default figures/), through the public interface.

For Figure 8 the paper states only the holding costs. The others are ours: those of paper-50-costs.
"""

import argparse
import sys
from importlib import resources
from pathlib import Path

LEAD_RATE, REORDER_POINT, HOLDING_COST = "inventory.lead_time_rate", "inventory.reorder_point", "inventory.holding_cost"


def long_queue_marginal(model):
    """Class 2's queue length under the vector that defines the load: that of down + local + up."""
    import numpy as np
    from scipy.sparse.linalg import splu

    qbd = model.to_qbd()
    balance = (qbd.down + qbd.local + qbd.up).T.tocsc()
    vector = np.append(1, splu(balance[1:, 1:]).solve(-balance[1:, [0]].toarray().ravel()))
    return vector.reshape(model.classes[1].capacity + 1, -1).sum(axis=1) / vector.sum()


def compute():
    """Each figure's data, by name."""
    import qinv_sparse as qs

    large, small, priced = (
        qs.load_model(resources.files("qinv_sparse") / "examples" / f"{name}.toml")
        for name in ("paper-100", "paper-50", "paper-50-costs")
    )
    rates, points = range(2, 16), [5, 6, 7]
    return {
        "service": qs.sweep(large, {"class2.service_rate": rates, REORDER_POINT: points}, load_only=True),
        "lead": qs.sweep(large, {LEAD_RATE: range(2, 11), REORDER_POINT: points}, load_only=True),
        "ends": {rate: long_queue_marginal(large.replace({"class2.service_rate": rate}))[[0, -1]] for rate in rates},
        "first": qs.sweep(large, {"class1.service_rate": range(7, 13), REORDER_POINT: [1, 50]}, load_only=True),
        "measures": qs.sweep(small, {LEAD_RATE: range(1, 11)}),
        "cost": qs.sweep(priced, {LEAD_RATE: range(1, 11), HOLDING_COST: [1, 5, 10]}),
    }


def draw(data, folder):
    from matplotlib.figure import Figure

    from qinv_sparse import plots

    def curves(name, measure):
        return lambda ax: plots.sweep_curves(data[name], measure, ax)

    def ends(ax):
        ax.plot(list(data["ends"]), list(data["ends"].values()), marker="o", markersize=3)
        ax.set(xlabel="class2.service_rate", ylabel="probability, while class 1 is never empty")
        ax.legend(["class 2 empty", "class 2 full"])

    def cost(holding):
        def panel(ax):
            rows = [row for row in data["cost"] if row[HOLDING_COST] == holding]
            best = min(rows, key=lambda row: row["cost"])
            ax.plot([row[LEAD_RATE] for row in rows], [row["cost"] for row in rows], marker="o", markersize=3)
            ax.plot(best[LEAD_RATE], best["cost"], "r*", markersize=13)
            ax.set(xlabel=LEAD_RATE, ylabel="cost", title=f"holding cost {holding}")

        return panel

    figures = {
        2: [lambda ax: curves("service", "load")(ax).get_legend().set_loc("center right"), curves("lead", "load")],
        3: [ends],
        4: [curves("first", "load")],
        5: [curves("measures", name) for name in ("class1.mean_in_system", "class2.mean_in_system", "load")],
        6: [curves("measures", name) for name in ("inventory.mean_level", "inventory.replenishment_rate")],
        7: [curves("measures", "class2.loss_rate")],
        8: [cost(holding) for holding in (1, 5, 10)],
    }
    folder.mkdir(parents=True, exist_ok=True)
    for number, panels in figures.items():
        figure = Figure(figsize=(4.8 * len(panels), 3.8), layout="constrained")
        for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
            panel(ax)
        figure.suptitle(f"Figure {number}" + (" (the costs other than holding are ours)" if number == 8 else ""))
        figure.savefig(folder / f"figure-{number}.png", dpi=110)


if __name__ == "__main__":
    from environment import VENV, become, prepare

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", default="figures", type=Path)
    folder, python = parser.parse_args().folder, prepare("plot")
    if Path(sys.prefix).resolve() != VENV.resolve():
        become(python, *sys.argv)
    draw(compute(), folder)
    print(f"Wrote figure-2.png to figure-8.png in {folder}.")
