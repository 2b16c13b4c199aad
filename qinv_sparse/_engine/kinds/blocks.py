"""Problems that are given as a QBD's blocks: repeating ones, or a function of the level."""

import contextlib
from functools import cached_property

from ..._core.errors import ModelError
from ..._qbd.by_level import FirstLevels
from ..._qbd.cuts import LevelDependent
from ..._qbd.drift import FactoredDrift
from ..._qbd.far_drift import FarDrift, drift_beyond_blocks
from ..._qbd.process import QBD, qbd_of, solver_form
from ..._qbd.structure import finite_part, require_one_closed_class
from ..analysis import Analysis
from ..request import Request
from ..sizes import Size, size_of_blocks, size_of_cut
from ..small.blocks import eliminate_first_levels, eliminate_listed, eliminate_repeating
from ..small.limits import Eliminated
from ..warm_start import WarmStart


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

    def _find_drift(self) -> FactoredDrift:
        return FactoredDrift.of_blocks(self.generator)

    def reachable_part(self) -> Analysis:
        with contextlib.suppress(ModelError):
            if self.is_stable:
                return self
        finite = finite_part(self.generator)
        return self if finite is None else RepeatingQBD(qbd_of(finite), self.request, WarmStart())

    def require_one_closed_class(self) -> None:
        require_one_closed_class(self.generator)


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
        return drift_beyond_blocks(self.cut(count))

    @cached_property
    def _first_size(self) -> Size:
        return size_of_cut(self.cut())


def analyse_blocks(qbd: QBD, request: Request, warm_start: WarmStart) -> Analysis:
    kind = LevelDependentQBD if isinstance(solver_form(qbd), LevelDependent) else RepeatingQBD
    return kind(qbd, request, warm_start)
