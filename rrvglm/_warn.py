"""Warnings that point at the caller's line, however deep in the package they arise."""

from __future__ import annotations

import contextlib
import inspect
import os
import warnings
from pathlib import Path

# A context manager that decorates a method puts a frame of contextlib between it and the caller.
_INSIDE = (f"{Path(__file__).parent}{os.sep}", contextlib.__file__)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning, attributed to the first frame outside the package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
