"""Worker processes that leave Ctrl-C to their parent, and do not outlive it.

They are loky's, as it neither forks a threaded host nor runs the user's script again in each worker.
"""

import os
import signal
import threading
import time
from typing import Any

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _attach(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        import psutil

        while psutil.pid_exists(parent) and (os.name == "nt" or os.getppid() == parent):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def process_pool(workers: int, threads: int | None) -> Any:
    import loky

    settings = {} if threads is None else dict.fromkeys(_THREAD_SETTINGS, str(threads))
    return loky.ProcessPoolExecutor(workers, initializer=_attach, initargs=(os.getpid(),), env=settings)


def close_pool(pool: Any) -> None:
    """Kill the workers, and wait for the thread that fed them.

    It frees the pool's semaphores. If Python exits meanwhile, loky reports them on standard error as leaked.
    """
    feeder = getattr(getattr(pool, "_call_queue", None), "_thread", None)
    pool.shutdown(kill_workers=True)
    if feeder is not None:
        feeder.join(0.5)
