"""The model's chain from just after a delivery, until the next order or the next delivery."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._chain.derived import cut_off
from .._chain.grid import Grid
from .._core.errors import ResourceError
from .._core.typing import Floats, Sparse
from .._engine.request import Request
from .._model.model import layout_of
from .._model.parts import ONE_FOR_ONE, POSITION
from .._model.rules import Rules
from .._model.shape import law_of
from .._qbd.blocks import diagonal_matrix
from .._qbd.distribution import distribution_of
from .._solver.solution import ModelSolution, held_model
from .absorption import Absorption, with_mean
from .entry import Exit, allowed_miss, flow_after, levels_with_mass
from .stopped_chain import own_condition, stopped_on_levels


class CycleChain:
    def __init__(self, solution: ModelSolution, request: Request) -> None:
        self._solution, self._request, stock = solution, request, solution.model.inventory
        self.lead_time = (
            None if stock.policy == ONE_FOR_ONE or stock.reorder_on == POSITION else law_of(stock, "lead_time")
        )
        """None where orders overlap, so that a cycle has no two parts."""

    @property
    def given(self) -> tuple[ModelSolution, Request]:
        return self._solution, self._request

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the laws, which hold locks and can be found again."""
        return type(self), self.given

    def _law(self, levels: int, to_the_order: bool) -> Absorption:
        rules = Rules(held_model(self._solution))
        chain = cut_off(rules, levels)
        grid, end = Grid(chain.variables), Exit(chain.variables)
        delivers = [("deliveries", None) in rule.counts for rule in rules.rules]
        events = [end.by(event) if ends else event for event, ends in zip(chain.events, delivers, strict=True)]
        space = end.space(events, self._request.memory_limit)
        masses = distribution_of(self._solution).folded(grid.levels or 0)
        start = end.start(flow_after(grid, masses, (e for e, ends in zip(chain.events, delivers, strict=True) if ends)))
        until = own_condition(lambda x: end.is_reached(x) | (to_the_order and rules.orders_out(x)))
        return Absorption(stopped_on_levels(space, start, until), self._request)

    def _checked(self, to_the_order: bool) -> Absorption:
        solution, request, model = self._solution, self._request, held_model(self._solution)
        most = math.inf
        if Rules(model).repeats_from:  # a queue longer than the stock that it can use behaves as one of that length
            most = model.inventory.max_level - (model.inventory.reorder_point or 0) + model.classes[0].servers + 1
        first, mean = levels_with_mass(solution, request.tol, most), solution.inventory.mean_cycle_time
        part = mean - self.lead_time.mean if self.lead_time and to_the_order else mean
        counts, allowed = (first, int(min(most, 3 * first))), allowed_miss(solution, request, mean)
        try:
            return with_mean(lambda levels: self._law(levels, to_the_order), counts, part, allowed, "cycle time")
        except ResourceError as error:
            spare = " The cycle's moments are available without it." * (layout_of(model) is not None)
            raise ResourceError(f"{error}{spare}") from None

    @cached_property
    def depletion(self) -> Absorption:
        return self._checked(True)

    @cached_property
    def whole(self) -> Absorption:
        return self._checked(False)

    def representation(self) -> tuple[Floats, Sparse]:
        lead = self.lead_time
        process = (self.depletion if lead else self.whole).process
        chain = process.chain
        start, ending = process.start[chain.places], process.ending[chain.places]
        generator = sp.csr_array(chain.listed.moves - diagonal_matrix(chain.listed.outflow()))
        if lead is None:
            return start, generator
        ordering = sp.csr_array(ending[:, None]) @ sp.csr_array(lead.start[None])
        both = sp.bmat([[generator, ordering], [None, sp.csr_array(lead.generator)]], format="csr")
        return np.append(start, process.ended_at_once * lead.start), sp.csr_array(both)
