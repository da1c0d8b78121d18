"""The rows of a problem as permutation tests need them: dense, and one for each observation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rrvglm._inference.permutation.null import ResponseTables
from rrvglm._problem.problem import Problem
from rrvglm._util.arrays import Array, dense
from rrvglm._util.memory import check_fits


class Observations(NamedTuple):
    """The responses that `vary`, the controls and predictors, and the `rows` they come from."""

    data: ResponseTables
    vary: Array
    columns: Array
    n_controls: int
    rows: Array


def observations(problem: Problem) -> Observations:
    """Repeat each row by its frequency, and leave out the rows and responses that tell nothing."""
    block, settings = problem.rows.in_memory(), problem.settings
    assert block is not None
    freq = np.ones(len(block)) if block.freq is None else block.freq[:, 0]
    if (np.abs(freq - np.round(freq)) > 1e-9).any():
        raise ValueError(
            "anova permutes the rows that freq_weights stand for, so they must be whole numbers. "
            "Pass weights that measure precision as var_weights."
        )
    controls = block.z[:, int(settings.intercept) :]
    check_fits(
        8.0 * freq.sum() * (30 * problem.m + 10 * (problem.p + controls.shape[1])),
        f"anova on {freq.sum():,.0f} rows",
        "test a sample of the rows; with so many, rank_test() and wald_test() may hold",
    )
    tiles = list(block.tiles())
    y = np.vstack([tile.y for tile in tiles])
    weights = np.ones(y.shape)
    for tile in tiles:
        weights[tile.rows] = 1.0 if tile.weights is None else tile.weights
    weights /= np.maximum(freq, 1)[:, None]
    offset = np.broadcast_to(0.0 if block.offset is None else block.offset, y.shape)

    present, loss = weights > 0, problem.loss.without_inflation
    # Whole numbers are single counts and no averages, and a proportion has a precision of its own.
    proportions = present & settings.where("relative_deviance")
    discrete = present & ~settings.where("free_scale") & ~proportions
    for relative in (proportions, discrete & ~(y[discrete] % 1).any()):
        if relative.any():
            weights[relative] /= np.average(weights, weights=relative * freq[:, None])
    if loss.free.size:
        # The null fit has a variance of its own, so parameters that can drop out of the model do.
        lowest, _ = loss.free_bounds(problem.mean, problem.unvarying)
        loss = loss.with_free(np.where(np.isfinite(lowest), lowest, loss.free))

    def differs(table: Array) -> Array:
        highest = np.where(present, table, -np.inf).max(axis=0)
        return highest > np.where(present, table, np.inf).min(axis=0)

    # A constant response can still depart from its offset, unless it lies at an end of its range.
    vary = differs(y) | (differs(offset) & ((loss.outward(y) == 0) & present).any(axis=0))
    if loss.classes:
        vary = (y * present).any(axis=0) & vary.any()
    if not vary.any():
        raise ValueError("No response varies, so there is nothing to test.")
    rows = np.repeat(np.arange(len(y)), np.round(freq).astype(int) * present[:, vary].any(axis=1))
    amounts = np.array([(spec.lower, spec.upper) == (0, np.inf) for spec in settings.specs])
    unit_free = ~settings.where("restricted") & ~settings.where("least_squares")
    masks = problem.counted, settings.where("free_scale"), amounts, unit_free
    y, weights, offset = (table[np.ix_(rows, vary)] for table in (y, weights, offset))
    data = ResponseTables(
        y, weights, offset, loss.take(np.flatnonzero(vary)), *np.array(masks)[:, vary]
    )
    columns = np.hstack([controls, dense(block.x)])[rows]
    return Observations(data, vary, _standardized(columns), controls.shape[1], rows)


def _standardized(columns: Array) -> Array:
    """Centre columns and give them length 1; one that is constant but for rounding is zero."""
    size = np.maximum(np.abs(columns).max(axis=0), 1e-300)
    centred = columns / size - (columns / size).mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 1e-14 * np.sqrt(len(columns)), lengths, np.inf)
