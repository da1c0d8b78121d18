"""Fit Parquet data that is larger than the combined memory limit of two Dask workers.

    python benchmarks/beyond_memory.py

It takes a few minutes and 4 GB of temporary disk space, and needs the ``dask`` extra on Linux or
macOS. Bytes are read from the loopback interface's counter, so they include the scheduler's
messages and whatever else on the machine uses that interface meanwhile.
"""

import argparse
import os
import resource
import sys
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
import statsmodels.api as sm
from distributed import Client, LocalCluster

from rrvglm import RRVGLM

P, M, RANK, ROWS, WORKERS = 40, 10, 2, 50_000, 2


def true_slopes():
    rng = np.random.default_rng(0)
    return rng.normal(size=(P, RANK)) @ rng.normal(size=(RANK, M)) * 0.4 / np.sqrt(P * RANK)


def write_partition(number, folder):
    rng = np.random.default_rng([1, number])
    x = rng.standard_normal((ROWS, P))
    y = rng.poisson(np.exp(1 + x @ true_slopes()))
    names = [f"y{j}" for j in range(M)] + [f"x{j}" for j in range(P)]
    table = pd.DataFrame(np.hstack([y, x]), columns=names)
    table.to_parquet(folder / f"{number:04}.parquet", use_dictionary=names[:M])


def loopback_bytes():
    counters = psutil.net_io_counters(pernic=True)
    return counters["lo" if "lo" in counters else "lo0"].bytes_sent


def peak_memory():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def measured(work):
    """Return what `work` returns, its seconds, and the bytes sent meanwhile."""
    start, sent = time.perf_counter(), loopback_bytes()
    value = work()
    return value, time.perf_counter() - start, loopback_bytes() - sent


def run(client, folder, partitions, limit):
    workers = set(client.run(os.getpid).values())
    client.gather(client.map(write_partition, range(partitions), folder=folder))
    stored = sum(file.stat().st_size for file in folder.iterdir())
    if stored <= WORKERS * limit:
        sys.exit("The data would fit in the workers' memory; raise --partitions.")

    data, family = dd.read_parquet(folder), sm.families.Poisson()
    model, reading, sent_reading = measured(
        lambda: RRVGLM.from_formula("cols('y*') ~ cols('x*')", data, family=family)
    )
    results, fitting, sent = measured(lambda: model.fit(rank=RANK))
    iterations = len(results.fit_history) - 1
    error = np.abs(results.params.to_numpy()[1:] - true_slopes()).max()
    peaks = ", ".join(f"{peak / 1e6:,.0f}" for peak in client.run(peak_memory).values())
    n = results.nobs
    report = {
        "problem": f"Poisson, {n:,} rows, {P} predictors, {M} responses, rank {RANK}",
        "data": f"{stored / 1e6:,.0f} MB of Parquet in {partitions} files, "
        f"{8 * n * (P + M) / 1e6:,.0f} MB in memory",
        "memory limit": f"{WORKERS} workers of {limit / 1e6:,.0f} MB",
        "peak worker memory": f"{peaks} MB",
        "workers restarted": len(workers - set(client.run(os.getpid).values())),
        "peak client memory": f"{peak_memory() / 1e6:,.0f} MB",
        "building the model": f"{reading:.1f} s, {sent_reading / 1e6:.1f} MB sent",
        "fitting": f"{fitting:.1f} s, {sent / 1e6:.1f} MB sent",
        "iterations": f"{iterations}, converged: {results.converged}",
        "sent per iteration": f"{sent / iterations / 1e6:.2f} MB",
        "largest error of a slope": f"{error:.1e}, beside slopes of up to "
        f"{np.abs(true_slopes()).max():.2f}",
    }
    for name, value in report.items():
        print(f"{name:26}{value}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--partitions", type=int, default=96, help=f"of {ROWS:,} rows each")
    parser.add_argument("--limit", type=float, default=700e6, help="bytes for each worker")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as scratch,
        LocalCluster(
            n_workers=WORKERS,
            threads_per_worker=1,
            memory_limit=int(options.limit),
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            local_directory=scratch,
            silence_logs="ERROR",
        ) as cluster,
        Client(cluster) as client,
    ):
        folder = Path(scratch) / "data"
        folder.mkdir()
        run(client, folder, options.partitions, options.limit)


if __name__ == "__main__":
    main()
