"""The fit of a null hypothesis.

It is a quasi-likelihood fit with a weak ridge. Counts get an extra variance `alpha` on the scale
of the linear predictor, which for the Poisson family is the negative binomial's. So a few large
counts cannot decide a test, whichever family the model has, and nothing separates.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rrvglm import _policy as policy
from rrvglm._families.losses import Loss
from rrvglm._problem.sums import weighted_grams
from rrvglm._solvers.joint_extra import newton_step
from rrvglm._util.arrays import Array


@dataclass(frozen=True, eq=False)
class ResponseTables:
    """The responses that vary, as dense tables (n, m), and masks (m,) of their kinds.

    Attributes
    ----------
    counted, free_scale
        Those that can be overdispersed, and those with a scale to estimate.
    amounts
        Those that run from zero to infinity.
    unit_free
        Those whose linear predictor has no unit, as under the log and the logit.
    """

    y: Array
    weights: Array
    offset: Array
    loss: Loss
    counted: Array
    free_scale: Array
    amounts: Array
    unit_free: Array


class NullCells(NamedTuple):
    """Tables (n, m) at some linear predictor.

    `score` is the quasi-score, `information` its variance but for the scale, `damping` what the
    extra variance multiplies both by, and `curvature` is for taking steps.
    """

    score: Array
    information: Array
    damping: Array
    curvature: Array


class Variance(NamedTuple):
    """A count has `factor` times its family's variance, and `alpha` more on the link's scale."""

    factor: Array
    alpha: Array


class NullFit(NamedTuple):
    coef: Array
    eta: Array
    variance: Variance
    ridge: Array
    cells: NullCells
    loss: Loss


def _cells(data: ResponseTables, eta: Array, variance: Variance) -> NullCells:
    """Return the tables; a cell outside the link's domain has a score of NaN."""
    loss, present, alpha = data.loss, data.weights > 0, variance.alpha
    weights = data.weights / variance.factor
    value, gradient, curvature = loss.derivatives(eta.copy(), data.y, True)
    assert curvature is not None
    expected = loss.expected_curvature(eta, data.y)
    if loss.joint_curvature:
        # Twice the diagonal bounds the curvature of a row of classes, so they can step one by one.
        expected = expected * (1 - expected)
        curvature = 2 * expected
    gradient = np.where(np.isfinite(value), gradient, np.nan)
    gradient, expected, curvature = (
        np.where(present, weights * table, 0.0) for table in (gradient, expected, curvature)
    )
    damping = 1 / (1 + alpha * expected)
    score = -gradient * damping
    # The larger of the expected and the observed curvature keeps steps short on both sides.
    curvature = np.maximum(curvature, expected) * damping * np.maximum(1 + alpha * score, 1)
    return NullCells(score, expected * damping, damping, curvature)


def intercepts(data: ResponseTables) -> NullFit:
    """Return intercepts that keep every cell inside the link's domain, and the ridge."""
    totals = data.weights.sum(axis=0)
    level = data.loss.start((data.weights * data.y).sum(axis=0) / totals)
    coef = level - (data.weights * data.offset).sum(axis=0) / totals
    variance = Variance(np.ones(len(coef)), np.zeros(len(coef)))
    for shift in (data.offset.min(axis=0), data.offset.max(axis=0), None):
        cells = _cells(data, data.offset + coef, variance)
        outside = np.isnan(cells.score).any(axis=0)
        if not outside.any():
            break
        if shift is None:
            raise ValueError(
                "No intercept keeps every mean inside the domain of the family's link. Use a log "
                "or logit link, or check the offset."
            )
        coef = np.where(outside, level - shift, coef)
    for _ in range(2 * data.counted.any()):
        variance = variance._replace(alpha=_updated(data, cells, variance, 1).alpha)
        cells = _cells(data, data.offset + coef, variance)
    ridge = policy.PRIOR_ROWS * cells.information.mean(axis=0)
    return NullFit(coef[:, None], data.offset + coef, variance, ridge, cells, data.loss)


def _updated(data: ResponseTables, cells: NullCells, variance: Variance, used: int) -> Variance:
    """Update the variance by moments: one factor for all, and alphas drawn towards their mean."""
    score, information, damping, _ = cells
    rows = np.count_nonzero(data.weights, axis=0)
    squares = score**2 * (rows / np.maximum(rows - used, rows / 4))
    excess = (squares - information * damping).sum(axis=0)
    precision = (information**2).sum(axis=0)
    # Only a linear predictor without a unit makes one response's alpha a guide to another's.
    alike = data.counted & data.unit_free
    pooled = max(excess[alike].sum() / max(precision[alike].sum(), 1e-300), 0.0)
    prior = alike * policy.PRIOR_CELLS / max(pooled, 1.0) ** 2
    signed = (excess + prior * pooled) / np.maximum(precision + prior, 1e-300)
    alpha = np.where(data.counted, np.maximum(signed, variance.alpha / 4), 0.0)

    # The factor shows in the cells where alpha adds little. Taking turns with alpha it would move
    # slowly, so its step is stretched by half, up to a doubling. Alphas that were cut off at 0
    # would draw it down to the quietest responses.
    misfit = (squares - information * damping - signed * information**2) * damping
    expected = (information * damping**2)[:, data.counted].sum() + policy.PRIOR_CELLS
    ratio = np.exp(np.clip(1.5 * misfit[:, data.counted].sum() / expected, -1, 0.7))
    return Variance(np.where(data.counted, variance.factor * ratio, 1.0), alpha)


def _with_extra(
    data: ResponseTables, eta: Array, origin: Array, moving: Array
) -> tuple[ResponseTables, Array]:
    """Take a step in the `moving` extra parameters, under a weak ridge about their `origin`.

    With a wrong precision or cut point, a score's mean would not be zero. Also return the gains.
    """
    loss, present = data.loss, data.weights > 0
    first, second, _ = loss.free_sums(eta, data.y, lambda t: np.where(present, t * data.weights, 0))
    first = np.where(moving, first + policy.PRIOR_ROWS * (loss.free - origin), 0.0)
    step = newton_step(first, second + policy.PRIOR_ROWS * np.eye(len(first.T)), ~moving)
    step /= np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
    return replace(data, loss=loss.with_free(loss.free + step)), -(step * first).sum(axis=1)


def _solve(matrices: Array, vectors: Array) -> Array:
    return np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]


def fit_null(
    data: ResponseTables,
    design: Array,
    start: NullFit | None = None,
    maxiter: int = policy.QUASI_ITER,
) -> NullFit:
    """Fit each response on orthogonal columns of mean square 1, the first of them constant."""
    n, k = design.shape
    cold, start = start is None, start or intercepts(data)
    origin, data = data, replace(data, loss=start.loss)
    # A parameter with a lower bound has dropped out, and left its part to the extra variance.
    lower = data.loss.free_bounds(np.zeros(len(start.coef)), np.zeros(len(start.coef), bool))[0]
    moving = np.isfinite(data.loss.free) & np.isinf(lower)
    extra_gain = np.zeros(len(moving))
    coef, variance = (start.eta - data.offset).T @ design / n, start.variance
    eta = data.offset + design @ coef.T
    cells, ridge = _cells(data, eta, variance), start.ridge[:, None] * (np.arange(k) > 0)
    if not cold and np.isnan(cells.score).any():
        return fit_null(origin, design, None, maxiter)
    for iteration in range(maxiter):
        gradient = cells.score.T @ design - ridge * coef
        hessian = weighted_grams(design, cells.curvature)
        hessian[:, range(k), range(k)] += ridge + 1e-10 * hessian[:, :1, 0] + 1e-300
        step = _solve(hessian, gradient)
        if data.loss.sum_to_zero:
            step -= step.mean(axis=0)
        gain = np.abs((step * gradient).sum(axis=1))
        scale = scales(data, cells, k)
        if iteration > 1 and np.mean(gain / scale + extra_gain) < policy.QUASI_TOL:
            break
        for attempt in range(30):
            trial = data.offset + design @ (coef + step).T
            moved = _cells(data, trial, variance)
            slope = (step * (moved.score.T @ design - ridge * (coef + step))).sum(axis=1)
            # A quasi-score has no objective. A step is too long if it ends on as steep a slope.
            long = ~(slope >= -np.abs((step * gradient).sum(axis=1)) - 1e-12 * scale)
            if data.loss.joint_curvature:
                long[:] = not slope.sum() >= -np.abs((step * gradient).sum()) - 1e-12
            if not long.any():
                break
            step[long] *= 0.3 if attempt < 28 else 0.0
        coef, eta, cells = coef + step, trial, moved
        if moving.any():
            data, extra_gain = _with_extra(data, eta, origin.loss.free, moving)
            cells = _cells(data, eta, variance)
        if data.counted.any() and iteration < policy.VARIANCE_ITER:
            updated = _updated(data, cells, variance, k)
            # Until the means are about right, their errors would pass for dispersion.
            variance = (
                updated if iteration > 1 or not cold else updated._replace(factor=variance.factor)
            )
            cells = _cells(data, eta, variance)
    return NullFit(coef, eta, variance, start.ridge, cells, data.loss)


def scales(data: ResponseTables, cells: NullCells, used: int) -> Array:
    """Return each response's scale: 1, or the ratio of its squared scores to their information."""
    if not data.free_scale.any():
        return np.ones(len(data.free_scale))
    rows = np.count_nonzero(data.weights, axis=0)
    ratio = (cells.score**2).sum(axis=0) / np.maximum(cells.information.sum(axis=0), 1e-300)
    ratio *= rows / np.maximum(rows - used, rows / 4)
    return np.where(data.free_scale, np.maximum(ratio, 1e-200), 1.0)
