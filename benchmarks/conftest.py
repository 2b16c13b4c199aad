"""The quick and full modes, and the timer that every benchmark uses."""

import statistics
import timeit

import numpy as np
import pytest

from .problems import problem, truncated_generator


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="also run what takes minutes or gigabytes")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--full"):
        items[:] = [item for item in items if not item.get_closest_marker("full")]


@pytest.fixture(scope="session")
def one_pass():
    generator = truncated_generator(problem("paper-100").to_qbd())
    vector = np.ones(generator.shape[0])
    return lambda: generator @ vector


@pytest.fixture
def timed(benchmark, one_pass):
    """Times a call, and returns its result. The pass is sampled beside each, since a machine's speed drifts."""

    def run(call, rounds):
        result = benchmark.pedantic(call, rounds=rounds, warmup_rounds=int(rounds > 1))
        benchmark.extra_info["pass"] = statistics.median(timeit.repeat(one_pass, number=1, repeat=21))
        return result

    return run


@pytest.fixture
def facts(benchmark):
    """What a benchmark found beside its time."""
    return benchmark.extra_info
