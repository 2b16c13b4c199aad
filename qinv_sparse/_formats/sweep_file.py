"""Sweep results as CSV or JSON Lines.

Every line ends with the format's version and the study's fingerprint. So a file has no preamble to
trip a spreadsheet, any subset of its rows is still a valid file, and a line cut short is plain to see.
"""

import csv
import io
import json
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from .._core.errors import ModelError
from .._core.fields import choose, fold, integer, real
from .._core.machine import memory_budget
from .._core.typing import FilePath
from .._model.paths import CLASS_FIELDS, INTEGER_FIELDS, INVENTORY_FIELDS
from .reading import naming, path_text, read_text
from .writing import atomic_write

Row = dict[str, Any]
FORMAT_VERSION = 1
_NUMBER_COLUMNS = ("load", "decay_rate", "cost", "error_estimate", "format")
_STATUSES = ("ok", "unstable", "invalid", "failed")
_FINGERPRINT = re.compile(r"m[0-9a-f]{16}")
_FORMULA_STARTS = tuple("=+-@\t\r'＝＋－＠")
_NOT_A_SWEEP = "give a file that a sweep wrote"


class Stored(NamedTuple):
    columns: tuple[str, ...]
    rows: list[Row]
    fingerprint: str
    cut_short: bool = False
    """An unfinished last line was left out."""


def _as_text(value: Any) -> Any:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return "'" + value if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _csv_line(cells: Iterable[Any]) -> bytes:
    # Quote text that holds any locale's separator, so that no part of it can start a cell.
    texts = ("" if cell is None else str(_as_text(cell)) for cell in cells)
    quoted = ('"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text for text in texts)
    return (",".join(quoted) + "\n").encode(errors="backslashreplace")


class SweepFormat:
    """Turns rows into lines, in the format that the path's suffix names."""

    def __init__(self, path: FilePath, columns: Sequence[str], fingerprint: str) -> None:
        suffix = Path(path_text(path)).suffix.lower()
        if suffix not in (".csv", ".jsonl", ".ndjson"):
            raise ModelError(f"{path} names no table format; end it in .csv or .jsonl.")
        self._path, self._is_csv = path, suffix == ".csv"
        self._stamp = {"format": FORMAT_VERSION, "study": fingerprint}
        self.heading = _csv_line([*columns, *self._stamp]) if self._is_csv else b""

    def line(self, row: Row) -> bytes:
        cells = row | self._stamp
        return _csv_line(cells.values()) if self._is_csv else (json.dumps(cells, allow_nan=False) + "\n").encode()

    def write(self, rows: Iterable[Row]) -> None:
        with atomic_write(self._path) as stream:
            stream.write(self.heading)
            stream.writelines(map(self.line, rows))


def _holds_text(column: str) -> bool:
    """As does a column of remarks that a user has added."""
    return "." not in column and column not in _NUMBER_COLUMNS


def _is_model_field(column: str) -> bool:
    return column.partition(".")[0] == "arrivals" or (
        "." in column and column.rpartition(".")[2] in (*INVENTORY_FIELDS, *CLASS_FIELDS, "arrival_scale")
    )


def _column(name: str) -> str:
    head, dot, field = name.strip().rpartition(".")
    # Class1 may be a class's own name, unless the rest of the heading shows that its case was changed.
    recased = fold(head) == "inventory" or (re.fullmatch(r"class\d+", fold(head)) and field != fold(field))
    return (head.lower() if recased else head) + dot + fold(field)


def _csv_records(text: str) -> tuple[list[str], list[Row | None]]:
    text = re.sub(r"\Asep=.\n", "", text.lstrip("\n"))
    found = re.search(r'status"? *([,;\t])', text.partition("\n")[0], re.IGNORECASE)
    if not found:
        raise ModelError(f"its first line has no status column; {_NOT_A_SWEEP}.")
    try:
        lines = [line for line in csv.reader(io.StringIO(text), delimiter=found[1], skipinitialspace=True) if any(line)]
    except csv.Error as error:
        raise ModelError(f"it is not valid CSV ({error}); {_NOT_A_SWEEP}.") from None
    for line in lines:
        while line and not line[-1].strip():
            line.pop()
    names = [_column(name.removeprefix("'")) for name in lines[0]]

    def cell(name: str, text: str) -> str | None:
        if _holds_text(name):
            return text.strip().removeprefix("'") or None
        return (text if found[1] == "," else text.replace(",", ".")).strip() or None

    return names, [
        {name: cell(name, text) for name, text in zip(names, line, strict=True)} if len(line) == len(names) else None
        for line in lines[1:]
    ]


def _json_record(line: str) -> Row | None:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    return {_column(name): value for name, value in record.items()} if isinstance(record, dict) else None


def _is_whole(record: Row | None, names: list[str]) -> bool:
    return record is not None and set(record) == set(names) and bool(_FINGERPRINT.fullmatch(str(record["study"])))


def _typed(name: str, value: Any) -> Any:
    if name == "status":
        return choose("status", value, _STATUSES)
    if value is None or _holds_text(name):
        return value
    number = real(name, value)
    return int(number) if name.rpartition(".")[2] in INTEGER_FIELDS and number.is_integer() else number


def _stored(text: str) -> Stored:
    if text.lstrip().startswith("{"):
        records = [_json_record(line) for line in text.split("\n") if line.strip()]
        names = list(records[0] or ())
    else:
        names, records = _csv_records(text) if text.strip() else ([], [])
    if not names and not text.strip().count("\n"):
        return Stored((), [], "", bool(records))
    if not {"status", "format", "study"} <= set(names) or len(set(names)) < len(names):
        raise ModelError(f"it needs the columns status, format and study, and no column twice; {_NOT_A_SWEEP}.")
    cut_short = bool(records) and not text.endswith("\n") and not _is_whole(records[-1], names)
    columns = tuple(name for name in names if name not in ("format", "study"))
    varied = list(filter(_is_model_field, columns))
    rows, fingerprints = [], set()
    for number, record in enumerate(records[:-1] if cut_short else records, 1):
        with naming(f"row {number}"):
            if record is None or not _is_whole(record, names):
                raise ModelError("it is damaged, or lacks columns; mend or delete it.")
            if integer("format", record["format"], 1) > FORMAT_VERSION:
                raise ModelError(f"format is {record['format']}, newer than this release reads; upgrade qinv_sparse.")
            if empty := [name for name in varied if record[name] is None]:
                raise ModelError(f"{empty[0]} is empty; mend or delete the row.")
            fingerprints.add(record["study"])
            rows.append({name: _typed(name, record[name]) for name in columns})
    if len(fingerprints) > 1:
        raise ModelError("it mixes rows of different studies; split it by its study column.")
    return Stored(columns, rows, "".join(fingerprints), cut_short)


def read_sweep(path: FilePath) -> Stored:
    with naming(path_text(path)):
        text = read_text(path, memory_budget(None) // 8)
        stored = _stored(text.content)
    text.warn_if_guessed(cell for row in stored.rows for pair in row.items() for cell in pair if isinstance(cell, str))
    return stored
