"""What one period of a schedule adds up to."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .._core.text import Displayed, Rows, for_json, label
from .._model.by_class import ByClass


@dataclass(frozen=True)
class ClassTotals:
    name: str
    served: float
    lost: float
    abandoned: float
    mean_delay: float


@dataclass(frozen=True, repr=False)
class PeriodTotals(Displayed):
    """`cost` and the classes' counts are for a whole period. `measures` are its averages, by the usual names."""

    period: float
    cost: float | None
    classes: ByClass[ClassTotals]
    measures: dict[str, float]

    def to_dict(self) -> dict[str, Any]:
        return for_json(vars(self) | {"classes": [vars(own) for own in self.classes]})

    def _tables(self) -> list[Rows]:
        heading = f"in a period of {self.period:g}"
        if not self.classes:
            return [[(heading, "on average"), *self.measures.items()]]
        rows = [
            (label(field), *(getattr(own, field) for own in self.classes)) for field in list(vars(self.classes[0]))[1:]
        ]
        return [[(heading, *(own.name for own in self.classes)), *rows, ("cost", self.cost)]]


def period_totals(period: float, measures: dict[str, Any], classes: Sequence[Any] = ()) -> PeriodTotals:
    def total(rate: float) -> float:
        return float(period * rate)

    counts = (
        ClassTotals(c.name, total(c.throughput), total(c.loss_rate), total(c.abandonment_rate), float(c.mean_delay))
        for c in classes
    )
    averages = {name: float(value) for name, value in measures.items()}
    return PeriodTotals(period, period * averages["cost"] if "cost" in averages else None, ByClass(counts), averages)
