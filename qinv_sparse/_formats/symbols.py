"""Symbols that stand for a chain's variables. A rule that is called with them gives its own PRISM text."""

from typing import Any

import numpy as np

_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "="}
_OPERATIONS = {"add": "({}+{})", "subtract": "({}-{})", "minimum": "min({},{})", "maximum": "max({},{})"}
_OPERATIONS["floor_divide"] = "floor({}/{})"


class Expression(np.lib.mixins.NDArrayOperatorsMixin):
    """scale × the factors, where all the conditions hold, and otherwise 0."""

    def __init__(self, factors: tuple[str, ...] = (), conditions: tuple[str, ...] = (), scale: float = 1) -> None:
        self.factors, self.conditions, self.scale = factors, conditions, scale

    @classmethod
    def of(cls, value: Any) -> "Expression":
        return value if isinstance(value, Expression) else cls(scale=np.asarray(value).item() + 0)

    @property
    def amount(self) -> str:
        return "*".join([repr(self.scale)] * (self.scale != 1 or not self.factors) + list(self.factors))

    def __str__(self) -> str:
        if self.conditions:
            return f"({' & '.join(self.conditions)} ? {self.amount} : 0)"
        return f"({self.amount})" if self.scale < 0 else self.amount

    def __array_ufunc__(self, ufunc: Any, _method: str, *given: Any, **_: Any) -> Any:
        left, right = map(Expression.of, given)
        name = ufunc.__name__
        if name == "multiply":
            return Expression(
                left.factors + right.factors, left.conditions + right.conditions, left.scale * right.scale
            )
        if name in _COMPARISONS:
            return Expression(conditions=(f"{left}{_COMPARISONS[name]}{right}",))
        if name in ("add", "subtract") and not right.scale:
            return left
        if name == "add" and not left.scale:
            return right
        if name == "maximum" and not left.factors and left.scale >= 0 == right.scale:
            return left
        if (
            name == "subtract"
            and left.scale == right.scale == 1
            and not (left.factors + left.conditions + right.factors)
        ):
            return Expression(conditions=(f"!({' & '.join(right.conditions)})",))
        if name == "add" and right.scale < 0:
            name = "subtract"
            right = Expression(right.factors, right.conditions, -right.scale)
        return Expression((_OPERATIONS[name].format(left, right),))
