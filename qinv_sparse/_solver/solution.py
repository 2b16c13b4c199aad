"""What `solve` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.fields import integer
from .._core.text import Displayed, Rows, for_json, label
from .._core.typing import Floats
from .._model.measures import Measures
from .._model.model import Model
from .._model.paths import class_position
from .._qbd.distribution import Distribution, Solved, distribution_of
from .marginal import Marginal

MAX_PMF_LEVELS = 10**8


@dataclass(frozen=True, kw_only=True)
class Report:
    """How a solution was reached.

    `levels` is how many numbers stand for the levels of one phase. `residual` is the imbalance of the
    flows over their total. `error_estimate` is the worst error of a measure x, over max(|x|, 1e-3).
    """

    backend: str
    reason: str
    phases: int
    levels: int
    iterations: int
    residual: float
    error_estimate: float
    seconds: float
    details: Mapping[str, str]


class Solution(Displayed, Solved):
    """The checked steady state of a QBD. What is large is computed when asked for."""

    def __init__(self, distribution: Distribution, load: float, decay_rate: float, report: Report) -> None:
        super().__init__(distribution)
        self.load = load
        self.decay_rate = decay_rate
        """η: far out, each level is η times as likely as the one below."""
        self.report = report

    def level(self, n: int) -> Floats:
        """The probability of each phase of level n."""
        return distribution_of(self).level(integer("n", n))

    def level_pmf(self, count: int) -> Floats:
        """The probabilities of levels 0 to count − 1."""
        return distribution_of(self).law.pmf(integer("count", count, 0, MAX_PMF_LEVELS))

    @property
    def mean_level(self) -> float:
        return self.level_moment(1)

    def level_moment(self, k: int) -> float:
        """E[levelᵏ]."""
        return Marginal(distribution_of(self).law).moment(k)

    @property
    def phase_marginal(self) -> Floats:
        """The sum of the level vectors. Boundary levels of another size than the repeating ones are left out."""
        return np.array(distribution_of(self).phase_marginal)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, fit for JSON: an undefined one is None."""
        return for_json(self._figures() | {"report": vars(self.report)})

    def _figures(self) -> dict[str, Any]:
        return {"load": self.load, "decay_rate": self.decay_rate, "mean_level": self.mean_level}

    def _report_rows(self) -> Rows:
        report = self.report
        return [
            ("solved by", report.backend),
            ("reason", report.reason),
            *report.details.items(),
            ("size", f"{report.phases:,} phases, {report.levels:,} levels held, {report.iterations:,} iterations"),
            ("error estimate", f"{report.error_estimate:.1e} (residual {report.residual:.1e})"),
            ("seconds", f"{report.seconds:.3g}"),
        ]

    def _tables(self) -> list[Rows]:
        return [[(label(field), value) for field, value in self._figures().items()], self._report_rows()]


class ModelSolution(Solution):
    """The checked steady state of an inventory model. Its level is class 1's queue length."""

    def __init__(self, base: Solution, model: Model, measures: Measures) -> None:
        super().__init__(distribution_of(base), base.load, base.decay_rate, base.report)
        self.model = model
        self.classes, self.inventory, self.cost = measures.classes, measures.inventory, measures.cost
        self._queue_pmfs, self._stock_pmf = measures.queue_pmfs, measures.stock

    def queue_length(self, customers: int | str = 0) -> Marginal:
        """The number in the system of one class, given by name or by its position in `classes`."""
        index = class_position(self.model.class_names, customers)
        return Marginal._finite(self._queue_pmfs[index - 1]) if index else Marginal(distribution_of(self).law)

    def stock_level(self) -> Marginal:
        """The number of items in stock."""
        return Marginal._finite(self._stock_pmf)

    def _figures(self) -> dict[str, Any]:
        parts = {"classes": [vars(found) for found in self.classes], "inventory": vars(self.inventory)}
        return super()._figures() | {"cost": self.cost} | parts

    def _tables(self) -> list[Rows]:
        by_class = [(label(field), *(vars(found)[field] for found in self.classes)) for field in vars(self.classes[0])]
        return [
            [("class", *by_class[0][1:]), *by_class[1:]],
            [("inventory",), *((label(field), value) for field, value in vars(self.inventory).items())],
            [("load", self.load), ("decay rate", self.decay_rate), ("cost per unit time", self.cost)],
            self._report_rows(),
        ]
