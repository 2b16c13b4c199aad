"""Living beside a host program's threads and forks, and running a library's step that cannot be interrupted."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from typing import Any, TypeVar

from .deadline import check_time

_Result = TypeVar("_Result")
_BETWEEN_LOOKS = 0.1  # seconds, at the clock while a step runs


def fork_only_without(lock: Any) -> None:
    """A forked child would inherit a lock that another thread holds, and nothing there would release it."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)


def interruptibly(step: Callable[[], _Result]) -> _Result:
    """Run a step on another thread, so that this one can heed Ctrl-C and a time limit meanwhile.

    A step that is given up runs on unseen to its end, so its cost should have been checked first.
    """
    running: Future[_Result] = Future()

    def run() -> None:
        try:
            running.set_result(step())
        except BaseException as error:
            running.set_exception(error)

    # An executor's thread would hold up the program's exit.
    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    while wait([running], _BETWEEN_LOOKS).not_done:
        check_time()
    return running.result()
