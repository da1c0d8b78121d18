"""Independent tasks through joblib, in order, with a progress bar for long runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import joblib

from rrvglm._threads import numerics

_T = TypeVar("_T")
# Seconds before a bar appears by itself. The clock decides what is shown, never what is computed.
_PATIENCE = 3.0


def _alone(function: Callable[..., _T], arguments: tuple[Any, ...]) -> _T:
    """Run a task that starts no workers of its own."""
    with joblib.parallel_config(backend="sequential"), numerics():
        return function(*arguments)


def has_workers() -> bool:
    """Say whether the caller has asked for workers through `joblib.parallel_config`."""
    return joblib.effective_n_jobs(None) > 1


def run(
    function: Callable[..., _T], tasks: Iterable[tuple[Any, ...]], n_jobs: int | None
) -> Iterator[_T]:
    """Yield function(*task) for each task."""
    if joblib.effective_n_jobs(n_jobs) == 1:
        return (_alone(function, task) for task in tasks)
    calls = (joblib.delayed(_alone)(function, task) for task in tasks)
    return joblib.Parallel(n_jobs, return_as="generator", max_nbytes=None)(calls)


def progress_bar(progress: bool | None, description: str, total: int = 0) -> Any:
    """Return a tqdm bar; with `progress` None it shows itself only once the run is long."""
    from tqdm import std

    class Bar(std.tqdm):
        monitor_interval = 0  # tqdm's watchdog is a thread that would outlive the call

    return Bar(
        total=total,
        desc=description,
        disable=progress is False,
        delay=0 if progress else _PATIENCE,
        leave=bool(progress),
        miniters=1,
        unit="fit",
    )
