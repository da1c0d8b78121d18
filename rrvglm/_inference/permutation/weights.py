"""How much each response counts in a test of them all."""

from __future__ import annotations

import numpy as np

from rrvglm import _policy as policy
from rrvglm._inference.permutation.null import NullFit, ResponseTables
from rrvglm._util.arrays import Array


def _log_variation(
    data: ResponseTables, design: Array, fit: NullFit, scale: Array, held: Array
) -> Array:
    """Return the residual sums of squares of log(y + c) for the `held` responses of one family.

    They share c, which is a typical response's variance over its mean: about one count, or the
    size of a clump. A proportion's upper end is treated as its lower one.
    """
    weights, y = data.weights[:, held], data.y[:, held]
    mu, variance = (
        np.where(weights > 0, function(fit.eta)[:, held], 0.0)
        for function in (fit.loss.mean, fit.loss.variance)
    )
    variance *= (scale * fit.variance.factor)[held] / np.where(weights > 0, weights, 1.0)
    proportion = not data.amounts[held].any()
    sizes = (weights * mu * (1 - mu * proportion)).sum(axis=0)
    c = np.median((weights * variance).sum(axis=0) / np.maximum(sizes, 1e-300)) + 1e-300
    y = np.where(weights > 0, y, 0.0)
    logs = np.log((y + c) / (mu + c)) - (np.log((1 - y + c) / (1 - mu + c)) if proportion else 0.0)
    logs = (logs - np.average(logs, axis=0, weights=weights)) * (weights > 0)
    return (weights * (logs - design @ (design.T @ logs) / len(design)) ** 2).sum(axis=0)


def response_weights(
    data: ResponseTables, design: Array, fit: NullFit, scale: Array, squares: Array
) -> Array:
    """Return a row of weights for each statistic, given the sums of `squares` of the scores.

    The first row is by information, but lets the dominant species lead where abundances are patchy:
    in real tables they follow the gradients most closely. The second row is more even.
    """
    if data.loss.quadratic:
        return np.ones((1, len(squares)))
    information, damping = fit.cells.information, fit.cells.damping
    # A response's own alpha grows with the effect that is sought, so all get the typical one.
    typical = (
        np.median(fit.variance.alpha[data.counted]) * data.counted if data.counted.any() else 0.0
    )
    precision = information / damping / scale
    known = (precision / (1 + (typical + 1 / policy.SATURATION) * precision)).sum(axis=0)
    known = np.where(data.unit_free, known, np.count_nonzero(data.weights, axis=0))
    natural = squares * (known / np.maximum(information.sum(axis=0), 1e-300)) ** 2
    totals = np.where(data.unit_free & ~data.free_scale, natural, known) * (squares > 0)
    at_end = ((data.loss.outward(data.y) != 0) & (data.weights > 0)).any(axis=0)
    for columns, member in data.loss.groups:
        held = np.zeros(len(squares), dtype=bool)
        held[columns] = squares[columns] > 0
        if (data.amounts[held].any() or member.family.relative_deviance) and at_end[held].any():
            variation = _log_variation(data, design, fit, scale, held)
            totals[held] = totals[held].sum() * variation / max(variation.sum(), 1e-300)
    # A response of 0s and 1s that holds no surprise has tiny residuals, which are no evidence.
    fixed = ~(data.free_scale | data.amounts)
    sizes = np.stack([squares, np.maximum(squares, fixed * information.sum(axis=0))])
    totals = np.stack([totals, known ** (2 * policy.EVEN_POWER)])
    return np.sqrt(totals) / np.sqrt(np.maximum(sizes, 1e-300))
