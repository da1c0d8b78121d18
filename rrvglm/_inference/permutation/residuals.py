"""The residuals of a null fit that a test scores its columns against."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rrvglm import _policy as policy
from rrvglm._inference.permutation.null import NullFit, ResponseTables, scales
from rrvglm._inference.permutation.weights import response_weights
from rrvglm._problem.sums import weighted_grams
from rrvglm._util.arrays import Array


class Residuals(NamedTuple):
    """Weighted scores (n, m), orthogonal to the null's columns, and their model-based variances.

    `weights` (m,) is what each response's were multiplied by.
    """

    scores: Array
    variances: Array
    weights: Array


class _Regressions:
    """Weighted least squares on a design, with each response's own weights."""

    def __init__(self, design: Array, weights: Array) -> None:
        k, grams = design.shape[1], weighted_grams(design, weights)
        grams[:, range(k), range(k)] += 1e-12 * grams[:, :1, 0] + 1e-300
        self.design, self.inverses = design, np.linalg.inv(grams)

    def fitted(self, weighted: Array) -> Array:
        """Return the fitted values (n, m) of a table that is given times the weights."""
        return self.design @ np.einsum("jab,jb->aj", self.inverses, weighted.T @ self.design)


def _logarithmic(
    data: ResponseTables, fit: NullFit, scale: Array, regressions: _Regressions
) -> Array:
    """Return scores in which an amount y enters as log(y + c), which tames its long tail.

    The constant c is a share of the mean, plus about two counts where those are small.
    """
    loss, (plain, information, *_) = data.loss, fit.cells
    used = data.amounts & (data.weights > 0)
    mu, slope, variance = (
        np.where(used, function(fit.eta), 1.0)
        for function in (loss.mean, loss.mean_slope, loss.variance)
    )
    variance *= scale * fit.variance.factor / np.where(used, data.weights, 1.0)
    shifted = mu * (1 + policy.LOG_SHARE) + policy.LOG_COUNTS * variance / mu
    # The second term is minus the mean of the first, if y + c is lognormal.
    found = np.log1p((data.y - mu) / shifted)
    found += np.log1p((variance + fit.variance.alpha * slope**2) / shifted**2) / 2
    found *= shifted * information / slope
    found = np.where(used & np.isfinite(found), found, plain)
    found, plain = (table - information * regressions.fitted(table) for table in (found, plain))
    plain *= np.sqrt((found**2).sum(axis=0) / np.maximum((plain**2).sum(axis=0), 1e-300))

    # What mean is left is a smooth function of mu, and a term such as an interaction would pick it
    # up. So along such functions the plain score stays, whose mean is 0 in any distribution.
    share, earlier = mu / shifted, list[Array]()
    for curve in (share, share**2, np.log(mu), share**3)[: 1 + len(mu) // policy.ROWS_PER_CURVE]:
        size = (information * curve**2).sum(axis=0)
        curve = curve - regressions.fitted(information * curve)
        for other in earlier:
            curve -= other * (information * curve * other).sum(axis=0)
        left = (information * curve**2).sum(axis=0)
        earlier.append(curve / np.sqrt(np.where(left > 1e-10 * size, left, np.inf)))
        found += information * earlier[-1] * ((plain - found) * earlier[-1]).sum(axis=0)
    return found


def tamed_scores(data: ResponseTables, design: Array, fit: NullFit) -> Array:
    """Return the scores of a null fit, with those of amounts on the logarithmic scale."""
    if not data.amounts.any():
        return fit.cells.score
    scale = scales(data, fit.cells, design.shape[1])
    return _logarithmic(data, fit, scale, _Regressions(design, fit.cells.information))


def residuals(data: ResponseTables, design: Array, fit: NullFit) -> list[Residuals]:
    """Return the scores of a null fit, once for each way of weighing the responses."""
    scores, information = fit.cells.score, fit.cells.information
    scale, regressions = scales(data, fit.cells, design.shape[1]), _Regressions(design, information)
    if data.amounts.any():
        scores = _logarithmic(data, fit, scale, regressions)
    # One Newton step without the ridge takes out the shrinkage's bias, and cannot run away.
    projected = scores - information * regressions.fitted(scores)
    # What the null fits exactly leaves rounding errors, which are no evidence.
    real = (projected**2).sum(axis=0) > 1e-20 * (scores**2).sum(axis=0)
    # Each row has an equal say in a response's variance, however much effort went into it.
    rows = (information / np.maximum(information.sum(axis=0), 1e-300)).sum(axis=1)
    say = 1 / np.maximum(rows, 1e-12 * rows.mean() + 1e-300)
    ratios = real * (say @ projected**2) / np.maximum(say @ information, 1e-300)
    squares = ratios * information.sum(axis=0)
    return [
        Residuals(projected * weights, information * (ratios * weights**2), weights)
        for weights in real * response_weights(data, design, fit, scale, squares)
    ]
