"""The cycle time, the simulator and a sweep."""

import numpy as np
import pytest

import qinv_sparse as qs

from .problems import problem


def test_cycle_moments(timed):
    model = problem("four-classes")

    def moments():
        cycle = qs.cycle_time(model)
        return cycle.mean, cycle.std

    mean, deviation = timed(moments, 5, against=lambda: qs.solve(model))
    assert mean == pytest.approx(qs.solve(model).inventory.mean_cycle_time, rel=1e-8)
    assert 0 < deviation < mean


def test_cycle_cdf(timed):
    model, times = problem("paper-100"), np.linspace(0, 16, 200)
    values = timed(lambda: qs.cycle_time(model).cdf(times), 5)
    area = (np.sum(1 - values) - 0.5) * times[1]
    assert area == pytest.approx(qs.solve(model).inventory.mean_cycle_time, rel=1e-6)


def test_simulation(timed, facts):
    model = problem("paper-100")
    run = timed(lambda: qs.simulate(model, 1e6, 1), 5)
    assert run.classes[0].throughput.value == pytest.approx(model.arrivals.rates[0], rel=0.01)
    facts["events"] = run.events


@pytest.mark.full
def test_sweep(timed):
    model = problem("paper-50-costs")
    grid = {"inventory.max_level": range(30, 81), "inventory.reorder_point": range(41)}
    table = timed(lambda: qs.sweep(model, grid, workers=2), 5, against=lambda: qs.sweep(model, grid, workers=1))
    assert len(table) == 2091
    assert min(row["cost"] for row in table if row["status"] == "ok") == pytest.approx(70.4574464, abs=1e-7)
