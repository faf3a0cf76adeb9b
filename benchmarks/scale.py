"""Time and peak memory of whole commands on a SIMULATED national inventory, read from CSV."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from propagation import simulate
from timing import machine

import bayes_allometry as ba


def run(*arguments):
    """Seconds and GB. A small parent starts it, as a child inherits its parent's peak memory."""
    spawn = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL); "
    spawn += "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    start, command = time.perf_counter(), [sys.executable, "-m", "bayes_allometry", *map(os.fspath, arguments)]
    peak = subprocess.run([sys.executable, "-c", spawn, *command], check=True, capture_output=True).stdout
    return time.perf_counter() - start, int(peak) * 1024 / 1e9


def main():
    print(machine())
    print(f"--help: {min(run('--help')[0] for _ in range(5)):.2f} s")
    random, species = np.random.default_rng(0), ba.load_fit("temperate")._core.equations["agb"].levels("species")
    with tempfile.TemporaryDirectory() as name:
        trees = Path(name) / "trees.csv"
        for n, runs in {500_000: (1000, 10_000), 5_000_000: (1000,)}.items():
            table = simulate(n, n * 3 // 100, random)
            table.assign(tree=np.arange(n), species=random.choice(species[:60], n)).to_csv(trees, index=False)
            reading = run("estimate", "--trees", trees, "--column", "dbh_cm", "-o", name)
            print(f"{n:,} trees, read and totalled: {reading[0]:.1f} s, {reading[1]:.2f} GB")
            for draws in runs:
                seconds, peak = run(
                    "estimate", "temperate", "--trees", trees, "--draws", str(draws), "--budget", "none", "-o", name
                )
                print(f"{n:,} trees, {draws:,} draws: {seconds:.1f} s, {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
