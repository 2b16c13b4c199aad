"""Worker processes that leave Ctrl-C to their parent, and do not outlive it.

They are loky's, as it neither forks a threaded host nor runs the user's script again in each worker.
"""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def may_start_processes() -> bool:
    """A daemonic process, such as a worker of multiprocessing.Pool, may have no children."""
    return not multiprocessing.current_process().daemon


def _attach(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow() -> None:
        import psutil

        while psutil.pid_exists(parent) and (os.name == "nt" or os.getppid() == parent):
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()


def _started_pool(workers: int, settings: dict[str, str]) -> Any:
    """The workers inherit this thread's block on Ctrl-C, which covers them until they have loaded."""
    import loky

    pool = loky.ProcessPoolExecutor(workers, initializer=_attach, initargs=(os.getpid(),), env=settings)
    if hasattr(signal, "pthread_sigmask"):
        from multiprocessing import resource_tracker

        resource_tracker.ensure_running()  # starting it later would lift the block
        signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    pool.submit(os.getpid)
    return pool


def process_pool(workers: int, threads: int | None) -> Any:
    """Started from another thread, where Ctrl-C cannot leave a worker half launched."""
    settings = {} if threads is None else dict.fromkeys(_THREAD_SETTINGS, str(threads))
    with ThreadPoolExecutor(1) as starter:
        starting = starter.submit(_started_pool, workers, settings)
        try:
            return starting.result()
        except KeyboardInterrupt:
            close_pool(starting.result())
            raise


def close_pool(pool: Any) -> None:
    """Kill the workers, and wait for the thread that fed them.

    It frees the pool's semaphores. If Python exits meanwhile, loky reports them on standard error as leaked.
    """
    feeder = getattr(getattr(pool, "_call_queue", None), "_thread", None)
    pool.shutdown(kill_workers=True)
    if feeder is not None:
        feeder.join(0.5)
