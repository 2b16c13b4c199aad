"""Results for each class, found by position or by name."""

from typing import Any, Protocol, TypeVar, overload

from .paths import class_index


class _Named(Protocol):
    @property
    def name(self) -> str: ...


_Result = TypeVar("_Result", bound=_Named)


class ByClass(tuple[_Result, ...]):
    """A tuple that also takes a class's name, or class1, class2, ..., as an index."""

    __slots__ = ()

    @overload  # type: ignore[override]
    def __getitem__(self, key: int | str) -> _Result: ...
    @overload
    def __getitem__(self, key: slice) -> tuple[_Result, ...]: ...
    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(class_index([found.name for found in self], key) if isinstance(key, str) else key)
