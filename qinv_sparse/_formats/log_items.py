"""A log's columns of quantities and of items. A fit that passed over either would be of another demand."""

import re
from collections.abc import Sequence

import numpy as np

from .._core.errors import ModelError
from .._core.fields import choose, fold, show
from .._core.typing import Integers
from .log_columns import NUMBER, TEXT, LogColumns
from .sheet_numbers import number_in

_ABOUT_QUANTITY = re.compile(
    r"(^|_)(qty|qnty|quantit(y|ies|e|é|a|à)|units|pieces|pcs|items|count|demand|usage|sold|issued|size|menge|anzahl|"
    r"stück|cantidad|aantal)($|_)|quantity|qty$"
)
_ABOUT_ITEM = re.compile(
    r"^(item|sku|part|product|article|artikel|material|stock|ean|upc|gtin)_?(id|no\.?|nr\.?|num(ber)?|nummer|code|name|#)?$"
)


def quantity_column(columns: LogColumns, word: str | None, taken: Sequence[int]) -> int | None:
    """The column that --quantity names; or if that is not given, one that seems to hold quantities."""
    if word is not None:
        is_none = fold(word) == "none" and "none" not in map(fold, columns.names)
        return None if is_none else columns.named("--quantity", word)
    numbers = (k for k in columns.of_kind(NUMBER) if k not in taken)
    return next((k for k in numbers if _ABOUT_QUANTITY.search(fold(columns.names[k]))), None)


def quantities_in(heading: str, cells: list[str], lines: list[int], is_asked_for: bool) -> Integers | None:
    """None if nothing was asked, and each row is for one item anyway."""
    numbers = {cell: number_in(cell, None if is_asked_for else ".") for cell in set(cells)}
    if not is_asked_for:
        if set(numbers.values()) <= {1, None}:
            return None
        raise ModelError(
            f'{show(heading)} seems to hold quantities; add --quantity "{heading}" to make them the batch_sizes, or '
            "--quantity none to count each row as one customer."
        )
    for cell, line in zip(cells, lines, strict=True):
        number = numbers[cell]
        if not (isinstance(number, int | float) and 1 <= number < 1e15 and number == int(number)):
            raise ModelError(
                f"line {line}: the quantity {show(cell)} is no whole number above 0; mend or delete the row."
            )
    return np.array([numbers[cell] for cell in cells], np.int64)


def item_column(columns: LogColumns, taken: Sequence[int]) -> int | None:
    others = (k for k in columns.of_kind(TEXT, NUMBER) if k not in taken)
    return next((k for k in others if _ABOUT_ITEM.search(fold(columns.names[k]))), None)


def rows_of_the_item(heading: str, cells: list[str], word: str | None) -> list[bool] | None:
    """Which rows are of the item that --item names. None for all."""
    items = {fold(cell): cell for cell in dict.fromkeys(cells)}
    if word is None and len(items) > 1:
        raise ModelError(
            f'{show(heading)} names {len(items):,} items, and a model has one stock; add --item "{cells[0]}" to fit '
            f'that one, --item all to pool them, or --class "{heading}" if they are kinds of customer.'
        )
    if word is None or (fold(word) == "all" and "all" not in items):
        return None
    chosen = fold(choose("item", word, list(items.values())))
    is_chosen = {cell: fold(cell) == chosen for cell in set(cells)}
    return [is_chosen[cell] for cell in cells]
