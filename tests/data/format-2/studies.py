"""The studies whose half-written tables, stored by release 3b2f900, lie beside this file."""

import qinv_sparse as qs
from qinv_sparse import Event

SHOP = qs.Model(
    qs.MMAP.poisson([1]),
    [qs.CustomerClass(service_rate=3, capacity=4, waiting_cost=1)],
    qs.Inventory(max_level=4, reorder_point=1, lead_time_rate=1, holding_cost=1),
)
ROOM = 5


def desk(speed):
    events = [
        Event("in", 1, when=lambda x: x.n < ROOM, change={"n": +1}),
        Event("out", lambda x: speed * (1 + x.fast), when=lambda x: x.n > 0, change={"n": -1}),
    ]
    fields = {"start": {"n": 0}, "decisions": {"fast": [0, 1]}, "measures": {"cost": "n"}}
    return qs.Chain(variables={"n": range(ROOM + 1)}, events=events, **fields).with_policy(fast=lambda x: x.n > 2)


def shop(speed):
    return SHOP.replace({"class1.service_rate": speed})


def shop_as_a_chain(speed):
    return shop(speed).to_chain()


def run(name, path, count, **more):
    """On the first so many of its three points."""
    speeds = [2, 3, 4][:count]
    if name == "cases":
        cases = [{"part": f"00{speed}", "class1.service_rate": speed} for speed in speeds]
        return qs.optimize_each(SHOP, cases, {"inventory.max_level": [2, 3, 4]}, output=path, workers=1, **more)
    if name == "paths":
        return qs.sweep(SHOP, {"class1.service_rate": speeds}, output=path, workers=1, **more)
    return qs.sweep(globals()[name], {"speed": speeds}, output=path, workers=1, **more)


NAMES = ("desk", "shop", "shop_as_a_chain", "cases", "paths")
