"""A model as the text of a model file."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._core.errors import ResourceError
from .._core.fields import choose, path_text
from .._core.machine import format_bytes
from .._core.typing import FilePath
from .._core.writing import atomic_write, require_writable
from .._times.arrivals import MMAP
from .._times.timing import Timing, written
from .field_values import MAX_BATCH, shares_by_size
from .parts import CustomerClass, Inventory, set_fields

FORMAT_VERSION = 1  # raised only when an older reader would misread a file
MAX_MODEL_BYTES = 2 << 20  # parsing is slow, and larger matrices belong in files of their own


def plain_fields(part: CustomerClass | Inventory) -> dict[str, Any]:
    fields = {name: written(v) if isinstance(v, Timing) else v for name, v in set_fields(part).items()}
    sizes: Any = fields.get("batch_sizes", ())
    return fields | {"batch_sizes": shares_by_size(sizes)} if len(sizes) > MAX_BATCH else fields


def arrivals_table(arrivals: MMAP) -> dict[str, Any]:
    if len(arrivals.phase_distribution) == 1:
        return {"rates": arrivals.matrices[1:].ravel().tolist()}
    return {f"D{mark}": matrix.tolist() for mark, matrix in enumerate(arrivals.matrices)}


def _toml_value(value: Any) -> str:
    """Numbers, lists and text are spelled in TOML as in JSON."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_toml_value(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)


def toml_section(heading: str, table: dict[str, Any]) -> str:
    return "".join([f"{heading}\n", *(f"{key} = {_toml_value(value)}\n" for key, value in table.items())])


def model_text(arrivals: MMAP, classes: Sequence[CustomerClass], inventory: Inventory, suffix: str = ".toml") -> str:
    tables = {"inventory": plain_fields(inventory), "arrivals": arrivals_table(arrivals)}
    listed = list(map(plain_fields, classes))
    if suffix == ".json":
        return json.dumps({"format": FORMAT_VERSION, **tables, "classes": listed}, ensure_ascii=False) + "\n"
    sections = [toml_section(f"[{name}]", table) for name, table in tables.items()]
    return "\n".join([f"format = {FORMAT_VERSION}\n", *sections, *(toml_section("[[classes]]", c) for c in listed)])


def save_model(
    path: FilePath, overwrite: bool, arrivals: MMAP, classes: Sequence[CustomerClass], inventory: Inventory
) -> None:
    suffix = choose("model file type", Path(path_text(path)).suffix, (".toml", ".json"))
    data = model_text(arrivals, classes, inventory, suffix).encode()
    if len(data) > MAX_MODEL_BYTES:
        raise ResourceError(
            f"The model would take {format_bytes(len(data))}, and a model file may hold "
            f"{format_bytes(MAX_MODEL_BYTES)}; keep its matrices in a .npz file that the model file names."
        )
    require_writable(path, overwrite, "overwrite=True")
    with atomic_write(path) as stream:
        stream.write(data)
