"""A numba dispatcher that keeps its code in our kernel cache. It rests on private names of numba's."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.cpu import CPUTargetOptions
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps

from .deadline import off_the_clock
from .kernel_cache import KernelFiles
from .threads import fork_only_without

fork_only_without(global_compiler_lock)


class _Cache(NullCache):
    """numba asks it before compiling. On a miss it takes the kernel's turn, which `held` keeps until the end."""

    def __init__(self, files: KernelFiles, announce: Callable[[], None]) -> None:
        self._files = files
        self._announce = announce
        self.held = contextlib.ExitStack()

    def _load(self, sig: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # another LLVM cannot load it
            code = self._files.load((sig, context.codegen().magic_tuple()))
            if code:
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        found = self._load(sig, target_context)
        if found is None:
            self._announce()
            self.held.enter_context(self._files.turn())
        return found or self._load(sig, target_context)

    def save_overload(self, sig: Any, cres: Any) -> None:
        with contextlib.suppress(AttributeError, TypeError):  # it is compiled, which is all that a solve needs
            if not cres.library.has_dynamic_globals:
                self._files.save((sig, cres.codegen.magic_tuple()), dumps(cres._reduce()))


class CachedDispatcher(CPUDispatcher):
    """Compiled even where NUMBA_DISABLE_JIT is set, as it is to debug a host's own code: a sweep has no Python form."""

    def __init__(self, function: Any, options: dict[str, Any], files: KernelFiles, announce: Any) -> None:
        super().__init__(function, targetoptions=options)
        needed = ((self, "_cache"), (CompileResult, "_rebuild"), (CompileResult, "_reduce"), (CPUTargetOptions, "_nrt"))
        if not all(hasattr(owner, name) for owner, name in needed):
            raise AttributeError("This version of numba caches in another way.")
        self._cache: _Cache = _Cache(files, announce)

    def compile(self, sig: Any) -> Any:
        with off_the_clock(), global_compiler_lock, self._cache.held:
            disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
            try:
                return super().compile(sig)
            finally:
                numba.config.DISABLE_JIT = disabled
