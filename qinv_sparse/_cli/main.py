"""The `qinv` command: its parser, and the exit status for each kind of failure."""

import argparse
import contextlib
import errno
import gc
import io
import os
import signal
import socket
import sys
import threading
import time
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .. import __version__
from .._core.deadline import within
from .._core.errors import ConvergenceError, QinvError, ResourceError, UnstableError
from .._core.machine import address_space_left, bytes_to_load, require_room_to_load
from .._core.text import plain
from .commands import (
    check,
    compare,
    control,
    cycle_time,
    example,
    export,
    fit,
    optimize,
    precompile,
    qbd,
    sensitivity,
    simulate,
    sojourn_time,
    solve,
    sweep,
    transient,
)
from .terminal import say

_COMMANDS = (
    example,
    fit,
    solve,
    check,
    sojourn_time,
    cycle_time,
    transient,
    simulate,
    sensitivity,
    sweep,
    optimize,
    control,
    compare,
    export,
    qbd,
    precompile,
)
_BAD_INPUT = 2  # as argparse has it
_TOO_LARGE = 5  # the statuses are listed in docs/interface.md, and scripts rely on them
_INTERRUPTED = 130  # 128 + SIGINT, as a shell reports it
_PIPE_CLOSED = 141  # 128 + SIGPIPE
# Any other of our errors is bad input.
_STATUSES = ((UnstableError, 3), (ConvergenceError, 4), (ResourceError, _TOO_LARGE))


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(_BAD_INPUT, f"qinv: error: {plain(message)}. See `{self.prog} --help`.\n")


def commands_and_parsers() -> tuple[argparse.ArgumentParser, dict[str, Any]]:
    parser = _Parser(
        prog="qinv",
        description="Solve a multi-class queueing-inventory model, or any sparse QBD, exactly. "
        "Try: qinv example shop | qinv solve -",
        epilog="Exit status: 0 done, 2 bad input, 3 unstable, 4 not converged, 5 too large or late, 130 interrupted.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"qinv {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in _COMMANDS:
        name = module.__name__.rpartition(".")[2].replace("_", "-")
        summary = module.__doc__
        # No abbreviations: a later flag would make one ambiguous, and break a script.
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser, commands.choices


def main(argv: Sequence[str] | None = None) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            try:
                arguments = commands_and_parsers()[0].parse_args(argv)
                if arguments.run is not example.run:
                    require_room_to_load()
                with within(getattr(arguments, "whole_time", None)):
                    arguments.run(arguments)
            finally:
                sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except QinvError as error:
        say(f"error: {error}")
        return next((status for kind, status in _STATUSES if isinstance(error, kind)), _BAD_INPUT)
    except KeyboardInterrupt:
        say("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:
        return _PIPE_CLOSED
    except MemoryError:
        say("error: out of memory; make the problem smaller, or allow the process more.")
        return _TOO_LARGE
    except (OSError, ImportError) as error:  # a full disk, or too little address space to load a library
        if (
            sys.platform == "win32"
            and isinstance(error, OSError)
            and error.errno == errno.EINVAL
            and not error.filename
        ):
            return _PIPE_CLOSED  # as Windows reports it
        say(f"error: the system refused: {str(error).strip()}")
        return _TOO_LARGE
    return 0


def _leave_if_stuck_after_interrupt() -> None:
    """Python sees Ctrl-C only between calls, and one factorisation may take minutes."""
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.detach())

    def watch() -> None:
        while reader.recv(1) != bytes([signal.SIGINT]):
            pass
        time.sleep(1.5)
        say("interrupted")
        os._exit(_INTERRUPTED)

    with contextlib.suppress(RuntimeError):  # no room for a thread
        threading.Thread(target=watch, daemon=True).start()


def run() -> NoReturn:
    """`main` as a process of its own."""
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115  (it lasts as long as the process)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if address_space_left() < 2 * bytes_to_load():
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # each thread reserves a buffer
    _leave_if_stuck_after_interrupt()
    gc.set_threshold(200_000)  # importing numba makes many objects, and collecting among them is slow
    status = main()
    gc.freeze()  # at exit too
    if status:  # what could not be written must not be tried again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    sys.exit(status)
