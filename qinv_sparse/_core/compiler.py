"""numba's side of a kernel. Importing this is what costs half a second."""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps

from .kernel_cache import KernelFiles


class _Cache(NullCache):
    """numba asks it before compiling. On a miss it takes the kernel's turn, which `held` keeps until the end."""

    def __init__(self, files: KernelFiles, announce: Callable[[], None]) -> None:
        self._files, self._announce, self.held = files, announce, contextlib.ExitStack()

    def _load(self, sig: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # another LLVM cannot load it
            if code := self._files.load((sig, context.codegen().magic_tuple())):
                return CompileResult._rebuild(context, *pickle.loads(code))
        return None

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        if (found := self._load(sig, target_context)) is None:
            self._announce()
            self.held.enter_context(self._files.turn())
        return found or self._load(sig, target_context)

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not cres.library.has_dynamic_globals:
            self._files.save((sig, cres.codegen.magic_tuple()), dumps(cres._reduce()))


class Dispatcher(CPUDispatcher):
    """Compiled even where NUMBA_DISABLE_JIT is set, as it is to debug a host's own code: a sweep has no Python form."""

    def __init__(self, function: Any, options: dict[str, Any], files: KernelFiles, announce: Any) -> None:
        super().__init__(function, targetoptions=options)
        self._cache = _Cache(files, announce)

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock, self._cache.held:
            disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
            try:
                return super().compile(sig)
            finally:
                numba.config.DISABLE_JIT = disabled
