"""What takes a pass over the rows to know about a fit. Nothing here grows with n."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from rrvglm._arrays import Array
from rrvglm._likelihood.basis import Projection
from rrvglm._likelihood.losses import Loss
from rrvglm._likelihood.problem import Problem, column_sums
from rrvglm._likelihood.rows import Block, Tile, add
from rrvglm._likelihood.sums import coupling, deviances, pearsons, sum_cells
from rrvglm._results.estimate import Estimate
from rrvglm._solvers.fitter import Fitter
from rrvglm._solvers.recipe import Recipe


@dataclass(frozen=True)
class FitSums:
    """Deviances and Pearson statistics by response, on the fitted scale, and what follows.

    `df` counts the slopes, and `left` is each response's residual degrees of freedom.
    """

    deviances: Array
    pearsons: Array
    df: float
    left: Array
    llf: float


@dataclass(frozen=True)
class Moments:
    """Of the predictors X on the penalized scale, and of the Type I features X·U.

    `second` (r×r) is about the centre that features have, and the others about the means.
    """

    second: Array
    covariance: Array
    variance: Array


def fitted_loss(problem: Problem, estimate: Estimate) -> Loss:
    return problem.loss.with_alpha(estimate.alpha)


def _projection(problem: Problem, estimate: Estimate) -> Projection:
    # The problem's rows are shifted already.
    projection = problem.coefficients(estimate.factors).projection
    return projection._replace(x_shift=None, z_shift=None)


def _tile_sums(tile: Tile, eta: Array, loss: Loss, bend: bool) -> tuple[Any, ...]:
    curvature = None
    if bend:
        cells = loss.expected_curvature(eta, tile.y)
        curvature = column_sums(tile.weigh(cells))
        if loss.coupled:
            rows = coupling(tile, cells)
            curvature = np.diag(curvature) - rows.T @ rows
    return deviances(tile, eta, loss), pearsons(tile, eta, loss), curvature


def effective_df(estimate: Estimate, curvature: Array) -> float:
    """Return the trace of the hat matrix on the tangent space, each response at mean curvature.

    The slopes can move within the span of U (r·m directions) or along V (q·r), and the r²
    directions that do both are counted once.
    """
    left, _, right = estimate.svd
    pull = estimate.pull
    turn = np.linalg.lstsq(estimate.a, left, rcond=None)[0]
    gram = turn.T @ estimate.gram @ turn
    if curvature.ndim == 2:
        along, curvature = (
            (right * (curvature @ right)).sum(axis=0),
            np.linalg.eigvalsh(curvature)[1:],
        )
    else:
        along = curvature @ right**2
    typical = float(curvature.mean())
    both = gram + np.diag(pull / typical + 1e-13 * np.diag(gram))
    shares = np.clip(linalg.eigvalsh(gram, both), 0, 1)[:, None]
    relative = np.maximum(curvature / typical, 1e-100)
    within = shares * relative / (shares * relative + 1 - shares)

    def shrunk(squares: Array) -> float:
        bend = np.outer(squares[squares > 0], along)
        return float((bend / (bend + pull)).sum())

    return float(within.sum()) + shrunk(estimate.lengths**2) - shrunk(np.linalg.eigvalsh(gram))


def _saturated(block: Block, loss: Loss, scale: Array) -> Array:
    def of(tile: Tile) -> Array:
        one = np.ones((1, 1))
        trials = one if block.trials is None else block.trials[tile.rows]
        freq = one if block.freq is None else block.freq[tile.rows]
        weights = one if tile.weights is None else tile.weights
        own = np.where(weights > 0, weights / (trials * freq), 1.0)
        cells = freq * loss.saturated(tile.y, own, trials, scale)
        return column_sums(np.where(weights > 0, np.broadcast_to(cells, tile.y.shape), 0.0))

    return add(of(tile) for tile in block.tiles())


def _log_likelihood(fitter: Fitter, loss: Loss, deviance: Array, pearson: Array) -> float:
    """Return the log-likelihood, given the deviances and Pearson scales on the user's scale."""
    problem = fitter.problem
    settings, count = problem.settings, problem.totals.observed
    squares, free = settings.where("least_squares"), settings.where("free_scale")
    scale = np.where(squares, deviance / count, np.where(free, pearson, 1.0))
    # Only the gamma and Tweedie densities depend on the scale through more than its logarithm.
    inside = np.where(free & ~squares, scale, 1.0)
    if (inside != 1).any():
        saturated = problem.source.sum(_saturated, loss, inside)
    elif squares.all() and not problem.totals.weighted:
        saturated = -0.5 * np.log(2 * np.pi) * count
    else:
        key = "saturated"
        if key not in fitter.memo:
            fitter.memo[key] = problem.source.sum(_saturated, loss, inside)
        saturated = fitter.memo[key]
    rest = np.where(squares, count * (np.log(scale) + 1), deviance / scale)
    return float((saturated - rest / 2).sum())


def fit_sums(fitter: Fitter, estimate: Estimate) -> FitSums:
    problem = fitter.problem
    loss, shrinks = fitted_loss(problem, estimate), bool(estimate.pull.any())
    if estimate.deviances is not None:
        sums = estimate.deviances, estimate.deviances, problem.totals.weight
    else:
        at = _projection(problem, estimate), estimate.own
        sums = sum_cells(problem.rows, *at, _tile_sums, loss, shrinks)
    deviance, pearson, curvature = np.maximum(sums[0], 0), sums[1], sums[2]
    free, r = problem.free_responses, estimate.limit
    df = float(r * (estimate.design_rank + free - r))
    if shrinks:
        df = min(df, effective_df(estimate, curvature / estimate.columns.total))
    left = (estimate.observed - estimate.k - df / free) * (free / problem.m)
    scale = np.where(left > 0, pearson / left, np.nan) * estimate.dispersion
    llf = _log_likelihood(fitter, loss, deviance * estimate.dispersion, scale)
    return FitSums(deviance, pearson, df, left, llf)


def null_sums(fitter: Fitter) -> FitSums:
    """Return the sums of the model with the intercept, controls and offset alone."""
    if "null" not in fitter.memo:
        null = Estimate.of(Recipe(rank=0), fitter.space(0).null_solution())
        fitter.memo["null"] = fit_sums(fitter, null)
    return fitter.memo["null"]


def _moment_sums(block: Block, weights: Array, centre: Array) -> tuple[Array, ...]:
    prior = np.ones((len(block), 1)) if block.prior is None else block.prior
    features = block.x @ weights - centre
    weighted = np.hstack([prior, prior * features])
    return features.T @ weighted, np.asarray(block.x.T @ weighted)


def moments(fitter: Fitter, estimate: Estimate) -> Moments:
    columns = estimate.columns
    weights = estimate.svd[0] / columns.scale[:, None]
    centre = (columns.mean - columns.x_shift) @ weights
    own, cross = (s / columns.total for s in fitter.problem.rows.sum(_moment_sums, weights, centre))
    covariance = (cross[:, 1:] - np.outer(cross[:, 0], own[:, 0])) / columns.scale[:, None]
    return Moments(own[:, 1:], covariance, columns.variance / columns.scale**2)
