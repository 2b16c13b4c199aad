"""A QBD's blocks in files: down, local, up, boundary0_local, boundary0_up, boundary1_down, ..."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from .._core.errors import ModelError, ResourceError
from .._core.fields import choose, fold, show
from .._qbd.process import BLOCK_NAMES, QBD, Level
from .block_readers import CSR_PARTS, read_mat, read_matrix_market, read_npz
from .reading import naming, path_text
from .writing import atomic_write, require_writable

MAX_BOUNDARY_LEVELS = 10_000
_READERS = {".npz": read_npz, ".mat": read_mat, ".mtx": read_matrix_market}
_BUTOOLS_NAMES = {"b": "down", "l": "local", "f": "up", "l0": "boundary0_local"}


def _files(path: Path) -> list[Path]:
    """A folder stands for the files in it, and an absent model.mtx for model.down.mtx and its fellows."""
    if path.is_dir():
        found = [file for file in path.iterdir() if file.suffix.lower() in (".mtx", ".npz") and file.name[0] != "."]
    elif not path.exists() and path.parent.is_dir():
        found = [file for file in path.parent.iterdir() if file.with_suffix("").with_suffix(file.suffix) == path]
    else:
        found = [path] if path.is_file() else []
    if not found:
        raise ModelError("no blocks were found there; give a .npz or .mat file, or .mtx files or their folder.")
    return sorted(found)


def _block_name(key: str) -> str:
    name = _BUTOOLS_NAMES.get(fold(key), fold(key))
    if re.fullmatch(r"a_?[012]|a_?m1", name):
        raise ModelError(f"tools disagree on whether {show(key)} is up or down; name the blocks down, local and up.")
    if level := re.fullmatch(r"boundary_?(\d{1,9})_(down|local|up)", name):
        if int(level[1]) >= MAX_BOUNDARY_LEVELS:
            raise ResourceError(f"{key} is past the limit of {MAX_BOUNDARY_LEVELS:,} boundary levels in a file.")
        return f"boundary{int(level[1])}_{level[2]}"
    if name in BLOCK_NAMES:
        return name
    return choose("block", key, [*BLOCK_NAMES, "boundary0_local", "boundary0_up", "boundary1_down"])


def read_qbd(paths: Sequence[str], time: Any, budget: int) -> QBD:
    blocks: dict[str, Any] = {}
    for given in paths:
        with naming(path_text(given)):
            files = _files(Path(given))
        for file in files:
            with naming(str(file)):
                for key, matrix in _READERS[choose("file type", file.suffix, _READERS)](file, budget):
                    if (name := _block_name(key)) in blocks:
                        raise ModelError(f"the block {name} is given twice; keep one.")
                    blocks[name] = matrix
    with naming(", ".join(paths)):
        if missing := [name for name in BLOCK_NAMES if name not in blocks]:
            raise ModelError(f"there is no block named {' or '.join(missing)}; down, local and up are all needed.")
        count = 1 + max((int(number) for name in blocks for number in re.findall(r"\d+", name)), default=0)
        boundary = [Level(**{name: blocks.get(f"boundary{k}_{name}") for name in BLOCK_NAMES}) for k in range(count)]
        return QBD(**{name: blocks[name] for name in BLOCK_NAMES}, boundary=boundary, time=time)


def _named_blocks(qbd: QBD) -> dict[str, Any]:
    blocks = {name: getattr(qbd, name) for name in BLOCK_NAMES}
    for number, level in enumerate(qbd.boundary):
        own = {name: block for name in BLOCK_NAMES if (block := getattr(level, name)) is not blocks[name]}
        blocks |= {f"boundary{number}_{name}": block for name, block in own.items() if block is not None}
    return blocks


def write_qbd(qbd: QBD, path: Path, overwrite: bool) -> list[Path]:
    """Returns the files written: one, or for Matrix Market one per block."""
    blocks, suffix = _named_blocks(qbd), path.suffix.lower()
    files = [path.with_suffix(f".{name}{path.suffix}") for name in blocks] if suffix == ".mtx" else [path]
    for file in files:
        require_writable(file, overwrite)
    if suffix == ".mtx":
        for file, block in zip(files, blocks.values(), strict=True):
            with atomic_write(file) as stream:
                scipy.io.mmwrite(stream, sp.coo_matrix(block), symmetry="general", precision=17)
    elif suffix == ".mat":
        if max(block.nnz for block in blocks.values()) * 12 > 2**31:
            raise ResourceError("A block is over 2 GB, the limit of a .mat file; export to .npz.")
        with atomic_write(path) as stream:
            scipy.io.savemat(stream, {name: sp.csc_matrix(block) for name, block in blocks.items()})
    else:
        arrays: dict[str, Any] = {
            f"{name}_{part}": getattr(b, part) for name, b in blocks.items() for part in CSR_PARTS
        }
        with atomic_write(path) as stream:
            np.savez(stream, **arrays)
    return files
