"""A schedule as a sheet: the first column is the time, and the others are paths."""

from typing import Any

from .._core.errors import ModelError
from .._formats.reading import naming
from .._formats.sheet import number_reader, read_sheet
from .._laws.schedule import time_of
from .cases import is_path, path_of
from .family import Family


def schedule_in(data: bytes, family: Family, budget: int) -> dict[float, dict[str, Any]]:
    """A column that is no path holds remarks."""
    sheet = read_sheet(data, lambda heading: is_path(family, heading), budget)
    paths = {k: path for k, heading in enumerate(sheet.headings) if (path := path_of(family, heading))}
    if 0 in paths or not paths:
        raise ModelError("it needs the time in its first column, and then headings such as class1.arrival_rate.")
    read, entries = number_reader([row[k] for row in sheet.rows for k in (0, *paths)]), dict[float, dict[str, Any]]()
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        with naming(f"line {line}"):
            if not row[0]:
                raise ModelError("it has no time; give it one, or delete the row.")
            if (time := time_of("The time", read(row[0]))) in entries:
                raise ModelError(f"the time {row[0]} stands twice; keep one.")
            entries[time] = {path: read(row[k]) for k, path in paths.items() if row[k]}
    return entries
