"""A schedule: from each of some times on, a model with some changes, or what a function builds with some keywords."""

import inspect
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from .._chain.chain import Chain
from .._chain.events import require_known
from .._core.errors import ModelError
from .._core.fields import non_negative, positive, show
from .._model.model import Model
from .._model.paths import ARRIVAL_FIELDS, resolve
from .._model.shape import is_instant, never_waits, variables_of

NEXT_TO_NONE = 1e-100
"""A stand-in for a rate or a chance of 0 where that would change the model's variables."""


class Schedule(NamedTuple):
    starts: list[float]
    changes: list[Mapping[str, Any]]
    period: float | None


def time_of(what: str, value: Any) -> float:
    """A number, or hours written as 08:30."""
    if isinstance(value, str) and (clock := re.fullmatch(r"\s*(\d{1,5}):([0-5]\d)(?::([0-5]\d(?:\.\d*)?))?\s*", value)):
        return int(clock[1]) + int(clock[2]) / 60 + float(clock[3] or 0) / 3600
    return non_negative(what, value)


def read_schedule(given: Any, period: Any) -> Schedule:
    if not isinstance(given, Mapping) or not given or not all(isinstance(entry, Mapping) for entry in given.values()):
        raise ModelError(
            f'schedule is {show(given)}; give changes by time, as in {{0: {{}}, 17: {{"class2.servers": 3}}}}.'
        )
    entries = {time_of("A time of the schedule", time): entry for time, entry in given.items()}
    starts = sorted(entries)
    length = None if period is None else positive("period", time_of("period", period))
    if len(entries) < len(given):
        raise ModelError("The schedule has a time twice; give each once.")
    if starts[0]:
        raise ModelError(f"The schedule's first time is {starts[0]:g}; add an entry at 0, which may change nothing.")
    if length is not None and starts[-1] >= length:
        raise ModelError(
            f"The schedule has the time {starts[-1]:g}, but its period is {length:g}; keep each time below that."
        )
    return Schedule(starts, [entries[time] for time in starts], length)


def built(subject: Any, changes: Mapping[str, Any]) -> Any:
    if isinstance(subject, Model):
        own = dict(changes)
        for path, value in changes.items():  # a model's first class must arrive, if only in name
            target = resolve(path, subject.class_names, subject.arrivals)
            if target.field in ARRIVAL_FIELDS and target.place == (0,) and not non_negative(path, value):
                own[path] = NEXT_TO_NONE
        return subject.replace(own)
    if not callable(subject):
        raise ModelError(
            f"A schedule changes a model, or the keywords of a function that builds a chain; not {show(subject)}."
        )
    keywords = inspect.signature(subject).parameters
    if not any(keyword.kind is keyword.VAR_KEYWORD for keyword in keywords.values()):
        require_known(changes, keywords, "keyword in the schedule:")
    try:
        inspect.signature(subject).bind(**changes)
    except TypeError as error:
        raise ModelError(f"The function cannot be called ({error}); give each keyword a value or a default.") from None
    made = subject(**changes)
    if not isinstance(made, Model | Chain):
        raise ModelError(f"The function returned {show(made)}; it must return a Chain or a Model.")
    return made


def _with_room_for_backorders(models: list[Model]) -> list[Model]:
    """A class that backorders at some times keeps its queue, and has it served, at those when its sales are lost."""
    backordering = {k for model in models for k, c in enumerate(model.classes) if is_instant(c) and not never_waits(c)}
    widened = {}
    for model in models:
        lost = [k for k, c in enumerate(model.classes) if k in backordering and never_waits(c)]
        changes = {f"class{k + 1}.stockout_join_probability": NEXT_TO_NONE for k in lost}
        widened[id(model)] = model.replace(changes) if changes else model
    return [widened[id(model)] for model in models]


def _built_once_each(subject: Any, schedule: Schedule) -> list[Any]:
    known = dict[Any, Any]()
    subjects = []
    for time, changes in zip(schedule.starts, schedule.changes, strict=True):
        is_plain = all(type(value) in (int, float, str) for value in changes.values())
        key = frozenset((path, repr(value)) for path, value in changes.items()) if is_plain else time
        if key not in known:
            try:
                known[key] = built(subject, changes)
            except ModelError as error:
                raise ModelError(f"The schedule's entry at {time:g}: {error}") from None
        subjects.append(known[key])
    return subjects


def subjects_of(subject: Any, schedule: Schedule) -> list[Any]:
    """One for each entry. Entries that are alike share theirs."""
    found = _built_once_each(subject, schedule)
    if all(isinstance(entry, Model) for entry in found):
        found = _with_room_for_backorders(found)
    for time, entry in zip(schedule.starts, found, strict=True):
        first, own = (variables_of(s) if isinstance(s, Model) else s.variables for s in (found[0], entry))
        if list(first.items()) != list(own.items()) or type(found[0]) is not type(entry):
            names = [name for name in {**first, **own} if first.get(name, ()) != own.get(name, ())]
            raise ModelError(
                f"The schedule's entry at {time:g} changes the variables or their ranges ({', '.join(names or own)}), "
                "so the state could not carry over; change only rates, costs, servers, probabilities and thresholds."
            )
    return found
