"""Problems that are an inventory model."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..._core.cached import cached_property
from ..._core.decay import Drift
from ..._core.errors import ConvergenceError
from ..._core.typing import LANES
from ..._model.fixed_times import fixed_times
from ..._model.model import Model, with_capacities
from ..._model.rate_vector import rate_vector, shape_key
from ..._model.shape import has_orbit, is_instant, level_jumps, open_queues, waiting_before_an_order, why_always_stable
from ..deepening import QueueLimit, deepen
from ..request import Request
from ..small.limits import Eliminated
from ..small.model_size import ModelSize
from ..warm_start import WarmStart
from .events import EventsOnLevels

if TYPE_CHECKING:  # these load SciPy, which a small model does without
    from ..._chain.space import LevelSpace
    from ..._chain.structure import LevelStructure
    from ..._qbd.process import QBD
    from ..wavefront.ordered_chain import OrderedChain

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

    @cached_property
    def has_drift(self) -> bool:  # type: ignore[override]
        return not why_always_stable(self.model)

    @cached_property
    def level_dependent(self) -> "LevelSpace | None":
        repeats = self.has_drift and not (has_orbit(self.model) or level_jumps(self.model))
        return None if repeats else self.space

    def _ordered(self) -> "OrderedChain | None":
        """An orbit's levels never repeat, and backorders' only where the stock stands still."""
        model = self.model
        if not self.has_drift or has_orbit(model) or is_instant(model.classes[0]) or fixed_times(model):
            return None
        from ..wavefront.models import ordered_model

        return ordered_model(model, self.request.memory_limit)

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

    def _drift_on_levels(self) -> Drift:
        from ..drift import ChainDrift

        if self.level_dependent is None:
            return super()._drift_on_levels()
        return ChainDrift(self.far_out, None if level_jumps(self.model) else self.far_out.generator, self.warm_start)

    @property
    def load(self) -> float:
        return self._load_beside_open_queues if self.open_queues and self.has_drift else super().load

    @cached_property
    def _load_beside_open_queues(self) -> float:
        def load_of(held: Model) -> float:
            return analyse_model(held, self.request, WarmStart()).load

        return load_beside_open_queues(self.asked, float(self.drift.load), load_of, self.request.tol)


def analyse_model(model: Model, request: Request, warm_start: WarmStart) -> GeneralModel:
    return GeneralModel(model, with_capacities(model, open_queues(model)), request, warm_start)
