"""Compiled kernels on disk: keyed on all the source that goes into them, and never needed.

numba's own cache looks at a kernel's file alone, and raises where a cache file cannot be read or written.
"""

import contextlib
import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_RELATIVE_IMPORT = re.compile(rb"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _read(file: Path) -> tuple[bytes, frozenset[Path]]:
    """A module's digest, and the files of this package that it imports as it loads."""
    source = file.read_bytes()
    imported: set[Path] = set()
    for dots, module, names in _RELATIVE_IMPORT.findall(source):
        base = file.parents[len(dots) - 1].joinpath(*module.decode().split("."))
        if base.is_dir():
            imported.update(base / f"{name.decode()}.py" for name in re.findall(rb"\w+", names))
        else:
            imported.add(base.with_suffix(".py"))
    return hashlib.sha256(source).digest(), frozenset(filter(os.path.isfile, imported))


@functools.cache
def source_key(file: str) -> str | None:
    """A digest of a module and all that it imports, as they were when first asked. None without the source."""
    digests: dict[Path, bytes] = {}
    waiting = {Path(file)}
    try:
        while waiting:
            module = waiting.pop()
            digests[module], imported = _read(module)
            waiting |= imported - digests.keys()
    except OSError:
        return None
    return hashlib.sha256(b"".join(sorted(digests.values()))).hexdigest()[:16]


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], key: str) -> None:
        super().__init__(function)
        # The key is in the files' names, so that no index can ever point at another version's code.
        self._stem = re.sub(r"-\d+", "", self._impl.filename_base)
        self._own = f"{self._stem}.{key}"
        self._cache_file = IndexDataCacheFile(self.cache_path, self._own, key)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything as it is unpickled
            self._remove(lambda name: name.startswith(self._own))
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)
        self._remove(lambda name: name.startswith(f"{self._stem}.") and not name.startswith(self._own))

    def _remove(self, unwanted: Callable[[str], bool]) -> None:
        with contextlib.suppress(OSError):
            for name in filter(unwanted, os.listdir(self.cache_path)):
                os.unlink(os.path.join(self.cache_path, name))
