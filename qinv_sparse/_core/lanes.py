"""Explicit vector arithmetic for the sweep kernels. The operations are in `lane_code`, which loads only to compile.

A *block* is a few vectors that are held in registers. A vector has one lane, or eight: the real
parts of four complex numbers (one per node), then their imaginary parts.
"""

from typing import Any


class _Operation:
    def __init__(self, name: str) -> None:
        self._name = name

    @property
    def _numba_type_(self) -> Any:
        from . import lane_code

        return lane_code.numba_type(self._name)


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return _Operation(name)
