"""Tests of "the rank is at most r": the best r features are given, and the rest are permuted."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rrvglm import _policy as policy
from rrvglm._inference.permutation.engine import Null, Outcome, Test, Tester
from rrvglm._inference.permutation.null import fit_null, scales
from rrvglm._inference.permutation.residuals import tamed_scores
from rrvglm._inference.permutation.score import (
    Scores,
    Variation,
    basis,
    shrinkage,
    without,
)
from rrvglm._inference.permutation.unlike import rough
from rrvglm._util.arrays import Array


class _Rank(NamedTuple):
    """The null hypothesis of some rank: its `features`, and the `rest` of the predictors' span."""

    null: Null
    features: Array
    rest: Array


def _directions(tester: Tester) -> Array:
    return basis(tester.centred[:, tester.n_controls :], tester.base.within)


def count_axes(tester: Tester) -> int:
    """Return the highest rank, or raise if its axes cannot be tested."""
    q = _directions(tester).shape[1]
    if not q or tester.scheme.shared[tester.n_controls :].all():
        raise ValueError(
            "There is no axis to test: given the controls, no permutation changes the predictors. "
            "Check strata and groups; by='model' says more."
        )
    if not tester.df_resid(tester.whole):
        raise ValueError(
            "The predictors can fit the rows exactly (p ≥ n), so every axis is as good as the "
            "responses' own. Test them with by='model', and choose the rank with fit_cv()."
        )
    return min(q, tester.data.y.shape[1] - tester.data.loss.sum_to_zero)


def axis_tests(tester: Tester, count: int, until_idle: bool) -> Iterator[Outcome]:
    """Test `count` axes or, with `until_idle`, stop after several in a row that show nothing."""
    rest, pvalue, idle = _directions(tester), np.zeros(1), 0
    best = tested = _Rank(tester.base, rest[:, :0], rest)
    for rank in range(count):
        if rank:
            best = tested = _fit_rank(tester, best, efficient=False)
            if not tester.data.loss.quadratic:
                tested = _fit_rank(tester, best, efficient=True)
        observed, tests = _tests(tester, best)
        if tested is not best:
            tests = _tests(tester, tested)[1]
        own, _, used = tester.permuted(tests, tested.rest, True)
        # A rank is rejected only if all lower ones are. An axis of noise can come before a real
        # one, which would then pass for a second.
        pvalue = np.maximum(pvalue, own)
        null, features, rest = best
        rest = rest @ np.linalg.qr(observed.direction(), mode="complete")[0]
        squares = observed.largest()[0]
        statistic = tester.f_ratio(null, squares)
        explained = tester.explained_by(null, squares)
        yield Outcome(1, statistic, explained, pvalue, pvalue, used, rough(tested.rest))
        idle += pvalue[0] > policy.IDLE_PVALUE
        if until_idle and idle == policy.IDLE_AXES:
            return
        best = _Rank(null, np.hstack([features, rest[:, :1]]), rest[:, 1:])


def _tests(tester: Tester, at: _Rank) -> tuple[Scores, list[Test]]:
    given = np.hstack([tester.centred[:, : tester.n_controls], at.features])
    return tester.tests(_beyond(tester, at.null, at.features.shape[1]), given, at.rest)


def _fit_rank(tester: Tester, start: _Rank, efficient: bool) -> _Rank:
    """Fit the null of a given rank: the loadings and the features' directions take turns.

    The features that fit best are thrown off by large counts, and by what the responses share, such
    as the row's total. A test sees past both, and would take that error for a further axis. So
    `efficient` features are found from the scores as the test sees them, as in estimating equations
    with a working correlation.
    """
    (null, features, rest), data, base = start, tester.data, tester.base
    (n, rank), fit = features.shape, null.fit
    seen = _decorrelation(tester, null) if efficient else np.asarray
    for _ in range(policy.AXIS_ITER):
        design = np.hstack([base.design, np.sqrt(n) * features])
        fit = fit_null(data, design, fit, policy.INNER_ITER)
        scale = scales(data, fit.cells, design.shape[1])
        # Least squares weighs the responses alike, whatever their variances.
        scale = scale.mean() if data.loss.quadratic else scale
        curvature, loadings = fit.cells.curvature / scale, np.sqrt(n) * fit.coef[:, -rank:]
        roots = np.sqrt(curvature.sum(axis=0) + 1e-300)
        standard = seen(loadings.T * roots)
        # With loadings that are orthogonal, each feature can take its own Newton step.
        turn = np.linalg.eigh(standard @ standard.T)[1]
        features, loadings = features @ turn, loadings @ turn
        weights = (seen(turn.T @ standard) / roots).T
        scores = tamed_scores(data, design, fit) if efficient else fit.cells.score
        gradient = (scores / scale @ weights).T @ rest
        rows = np.abs(curvature @ (loadings * weights))
        hessians = np.stack([rest.T * row @ rest for row in rows.T])
        hessians += (1e-10 * hessians.max() + 1e-300) * np.eye(rest.shape[1])
        step = np.linalg.solve(hessians, gradient[:, :, None])[:, :, 0]
        if (step * gradient).sum() < policy.AXIS_TOL:
            break
        step /= np.maximum(2 * np.linalg.norm(step, axis=1, keepdims=True), 1)
        turn = np.linalg.qr(np.vstack([np.eye(rank), step.T]), mode="complete")[0]
        features, rest = np.split(np.hstack([features, rest]) @ turn, [rank], axis=1)
    design = np.hstack([base.design, np.sqrt(n) * features])
    null = tester.scored(np.hstack([base.within, features]), design, fit_null(data, design, fit))
    return _Rank(null, features, rest)


def _decorrelation(tester: Tester, null: Null) -> Callable[[Array], Array]:
    """Return the shrinkage of the standardized residuals that no predictor accounts for."""
    variation = Variation(null.residuals[-1])
    noise = without(variation.scores, variation.span(tester.whole))
    return shrinkage(noise / np.sqrt(variation.totals + 1e-300))


def _beyond(tester: Tester, null: Null, rank: int) -> Null:
    """Take from the residuals their part along the loadings.

    The features were fitted to leave the observed scores nothing there, so the permuted ones
    would have an advantage, and the test would reject too seldom.
    """
    if not rank:
        return null
    loadings, information = null.fit.coef[:, -rank:], null.fit.cells.information
    moves = information.sum(axis=0)[:, None] * loadings
    if tester.data.loss.joint_curvature:
        shares = tester.data.loss.mean(null.fit.eta)
        weighted = information / np.maximum(1 - shares, 1e-12)
        moves = weighted.sum(axis=0)[:, None] * loadings - weighted.T @ (shares @ loadings)
    found = [
        each._replace(scores=without(each.scores.T, linalg.orth(each.weights[:, None] * moves)).T)
        for each in null.residuals
    ]
    return null._replace(residuals=found)
