"""The paper's model as the plain numbers that the wavefront kernel works from."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._core.cached import cached_property
from .._core.typing import Floats
from .._times.arrivals import balanced
from .parts import ModelParts, set_fields
from .shape import thresholds_of

_KERNEL_FIELDS = {"service_rate", "capacity", "threshold", "name", "max_level", "reorder_point", "lead_time_rate"}


def kernel_takes(model: ModelParts) -> bool:
    """Any field that is not listed is declined, a new one included. Costs change no rule."""
    given = (name for part in (*model.classes, model.inventory) for name in set_fields(part))
    only_first_is_open = model.classes[0].capacity is None and all(c.capacity for c in model.classes[1:])
    return only_first_is_open and all(n in _KERNEL_FIELDS or n.endswith("_cost") for n in given)


@dataclass(frozen=True, eq=False)
class Layout:
    matrices: Floats
    service_rates: tuple[float, ...]
    thresholds: tuple[int, ...]
    capacities: tuple[int, ...]
    """The capacities of classes 2 to K."""
    max_level: int
    reorder_point: int
    lead_time_rate: float
    is_diagonal: bool
    """No arrival changes the phase, and the kernel may count on it."""
    copies: int = 1
    """The last phase is held as so many alike, to suit a kernel for more phases."""

    @classmethod
    def of(cls, model: ModelParts) -> "Layout":
        classes, inventory = model.classes, model.inventory
        marks = model.arrivals.matrices[1:]
        return cls(
            model.arrivals.matrices,
            tuple(c.service_rate or 0.0 for c in classes),
            thresholds_of(model),
            tuple(c.capacity or 0 for c in classes[1:]),
            inventory.max_level,
            inventory.reorder_point or 0,
            inventory.lead_time_rate or 0.0,
            not marks[:, ~np.eye(marks.shape[1], dtype=bool)].any(),
        )

    def widened(self, width: int, is_diagonal: bool) -> "Layout":
        """The same model. The copies share what enters the last phase, and mix at its own pace."""
        last = self.width - 1
        copies = width - self.width + 1
        source = np.minimum(np.arange(width), last)
        matrices = self.matrices[:, source][:, :, source]
        matrices[:, :last, last:] /= copies
        matrices[:, last:, last:] *= np.eye(copies)
        matrices[0, last:, last:] = -self.matrices[0, last, last] / copies
        return replace(self, matrices=balanced(matrices), is_diagonal=is_diagonal, copies=copies)

    def among_copies(self, law: Floats) -> Floats:
        return np.append(law[:-1], np.full(self.copies, law[-1] / self.copies))

    def without_copies(self, masses: Floats) -> Floats:
        """The masses with the copies summed along the last axis, which is the phase's."""
        return masses if self.copies == 1 else np.add.reduceat(masses, np.arange(self.width - self.copies + 1), -1)

    @cached_property
    def width(self) -> int:
        """W, the number of arrival phases."""
        return int(self.matrices.shape[1])

    @cached_property
    def phase_generator(self) -> Floats:
        """D0 + ... + DK, with a diagonal that the arrivals have not cancelled in."""
        return balanced(self.matrices.sum(axis=0)[None])[0]

    @cached_property
    def queue_shape(self) -> tuple[int, ...]:
        return tuple(capacity + 1 for capacity in self.capacities)

    @cached_property
    def slab(self) -> int:
        """The number of states (n2, ..., nK, z): one stock level of one QBD level."""
        return math.prod(self.queue_shape) * self.width

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The phases as an array indexed by (n2, ..., nK, stock, z)."""
        return (*self.queue_shape, self.max_level + 1, self.width)

    @cached_property
    def nonzeros(self) -> float:
        """About how many entries down, local and up hold together."""
        moves = np.count_nonzero(self.matrices) / self.width
        return float(math.prod(self.shape)) * float(moves + len(self.service_rates))

    @cached_property
    def block_bytes(self) -> float:
        """About how much memory the CSR blocks take, with level 0's own copy of the local block."""
        return self.nonzeros * (12 if self.nonzeros < 2**31 else 16) * 1.7
