"""Problems that are a user's chain of events: on levels that share their phases, or as a list of states."""

import contextlib

from ..._chain.chain import Chain
from ..._chain.expectation import Expectations, Terms
from ..._chain.grid import Grid, ListedGrid
from ..._chain.matrix_events import matrix_of_chain
from ..._chain.packed_grid import PackedGrid
from ..._chain.packed_moves import PackedMoves
from ..._chain.search import Search
from ..._chain.space import FiniteSpace, FullSpace, LevelSpace, users_space
from ..._core.cached import cached_property
from ..._core.errors import ResourceError
from ..._model.contract import Contract
from ..._qbd.distribution import Distribution
from ..._qbd.far_drift import FarDrift
from ..._qbd.process import QBD
from ..declared import DeclaredMeasures
from ..far_survey import drift_beyond_events
from ..request import Request
from ..sizes import Size
from ..small.blocks import eliminate_full, eliminate_listed
from ..small.chains import eliminate_chain
from ..small.limits import Eliminated
from ..warm_start import WarmStart
from ..wavefront.chains import ordered_box
from ..wavefront.choice import WAVEFRONT_KERNELS
from ..wavefront.ordered_chain import OrderedChain
from .events import EventAnalysis, EventsOnLevels

_WORTH_A_SHORT_CUT = 5_000  # phases: fewer are all tabulated with no search
_WORTH_A_GLIMPSE = 50_000  # phases: tabulating fewer in vain takes no longer than a glimpse would
_GLIMPSED = 5_000  # states: a chain that has no more is better listed, however many its combinations
_BYTES_PER_PHASE = 100  # its marks, its first levels, and their copies
_SEARCH_SECONDS = 7e-7  # for each phase, of a search that shows the combinations to be mostly reached
_LEAST_LIVE_SHARE = 0.1  # sweeping so many more phases than are reached costs about what listing them would


class UsersChain(EventAnalysis):
    """A chain whose tolerance covers the measures that it declares, and the law of each variable."""

    subject: Chain

    def __init__(self, chain: Chain, space: LevelSpace | FiniteSpace, request: Request, warm_start: WarmStart) -> None:
        super().__init__(chain, request, warm_start)
        self.asked = chain
        self._space = space
        self._terms: Terms | None = None

    @property
    def phases(self) -> int:
        return self.space.phases * self.jump

    @cached_property
    def contract(self) -> Contract:
        return Contract(None, lambda found: self.declared.figures(self.space.grid, found))

    def _summing(self, distribution: Distribution) -> tuple[Terms, Expectations]:
        grid, budget = self.space.grid, self.request.memory_limit
        if self._terms is None or self._terms.grid is not grid:  # deeper levels may have brought more phases
            self._terms = Terms(grid, self.subject.events, budget)
        return self._terms, Expectations(grid, distribution, self.jump, budget)

    @property
    def declared(self) -> DeclaredMeasures:
        return DeclaredMeasures(self.subject.measures, self._summing)


class ChainWithLevels(UsersChain, EventsOnLevels):
    """A chain that has an unbounded variable, or that reaches much of its variables' combinations."""

    _space: LevelSpace

    @property
    def space(self) -> LevelSpace:
        return self._space

    @property
    def jump(self) -> int:
        is_eliminated = isinstance(vars(self).get("eliminated"), Eliminated)  # which has shown that there is no jump
        if is_eliminated:
            return 1
        chain = self.ordered if self.is_on_nodes else None
        longest = chain and int(abs(chain.plan.shifts).max())
        return longest if chain and longest and (longest == 1 or chain.live is None) else self.structure.jump

    def _ordered(self) -> OrderedChain | None:
        if self.space.levels or self.subject.repeats_from is None:
            return None
        return super()._ordered() if isinstance(self.space.grid, ListedGrid) else ordered_box(self.space)

    def _eliminate(self) -> Eliminated:
        return eliminate_chain(self.structure, self.request)

    def _survey(self, count: int) -> FarDrift:
        far_rules = self.structure.far_rules
        return drift_beyond_events(self.space, count, far_rules.jump if far_rules else 1)


class ListedChain(UsersChain):
    """A finite chain that reaches few of its variables' combinations. All its states make one level."""

    _space: FiniteSpace

    @property
    def space(self) -> FiniteSpace:
        return self._space

    @property
    def level_dependent(self) -> FiniteSpace:
        return self._space

    @property
    def is_finite(self) -> bool:
        return True

    def _eliminate(self) -> Eliminated:
        if isinstance(self.space, FullSpace):
            return eliminate_full(self.space.full_rates, self.request)
        return eliminate_listed(self.space, self.space.width, self.request)

    @cached_property
    def qbd(self) -> QBD:
        return self.subject.to_qbd(memory_limit=self.request.memory_limit)

    @cached_property
    def _first_size(self) -> Size:
        space = self.space
        return Size(space.moves.nnz + space.phases, 0, space.phases, 0.0, space.width)

    @cached_property
    def is_packed_whole(self) -> bool:
        """Whether its moves are packed, and all its states lead back to the start."""
        space = self.space
        if not (isinstance(space.moves, PackedMoves) and isinstance(space.grid, PackedGrid) and space.phases > 1):
            return False
        return space.moves.all_lead_to(space.grid.place_of_key(space.grid.box.key(self.subject.start)))


def _without_a_search(chain: Chain, request: Request, warm_start: WarmStart) -> ChainWithLevels | None:
    """A large chain that the wavefront takes on all its combinations, which shows sooner what it reaches."""
    box, budget = Grid(chain.variables), request.memory_limit
    if box.levels or chain.repeats_from is None or not _WORTH_A_SHORT_CUT < box.phases < budget / _BYTES_PER_PHASE:
        return None
    if matrix_of_chain(chain) is not None or not WAVEFRONT_KERNELS.pays(_SEARCH_SECONDS * box.phases):
        return None
    with contextlib.suppress(ResourceError):
        count = 2 * chain.repeats_from + 8 + box.place(chain.start)[0]
        if box.phases < _WORTH_A_GLIMPSE or Search(chain, count, budget).keys(_GLIMPSED) is None:
            analysis = ChainWithLevels(chain, LevelSpace(chain, budget, False), request, warm_start)
            if analysis.is_on_nodes and analysis.ordered and analysis.ordered.live_share > _LEAST_LIVE_SHARE:
                return analysis
    return None


def analyse_chain(chain: Chain, request: Request, warm_start: WarmStart) -> UsersChain:
    """For a chain whose events all have rates."""
    request.progress("finding the states")
    if analysis := _without_a_search(chain, request, warm_start):
        return analysis
    space = users_space(chain, request.memory_limit, warm_start.space)
    warm_start.space = space
    kind = ChainWithLevels if isinstance(space, LevelSpace) else ListedChain
    return kind(chain, space, request, warm_start)
