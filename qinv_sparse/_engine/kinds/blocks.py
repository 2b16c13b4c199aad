"""Problems that are given as a QBD's blocks: repeating ones, or a function of the level."""

import contextlib
import weakref

from ..._chain.block_space import BlockSpace, moves_by_level
from ..._core.cached import cached_property
from ..._core.decay import Decay, Drift
from ..._core.errors import ModelError
from ..._qbd.blocks import off_diagonal
from ..._qbd.by_level import FirstLevels
from ..._qbd.cuts import LevelDependent
from ..._qbd.drift import FactoredDrift
from ..._qbd.far_drift import FarDrift, drift_beyond_blocks
from ..._qbd.one_way import one_way_order
from ..._qbd.process import QBD, qbd_of, solver_form
from ..._qbd.structure import finite_part, require_one_closed_class
from ..._qbd.validation import blocks_of
from ..analysis import Analysis
from ..ordering import WIDEST_CELL
from ..request import Request
from ..sizes import Size, size_of_blocks, size_of_cut
from ..small.blocks import eliminate_first_levels, eliminate_listed, eliminate_repeating
from ..small.limits import Eliminated
from ..warm_start import WarmStart
from .events import EventsOnLevels

_MOST_SWEPT_BOUNDARY = 256  # levels: each link holds a rate for every one, and they must all be swept


class _GivenAsBlocks(Analysis):
    subject: QBD

    @property
    def phases(self) -> int:
        return self.subject.phases

    @property
    def qbd(self) -> QBD:
        return self.subject


class RepeatingQBD(_GivenAsBlocks):
    """A QBD whose blocks repeat without end, above some boundary levels."""

    @cached_property
    def _first_size(self) -> Size:
        return size_of_blocks(self.generator)

    def _eliminate(self) -> Eliminated:
        return eliminate_repeating(self.generator, self.request)

    @property
    def _on_nodes(self) -> "OrderedBlocks | None":
        """The ordered form, if it has been asked for already, and the wavefront takes it."""
        ordered = vars(self).get("for_sweeps")
        return ordered if ordered and ordered.is_on_nodes else None

    def leave_the_wavefront(self) -> bool:
        vars(self).pop("drift", None)
        return bool(self._on_nodes and self._on_nodes.leave_the_wavefront())

    def _find_drift(self) -> Drift:
        if ordered := self._on_nodes:
            with ordered.kernel_choice():
                return ordered.drift_on_nodes()
        return FactoredDrift.of_blocks(self.generator, self.request.memory_limit)

    @cached_property
    def for_sweeps(self) -> "OrderedBlocks | None":
        qbd = self.generator
        is_uniform = all(level.local.shape[0] == qbd.phases for level in qbd.boundary)
        is_dense = self._first_size.nonzeros > 2 * WIDEST_CELL * qbd.phases  # its groups could not be narrow
        if is_dense or not is_uniform or len(qbd.boundary) > _MOST_SWEPT_BOUNDARY:
            return None
        blocks = (block for level in (*qbd.boundary, qbd.repeating) for block in blocks_of(level).values())
        order = one_way_order(off_diagonal(sum(map(abs, blocks))), WIDEST_CELL)
        return order and OrderedBlocks(self, BlockSpace(moves_by_level(qbd), order, self.request.memory_limit))

    def reachable_part(self) -> Analysis:
        with contextlib.suppress(ModelError):
            if self.is_stable:
                return self
        finite = finite_part(self.generator)
        return self if finite is None else RepeatingQBD(qbd_of(finite), self.request, WarmStart())

    def require_one_closed_class(self) -> None:
        require_one_closed_class(self.generator)


class OrderedBlocks(EventsOnLevels):
    """A repeating QBD whose phases have a one-way order, as links. Its load and decay rate are its blocks'."""

    def __init__(self, blocks: RepeatingQBD, space: BlockSpace) -> None:
        super().__init__(blocks.subject, blocks.request, blocks.warm_start)
        self._blocks, self._space = weakref.proxy(blocks), space  # the blocks hold this, and outlast it

    @property
    def space(self) -> BlockSpace:
        return self._space

    @property
    def phases(self) -> int:
        return self._space.phases

    @property
    def qbd(self) -> QBD:  # type: ignore[override]
        return self.subject  # type: ignore[no-any-return]

    @property
    def drift(self) -> Drift:  # type: ignore[override]
        return self._blocks.drift  # type: ignore[no-any-return]

    @property
    def decay(self) -> Decay:  # type: ignore[override]
        return self._blocks.decay  # type: ignore[no-any-return]

    @property
    def likely_levels(self) -> float:
        return self._blocks.likely_levels  # type: ignore[no-any-return]


class LevelDependentQBD(_GivenAsBlocks):
    """A QBD that has finitely many levels, or blocks of its own at each."""

    @property
    def level_dependent(self) -> LevelDependent:
        form = solver_form(self.subject)
        assert isinstance(form, LevelDependent)
        return form

    @property
    def is_finite(self) -> bool:
        return self.cut().is_whole

    def _eliminate(self) -> Eliminated:
        source = self.level_dependent
        if source.levels is None:
            return super()._eliminate()
        if isinstance(source, FirstLevels):
            return eliminate_first_levels(source.generator, source.levels, self.request)
        return eliminate_listed(source, source.phases, self.request)

    def _survey(self, count: int) -> FarDrift:
        return drift_beyond_blocks(self.cut(count), self.request.memory_limit)

    @cached_property
    def _first_size(self) -> Size:
        return size_of_cut(self.cut())


def analyse_blocks(qbd: QBD, request: Request, warm_start: WarmStart) -> Analysis:
    kind = LevelDependentQBD if isinstance(solver_form(qbd), LevelDependent) else RepeatingQBD
    return kind(qbd, request, warm_start)
