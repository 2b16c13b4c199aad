"""Simulate the example shop-log: python scripts/example_log.py"""

import datetime as dt
import itertools
from pathlib import Path

import qinv_sparse as qs
from qinv_sparse._simulator.arrival_log import arrivals_of

NAMES, OPENING, HOURS = ("contract", "walk-in"), dt.datetime(2025, 3, 3), 14 * 24
DEMAND = qs.MMAP.modulated(switching=[[0, 1 / 6], [1 / 2, 0]], rates=[[2, 6], [3, 11]])  # calm, and a rush


def main() -> None:
    lines = ["# Two weeks of simulated arrivals at the example shop, which never closes.", "time,class"]
    for hours, k in itertools.takewhile(lambda arrival: arrival[0] < HOURS, arrivals_of(DEMAND, seed=1)):
        lines.append(f"{OPENING + dt.timedelta(hours=hours):%Y-%m-%d %H:%M:%S},{NAMES[k]}")
    (Path(qs.__file__).parent / "examples" / "shop-log.csv").write_text("\n".join(lines) + "\n", "utf-8")


if __name__ == "__main__":
    main()
