"""The project's own .venv, which is made on first use. Needs nothing but Python."""

import contextlib
import hashlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import NoReturn

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"


def program(venv: Path, name: str) -> str:
    return str(venv / ("Scripts" if os.name == "nt" else "bin") / name)


@contextlib.contextmanager
def _one_at_a_time() -> Iterator[None]:
    """Both ends of a pipe may be a first use."""
    with open(__file__) as lock:
        if os.name != "nt":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def prepare(extras: str = "") -> str:
    """The environment's Python, with the package and these extras installed."""
    if sys.version_info < (3, 11):  # noqa: UP036  (an older Python gets this far)
        sys.exit(f"qinv_sparse needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    python, stamp = program(VENV, "python"), VENV / f"installed-{extras or 'base'}"
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    with _one_at_a_time():
        if not (stamp.exists() and stamp.read_text() == wanted):
            print(f"Installing into {VENV}; this is done once.", file=sys.stderr)
            steps = [] if any(VENV.glob("installed-*")) else [[sys.executable, "-m", "venv", str(VENV)]]
            target = f".[{extras}]" if extras else "."
            steps.append([python, "-m", "pip", "install", "-q", "--disable-pip-version-check", "-e", target])
            for step in steps:
                if subprocess.call(step, cwd=ROOT, stdin=subprocess.DEVNULL, stdout=sys.stderr):
                    sys.exit("The installation failed; mend what is reported above, and run this again.")
            stamp.write_text(wanted)
    return python


def become(*command: str) -> NoReturn:
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)
