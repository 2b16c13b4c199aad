"""Compiled kernels on disk: keyed on all the source that goes into them, and never needed.

numba's own cache looks at a kernel's file alone, and raises where a cache file cannot be read or written. It also
numbers a kernel's entries in an index that it does not lock, so two processes can leave one pointing at other code.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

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


class _Entries:
    """A file for each entry, written whole or not at all. It opens with a digest of its key and its code together."""

    def __init__(self, folder: str, name: str) -> None:
        self._folder, self._name = Path(folder), name

    def _locate(self, key: Any) -> tuple[Path, bytes]:
        """The key holds the signature, the processor and the closure."""
        spelled = repr((numba.__version__, self._name, key)).encode()
        return self._folder / f"{self._name}.{hashlib.sha256(spelled).hexdigest()[:16]}.nbc", spelled

    def load(self, key: Any) -> Any:
        file, spelled = self._locate(key)
        content = file.read_bytes()
        seal, code = content[:32], content[32:]
        return pickle.loads(code) if seal == hashlib.sha256(spelled + code).digest() else None

    def save(self, key: Any, data: Any) -> None:
        (file, spelled), code = self._locate(key), dumps(data)
        draft = file.with_suffix(f".{uuid.uuid4().hex[:12]}")
        try:
            draft.write_bytes(hashlib.sha256(spelled + code).digest() + code)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)

    def flush(self) -> None:
        """numba's name for forgetting every entry."""
        self.remove(lambda name: name.startswith(self._name))

    def remove(self, unwanted: Callable[[str], bool]) -> None:
        with contextlib.suppress(OSError):
            for name in filter(unwanted, os.listdir(self._folder)):
                (self._folder / name).unlink()


class KernelCache(FunctionCache):
    def __init__(self, function: Callable[..., Any], key: str) -> None:
        super().__init__(function)
        self._stem = re.sub(r"-\d+", "", self._impl.filename_base)
        self._own = f"{self._stem}.{key}"
        self._cache_file = _Entries(self.cache_path, self._own)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # there is no such entry, or another LLVM cannot load it
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)
        self._cache_file.remove(lambda name: name.startswith(f"{self._stem}.") and not name.startswith(self._own))
