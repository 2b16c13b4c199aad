"""What the headings of a sheet or of cases stand for: a path, or a label."""

import difflib
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from .._core.errors import InputWarning, ModelError
from .._core.fields import choose, fold, show
from .._formats.report_rows import item_rows
from .._formats.sheet import Sheet
from .._model.paths import DURATION_FIELDS
from .._times.durations import DURATION_NUMBERS
from .family import Family

_USUAL_LABELS = ("name", "policy", "mean", "server")  # as near to a field as its misspellings, but likelier meant
_ALIKE = 0.85  # lets one letter in seven be wrong


class SheetRow(dict[str, Any]):
    """A case from a sheet: its `line` there, and its `number` among so many rows, of which some may be no cases."""

    line: int
    number: int
    rows: int


def is_path(family: Family, heading: str) -> bool:
    try:
        return bool(family.spelled({heading: None}))
    except ModelError:
        return False


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", fold(text))


def _nearest_path(family: Family, heading: str) -> str | None:
    """The path that the heading spells nearly, whole or from some dot on, and with or without a unit after it."""
    word = _letters(re.sub(r"\s*[(\[].*[)\]]$", "", heading.strip()))
    paths = [*family.paths, *(f"{path}.{part}" for path in family.paths for part in _parts_of(path))]
    endings: dict[str, str] = {}
    for path in paths:
        names = path.split(".")
        for first in range(len(names)):
            endings.setdefault(_letters("".join(names[first:])), path)
    near = [] if word in _USUAL_LABELS else difflib.get_close_matches(word, endings, 1, _ALIKE)
    return endings[near[0]] if near else None


def _parts_of(path: str) -> tuple[str, ...]:
    return tuple(DURATION_NUMBERS) if path.rpartition(".")[2] in DURATION_FIELDS and "." in path else ()


def path_of(family: Family, heading: str) -> str | None:
    """The path that a heading names, or none for a label."""
    try:
        return next(iter(family.spelled({heading.strip(): None})))
    except ModelError as error:
        known = {name for path in family.paths if "." in path for name in fold(path).split(".")}
        names = [name.strip("_") for name in fold(heading).split(".")]
        nearest = _nearest_path(family, heading)
        if nearest is not None:
            raise ModelError(
                f"The heading {show(heading)} looks like the path {nearest}; spell it so, or if it is a label, "
                'rename it. Or leave it, and map it with --column "HEADING=PATH" (columns=).'
            ) from None
        if len(names) > 1 and names[-1] and known.intersection(names):
            raise ModelError(f"The heading {show(heading)} looks like a path, but is none. {error}") from None
        return None


def mapped_paths(family: Family, headings: Collection[str], columns: Any) -> dict[str, str | None]:
    """The path for each heading that `columns` names; or None, for one that it makes a label."""
    if not isinstance(columns, Mapping | None):
        raise ModelError(f'columns is {show(columns)}; give a dict such as {{"Usage": "class1.arrival_rate"}}.')
    found: dict[str, str | None] = {}
    for word, path in (columns or {}).items():
        heading = choose("heading", word, headings)
        if heading in found:
            raise ModelError(f"The heading {show(heading)} is mapped twice; map it once.")
        found[heading] = None if path is None else next(iter(family.spelled({path: None})))
    return found


def _path_or_label(family: Family, heading: str, is_an_export: bool) -> str | None:
    """An export has headings that only look like paths, and those are labels."""
    return None if is_an_export and not is_path(family, heading.strip()) else path_of(family, heading)


def _warn_if_left_out(family: Family, label: str, in_use: Collection[str]) -> None:
    nearest = _nearest_path(family, label)
    if nearest and not any(nearest.startswith(path) or path.startswith(nearest) for path in in_use):
        message = f"The column {show(label)} is not mapped, so it is a label, and does not set {nearest}."
        warnings.warn(f"{message} Map it to that, or to nothing.", InputWarning, stacklevel=5)


def heading_paths(
    family: Family, headings: Collection[str], mapped: Mapping[str, str | None], varied: Collection[str]
) -> dict[str, str | None]:
    """The path that each heading sets, or None for a label. If any is `mapped`, the table is taken to be an export."""
    found = {h: mapped[h] if h in mapped else _path_or_label(family, h, bool(mapped)) for h in headings}
    setters: dict[str, str] = {}
    for heading, path in found.items():
        if path and setters.setdefault(path, heading) != heading:
            raise ModelError(f"{show(heading)} and {show(setters[path])} are the same field; give it once.")
    for heading, path in found.items():
        if mapped and not path and heading not in mapped:
            _warn_if_left_out(family, heading, [*varied, *setters])
    return found


def cases_in(sheet: Sheet, family: Family, columns: Any = None) -> list[SheetRow]:
    mapped = mapped_paths(family, sheet.headings, columns)
    paths = [mapped[h] if h in mapped else _path_or_label(family, h, bool(mapped)) for h in sheet.headings]
    if not any(paths):
        raise ModelError(
            f"none of its headings, {show(sheet.headings)}, is a path, so every row would be the same model; head a "
            f'column with one such as {family.paths[0]}, or map it with --column "HEADING=PATH".'
        )
    places = item_rows(sheet.rows, sheet.lines, [k for k, path in enumerate(paths) if path], bool(mapped))
    if not places:
        raise ModelError("none of its rows has a value under a heading that sets a field; add some.")
    items = sheet.only(places)
    items.warn_of_totals()
    numeric = [k for k, path in enumerate(paths) if path and not path.endswith((".name", ".batch_sizes"))]
    rows = [SheetRow(zip(sheet.headings, row, strict=True)) for row in items.values(numeric)]
    for row, place in zip(rows, places, strict=True):
        row.line, row.number, row.rows = sheet.lines[place], place + 1, len(sheet.rows)
    return rows
