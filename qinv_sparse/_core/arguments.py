"""Arguments that may be one number or an array of them."""

import contextlib
from typing import Any

import numpy as np

from .errors import ModelError
from .fields import real, show
from .typing import Floats


def numbers(field: str, value: Any) -> Floats:
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind in "OU" and value is not None:  # fractions, or a column of mixed types
        with contextlib.suppress(ModelError):
            array = np.reshape([real(field, item) for item in array.ravel().tolist()], array.shape)
    if array.dtype.kind not in "iuf" or np.isnan(array).any():
        raise ModelError(f"{field} is {show(value)}; give a number, or an array of numbers.")
    return array.astype(np.float64)


def probabilities(field: str, value: Any) -> Floats:
    array = numbers(field, value)
    outside = array[(array <= 0) | (array >= 1)]
    if outside.size:
        raise ModelError(f"{field} is {outside[0]:g}; a probability must lie strictly between 0 and 1.")
    return array


def shaped_like(argument: Floats, results: Any) -> Any:
    """A Python number for a number, and an array of the argument's shape for an array."""
    array = np.reshape(results, argument.shape)
    return array if array.ndim else array.item()
