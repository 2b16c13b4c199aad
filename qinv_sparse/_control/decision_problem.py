"""What may be decided in a model."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._chain.chain import Chain
from .._chain.functions import Trusted
from .._core.errors import ModelError
from .._core.fields import choose, show
from .._model.as_chain import chain_of
from .._model.model import Model
from .._model.policies import ORDER_UP_TO
from .._model.rule import ADMISSION, DECIDABLE, ORDERING, RATIONING
from .._model.rules import Rules
from .._model.shape import has_orbit, is_instant, level_name, never_waits, require_capacities
from .clauses import Options


class Question(NamedTuple):
    """A decision as one of yes or no: the answer is yes at these places among its options."""

    words: str
    places: tuple[int, ...]
    variable: str = ""
    """The one along which it is best told."""
    waiting: str = ""
    """The queue that it is about, if it matters only while that is not empty."""


class DecisionProblem(NamedTuple):
    chain: Chain
    options: Options
    questions: dict[str, list[Question]]


def _leaving(count: int, x: Any) -> Any:
    """The threshold that leaves a class so many items."""
    return np.maximum(x.stock - count, 0)


def _leaving_free(classes: int, count: int, x: Any) -> Any:
    return np.maximum(x.stock - sum(x[f"n{k + 1}"] for k in range(classes)) - count, 0)


def kinds_to_decide(model: Model, decide: Any) -> list[str]:
    words = decide.split(",") if isinstance(decide, str) else decide
    kinds = [choose("thing to decide", word, DECIDABLE) for word in words] if isinstance(words, Iterable) else []
    if not kinds:
        raise ModelError(f"decide is {show(decide)}; for a model, give one or more of {', '.join(DECIDABLE)}.")
    if has_orbit(model):
        raise ModelError(f"{kinds[0]} cannot be decided in a model with an orbit; remove class1.retrial_rate.")
    if ORDERING in kinds and model.inventory.policy != ORDER_UP_TO:
        raise ModelError(
            f"ordering cannot be decided under inventory.policy {model.inventory.policy}; use {ORDER_UP_TO}."
        )
    if RATIONING in kinds and len(model.classes) == 1:
        raise ModelError("rationing cannot be decided with one class, as class 1 may use all the stock; drop it.")
    for k, customers in enumerate(model.classes[1:] if RATIONING in kinds else (), 2):
        if is_instant(customers) and not never_waits(customers):
            raise ModelError(
                f"rationing cannot be decided for class{k}, whose service_time is 0, unless its sales are lost; "
                f"set class{k}.stockout_join_probability to 0."
            )
    require_capacities(model, "A policy")
    return kinds


def of_a_model(model: Model, kinds: list[str]) -> DecisionProblem:
    """Few of a class's thresholds differ in effect: it may use every item, none, or fewer than it would."""
    values = dict[str, range]()
    options = dict[str, Any]()
    questions = dict[str, list[Question]]()
    if ORDERING in kinds:
        values["order"] = range(2)
        questions["order"] = [Question("order", (1,), "stock")]
    for k, label in enumerate(model.class_names):
        if RATIONING in kinds and k:
            name = f"threshold{k + 1}"
            values[name] = range(model.inventory.max_level + 1)
            given = model.classes[k]
            takes = len(given.batch_sizes) if is_instant(given) else min(given.servers, 2)
            in_part = [partial(_leaving, count) for count in range(takes - 1, 0, -1)]
            if model.inventory.booking:  # the threshold then holds against the free stock, and only decides who joins
                in_part = [
                    partial(_leaving_free, len(model.classes), count)
                    for count in range(len(given.batch_sizes) - 1, 0, -1)
                ]
            options[name] = [0, *(Trusted(rule, level_name(model), 0) for rule in (*in_part, partial(_leaving, 0)))]
            questions[name] = [Question(f"serve {label}", tuple(range(1 + len(in_part))), "stock", f"n{k + 1}")]
        if ADMISSION in kinds:
            name = f"admit{k + 1}"
            values[name] = range(2)
            questions[name] = [Question(f"admit {label}", (1,), f"n{k + 1}")]
    return DecisionProblem(chain_of(Rules(model, decide=kinds), values), {**values, **options}, questions)


def of_a_chain(chain: Chain) -> DecisionProblem:
    questions = {}
    for name, values in chain.decisions.items():
        questions[name] = [
            Question(
                f"{name} {'=' if least == max(values) else '≥'} {least}",
                tuple(k for k, v in enumerate(values) if v >= least),
            )
            for least in sorted(values)[1:]
        ]
    return DecisionProblem(chain, chain.decisions, questions)
