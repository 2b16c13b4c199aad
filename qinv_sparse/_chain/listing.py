"""How a chain's states are listed: from its matrix, by kernels, or on arrays."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import ResourceError
from .events import Description
from .grid import Grid
from .matrix_events import matrix_of_chain
from .matrix_search import MatrixSearch
from .packed_grid import BitLayout
from .packed_moves import PACKED_KERNELS, UNCOMPILED_SECONDS_PER_STATE
from .packed_search import PackedSearch, Unpackable
from .search import ReachedStates, Search

_FEW_STATES = 60_000  # on arrays, so many are found in a tenth of a second; and more would repay compiling
_LIKELY_GROWTH = 40  # of a chain that proves to have more than that, as a forecast


class Listing(NamedTuple):
    keys: Any
    """None if the states are too many of the variables' combinations to be worth listing."""
    reached: ReachedStates | None
    width: float


_UNLISTED = Listing(None, None, 1.0)


def _by_kernels(search: PackedSearch, most: float, with_moves: bool) -> Listing:
    states = search.states(most)
    if states is None:
        return _UNLISTED
    return Listing((), search.reached(), search.width) if with_moves else Listing(states.keys, None, search.width)


def listing(
    chain: Description, count: int, budget: int, until: Any = None, starts: Any = None, *, with_moves: bool = True
) -> Listing:
    """The states within `count` levels, no further than where `until` holds; `with_moves`, those too, for the keys."""
    matrix = matrix_of_chain(chain)
    search = (
        Search(chain, count, budget, until, starts) if matrix is None else MatrixSearch(chain, matrix, starts, budget)
    )
    keys = None
    if isinstance(search, Search) and search.most_listed and until is None:
        box = Grid(chain.variables)
        layout = BitLayout(box, count)
        if layout.fits and not PACKED_KERNELS.pays():
            with contextlib.suppress(ResourceError):
                keys = search.keys(min(_FEW_STATES, search.most_listed))
        is_large = keys is None and (PACKED_KERNELS.is_paid or search.most_listed > _FEW_STATES)
        forecast = UNCOMPILED_SECONDS_PER_STATE * min(search.most_listed, _LIKELY_GROWTH * _FEW_STATES)
        if layout.fits and is_large and PACKED_KERNELS.pays(forecast):
            own = np.array([box.key(chain.start)]) if starts is None else starts
            try:
                return _by_kernels(PackedSearch(chain, layout, count, budget, own), search.most_listed, with_moves)
            except Unpackable:
                pass
            except ResourceError:  # the search may have run away on a function that means something else on arrays
                keys = search.keys_if_checked()
                if keys is None:
                    raise
    keys = search.keys_if_few() if keys is None else keys
    if keys is None:
        return _UNLISTED
    reached = search.reached(keys) if with_moves else None
    return Listing(keys, reached, search.width)
