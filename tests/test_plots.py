import io
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import qinv_sparse as qs
from qinv_sparse import plots

from .cases import small_model


def test_the_distributions_are_drawn_on_the_given_axes():
    solution, ax = qs.solve(small_model()), Figure().subplots()
    assert plots.queue_lengths(solution, ax) is ax
    assert ax.lines[0].get_ydata()[:5] == pytest.approx(solution.level_pmf(5))
    assert plots.stock_level(solution).patches[0].get_data().values.sum() == pytest.approx(1)
    times, density = plots.cycle_time_density(qs.cycle_time(small_model())).lines[0].get_data()
    assert np.sum(density) * times[1] == pytest.approx(0.999, abs=1e-3)


def test_curves_and_the_cost_map():
    table = qs.sweep(small_model(), {"inventory.max_level": [2, 20, 40, 90], "inventory.reorder_point": [2, 5, 15]})
    assert [len(line.get_xdata()) for line in plots.sweep_curves(table, "cost").lines] == [4, 4, 4]
    best = min((row for row in table if row["cost"]), key=lambda row: row["cost"])
    assert plots.cost_map(table).lines[0].get_xydata().tolist() == [[best[path] for path in table.varied]]
    with pytest.raises(qs.ModelError, match="holds text"):
        plots.sweep_curves(table, "status")


@pytest.mark.parametrize("name", [r"$\nonsense{$", "_hidden", "<script>"])
def test_a_name_stays_text(name):
    model = small_model().replace({"class2.name": name})
    table = qs.sweep(model, {"class2.capacity": [1, 2], "class2.threshold": [1, 2]})
    queues = plots.queue_lengths(qs.solve(model))
    assert queues.get_legend().get_texts()[1].get_text() == name
    for ax in (queues, plots.sweep_curves(table, "class2.loss_rate"), plots.cost_map(table)):
        ax.figure.savefig(image := io.BytesIO(), format="svg")
        assert b"<script>" not in image.getvalue()


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("matplotlib.figure", "plot", lambda: plots.stock_level(qs.solve(small_model()))),
        ("pandas", "pandas", lambda: qs.sweep(small_model(), {"class2.capacity": [1]}).to_pandas()),
    ],
)
def test_a_missing_extra_says_how_to_add_it(monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "\.\[{extra}\]"'):
        call()
