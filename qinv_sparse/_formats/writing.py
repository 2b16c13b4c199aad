"""Write a file whole or not at all, and never over another unasked."""

import contextlib
import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .._core.errors import ModelError, QinvError, ResourceError
from .._core.typing import FilePath
from .reading import path_text


def write_error(path: FilePath, error: OSError) -> QinvError:
    if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return ResourceError(f"{path} could not be written ({error.strerror}); free some space, or write elsewhere.")
    return ModelError(f"{path} could not be written ({error.strerror or error}); choose another path.")


def require_writable(path: FilePath, overwrite: bool, remedy: str = "--force to replace it") -> None:
    """Fail before the work is done, not after."""
    name = path_text(path)
    if os.path.isdir(name):
        raise ModelError(f"{name} is a folder; give the name of a file.")
    if not os.path.isdir(os.path.dirname(name) or "."):
        raise ModelError(f"The folder of {name} does not exist; create it, or choose another path.")
    if os.path.isfile(name) and not overwrite:
        raise ModelError(f"{name} exists; choose another name, or use {remedy}.")


@contextlib.contextmanager
def atomic_write(path: FilePath) -> Iterator[BinaryIO]:
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        if os.path.exists(path) and not os.path.isfile(path):  # a device or a pipe cannot be replaced
            with open(path, "wb") as stream:
                yield stream
            return
        with open(draft, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
