"""A model as the text of a model file."""

import dataclasses
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._core.errors import ResourceError
from .._core.fields import choose, path_text
from .._core.machine import format_bytes
from .._core.typing import FilePath
from .._core.writing import atomic_write, require_writable
from .arrivals import MMAP
from .parts import CustomerClass, Inventory

FORMAT_VERSION = 1
MAX_MODEL_BYTES = 2 << 20


def _set_fields(part: CustomerClass | Inventory) -> dict[str, Any]:
    values = ((field, getattr(part, field.name)) for field in dataclasses.fields(part))
    return {field.name: value for field, value in values if value != field.default}


def _arrivals(arrivals: MMAP) -> dict[str, Any]:
    if len(arrivals.phase_distribution) == 1:
        return {"rates": arrivals.matrices[1:].ravel().tolist()}
    return {f"D{mark}": matrix.tolist() for mark, matrix in enumerate(arrivals.matrices)}


def _toml(document: dict[str, Any]) -> str:
    """Numbers, lists and text are spelled in TOML as in JSON."""

    def section(heading: str, table: dict[str, Any]) -> str:
        return "".join([f"\n{heading}\n", *(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in table.items())])

    sections = [section(f"[{name}]", document[name]) for name in ("inventory", "arrivals")]
    sections += [section("[[classes]]", customers) for customers in document["classes"]]
    return "".join([f"format = {document['format']}\n", *sections])


def save_model(
    path: FilePath, overwrite: bool, arrivals: MMAP, classes: Sequence[CustomerClass], inventory: Inventory
) -> None:
    suffix = choose("model file type", Path(path_text(path)).suffix, (".toml", ".json"))
    document = {
        "format": FORMAT_VERSION,
        "inventory": _set_fields(inventory),
        "arrivals": _arrivals(arrivals),
        "classes": list(map(_set_fields, classes)),
    }
    data = (_toml(document) if suffix == ".toml" else json.dumps(document, ensure_ascii=False) + "\n").encode()
    if len(data) > MAX_MODEL_BYTES:
        raise ResourceError(
            f"The model would take {format_bytes(len(data))}, and a model file may hold "
            f"{format_bytes(MAX_MODEL_BYTES)}; keep its matrices in a .npz file that the model file names."
        )
    require_writable(path, overwrite, "overwrite=True")
    with atomic_write(path) as stream:
        stream.write(data)
