"""Results as text, HTML and JSON. Whatever a user wrote stays plain text in each."""

import copy
import html
import math
import pickle
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

Rows = Sequence[Sequence[object]]
_DIRECTION_OVERRIDES = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069"


def plain(text: str) -> str:
    """`text` with the characters that a terminal would act on spelled out. Line breaks stay."""
    return "".join(
        ascii(c)[1:-1] if c != "\n" and (unicodedata.category(c) in ("Cc", "Cs") or c in _DIRECTION_OVERRIDES) else c
        for c in text
    )


def cell_text(value: object) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.9g}" if isinstance(value, float) else plain(str(value))


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def text_table(rows: Rows) -> str:
    cells = [[cell_text(value) for value in row] for row in rows]
    columns = max(map(len, cells))
    widths = [max((_width(row[at]) for row in cells if at < len(row) - 1), default=0) for at in range(columns)]
    lines = ("  ".join(c + " " * (width - _width(c)) for c, width in zip(row, widths, strict=False)) for row in cells)
    return "\n".join(line.rstrip() for line in lines)


def html_table(rows: Rows) -> str:
    """The first row is the heading."""
    lines = (
        "<tr>" + "".join(f"<{tag}>{html.escape(cell_text(value))}</{tag}>" for value in row) + "</tr>"
        for row, tag in zip(rows, ["th"] + ["td"] * len(rows), strict=False)
    )
    # The classes keep a notebook from typesetting a name with dollar signs in it.
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'


class _WithFunctions(dict[str, Any]):
    """A result's attributes, which pickle whole: cloudpickle takes a lambda or a closure, as pickle does not."""

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle

        return pickle.loads, (cloudpickle.dumps(dict(self)),)

    def __deepcopy__(self, copied: dict[int, Any]) -> dict[str, Any]:
        return copy.deepcopy(dict(self), copied)


class Displayed:
    """A result that shows itself as tables, in a terminal and in a notebook; and that pickles."""

    _found_again: tuple[str, ...] = ()
    """Cached attributes that are left out of a pickle, such as locks and factors."""

    def __getstate__(self) -> dict[str, Any]:
        return _WithFunctions({name: value for name, value in vars(self).items() if name not in self._found_again})

    def _tables(self) -> list[Rows]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(map(text_table, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(map(html_table, self._tables()))


def tables_of(result: Displayed) -> list[Rows]:
    return result._tables()


def label(field: str) -> str:
    return field.replace("_", " ")


def for_json(value: Any) -> Any:
    """Plain dicts and lists, with None for what JSON cannot hold: NaN and infinity."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, Mapping):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return value
