"""How every kernel is compiled: cached on disk where possible, and without the GIL."""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .typing import Floats


def kernel(function: Callable[..., Any], *, variant: str = "", reorder: bool = False) -> Any:
    """Compile `function` on first call. `reorder` lets sums be regrouped, so that they vectorise.

    Each `variant` of a closure gets cache files of its own: numba numbers the entries of a shared
    file without a lock, so two processes compiling different variants could swap them.
    """
    function.__qualname__ = function.__name__ + variant
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"} if reorder else False}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no cache folder is writable
        return numba.njit(**options)(function)


def summing_kernel(function: Callable[..., Any]) -> Any:
    return kernel(function, reorder=True)


def aligned_empty(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    raw = np.empty(size + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + size].reshape(shape)


def aligned_zeros(*shape: int) -> Floats:
    array = aligned_empty(*shape)
    array.fill(0)
    return array
