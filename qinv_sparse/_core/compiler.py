"""numba's side of a kernel. Importing this is what costs half a second."""

import contextlib
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba

from .kernel_cache import KernelFiles


def _with_plain_caching(function: Any, options: dict[str, Any]) -> Any:
    """A dispatcher made by numba's public interface alone. Reference counts stay on, which costs some speed."""
    public = {name: value for name, value in options.items() if not name.startswith("_")}
    with contextlib.suppress(RuntimeError):  # there is no folder that it may write to
        return numba.jit(cache=True, **public)(function)
    return numba.jit(**public)(function)


def dispatcher_for(function: Any, options: dict[str, Any], files: KernelFiles, announce: Callable[[], None]) -> Any:
    """A dispatcher with our own cache, unless this version of numba lacks one of the private names that it rests on."""
    try:
        from .cached_dispatcher import CachedDispatcher

        return CachedDispatcher(function, options, files, announce)
    except (ImportError, AttributeError, TypeError):
        return _with_plain_caching(function, options)


def processor() -> tuple[str, ...]:
    """What code is compiled for. Code for another processor is not loaded."""
    return numba.config.CPU_NAME or llvm.get_host_cpu_name(), numba.config.CPU_FEATURES or ""
