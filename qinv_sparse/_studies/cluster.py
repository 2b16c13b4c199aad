"""An executor on a Dask scheduler that fails, instead of waiting for ever, when it has no workers."""

import contextlib
import threading
import time
from collections.abc import Iterator
from typing import Any

from .._core.errors import ModelError
from .._core.fields import optional_module, show

_CONNECT_SECONDS = 4  # a scheduler that is there answers at once
_PATIENCE_SECONDS = 30.0  # long enough for Dask to restart a worker


def _close_when_deserted(client: Any, finished: threading.Event, patience: float) -> None:
    """Watch the scheduler until `finished`, and close the client once it has had no worker for `patience` seconds."""
    last_seen = time.monotonic()
    while not finished.wait(min(1.0, patience / 4)):
        with contextlib.suppress(Exception):  # the scheduler itself may be gone
            if client.nthreads():
                last_seen = time.monotonic()
        if time.monotonic() - last_seen > patience:
            client.close(timeout=_CONNECT_SECONDS)  # cancels what is pending, which becomes failed rows
            return


@contextlib.contextmanager
def dask_executor(address: str, patience: float = _PATIENCE_SECONDS) -> Iterator[Any]:
    """A `concurrent.futures` executor on the scheduler at `address`, once that has a worker."""
    distributed = optional_module("distributed", "dask", "--scheduler")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise ModelError(
            f"No Dask scheduler answers at {show(address)} ({error}); start one with `dask scheduler`, and give its "
            "address as tcp://HOST:PORT."
        ) from None
    finished = threading.Event()
    try:
        try:
            client.wait_for_workers(1, timeout=patience)
        except TimeoutError:
            raise ModelError(
                f"The scheduler at {show(address)} has no workers; start some with `dask worker`."
            ) from None
        threading.Thread(target=_close_when_deserted, args=(client, finished, patience), daemon=True).start()
        yield client.get_executor(pure=False)
    finally:
        finished.set()
        client.close(timeout=_CONNECT_SECONDS)
