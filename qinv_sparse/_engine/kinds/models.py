"""Problems that are an inventory model: with any rules, or with only those of the source paper."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from ..._core.cached import cached_property
from ..._core.compiling import compilation
from ..._core.decay import Drift
from ..._core.errors import ConvergenceError
from ..._core.machine import require_memory
from ..._core.typing import LANES
from ..._model.layout import Layout
from ..._model.model import Model, layout_of, with_capacities
from ..._model.rate_vector import rate_vector, shape_key
from ..._model.shape import level_jumps, open_queues, waiting_before_an_order, why_always_stable
from ..deepening import QueueLimit, deepen
from ..request import Request
from ..sizes import Size, size_of_layout
from ..small.limits import Eliminated
from ..small.model_size import ModelSize
from ..warm_start import WarmStart
from ..wavefront.choice import BROAD, KernelChoice, account_of, choose_kernel
from ..wavefront.far_level import ModelDrift, drift_bytes
from ..wavefront.tables import MAX_WIDTH
from ..wavefront.time_scales import TimeScales
from .events import EventsOnLevels

if TYPE_CHECKING:  # these load SciPy, which the paper's model does without
    from ..._chain.space import LevelSpace
    from ..._chain.structure import LevelStructure
    from ..._qbd.process import QBD

_DEEPEST_FOR_A_LOAD = 20_000  # a queue that still moves the load at this depth has itself a load above 0.999


def load_beside_open_queues(model: Model, first: float, load_of: Callable[[Model], float], tol: float) -> float:
    """Class 1's load, once doubling the other queues' capacities no longer moves it. It is `first` at the first."""
    shallowest = open_queues(model)
    before = math.nan

    def load_at(depths: dict[int, int]) -> float:
        return first if depths == shallowest else load_of(with_capacities(model, depths))

    def judge(depths: dict[int, int], load: float) -> dict[int, int] | None:
        nonlocal before
        has_settled = depths != shallowest and not abs(load - before) > tol * load
        before = load
        return None if has_settled else {k: 2 * depth for k, depth in depths.items()}

    message = "Class 1's load did not settle, as another queue is all but critical; give it a capacity."
    return deepen(shallowest, load_at, judge, QueueLimit(lambda _: ConvergenceError(message), _DEEPEST_FOR_A_LOAD))


class GeneralModel(EventsOnLevels):
    """A model with any rules. `asked` is the model as it was given, and `model` has a capacity for each open queue."""

    model: Model
    has_one_mode = True

    def __init__(self, asked: Model, held: Model, request: Request, warm_start: WarmStart) -> None:
        super().__init__(held, request, warm_start)
        self.asked, self.model = asked, held
        self.open_queues = open_queues(asked)

    @cached_property
    def _counted(self) -> ModelSize:
        return ModelSize(self.model)

    @property
    def phases(self) -> int:
        return self._counted.phases

    def _eliminate(self) -> Eliminated:
        self._counted.require_hope(self.request.memory_limit)
        from ..small.models import SmallModel

        return SmallModel(self.model, self._counted, self.request).solve()

    @cached_property
    def space(self) -> "LevelSpace":
        from ..._chain.space import LevelSpace

        shape = shape_key(self.model, rate_vector(self.model))
        space = LevelSpace(self.contract.rules, self.request.memory_limit, own=True, shape=shape)
        if waiting_before_an_order(self.model) and not space.is_taken_whole:  # a cut trusts only its lower half
            deeper = space.first_count + 2 * LANES * math.ceil(waiting_before_an_order(self.model) / LANES)
            space.first_count = min(deeper, space.levels or deeper)
        if space.levels is None and self.warm_start.has_seen(space.grid):  # so that the rules are tabulated only once
            space.first_count = max(space.first_count, self.warm_start.count)
        return space

    @cached_property
    def qbd(self) -> "QBD":
        if level_jumps(self.model):
            return self.model.to_qbd(memory_limit=self.request.memory_limit)
        return self.structure.to_qbd()

    @property
    def has_drift(self) -> bool:
        return self.level_dependent is None or not why_always_stable(self.model)

    @cached_property
    def far_out(self) -> "LevelStructure":
        """The levels that repeat. Where the model's own do not, those of its rules far out."""
        from ..._chain.space import LevelSpace
        from ..._chain.structure import LevelStructure
        from ..._model.rules import Rules

        if self.level_dependent is None:
            return self.structure
        rules = Rules(self.model, far_out=True, stand_in=True)
        return LevelStructure(LevelSpace(rules, self.request.memory_limit, own=True))

    def _find_drift(self) -> Drift:
        from ..drift import ChainDrift

        if self.level_dependent is None:
            return super()._find_drift()
        return ChainDrift(self.far_out, None if level_jumps(self.model) else self.far_out.generator, self.warm_start)

    @property
    def load(self) -> float:
        return self._load_beside_open_queues if self.open_queues and self.has_drift else super().load

    @cached_property
    def _load_beside_open_queues(self) -> float:
        def load_of(held: Model) -> float:
            return analyse_model(held, self.request, WarmStart()).load

        return load_beside_open_queues(self.asked, float(self.drift.load), load_of, self.request.tol)


class PaperModel(GeneralModel):
    """A model with only the paper's rules. Its levels repeat, and its size is known without building anything."""

    level_dependent = None

    @property
    def layout(self) -> Layout:
        """The plain numbers that describe it."""
        layout = layout_of(self.model)
        assert layout is not None
        return layout

    @cached_property
    def _first_size(self) -> Size:
        return size_of_layout(self.layout)


class WavefrontModel(PaperModel):
    """The paper's model with few enough arrival phases for a wavefront kernel. It runs on one, or with none at all."""

    @cached_property
    def scales(self) -> TimeScales:
        return TimeScales(self.layout, self.model.arrivals.rates)

    @cached_property
    def kernel(self) -> KernelChoice:
        return choose_kernel(self.layout, self.scales, self.request.tol, self.request.memory_limit)

    def take_to_nodes(self) -> None:
        """Use a kernel after all, and forget what was found without one."""
        self.kernel = choose_kernel(self.layout, self.scales, self.request.tol, self.request.memory_limit, needed=True)
        for name in ("drift", "decay", "space", "structure"):
            vars(self).pop(name, None)

    def kernel_choice(self) -> AbstractContextManager[None]:
        return compilation(self.kernel.layout is not None, self.kernel.account.reason)

    def charge_kernels(self, seconds: float) -> None:
        """Count a solve that did without a kernel toward the price of those that would have served."""
        if self.kernel.layout is None:
            for shape in {(self.layout.width, self.layout.is_diagonal), BROAD}:
                account_of(*shape).charge(seconds)

    def _find_drift(self) -> Drift:
        layout, request, arrivals = self.kernel.layout, self.request, self.model.arrivals
        if layout is None:
            return super()._find_drift()
        remedy = "Reduce the capacities, or raise memory_limit."
        require_memory(f"The load of {self.phases:,} phases", drift_bytes(layout), request.memory_limit, remedy)
        scales = self.scales if layout is self.layout else TimeScales(layout, arrivals.rates)
        return ModelDrift(layout, scales, layout.among_copies(arrivals.phase_distribution), request.threads)


def analyse_model(model: Model, request: Request, warm_start: WarmStart) -> GeneralModel:
    held = with_capacities(model, open_queues(model))
    layout = layout_of(held)
    kind = GeneralModel if layout is None else PaperModel if layout.width > MAX_WIDTH else WavefrontModel
    return kind(model, held, request, warm_start)
