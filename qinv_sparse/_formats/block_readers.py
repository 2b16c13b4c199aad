"""Named matrices from .npz, .mat and Matrix Market files. Nothing is ever unpickled."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .._core.errors import ModelError, QinvError
from .._core.fields import TYPOGRAPHY, fold, show
from .._core.machine import require_memory
from .reading import read_text

CSR_PARTS = ("data", "indices", "indptr", "shape")
_COPIES = 6  # as read, converted and validated
_BYTES_PER_ROW = 200


@contextlib.contextmanager
def _damage_as_error(kind: str) -> Iterator[None]:
    try:
        yield
    except (QinvError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # the readers raise a dozen kinds on a damaged file
        raise ModelError(f"it is not a valid {kind} file ({str(error)[:150]}); save it again.") from None


def _require_room(size: float, budget: int) -> None:
    require_memory("Reading it", size, budget, "Raise the memory limit.")


def _checked(matrix: Any, budget: int) -> Any:
    if sp.issparse(matrix):
        _require_room(_BYTES_PER_ROW * float(max(matrix.shape)), budget)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)  # a stray index would crash the first product
    return matrix


def read_npz(path: Path, budget: int) -> list[tuple[str, Any]]:
    """Dense arrays, CSR blocks as four arrays each, or the one matrix of scipy.sparse.save_npz."""
    with _damage_as_error(".npz"):
        with zipfile.ZipFile(path) as archive:
            _require_room(_COPIES * sum(member.file_size for member in archive.infolist()), budget)
        with np.load(path, allow_pickle=False) as archive:
            if "format" in archive.files and "data" in archive.files:
                return [(block_name_of(path), _checked(sp.load_npz(path), budget))]
            try:
                arrays = [(key, archive[key]) for key in archive.files]
            except ValueError as error:
                if "pickle" not in str(error):
                    raise
                raise ModelError(
                    "it holds Python objects, which are never unpickled; save dense arrays, or each sparse block "
                    "as NAME_data, NAME_indices, NAME_indptr and NAME_shape."
                ) from None
        found: list[tuple[str, Any]] = []
        sparse: dict[str, dict[str, Any]] = {}
        for key, array in arrays:
            name, _, part = fold(key).rpartition("_")
            if part in CSR_PARTS and part not in sparse.get(name, ()):
                sparse.setdefault(name, {})[part] = array
            else:
                found.append((key, array))
        for name, parts in sparse.items():
            if missing := [f"{name}_{part}" for part in CSR_PARTS if part not in parts]:
                raise ModelError(f"it lacks {show(missing[0])}; a sparse block needs all of {', '.join(CSR_PARTS)}.")
            matrix = sp.csr_array((parts["data"], parts["indices"], parts["indptr"]), tuple(map(int, parts["shape"])))
            found.append((name, _checked(matrix, budget)))
        return found


def read_mat(path: Path, budget: int) -> list[tuple[str, Any]]:
    with _damage_as_error("MATLAB"), open(path, "rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # only the command reads these files, so no other thread is affected
        if scipy.io.matlab.matfile_version(stream)[0] == 2:
            raise ModelError("it is a version 7.3 file; save it again in MATLAB with the option '-v7'.")
        listed = scipy.io.whosmat(stream)
        for name, _, kind in listed:
            if kind in ("cell", "struct", "object", "char", "function", "opaque", "unknown"):
                raise ModelError(f"{show(name)} is a {kind}; save only the blocks, as matrices.")
        dense = sum(np.prod(shape, dtype=float) for _, shape, kind in listed if kind != "sparse")
        _require_room(_COPIES * (8 * dense + path.stat().st_size), budget)
        variables = scipy.io.loadmat(stream)
        return [(name, _checked(variables[name], budget)) for name, _, _ in listed]


def read_matrix_market(path: Path, budget: int) -> list[tuple[str, Any]]:
    with _damage_as_error("Matrix Market"):
        text = read_text(path, budget // _COPIES).content.translate(TYPOGRAPHY).strip()
        banner, _, body = text.partition("\n")
        if not banner.lower().startswith("%%matrixmarket"):
            raise ModelError("its first line does not start with %%MatrixMarket; save it in that format.")
        body = re.sub(r"(?m)^[ \t]*(?:%.*)?\n", "", body + "\n")
        # SciPy stops reading a number at the first stray character, and would take 1,5 for 1.
        if stray := re.search(r"[^\d\seE.+-]", body):
            raise ModelError(f"it holds {stray[0]!r} among its numbers; write finite ones, with decimal points.")
        header = banner.lower().split()
        if "pattern" in header:
            raise ModelError("it holds a pattern without values; save it as real.")
        kind = " ".join("real" if word == "integer" else word for word in header[1:])
        data = f"{banner.split()[0].lower().replace('%%matrixmarket', '%%MatrixMarket')} {kind}\n{body}".encode()
        rows, columns, entries = scipy.io.mminfo(io.BytesIO(data))[:3]
        _require_room(_BYTES_PER_ROW * float(max(rows, columns)) + 16.0 * _COPIES * entries, budget)
        return [(block_name_of(path), scipy.io.mmread(io.BytesIO(data)))]


def block_name_of(path: Path) -> str:
    """For a file of one matrix: "down" from down.mtx or from model.down.mtx."""
    return path.stem.rpartition(".")[2]
