"""On a real Dask scheduler with two worker processes, on loopback. The scheduler lacks this package."""

import gc
import json
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pandas as pd
import pytest
from expect import refused
from fakes import estimate, forest

from bayes_allometry.prediction.sums import Blocks

pytestmark = pytest.mark.slow


@pytest.fixture
def cluster(tmp_path):
    distributed, file, processes = pytest.importorskip("distributed"), tmp_path / "scheduler.json", []

    (tmp_path / "bare").mkdir()
    (tmp_path / "bare/bayes_allometry.py").write_text("raise ImportError")

    def start(*arguments, **environment):
        command = [
            sys.executable,
            "-m",
            "dask",
            *arguments,
            "--host",
            "127.0.0.1",
            "--no-dashboard",
            "--scheduler-file",
            file,
        ]
        processes.append(
            subprocess.Popen(
                [*command, "--dashboard-address", "127.0.0.1:0"],
                stderr=subprocess.DEVNULL,
                cwd=tmp_path,
                env=os.environ | environment,
            )
        )

    try:
        start("scheduler", "--port", "0", PYTHONPATH=str(tmp_path / "bare"))
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny")
        for _ in range(600):
            if file.exists() and file.read_text().endswith("}"):
                break
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()
        gc.collect()  # Dask's abandoned tasks log when collected, which must not happen inside another test


def test_a_cluster_gives_the_threads_results_or_a_clear_error_as_workers_are_ended(cluster, monkeypatch):
    address, workers = cluster
    options = {"trees": forest(40, 50), "by": "species", "draws": 400, "error": {"dbh": "1%"}}
    expected = estimate("temperate", **options)
    monkeypatch.setattr(Blocks, "of", lambda options: Blocks(50, scheduler=options.scheduler))

    @contextmanager
    def ending_a_worker(*arguments, **more):
        yield lambda share: share > 0.3 and workers[0].kill()

    monkeypatch.setattr("bayes_allometry.estimation.forest_sums.progress", ending_a_worker)
    found = estimate("temperate", scheduler=address, **options)
    pd.testing.assert_frame_equal(found.estimates, expected.estimates, rtol=1e-9)
    pd.testing.assert_frame_equal(found.plots, expected.plots, rtol=1e-9)
    assert workers[0].poll() is not None

    with monkeypatch.context() as other_release, refused("workers-have-another-release"):
        other_release.setattr("bayes_allometry.engine.workers.SOURCE_DIGEST", "")
        estimate("temperate", scheduler=address, **options)
    workers.pop(0)
    monkeypatch.setattr("bayes_allometry.engine.workers._SECONDS_WITH_NO_WORKER", 1)
    with refused("cluster-without-workers", address=address, were_lost=True):
        estimate("temperate", scheduler=address, **options)


def test_an_unreachable_scheduler_is_a_clear_error():
    pytest.importorskip("distributed")
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        with refused("scheduler-not-answering"):
            estimate("temperate", trees=forest(), scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
