"""How well the first 1, 2, … components of a fit do by themselves.

Under a non-linear link, part of a linear predictor can fit worse than none of it. So the loadings
are fitted again on the leading features, under the quadratic penalty that returns the estimate
when all are present.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from rrvglm._arrays import Array
from rrvglm._likelihood.basis import Factors, Projection
from rrvglm._likelihood.sums import deviances, sum_cells
from rrvglm._results.estimate import Estimate
from rrvglm._results.measures import fitted_loss
from rrvglm._solvers.dispersion import update_alpha
from rrvglm._solvers.fitter import Fitter
from rrvglm._solvers.glm import fit_batch

# Refitting costs the square of the count. This far along it changes little, and loadings are held.
_REFITTED = 30


def nested_deviances(fitter: Fitter, estimate: Estimate, turn: Array, upto: int) -> Array:
    """Return deviances (m × upto) for the leading columns of the features X·U·turn."""
    problem, (left, sigma, right) = fitter.problem, estimate.svd
    fitted = fitter.space(0).with_loss(fitted_loss(problem, estimate))
    loadings = np.linalg.solve(turn, (right * sigma).T).T
    point = fitted.basis.adopt(Factors.of(left @ turn, estimate.factors.g, loadings))
    rows, whole = fitted.basis.narrow(point.a)

    # A triangular change of the features keeps them nested, and makes the penalty an identity.
    pull = estimate.pull + estimate.ridge * estimate.ridged.any()
    ridges = 1.0 * (estimate.ridged | estimate.pull.any())[:, None]
    mixing = np.eye(estimate.rank)
    if pull.any():
        root = np.sqrt(np.maximum(pull, 1e-12 * pull.max()))[:, None] * turn
        mixing = linalg.solve_triangular(np.linalg.qr(root, mode="r"), mixing)

    space, k = fitter.space(0), fitted.basis.k
    own, found = space.null.own, np.empty((space.m, upto))
    for count in range(1, upto + 1):
        from_z = whole.from_z[:, : k + count]
        if count < estimate.rank and count <= _REFITTED:
            leading, own = Projection(mixing[:, :count], from_z), np.pad(own, ((0, 0), (0, 1)))
            for _ in range(4 if problem.settings.where("estimates_alpha").any() else 1):
                batch = replace(
                    space.batch(point.a[:, :count], ridges), rows=rows, projection=leading
                )
                own = fit_batch(batch, own, tol=1e-10, maxiter=40).own
                if problem.settings.where("estimates_alpha").any():
                    space = space.with_loss(update_alpha(space, rows, leading, own)[0])
        else:
            space, own = fitted, point.own[:, : k + count]
            leading = Projection(whole.from_x[:, :count], from_z)
            if count < estimate.rank:
                batch = replace(space.batch(point.a[:, :0]), rows=rows, projection=leading)
                own = fit_batch(batch, own, tol=1e-10, maxiter=40).own
        found[:, count - 1] = sum_cells(rows, leading, own, deviances, space.loss)
    return found
