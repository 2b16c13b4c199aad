"""The quick and full modes, and the timer that every benchmark uses."""

import statistics
import time
import timeit

import numpy as np
import pytest

import qinv_sparse as qs
from qinv_sparse._core.compiling import compilation

from .problems import problem, truncated_generator


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run what takes minutes or gigabytes")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--full"):
        items[:] = [item for item in items if not item.get_closest_marker("full")]


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """Every warm figure is of compiled kernels, for whatever number of arrival phases."""
    qs.precompile()
    with compilation(True):
        yield


@pytest.fixture(scope="session")
def one_pass():
    generator = truncated_generator(problem("paper-100").to_qbd())
    vector = np.ones(generator.shape[0])
    return lambda: generator @ vector


def _warm_seconds(call):
    seconds = timeit.timeit(call, number=1)
    return timeit.timeit(call, number=1) if seconds < 0.1 else seconds


@pytest.fixture
def timed(benchmark, one_pass):
    """Times a call, and returns its result.

    A shared machine's speed drifts twofold within seconds, so what the call is measured `against` (by
    default, a pass) is timed before each of its rounds, for `patience` seconds in all.
    """

    def run(call, rounds, against=one_pass, patience=1.0):
        baseline = []

        def before_round():
            end = time.perf_counter() + patience / rounds
            baseline.append(_warm_seconds(against))
            while time.perf_counter() < end:
                baseline.append(_warm_seconds(against))
            if rounds >= 20:
                call()  # the baseline has emptied the caches

        result = benchmark.pedantic(call, setup=before_round, rounds=rounds)
        benchmark.extra_info["baseline"] = statistics.median(baseline)
        benchmark.extra_info["one_pass"] = statistics.median(timeit.repeat(one_pass, number=1, repeat=9))
        return result

    return run


@pytest.fixture
def facts(benchmark):
    """What a benchmark found beside its time."""
    return benchmark.extra_info
