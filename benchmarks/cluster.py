"""`estimate world` on a SIMULATED inventory in Parquet, which two local Dask workers read in parts.

It compares a sample's results with those of the threads, and then measures the peak memory of each process on the
whole table. It needs Linux.

    python benchmarks/cluster.py [--trees 20000000] [--sample 200000] [--draws 2000]
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import parquet
from scale import run
from timing import machine, simulate, species_of

ROW_GROUP, TREES_A_PLOT = 1_000_000, 33
EQUAL = ("estimates", "plots", "extrapolation", "names")


def write_trees(path, n):
    """Row groups end in the middle of plots."""
    random, species, writer = np.random.default_rng(0), species_of("world"), None
    for start in range(0, n, ROW_GROUP):
        tree = np.arange(start, min(start + ROW_GROUP, n))
        trees = simulate(len(tree), random, species).assign(plot=tree // TREES_A_PLOT, tree=tree)
        rows = pa.Table.from_pandas(trees.astype({"species": "str"}), preserve_index=False)
        writer = writer or parquet.ParquetWriter(path, rows.schema)
        writer.write_table(rows, ROW_GROUP)
    writer.close()


@contextmanager
def local_cluster(folder):
    """Its address, and the process ids of its two workers."""
    file = folder / "scheduler.json"
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", file]
    worker = ["worker", "--nthreads", "1", "--no-nanny", "--local-directory", folder]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *arguments, *local], stderr=subprocess.DEVNULL)
        for arguments in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        while not (file.exists() and file.read_text().endswith("}")):
            if processes[0].poll() is not None:
                raise RuntimeError("The scheduler did not start.")
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, [process.pid for process in processes[1:]]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def peak_gb(pid):
    return int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) * 1024 / 1e9


def estimate(trees, draws, output, address=None):
    cluster = ["--scheduler", address] if address else []
    found = run("estimate", "world", "--trees", trees, "--draws", str(draws), "-o", output, *cluster)
    assert ("workers-read-table" in (output / "run.json").read_text()) == bool(address), "it did not run in partitions"
    return found


def compare(threads, workers):
    for name in (*EQUAL, "budget"):
        expected, found = (pd.read_csv(folder / f"{name}.csv") for folder in (threads, workers))
        if name == "budget":
            print(f"  budget: the shares differ by at most {(found['share'] - expected['share']).abs().max():.1e}")
        else:
            pd.testing.assert_frame_equal(found, expected, rtol=1e-9)
            print(f"  {name}: equal to 1e-9")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for option, default in {"--trees": 20_000_000, "--sample": 200_000, "--draws": 2000}.items():
        parser.add_argument(option, type=int, default=default)
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as name, local_cluster(folder := Path(name)) as (address, workers):
        write_trees(sample := folder / "sample.parquet", options.sample)
        estimate(sample, options.draws, folder / "threads")
        estimate(sample, options.draws, folder / "workers", address)
        print(f"{options.sample:,} trees, on the workers and on threads:")
        compare(folder / "threads", folder / "workers")
        write_trees(trees := folder / "trees.parquet", options.trees)
        seconds, peak = estimate(trees, options.draws, folder / "whole", address)
        print(
            f"{options.trees:,} trees ({trees.stat().st_size / 1e6:.0f} MB), {options.draws:,} draws: {seconds:.0f} s, "
            f"{peak:.2f} GB in the driver, and {max(map(peak_gb, workers)):.2f} GB in the fuller worker"
        )


if __name__ == "__main__":
    main()
