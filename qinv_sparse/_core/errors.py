"""The errors and warnings that users meet."""

from typing import Any


class QinvError(Exception):
    """The base of every error that this library raises on purpose.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> issubclass(qs.UnstableError, qs.QinvError)
    True
    """


class ModelError(QinvError, ValueError):
    """Bad input. The message names the field and the remedy.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> try:
    ...     qs.CustomerClass()
    ... except qs.ModelError as error:
    ...     print(error)
    service_rate is missing; give it, or a service_time.
    """


class UnstableError(QinvError):
    """The process has no steady state.

    Attributes
    ----------
    load : float
        Its load, which is 1 or more.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> try:
    ...     qs.solve(qs.QBD(down=[[1]], local=[[-3]], up=[[2]]))
    ... except qs.UnstableError as error:
    ...     print(error.load)
    2.0
    """

    def __init__(self, message: str, load: float) -> None:
        super().__init__(message)
        self.load = load

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.load)


class ConvergenceError(QinvError):
    """No answer could be computed and verified to the requested tolerance.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> arrival = qs.Event("arrival", 1, change={"n": +1})
    >>> service = qs.Event("service", 1.00001, when=lambda x: x.n > 0, change={"n": -1})
    >>> try:  # with no repeats_from, millions of levels would be needed
    ...     qs.solve(qs.Chain(variables={"n": None}, start={"n": 0}, events=[arrival, service]))
    ... except qs.ConvergenceError as error:
    ...     print("repeats_from" in str(error))
    True
    """


class ResourceError(QinvError):
    """The request exceeds the memory limit or another stated limit.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> queue = qs.QBD(down=[[2]], local=[[-3]], up=[[1]])
    >>> try:
    ...     qs.solve(queue, memory_limit=100)
    ... except qs.ResourceError as error:
    ...     print(str(error).split(";")[0])
    No backend can take this problem
    """


class AccuracyWarning(UserWarning):
    """The answer is less accurate than requested; the message says what was reached.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     solution = qs.solve(qs.QBD(down=[[1]], local=[[-2 + 1e-9]], up=[[1 - 1e-9]]))
    >>> caught[0].category is qs.AccuracyWarning
    True
    """


class InputWarning(UserWarning):
    """The input was usable, but was repaired or deserves a second look.

    Examples
    --------
    >>> import qinv_sparse as qs
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     law = qs.PhaseType([0.333, 0.666], [[-1, 0], [0, -2]])
    >>> caught[0].category is qs.InputWarning
    True
    """


def too_rare(what: str) -> ConvergenceError:
    return ConvergenceError(
        f"{what} hinges on levels that are rarer than double precision holds, or has no finite mean. "
        "Give it less weight far out, or give the level an end."
    )
