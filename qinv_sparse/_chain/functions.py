"""Call a user's function of the state on many states, and make sure that it means the same on arrays as on one."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import ModelError
from .._core.fields import choose
from .._core.typing import Floats, Integers

States = Mapping[str, Integers]
_ALL_CHECKED, _RANDOM_CHECKS, _MOST_VALUES = 3000, 300, 20_000


class Unread(BaseException):
    """A function asked for a variable that it was not given. No `except Exception` of the user's may swallow that."""

    def as_error(self, variables: Collection[str]) -> ModelError:
        name = self.args[0]
        return ModelError(f"Unknown variable {name!r}. Did you mean {choose('variable', name, variables)!r}?")


class State:
    """The x of a rule. It shows its variables one at a time, so that it is known which of them the rule depends on."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise (AttributeError if name.startswith("__") else Unread)(name)

    def __getitem__(self, name: str) -> Any:
        try:
            return self.__dict__[name]
        except KeyError:
            raise Unread(name) from None

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("a rule cannot change the state")


class Trusted(NamedTuple):
    """One of the library's own functions. It means on arrays what it does on one state, so needs no check.

    In the variable `level`, it is a straight line from the value `straight_from` on.
    """

    function: Callable[[Any], Any]
    level: str
    straight_from: int

    def __call__(self, x: Any) -> Any:
        return self.function(x)


def chosen(states: States, indices: Any) -> dict[str, Integers]:
    return {name: values[indices] for name, values in states.items()}


def _on_arrays(function: Callable[[Any], Any], states: States, count: int) -> Any:
    """None if it cannot take them."""
    frozen = {name: values.view() for name, values in states.items()}
    for values in frozen.values():
        values.flags.writeable = False
    try:
        result = np.asarray(function(State(frozen)))
        if result.dtype == object and all(values.dtype == object for values in states.values()):
            result = result.astype(np.float64)
    except ModelError:
        raise
    except Exception:
        return None
    return np.broadcast_to(result, count) if result.dtype.kind in "biuf" and result.shape in ((), (count,)) else None


def _one_by_one(function: Callable[[Any], Any], states: States) -> tuple[Floats, dict[int, Exception]]:
    results: list[float] = []
    errors: dict[int, Exception] = {}
    x, names = State({}), tuple(states)
    show = vars(x).update
    for values in zip(*(column.tolist() for column in states.values()), strict=True):
        show(zip(names, values))  # noqa: B905  (a keyword would double the time)
        try:
            result = function(x)
            results.append(float(None if isinstance(result, str) else result))  # type: ignore[arg-type]
        except ModelError:
            raise
        except Exception as error:
            errors[len(results)] = error.with_traceback(None)
            results.append(math.nan)
    return np.array(results), errors


def _sample(states: States, count: int) -> Any:
    """Every state, or some with each value of each variable, and more at random."""
    if count <= _ALL_CHECKED:
        return np.arange(count)
    random = np.random.default_rng(0)
    order = random.permutation(count)
    picks: list[Any] = [order[:_RANDOM_CHECKS], [0, count - 1]]
    for values in states.values():
        least = values.min()
        if values.max() - least > 4 * count:
            found = np.unique(values, return_index=True)[1]
        else:
            found = np.full(values.max() - least + 1, -1)
            found[values[order] - least] = order
            found = found[found >= 0]
        picks += [found[:: 1 + len(found) // _MOST_VALUES], found[-1:]]
    return np.unique(np.concatenate(picks))


class Evaluated:
    """A function's `values` at some states: NaN where it raised, or means something else on arrays.

    `what` names it in messages.
    """

    def __init__(self, function: Any, states: States, what: str, *, condition: bool = False, checked: bool = True):
        self._function, self._states, self._what, self._condition = function, states, what, condition
        self._errors: dict[int, Exception] = {}
        self._both: dict[int, tuple[float, float]] = {}
        count = len(next(iter(states.values())))
        if not callable(function) or not count:
            self.values: Floats = np.full(count, 0.0 if callable(function) else float(function))
            return
        with np.errstate(all="ignore"):
            on_arrays = _on_arrays(function, states, count)
            if on_arrays is None:
                self.values, self._errors = _one_by_one(function, states)
                return
            self.values, self._is_logical = on_arrays.astype(np.float64), on_arrays.dtype == bool
            if not checked or isinstance(function, Trusted) or not self._differences(sample := _sample(states, count)):
                return
            # Python's integers in the arrays keep NumPy's meaning of everything but an overflow.
            exact = _on_arrays(function, {name: values.astype(object) for name, values in states.items()}, count)
            self.values = self.values if exact is None else exact.astype(np.float64)
            if self._differences(sample):
                self._both = self._differences(np.arange(count))
                self.values[list(self._both)] = math.nan

    def _differences(self, sample: Any) -> dict[int, tuple[float, float]]:
        """Where the function gives one value for a state alone, and another among many."""
        singly, errors = _one_by_one(self._function, chosen(self._states, sample))
        together = self.values[sample]
        if self._is_logical:  # on Python's own truth values, ~ gives −1 and −2
            singly = np.where((singly == -1) | (singly == -2), singly + 2, singly)
        differs = (singly != 0) != (together != 0) if self._condition else singly != together
        if differs.any() and not self._condition:
            differs = ~np.isclose(together, singly, 1e-9, 1e-300, True)
        for at, error in errors.items():
            # A division by zero counts even where NumPy lets it pass. Other errors mean that only arrays will do.
            differs[at] = False
            if isinstance(error, ArithmeticError):
                self.values[sample[at]], self._errors[int(sample[at])] = math.nan, error
        return {int(sample[at]): (singly[at], together[at]) for at in differs.nonzero()[0]}

    def fault(self, index: int, state: str, rule: str) -> str:
        """What is wrong with one of the values, which breaks `rule` at the `state` so described."""
        if both := self._both.get(index):
            return (
                f"{self._what} is {both[0]:g} at {state}, but {both[1]:g} when called with arrays of states. On "
                "arrays, + of two conditions is an or, np.min([a, b]) is one number, and integers overflow; write "
                "1 * (a > 0) + (b > 0), np.minimum(a, b) or 2.0**a."
            )
        if (error := self._errors.get(index)) is None and hasattr(self._function, "complaint"):
            return str(self._function.complaint(state))
        found = f"raises {type(error).__name__} ({error})" if error else f"is {self.values[index]:g}"
        return f"{self._what} {found} at {state}; {rule}."
