"""Type aliases, the two precisions and the width of a vector: all importable without SciPy or numba."""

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

EPSILON = 2.0**-52  # the spacing of doubles at 1
DEFAULT_TOL = 1e-9  # leaves six digits for the conditioning of a heavily loaded queue
NODES = 4
"""The complex numbers that fill one vector of the kernels: a cache line, and an AVX-512 register."""
LANES = 2 * NODES
"""The doubles in such a vector."""
