"""Time one contender, in Python or in R."""

import shutil
import subprocess
import tempfile
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from math import nan
from pathlib import Path
from typing import Any

import pandas as pd

_TIMEOUT = 600
# Quick runs are repeated for about this many seconds, and the best is kept.
_BUDGET = 3.0


@dataclass
class Row:
    """`megabytes` is the peak beyond the inputs, and `objective` is nan where there is none."""

    name: str
    seconds: float = nan
    megabytes: float = nan
    objective: float = nan
    note: str = ""
    result: Any = None


def timed(
    name: str, run: Callable[[], Any], objective: Callable[[Any], float] | None = None
) -> Row:
    """Measure a function that builds a model and fits it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        times: list[float] = []
        while sum(times) < _BUDGET and len(times) < 50:
            start = time.perf_counter()
            result = run()
            times.append(time.perf_counter() - start)
        # Tracing slows a run down, so memory has a run of its own, unless that would take long.
        peak = nan
        if min(times) < 60:
            tracemalloc.start()
            run()
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
    reached = getattr(result, "objective", nan) if objective is None else objective(result)
    kinds = {each.category.__name__ for each in caught}
    words = {"ConvergenceWarning": "not converged", "PerfectSeparationWarning": "separated"}
    note = ", ".join(word for kind, word in words.items() if kind in kinds)
    return Row(name, min(times), peak, reached, note, result)


def in_r(name: str, peer: str, y: pd.DataFrame, x: pd.DataFrame, family: str, size: float) -> Row:
    """Measure one fit by an R package, without R's start or its reading of the data."""
    if shutil.which("Rscript") is None:
        return Row(name, note="skipped: R is not installed")
    with tempfile.TemporaryDirectory() as folder:
        x.to_csv(Path(folder, "x.csv"), index=False)
        pd.get_dummies(y, dtype=int).to_csv(Path(folder, "y.csv"), index=False)
        script = Path(__file__).with_name("peers.R")
        command = ["Rscript", str(script), peer, folder, family, str(size)]
        try:
            done = subprocess.run(command, capture_output=True, text=True, timeout=_TIMEOUT)
        except subprocess.TimeoutExpired:
            return Row(name, note=f"timed out after {_TIMEOUT} s")
    if done.returncode == 3:
        return Row(name, note=f"skipped: R lacks {peer}")
    if done.returncode:
        return Row(name, note="failed: " + " ".join(done.stderr.split())[:80])
    seconds, megabytes, objective = map(float, done.stdout.split()[-3:])
    return Row(name, seconds, megabytes, objective)
