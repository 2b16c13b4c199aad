"""Cases: a row for each item of a catalogue, whose columns set fields or carry labels."""

import copy
import difflib
import math
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.errors import InputWarning, ModelError
from .._core.fields import choose, fold, show
from .._formats.sheet import Sheet
from .._formats.sweep_file import BUILT, RESERVED_COLUMNS, Row
from .._formats.syntax import parse
from .._model.paths import ARRIVAL_FIELDS, DURATION_FIELDS, NoDemandError, Target
from .._times.durations import DURATION_NUMBERS
from .digest import digest_of
from .family import Family, ModelFamily, stamp
from .space import Axis

CASE = "case"
_USUAL_LABELS = ("name", "policy", "mean", "server")  # as near to a field as its misspellings, but likelier meant
_ALIKE = 0.85  # lets one letter in seven be wrong


class Case(int):
    """A case's number, from 1. It takes the case's cells along to a worker."""

    changes: dict[str, Any]
    labels: dict[str, str | None]


def _plain(value: Any) -> Any:
    """A cell as a plain Python value, or none for an empty cell."""
    value = value.item() if isinstance(value, np.generic) else value
    is_empty = (isinstance(value, float) and math.isnan(value)) or type(value).__name__ in ("NAType", "NaTType")
    return None if is_empty or (isinstance(value, str) and not value.strip()) else value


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


def heading_paths(
    family: Family, headings: Collection[str], columns: Any, varied: Collection[str]
) -> dict[str, str | None]:
    """The path that each heading sets, or None for a label.

    An export has headings that only look like paths. Once `columns` maps some, the others are labels.
    """
    found = mapped_paths(family, headings, columns)
    for heading in (heading for heading in headings if heading not in found):
        try:
            found[heading] = path_of(family, heading)
        except ModelError:
            if not columns:
                raise
            found[heading] = None
            nearest = _nearest_path(family, heading)
            is_settled = any(
                (nearest or "").startswith(p) or p.startswith(nearest or "")
                for p in (*varied, *filter(None, found.values()))
            )
            if nearest and not is_settled:
                message = f"The column {show(heading)} is not mapped, so it is a label, and does not set {nearest}."
                warnings.warn(f"{message} Map it to that, or to nothing.", InputWarning, stacklevel=5)
    for path, count in Counter(filter(None, found.values())).items():
        if count > 1:
            first, second, *_ = (heading for heading in headings if found[heading] == path)
            raise ModelError(f"{show(second)} and {show(first)} are the same field; give it once.")
    return {heading: found[heading] for heading in headings}


def cases_in(sheet: Sheet, family: Family, columns: Any = None) -> list[dict[str, Any]]:
    mapped = mapped_paths(family, sheet.headings, columns)
    paths = [
        mapped[heading]
        if heading in mapped
        else None
        if columns and not is_path(family, heading)
        else path_of(family, heading)
        for heading in sheet.headings
    ]
    if not any(paths):
        raise ModelError(
            f"none of its headings, {show(sheet.headings)}, is a path, so every row would be the same model; head a "
            f'column with one such as {family.paths[0]}, or map it with --column "HEADING=PATH".'
        )
    for k, heading in enumerate(sheet.headings):
        empty = [line for line, row in zip(sheet.lines, sheet.rows, strict=True) if not row[k].strip()]
        if empty and not (mapped.get(heading) or ".batch_sizes").endswith(".batch_sizes"):
            more = f" and {len(empty) - 1:,} more" * (len(empty) > 1)
            message = f"{show(heading)} is empty on line {empty[0]}{more}, which therefore keeps the model's own value."
            warnings.warn(message, InputWarning, stacklevel=2)
    numeric = [k for k, path in enumerate(paths) if path and not path.endswith((".name", ".batch_sizes"))]
    return [dict(zip(sheet.headings, row, strict=True)) for row in sheet.values(numeric)]


def _read_tables(changes: Mapping[str, Any]) -> dict[str, Any]:
    """A duration's cell may hold a table, as a model file writes it."""

    def is_a_table(path: str, cell: Any) -> bool:
        return isinstance(cell, str) and cell.lstrip().startswith("{") and bool(_parts_of(path))

    return {path: parse(f"cell = {cell}")["cell"] if is_a_table(path, cell) else cell for path, cell in changes.items()}


def _shown(value: Any) -> Any:
    return (
        value
        if value is None or isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))
        else str(value)
    )


class CaseFamily(Family):
    """A family whose first path is the case."""

    marks = (BUILT,)

    def __init__(self, base: Family, paths: dict[str, str | None], mapped: Collection[str]) -> None:
        """`paths` has what each heading sets. Those that are `mapped` keep their own name in a table."""
        self._base, self._paths, self._mapped = base, paths, mapped
        self._fixed = dict[str, Case]()

    def cases(self, rows: Sequence[Mapping[str, Any]], axes: Sequence[Axis]) -> list[Case]:
        """The cases of these rows. Once the family has them, it knows its columns."""
        both = [axis.path for axis in axes if axis.path in self._paths.values()]
        if both:
            raise ModelError(f"{both[0]} is varied, and is a column of the cases too; keep one.")
        changes = [
            {path: value for h, path in self._paths.items() if path and (value := _plain(row.get(h))) is not None}
            for row in rows
        ]
        self._base.look_at(axes, changes)
        self.sample, self.measures = self._base.sample, self._base.measures
        taken = {*RESERVED_COLUMNS, CASE, *map(fold, (*self.measures[0], *self.measures[1]))}
        taken |= {fold(axis.path) for axis in axes}
        names = {
            heading: path
            if path and heading not in self._mapped
            else f"{CASE}.{heading}"
            if fold(heading) in taken
            else heading.strip()
            for heading, path in self._paths.items()
        }
        self.columns = tuple(names.values())
        self._column_of = {path: names[heading] for heading, path in self._paths.items() if path}
        labels = {heading: names[heading] for heading, path in self._paths.items() if not path}
        cases = list(map(Case, range(1, len(rows) + 1)))
        for case, row, own in zip(cases, rows, changes, strict=True):
            case.changes = own
            case.labels = {
                name: None if (cell := _plain(row.get(h))) is None else str(cell) for h, name in labels.items()
            }
        return cases

    def of(self, case: Case) -> "CaseFamily":
        """The family for that case alone."""
        own = copy.copy(self)
        own._fixed = {CASE: case}
        return own

    @property
    def travels(self) -> bool:  # type: ignore[override]
        return self._base.travels

    @property
    def paths(self) -> list[str]:
        return self._base.paths

    def _changes(self, values: Mapping[str, Any]) -> dict[str, Any]:
        rest = self._fixed | dict(values)
        return rest.pop(CASE).changes | rest

    def cells(self, values: Mapping[str, Any]) -> Row:
        case = values.get(CASE)
        if case is None:
            return dict(values)
        return {
            **values,
            CASE: int(case),
            **case.labels,
            **{self._column_of[path]: _shown(value) for path, value in case.changes.items()},
        }

    def marked(self, values: Mapping[str, Any], subject: Any = None) -> Row:
        if self._fixed:  # a case is marked as a whole, and not at each point of its search
            return {}
        changes = self._changes(values)
        return {BUILT: digest_of([changes, self._base.marked(changes, subject)])}

    def axes(self, vary: Any) -> list[Axis]:
        return self._base.axes(vary)

    def spelled(self, paths: Mapping[str, Any]) -> dict[str, Any]:
        return self._base.spelled(paths)

    def at(self, values: Mapping[str, Any]) -> Any:
        return self._base.at(_read_tables(self._changes(values)))

    def has_no_demand(self, values: Mapping[str, Any]) -> bool:
        changes = self._changes(values)
        try:
            if isinstance(self._base, ModelFamily):
                self._base.at({path: cell for path, cell in changes.items() if path.endswith(ARRIVAL_FIELDS)})
        except ModelError as error:
            return isinstance(error, NoDemandError)
        return False

    def current(self, axis: Axis) -> Any:
        return self._base.current(axis)

    def fingerprint(self, paths: Sequence[str], tol: float, load_only: bool, laws: list[str]) -> str:
        return stamp("f", [self._base.fingerprint(paths, tol, load_only, laws)])


def with_cases(base: Family, given: Any, axes: Sequence[Axis], columns: Any) -> tuple[CaseFamily, list[Case]]:
    rows = given.to_dict("records") if hasattr(given, "columns") and hasattr(given, "to_dict") else given
    rows = list(rows) if isinstance(rows, Iterable) and not isinstance(rows, str | Mapping) else None
    if not rows or not all(isinstance(row, Mapping) and all(isinstance(key, str) for key in row) for row in rows):
        raise ModelError(f"cases is {show(given)}; give a list of dicts keyed by paths and labels, or a pandas table.")
    headings = dict.fromkeys(heading for row in rows for heading in row)
    paths = heading_paths(base, headings, columns, [axis.path for axis in axes])
    family = CaseFamily(base, paths, list(mapped_paths(base, headings, columns)))
    return family, family.cases(rows, axes)


def case_axis(cases: list[Case]) -> Axis:
    return Axis(CASE, Target("keyword", CASE), cases)
