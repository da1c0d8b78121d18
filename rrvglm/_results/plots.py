"""The plot methods of results and paths."""

from __future__ import annotations

from rrvglm._results.features import Features
from rrvglm._results.rows import RowTables


class Plots(Features, RowTables):
    pass


class TuningPlots:
    pass


class PathPlots:
    pass
