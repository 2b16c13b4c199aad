"""Write a file whole or not at all, and never over another unasked."""

import contextlib
import errno
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .errors import ModelError, QinvError, ResourceError
from .fields import path_text
from .typing import FilePath

_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8)  # seconds: a virus scanner or an indexer lets go of a file within about one


class FileInUseError(ModelError):
    """Windows does not replace a file that some program has open."""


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


def _replace(draft: Path, target: Path) -> None:
    """A virus scanner lets go of a file within moments. A spreadsheet does not, and then the new file is kept."""
    for pause in _PAUSES:
        try:
            return os.replace(draft, target)
        except PermissionError:
            time.sleep(pause)
    kept = target.with_name(f"{target.stem}.{secrets.token_hex(2)}{target.suffix}")
    os.rename(draft, kept)
    raise FileInUseError(f"{target} cannot be replaced; close any program that has it open. The new file is {kept}.")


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
        _replace(draft, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
