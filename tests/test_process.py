"""The command as a process: signals, pipes, disks and limits."""

import os
import signal
import subprocess
import sys

import pytest

import qinv_sparse as qs
from qinv_sparse._core import machine
from qinv_sparse._formats.writing import atomic_write

from .cases import example_path

QINV = [sys.executable, "-m", "qinv_sparse"]
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's devices and limits")


def limited(limit, *arguments, **settings):
    shell = ["bash", "-c", f'ulimit {limit}; exec "$@"', "-"]
    return subprocess.run([*shell, *QINV, *arguments], capture_output=True, text=True, timeout=120, **settings)


def test_help_loads_no_numerics():
    run = subprocess.run([sys.executable, "-X", "importtime", *QINV[1:], "solve", "--help"], capture_output=True)
    assert run.returncode == 0
    assert not any(name in run.stderr for name in (b"numba", b"scipy", b"numpy"))


@linux_only
def test_a_terminal_shows_progress_and_ctrl_c_is_clean():
    terminal, far_end = os.openpty()
    with subprocess.Popen([*QINV, "solve", example_path("five-classes")], stderr=far_end) as child:
        os.close(far_end)
        seen = b""
        while b"sweep" not in seen:
            seen += os.read(terminal, 999)
        child.send_signal(signal.SIGINT)
    assert child.returncode == 130
    with open(terminal, "rb", buffering=0) as rest:
        seen = rest.read(9999)
    assert b"interrupted" in seen
    assert b"Traceback" not in seen


@linux_only
def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    run = subprocess.run([*QINV, "example", "paper-50"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (run.returncode, run.stderr) == (141, b"")


@linux_only
def test_a_full_disk_is_one_line():
    with open("/dev/full", "w") as full:
        run = subprocess.run([*QINV, "example", "paper-50"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (run.returncode, run.stderr.count("\n"), "No space left" in run.stderr) == (5, 1, True)


@linux_only
def test_a_failed_export_leaves_the_old_file(tmp_path):
    qs.load_model(example_path("paper-50")).to_qbd()  # so that the child has no cache to write
    (tmp_path / "out.npz").write_text("old")
    run = limited("-f 8", "export", example_path("paper-50"), "-o", "out.npz", "--force", cwd=tmp_path)
    assert (run.returncode, "free some space" in run.stderr) == (5, True), run.stderr
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("out.npz", "old")]


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_write(tmp_path / "out.csv") as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


@linux_only
@pytest.mark.parametrize("command", ["solve", "cycle-time", "export -o out.npz", "solve --backend truncated-amg"])
def test_too_large_a_model_is_refused_under_an_address_space_limit(tmp_path, command):
    run = limited(
        "-v 2000000",
        *command.split(),
        example_path("six-classes"),
        cwd=tmp_path,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
    )
    assert (run.returncode, "about" in run.stderr, "Traceback" in run.stderr) == (5, True, False), run.stderr


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/pod/box", {"pod/memory.max": "1000", "pod/box/memory.max": "max", "pod/box/cpu.max": "150000 100000"}),
        (
            "2:cpu,cpuacct:/box\n1:memory:/box",
            {"memory/memory.limit_in_bytes": "1000", "cpu/box/cpu.cfs_quota_us": "3", "cpu/box/cpu.cfs_period_us": "2"},
        ),
    ],
)
def test_the_default_memory_limit_respects_a_container(tmp_path, monkeypatch, groups, files):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_fixed_limits", lambda: machine.container_limits(tmp_path, groups))
    assert (machine.memory_budget(None), machine.core_count()) == (750, 1)
