"""What may be decided in a model."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._chain.chain import Chain
from .._chain.functions import Trusted
from .._core.errors import ModelError
from .._core.fields import choose, show
from .._model.as_chain import chain_of
from .._model.model import Model
from .._model.parts import ORDER_UP_TO
from .._model.rules import ADMISSION, DECIDABLE, ORDERING, RATIONING, Rules
from .._model.shape import has_orbit, level_name
from .clauses import Options


class Question(NamedTuple):
    """A decision as one of yes or no: the answer is yes at these places among its options."""

    words: str
    places: tuple[int, ...]
    variable: str = ""
    """The one along which it is best told."""
    waiting: str = ""
    """The queue that it is about, if it matters only while that is not empty."""


class Decided(NamedTuple):
    chain: Chain
    options: Options
    questions: dict[str, list[Question]]


def _one_item(x: Any) -> Any:
    return np.maximum(x.stock - 1, 0)


def _no_item(x: Any) -> Any:
    return x.stock + 0


def kinds_to_decide(model: Model, decide: Any) -> list[str]:
    words = decide.split(",") if isinstance(decide, str) else decide
    if not isinstance(words, Iterable) or not (kinds := [choose("thing to decide", word, DECIDABLE) for word in words]):
        raise ModelError(f"decide is {show(decide)}; for a model, give one or more of {', '.join(DECIDABLE)}.")
    if has_orbit(model):
        raise ModelError(f"{kinds[0]} cannot be decided in a model with an orbit; remove class1.retrial_rate.")
    if ORDERING in kinds and model.inventory.policy != ORDER_UP_TO:
        raise ModelError(
            f"ordering cannot be decided under inventory.policy {model.inventory.policy}; use {ORDER_UP_TO}."
        )
    if RATIONING in kinds and len(model.classes) == 1:
        raise ModelError("rationing cannot be decided with one class, as class 1 may use all the stock; drop it.")
    return kinds


def of_a_model(model: Model, kinds: list[str]) -> Decided:
    """Of a class's thresholds only three differ in effect: it may use every item, just one, or none."""
    values, options, questions = dict[str, range](), dict[str, Any](), dict[str, list[Question]]()
    if ORDERING in kinds:
        values["order"], questions["order"] = range(2), [Question("order", (1,), "stock")]
    for k, label in enumerate(model.class_names):
        if RATIONING in kinds and k:
            values[name := f"threshold{k + 1}"] = range(model.inventory.max_level + 1)
            in_part = [_one_item] * (model.classes[k].servers > 1 and not model.inventory.booking)
            options[name] = [0, *(Trusted(rule, level_name(model), 0) for rule in (*in_part, _no_item))]
            questions[name] = [Question(f"serve {label}", tuple(range(1 + len(in_part))), "stock", f"n{k + 1}")]
        if ADMISSION in kinds:
            values[name := f"admit{k + 1}"] = range(2)
            questions[name] = [Question(f"admit {label}", (1,), f"n{k + 1}")]
    return Decided(chain_of(Rules(model, decide=kinds), values), {**values, **options}, questions)


def of_a_chain(chain: Chain) -> Decided:
    questions = {}
    for name, values in chain.decisions.items():
        questions[name] = [
            Question(
                f"{name} {'=' if least == max(values) else '≥'} {least}",
                tuple(k for k, v in enumerate(values) if v >= least),
            )
            for least in sorted(values)[1:]
        ]
    return Decided(chain, chain.decisions, questions)
