"""Chains of events that the tests and the benchmarks share."""

import numpy as np

from qinv_sparse import Chain, Event


def tandem(room):
    """The tandem queue of the Quantitative Verification Benchmark Set."""
    passing = {"first": -1, "second": 1}

    def can_pass(phase):
        return lambda x: (x.first > 0) & (x.phase == phase) & (x.second < room)

    events = [
        Event("arrival", 4 * room, when=lambda x: x.first < room, change={"first": 1}),
        Event("pass", 1.8, when=can_pass(1), change=passing),
        Event("slow down", 0.2, when=lambda x: (x.first > 0) & (x.phase == 1), to={"phase": 2}),
        Event("pass", 2, when=can_pass(2), change=passing, to={"phase": 1}),
        Event("departure", 4, when=lambda x: x.second > 0, change={"second": -1}),
    ]
    variables = {"first": range(room + 1), "phase": [1, 2], "second": range(room + 1)}
    return Chain(variables=variables, start={"first": 0, "phase": 1, "second": 0}, events=events)


def lost_sales():
    events = [
        Event("arrival", 3, when=lambda x: x.stock > 0, change={"n": +1}),
        Event("service", lambda x: 2 * np.minimum(x.n, 2), when=lambda x: x.stock > 0, change={"n": -1, "stock": -1}),
        Event("delivery", 0.5, when=lambda x: x.stock <= 4, to={"stock": 10}),
    ]
    return Chain(variables={"n": None, "stock": range(11)}, start={"n": 0, "stock": 10}, events=events, repeats_from=2)
