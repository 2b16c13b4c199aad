import io
import json
import sys
from hashlib import sha256
from types import SimpleNamespace

import pytest

from qinv_sparse._cli.main import main
from qinv_sparse._core import compiling
from qinv_sparse._engine.wavefront import sweeps as sweeper
from qinv_sparse._solver import solve

from .cases import example_path

# Left to itself, the way would depend on the order of the tests. Their subprocesses do choose for themselves.
compiling.BY_DEFAULT = compiling.BY_DEFAULT is not False


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A digest of the name picks the sample, so that it follows no pattern in the seeds."""
    for item in items:
        if (mark := item.get_closest_marker("one_in")) and sha256(item.name.encode()).digest()[0] % mark.args[0]:
            item.add_marker(pytest.mark.slow)


_OF_THE_ENGINE = {"engine", "hard_cases", "levels", "far_levels", "wider", "planner", "random_models", "chains", "qbd"}


@pytest.fixture(autouse=True)
def by_either_route(request, monkeypatch):
    """Most problems here are small enough to eliminate. So half of the engine's tests, by digest, go without that."""
    module = request.module.__name__.rpartition(".test_")[2]
    if module in _OF_THE_ENGINE and sha256(request.node.name.encode()).digest()[1] % 2:
        monkeypatch.setattr(solve, "_by_elimination", lambda *_: None)


@pytest.fixture(params=[True, False], ids=["compiled", "uncompiled"])
def each_way(request, monkeypatch):
    monkeypatch.setattr(compiling, "BY_DEFAULT", request.param)
    return request.param


@pytest.fixture
def qinv(capsys, monkeypatch, tmp_path):
    """The command, run inside this process from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, stdin=b""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin)))
        status = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(
            status=status, out=out, err=err, json=lambda: json.loads(out, parse_constant=pytest.fail)
        )

    return run


@pytest.fixture
def sweep_threads(monkeypatch):
    """How many threads each sweep of a whole queue has used, with even a small model worth sharing out."""
    counts, run = [], sweeper.Wavefront.run

    def counted(self, *arguments, **settings):
        if self.levels.tiles:
            counts.append(len(self._shares))
        run(self, *arguments, **settings)

    monkeypatch.setattr(sweeper, "_MIN_STATES_PER_THREAD", 512)
    monkeypatch.setattr(sweeper.Wavefront, "run", counted)
    return counts


@pytest.fixture
def small_file(tmp_path):
    """cases.small_model, as a file."""
    text = example_path("paper-50-costs").read_text()
    for old, new in (("level = 50", "level = 8"), ("point = 5", "point = 2"), ("rate = 1\n", "rate = 9\n")):
        text = text.replace(old, new)
    path = tmp_path / "small.toml"
    path.write_text(text.replace("capacity = 10", "capacity = 2"))
    return path
