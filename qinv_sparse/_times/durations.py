"""A phase-type duration, and the short ways of giving one."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.errors import InputWarning, ModelError
from .._core.fields import as_list, integer, non_negative, positive, show, spelled_keys
from .._core.typing import Floats
from .arrivals import MAX_ARRIVAL_PHASES, MAX_RATE, checked_rate, number_matrix

MAX_STAGES = MAX_ARRIVAL_PHASES
DURATION_NUMBERS = ("mean", "stages", "scv")
_FORMS = "give { mean = 2, stages = 3 }, { mean = 2, scv = 0.4 } or { start = [...], generator = [[...]] }"


def _start(given: Any, stages: int) -> Floats:
    listed = as_list(given)
    if listed is None or len(listed) != stages:
        raise ModelError(f"start is {show(given)}; give {stages} probabilities, one for each row of generator.")
    start = np.array([non_negative(f"start entry {k}", value) for k, value in enumerate(listed, 1)])
    total = math.fsum(start)
    if abs(total - 1) <= 1e-12:
        return start + 0.0
    if abs(total - 1) > 2e-3:
        raise ModelError(f"start sums to {total:.6g}; make it sum to 1.")
    warnings.warn(f"A duration's start sums to {total:.9g}, so it was rescaled.", InputWarning, stacklevel=3)
    return start / total


def _exit_rates(generator: Floats) -> Floats:
    if len(generator) == 1 and 0 < -generator[0, 0] <= MAX_RATE:
        return -generator[0]  # type: ignore[no-any-return]
    rates = np.where(np.eye(len(generator)), -generator, generator)
    for row, column in np.argwhere((rates < 0) | (rates > MAX_RATE)):
        raise ModelError(
            f"generator row {row + 1}, column {column + 1} is {generator[row, column]:g}; "
            f"its diagonal must be negative, no other entry may be, and all stay within {MAX_RATE:g}."
        )
    exits = -np.array([math.fsum(row) for row in generator])
    exits[np.abs(exits) <= 1e-12 * rates.diagonal()] = 0
    if exits.min() < 0:
        raise ModelError(f"generator row {exits.argmin() + 1} sums to {-exits.min():g}; make it sum to 0 or less.")
    ending = exits > 0
    while (more := (generator[:, ending] > 0).any(axis=1) & ~ending).any():
        ending |= more
    if not ending.all():
        raise ModelError(f"generator never ends from stage {ending.argmin() + 1}; let a row sum to less than 0.")
    return exits


class PhaseType:
    """A duration that passes through exponential stages: P(T > t) = start·exp(generator·t)·1.

    Parameters
    ----------
    start : array_like
        The probability of beginning in each stage.
    generator : array_like
        The rates between the stages. What a row lacks of summing to 0 is the rate of ending.

    Raises
    ------
    ModelError
        If they make no duration, or one that may never end.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> qs.PhaseType([1, 0], [[-4, 4], [0, -4]]).mean
    0.5
    """

    def __init__(self, start: Any, generator: Any) -> None:
        matrix = number_matrix("generator", generator) + 0.0
        self._arrays = (_start(start, len(matrix)), matrix, _exit_rates(matrix))
        for array in self._arrays:
            array.flags.writeable = False
        self._short_form: dict[str, Any] | None = None

    @property
    def start(self) -> Floats:
        """The probability of beginning in each stage."""
        return self._arrays[0]

    @property
    def generator(self) -> Floats:
        """The rates between the stages. What a row lacks of summing to 0 is the rate of ending."""
        return self._arrays[1]

    @property
    def mean(self) -> float:
        return self._short_form["mean"] if self._short_form else float(self.start @ _remaining_times(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PhaseType) and all(map(np.array_equal, self._arrays, other._arrays))

    def __hash__(self) -> int:
        return hash(self.generator.tobytes())

    def __reduce__(self) -> tuple[Any, ...]:
        return duration, ("duration", as_table(self))

    def __repr__(self) -> str:
        return f"PhaseType({self.start.tolist()}, {self.generator.tolist()})"


def _remaining_times(law: PhaseType) -> Any:
    stages = len(law.start)
    return np.linalg.solve(-law.generator, np.ones(stages)) if stages > 1 else 1 / exit_rates(law)


def exit_rates(law: PhaseType) -> Floats:
    return law._arrays[2]


def as_table(law: PhaseType) -> dict[str, Any]:
    """A duration as a model file has it."""
    return dict(law._short_form or {"start": law.start.tolist(), "generator": law.generator.tolist()})


def _erlang(mean: float, stages: int, skipping: float = 0.0) -> PhaseType:
    """The first stage is left out with the probability `skipping`."""
    start = (1 - skipping) * np.eye(1, stages)[0] + skipping * np.eye(1, stages, 1)[0]
    return PhaseType(start, (stages - skipping) / mean * (np.eye(stages, k=1) - np.eye(stages)))


def _with_variation(mean: float, scv: float) -> PhaseType:
    if scv > 1:
        rare = 1 / (scv + 1) / (1 + math.sqrt((scv - 1) / (scv + 1)))
        return PhaseType([1 - rare, rare], np.diag([1 - rare, rare]) * -2 / mean)
    if scv < 1 / MAX_STAGES:
        raise ModelError(f"scv is {scv:g}, which takes over {MAX_STAGES} stages; use {1 / MAX_STAGES:g} or more.")
    stages = math.ceil(1 / scv - 1e-9)
    skipping = (stages * scv - math.sqrt(max(0.0, stages * (1 + scv) - stages**2 * scv))) / (1 + scv)
    return _erlang(mean, stages, skipping if skipping > 1e-9 else 0.0)


def _from_table(given: dict[str, Any]) -> PhaseType:
    if "start" in given:
        return PhaseType(given["start"], given["generator"])
    form: dict[str, Any] = {"mean": checked_rate("mean", given["mean"])}
    if "scv" in given:
        form["scv"] = positive("scv", given["scv"])
        law = _with_variation(form["mean"], form["scv"])
    else:
        form["stages"] = integer("stages", given.get("stages", 1), 1, MAX_STAGES)
        law = _erlang(form["mean"], form["stages"])
    law._short_form = form
    return law


def duration(field: str, value: Any) -> PhaseType:
    if isinstance(value, PhaseType):
        return value
    if not isinstance(value, Mapping):
        raise ModelError(f"{field} is {show(value)}; {_FORMS}.")
    given = spelled_keys(field, value, (*DURATION_NUMBERS, "start", "generator"))
    if set(given) not in ({"mean"}, {"mean", "stages"}, {"mean", "scv"}, {"start", "generator"}):
        raise ModelError(f"{field} has {' and '.join(given) or 'no keys'}; {_FORMS}.")
    try:
        return _from_table(given)
    except ModelError as error:
        raise ModelError(f"{field}.{error}") from None


def unchecked_law(start: Floats, generator: Floats, exits: Floats) -> PhaseType:
    """A law without validation, for numbers that have had their own."""
    law = PhaseType.__new__(PhaseType)
    law._arrays = (start, generator, exits)
    law._short_form = None
    return law


def exponential(rate: float) -> PhaseType:
    return unchecked_law(np.ones(1), np.array([[-rate]]), np.array([rate]))


def duration_number(law: PhaseType, key: str) -> float:
    if key != "scv":
        return law.mean if key == "mean" else len(law.start)
    return 2 * float(law.start @ np.linalg.solve(-law.generator, _remaining_times(law))) / law.mean**2 - 1


def edited(field: str, law: PhaseType | None, numbers: dict[str, Any]) -> Any:
    """A duration with another mean, number of stages or variation. A new mean alone keeps the shape."""
    if law is None or set(numbers) != {"mean"}:
        return ({} if law is None else {"mean": law.mean}) | numbers
    if law._short_form:
        return law._short_form | numbers
    return {"start": law.start, "generator": law.generator * law.mean / checked_rate(f"{field}.mean", numbers["mean"])}
