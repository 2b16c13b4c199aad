"""Sweeps on a real Dask cluster, bound to loopback."""

import socket

import psutil
import pytest
from distributed import LocalCluster

import qinv_sparse as qs
from qinv_sparse._studies.cluster import dask_executor

from .cases import example, example_path


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
    )


def test_a_killed_worker_leaves_the_table_complete(qinv):
    model, grid = example("paper-50-costs"), {"inventory.max_level": range(30, 60), "inventory.reorder_point": range(8)}
    serial = qs.sweep(model, grid, workers=1)
    with local_cluster(2) as cluster, dask_executor(cluster.scheduler_address) as executor:
        victim = psutil.Process(cluster.workers[0].pid)

        def kill_midway(line):
            if line.startswith("40 of"):
                victim.kill()

        assert qs.sweep(model, grid, executor, progress=kill_midway) == serial
        assert not victim.is_running()
        flags = ["--vary", "inventory.max_level=30", "--vary", "inventory.reorder_point=0:7", "-o", "out.csv"]
        assert (
            qinv("sweep", example_path("paper-50-costs"), *flags, "--scheduler", cluster.scheduler_address).status == 0
        )
    assert qs.load_sweep("out.csv").rows == serial[:8]


def test_a_scheduler_without_workers_is_not_waited_for():
    with (
        local_cluster(0) as cluster,
        pytest.raises(qs.ModelError, match="has no workers"),
        dask_executor(cluster.scheduler_address, patience=0.5),
    ):
        pass


def test_losing_every_worker_gives_failed_rows():
    with local_cluster(1) as cluster, dask_executor(cluster.scheduler_address, patience=1) as executor:
        cluster.sync(cluster.workers[0].close)
        table = qs.sweep(example("paper-50"), {"inventory.max_level": [40, 50]}, executor)
    assert table["status"] == ["failed", "failed"]


def test_an_unreachable_scheduler(qinv, small_file):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        run = qinv("sweep", small_file, "--vary", "class2.capacity=1,2", "--scheduler", address)
    assert run.status == 2
    assert "No Dask scheduler answers" in run.err
