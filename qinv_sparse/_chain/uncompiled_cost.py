"""What a chain costs without compiled kernels. Asking loads nothing of SciPy."""

import math

BYTES_PER_STATE = 1500


def uncompiled_seconds(states: float, budget: int) -> float:
    """Roughly, to solve so many states. Infinite if they would take much of the memory."""
    return 0.03 + 3e-6 * states * (1 + states / 1e6) if 2 * BYTES_PER_STATE * states < budget else math.inf
