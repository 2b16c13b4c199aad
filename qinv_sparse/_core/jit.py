"""How every kernel is compiled: cached on disk where possible, and without the GIL."""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher

from .kernel_cache import KernelCache, source_key
from .typing import Floats


class _Kernel(CPUDispatcher):
    """Compiled even where NUMBA_DISABLE_JIT is set, as it is to debug a host's own code: a sweep has no Python form."""

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock:
            disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
            try:
                return super().compile(sig)
            finally:
                numba.config.DISABLE_JIT = disabled


def kernel(
    function: Callable[..., Any],
    *,
    variant: str = "",
    reorder: bool = False,
    fused: bool = False,
    allocates: bool = True,
    inline: bool = False,
) -> Any:
    """Compile `function` on first call. `reorder` lets sums be regrouped, so that they vectorise.
    That, or `fused`, also lets a product and a sum be one operation.

    A kernel that `allocates` no array is spared numba's reference counts, which are atomic, and so slow in a loop.
    A `variant` names one of a closure's kernels, in its symbols and its cache files.
    """
    function.__qualname__ = function.__name__ + variant
    options = {"nopython": True, "nogil": True, "error_model": "numpy", "_nrt": allocates, "forceinline": inline}
    compiled = _Kernel(
        function, targetoptions=options | {"fastmath": {"reassoc", "contract"} if reorder else fused and {"contract"}}
    )
    if key := source_key(function.__code__.co_filename):
        with contextlib.suppress(RuntimeError, OSError):  # no cache folder is writable
            compiled._cache = KernelCache(function, key)
    return compiled


def kernel_family(make: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that makes a kernel for given constants. Each is made once."""
    source_key(make.__code__.co_filename)  # read now: an upgrade may replace the files under a running program
    return functools.cache(make)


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
