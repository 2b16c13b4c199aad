"""A limit on the time of one call, which every long loop looks at between its steps."""

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

from .errors import ResourceError
from .fields import positive


class LateError(ResourceError):
    """The time limit has passed, or a step that cannot be interrupted would pass it."""


class _Deadline:
    def __init__(self, seconds: float, outer: "_Deadline | None") -> None:
        self.seconds, self.outer = seconds, outer
        self.ends = time.perf_counter() + seconds
        self.stage = "setting up"


class _Expired(BaseException):
    """It unwinds the work as Ctrl-C does, so that no fallback on an ordinary error goes on with other work."""


_CURRENT = ContextVar[_Deadline | None]("deadline", default=None)


def read_time_limit(seconds: object) -> float | None:
    return None if seconds is None or seconds == math.inf else positive("time_limit", seconds)


def _deadlines() -> Iterator[_Deadline]:
    """Those that hold on this thread. A user's function may itself call the library, under a limit of its own."""
    deadline = _CURRENT.get()
    while deadline is not None:
        yield deadline
        deadline = deadline.outer


@contextlib.contextmanager
def _limited(seconds: float) -> Iterator[None]:
    deadline = _Deadline(seconds, _CURRENT.get())
    token = _CURRENT.set(deadline)
    try:
        yield
    except _Expired as expired:
        if expired.args[0] is not deadline:
            raise
        raise LateError(
            f"The time limit of {seconds:g} s has passed. The work had got as far as: {deadline.stage}. "
            "Raise time_limit, or make the problem smaller."
        ) from None
    finally:
        _CURRENT.reset(token)


def within(time_limit: object) -> contextlib.AbstractContextManager[None]:
    """A context whose work ends with a ResourceError after so many seconds. None is no limit."""
    seconds = read_time_limit(time_limit)
    return contextlib.nullcontext() if seconds is None else _limited(seconds)


def check_time(stage: str = "") -> None:
    """End the work if it is late. Otherwise note the `stage` that it is at, for the message."""
    if _CURRENT.get() is not None:
        now = time.perf_counter()
        for deadline in _deadlines():
            if now > deadline.ends:
                raise _Expired(deadline)
            deadline.stage = stage or deadline.stage


def has_deadline() -> bool:
    return _CURRENT.get() is not None


_GRACE = 1.0  # seconds by which a step may be foreseen to overrun, as the forecasts are rough


def require_time(step: str, seconds: float) -> None:
    """Refuse a step that cannot be interrupted, if it is foreseen to overrun. Another method may still be tried."""
    check_time()
    for deadline in _deadlines():
        if time.perf_counter() + seconds > deadline.ends + _GRACE:
            raise LateError(
                f"{step} would take about {seconds:.2g} s and cannot be interrupted, so it was not begun: the time "
                f"limit is {deadline.seconds:g} s. Raise time_limit, or make the problem smaller."
            )


@contextlib.contextmanager
def off_the_clock() -> Iterator[None]:
    """A context whose time does not count, as that of compiling does not."""
    ends = [(deadline, deadline.ends) for deadline in _deadlines()]
    started = time.perf_counter()
    try:
        yield
    finally:
        for deadline, before in ends:
            deadline.ends = before + time.perf_counter() - started
