"""Type aliases and the two precisions, importable without SciPy."""

import os
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Integers: TypeAlias = NDArray[np.int64]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array; SciPy ships no annotations
FilePath: TypeAlias = str | os.PathLike[str]
Progress: TypeAlias = Callable[[str], object]

EPSILON = 2.0**-52
DEFAULT_TOL = 1e-9
