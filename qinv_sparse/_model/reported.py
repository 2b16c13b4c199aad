"""The measures that are reported, of each class and of the inventory."""

from dataclasses import dataclass, fields


@dataclass(frozen=True, kw_only=True)
class ClassMeasures:
    """One class's steady state. The ratios are NaN for a class that never arrives.

    `mean_delay` is all the time not being served: `mean_waiting_time` for a server, plus `mean_stock_wait` at it.
    """

    name: str
    arrival_rate: float
    throughput: float
    loss_rate: float
    loss_probability: float
    mean_in_system: float
    mean_in_queue: float
    mean_sojourn_time: float
    mean_delay: float
    mean_waiting_time: float
    mean_stock_wait: float
    empty_probability: float
    full_probability: float


@dataclass(frozen=True, kw_only=True)
class InventoryMeasures:
    mean_level: float
    stockout_probability: float
    replenishment_rate: float
    mean_order_size: float
    mean_cycle_time: float


CLASS_MEASURES = tuple(field.name for field in fields(ClassMeasures))[1:]
INVENTORY_MEASURES = tuple(field.name for field in fields(InventoryMeasures))
