"""What the backends need to know of a process: its size, its levels, its load and its decay rate.

Each kind of problem answers for itself, in `kinds/`, and `analyse` there chooses the kind. A figure is found when it
is first read, and then kept, so a backend that takes over from another repeats none of that work.
"""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._core.cached import cached_property
from .._core.decay import Decay, Drift
from .._core.errors import ConvergenceError
from .._core.typing import EPSILON
from .._model.contract import Contract
from .._model.measures import cost_stake
from .._model.model import Model
from .._qbd.distribution import Distribution, Stake
from .budget import TYPICAL_LEVELS, WorkBudget
from .request import Request
from .sizes import Size
from .small.graph import SMALL_KERNELS, small_kernels
from .small.limits import Eliminated, NotSmall
from .warm_start import WarmStart

if TYPE_CHECKING:  # these load SciPy, which a small model does without
    from .._chain.grid import Grid
    from .._qbd.cuts import Cut, LevelDependent
    from .._qbd.far_drift import FarDrift
    from .._qbd.generator import Generator
    from .._qbd.process import QBD
    from .declared import DeclaredMeasures

_Found = TypeVar("_Found")
_MOST_DEEPENING = 32  # a lone slow mode needs no depth at all, so the forecast stays below the tail's length
_USUAL_GROWTH_OF_A_CUT = 4  # two doublings of the first count, as a forecast for the backends' estimates
ROUNDING = 1e-12  # what some thousands of roundings leave in a measure
CRITICAL = 16 * EPSILON
"""A load within this of 1 cannot be told from 1."""


class Analysis(ABC):
    """One process, for one request. Its *level* is the variable that may have no end, and a *phase* is the rest."""

    model: Model | None = None
    """The inventory model that is solved, if the process is one."""
    asked: Any = None
    """A model or a chain as its user gave it: before its open queues were held, or its laws written out."""
    open_queues: Mapping[int, int] = {}
    """A model's further queues that have no end: by class, the capacity at which each is held for a first look."""
    has_one_mode = False
    """Whether its probability is known to gather in one place, so that no solve can miss a part of it."""

    def __init__(self, subject: Any, request: Request, warm_start: WarmStart) -> None:
        self.subject = subject
        self.request = request
        self.warm_start = warm_start
        self.budget = WorkBudget()
        self.started = time.perf_counter()
        self._cuts: dict[int, Cut] = {}
        self._far_drift: FarDrift | None = None

    @property
    @abstractmethod
    def phases(self) -> int:
        """The number of states in a repeating block, or in a typical level."""

    @property
    def jump(self) -> int:
        """How many of the user's levels make one of the repeating blocks."""
        return 1

    @property
    @abstractmethod
    def qbd(self) -> "QBD":
        """The process as blocks."""

    @property
    def generator(self) -> "Generator":
        """The blocks as the solvers take them, for a process whose levels repeat."""
        from .._qbd.generator import Generator
        from .._qbd.process import solver_form

        form = solver_form(self.qbd)
        assert isinstance(form, Generator)
        return form

    @property
    def level_dependent(self) -> "LevelDependent | None":
        """The source of its levels, if they are finitely many or do not repeat. Such a process is cut."""
        return None

    @property
    def first_count(self) -> int:
        """How many levels to solve on first: all, if they end."""
        assert self.level_dependent is not None
        return self.level_dependent.levels or self.level_dependent.first_count

    @property
    def most_levels(self) -> int | None:
        """How many levels there are, or None if they have no end."""
        return self.level_dependent.levels if self.level_dependent else None

    @property
    def is_finite(self) -> bool:
        """Whether the process never gets beyond its first count of levels."""
        return False

    def cut(self, count: int | None = None) -> "Cut":
        """The first levels as a sparse matrix. The first cut and the last are kept."""
        from .._qbd.cuts import Cut

        assert self.level_dependent is not None
        count = count or self.first_count
        if count not in self._cuts:
            self.request.progress(f"building {count:,} levels")
            self._cuts = {n: cut for n, cut in self._cuts.items() if n == self.first_count}
            self._cuts[count] = Cut(self.level_dependent, count, self.request.memory_limit)
        return self._cuts[count]

    def _survey(self, count: int) -> "FarDrift":
        raise NotImplementedError

    def drift_beyond(self, count: int) -> "FarDrift | None":
        """The drift of the levels beyond a cut, where those may hide a second mode or a trap."""
        if self.has_one_mode or self.level_dependent is None or self.is_finite:
            return None
        if self._far_drift is None:
            self._far_drift = self._survey(self.first_count)
        elif 2 * self._far_drift.ends_at <= count:
            self._far_drift = self._survey(count)
        return self._far_drift

    def reachable_part(self) -> "Analysis":
        """The process without any repeating levels that it never gets to, and that have no steady state."""
        return self

    def require_markovian(self, purpose: str) -> None:  # noqa: B027  (most kinds are)
        """Raise if the process has delays."""

    def require_one_closed_class(self) -> None:  # noqa: B027  (most kinds find theirs as they are cut)
        """Raise if the process, which is stable, has several steady states."""

    @cached_property
    def contract(self) -> Contract:
        """The figures that the tolerance covers."""
        return Contract(self.model)

    @property
    def declared(self) -> "DeclaredMeasures | None":
        """The measures that a user's chain declares."""
        return None

    def stake(self, distribution: Distribution, ratio: float) -> Stake:
        """What the measures have at stake in the tail of a truncation, where the mass falls by this ratio a level."""
        if self.declared is None:
            measures = self.contract(distribution).measures
            return cost_stake(self.model, measures.cost_parts) if self.model and measures else Stake()
        from .._chain.far_weights import Beyond

        count = distribution.law.held
        jump = self.jump if distribution.is_grouped else 1
        far_drift = self.drift_beyond(count)
        slower = partial(far_drift.log_masses, distribution.law) if far_drift else None
        return self.declared.stake(
            distribution, Beyond(count * jump - 1, ratio ** (1 / jump), self.most_levels, slower)
        )

    @property
    def for_sweeps(self) -> "Analysis | None":
        """The same process in the form that the `cycle` backend sweeps, if it has one."""
        return None

    @property
    def grid(self) -> "Grid | None":
        """The variables that make up its states, if it has any."""
        return None

    @property
    def state_layout(self) -> Hashable:
        """Equal for two processes if the answer of one can start the other's iteration. None if no answer can."""
        return None

    @property
    @abstractmethod
    def _first_size(self) -> Size:
        """The size of the repeating blocks, or of the first cut."""

    @property
    def size(self) -> Size:
        """What the backends' estimates go by, with the truncation that is likely to be needed."""
        size = self._first_size
        if self.level_dependent:
            growth = 1 if self.is_finite else _USUAL_GROWTH_OF_A_CUT
            return size._replace(states=growth * size.boundary_states, entries=growth * size.nonzeros)
        levels = self.likely_levels + size.boundary_states / self.phases
        return size._replace(states=levels * self.phases, entries=levels * size.nonzeros, levels=self.likely_levels)

    def _eliminate(self) -> Eliminated:
        """The steady state of a small problem. Raises NotSmall for any other."""
        raise NotSmall("it needs levels that end or repeat", too_large=False)

    @cached_property
    def eliminated(self) -> Eliminated | NotSmall | ConvergenceError:
        """The steady state by elimination, or the reason why there is none. It takes milliseconds at most."""
        started = time.perf_counter()
        try:
            with small_kernels(), np.errstate(all="ignore"):
                found = self._eliminate()
        except (NotSmall, ConvergenceError) as refusal:
            return refusal.with_traceback(None)
        except np.linalg.LinAlgError as error:
            return ConvergenceError(f"A matrix could not be factored in double precision ({error}).")
        SMALL_KERNELS.charge(time.perf_counter() - started)
        return found

    def kernel_choice(self) -> AbstractContextManager[None]:
        """A context in which the kind's own choice of compiling holds, if it has made one."""
        return nullcontext()

    @property
    def has_drift(self) -> bool:
        """Whether the process has a load and a decay rate."""
        return self.level_dependent is None

    def _find_drift(self) -> Drift:
        raise NotImplementedError

    def leave_the_wavefront(self) -> bool:
        """Forget what the wavefront found, to go on by another way. False if it was not taken, or no other fits."""
        return False

    def _by_either_way(self, find: Callable[[], _Found]) -> _Found:
        try:
            with self.kernel_choice():
                return find()
        except (ConvergenceError, np.linalg.LinAlgError):
            if not self.leave_the_wavefront():
                raise
        return find()

    @cached_property
    def drift(self) -> Drift:
        self.request.progress("finding the load")
        return self._by_either_way(self._find_drift)

    @property
    def load(self) -> float:
        """ρ, the rate of rise over the rate of fall far from level 0; NaN if there is none."""
        return float(self.drift.load) if self.has_drift else math.nan

    @property
    def load_if_known(self) -> float | None:
        return self.load if "drift" in vars(self) else None

    @property
    def is_stable(self) -> bool:
        return not self.has_drift or self.load < 1 - CRITICAL

    @cached_property
    def decay(self) -> Decay:
        """η: far out, each level is so many times as likely as the one below."""
        if not self.has_drift:
            return Decay(math.nan, math.nan)
        self.request.progress("finding the tail's decay rate")
        decay = self._by_either_way(lambda: self.drift.decay(self.request.decay_tol))
        if not decay.rate < 1 - 4 * EPSILON:
            raise ConvergenceError("The tail decays too slowly for double precision to tell it from flat.")
        return decay

    @property
    def decay_if_known(self) -> float | None:
        return self.decay.rate if "decay" in vars(self) else None

    @property
    def rounding_limit(self) -> float:
        """The largest error that may be put down to rounding."""
        return ROUNDING if self.level_dependent else ROUNDING / (1 - self.decay.rate)

    @property
    def likely_levels(self) -> float:
        """How deep a truncation will have to go: as usual, until the decay rate is known.

        A tail that is far longer than the load explains comes from slow phases, which leave several slow modes.
        """
        if self.level_dependent or "decay" not in vars(self):
            return TYPICAL_LEVELS
        unexplained = (1 - self.load) / (1 - self.decay.rate) / 4
        return TYPICAL_LEVELS * min(max(1.0, unexplained), _MOST_DEEPENING)
