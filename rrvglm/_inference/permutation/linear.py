"""F ratios, and those of linear models whose responses differ in their weights or missing cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from rrvglm import _policy as policy
from rrvglm._inference.permutation.null import ResponseTables
from rrvglm._inference.permutation.scheme import codes, means
from rrvglm._inference.permutation.score import basis, without
from rrvglm._util.arrays import Array


def f_ratio(mean_square: Array, left: Array, df_resid: Array | int, total: Array) -> Array:
    """Divide by what is `left` of a `total` sum of squares, per degree of freedom."""
    least = policy.NOTHING_LEFT * total
    exact = np.where(mean_square > least, np.inf, 0.0)
    return np.divide(mean_square * df_resid, left, out=exact, where=left > least)


def _squares(y: Array, weights: Array, strata: Array, spans: Sequence[Array]) -> Array:
    """Return sums of squares and degrees of freedom, for responses that share their `weights`."""
    held = weights > 0
    strata, weights = codes(strata[held]), weights[held, None] / weights[held].mean()

    def centred(table: Array) -> Array:
        level = means(strata, weights * table[held]) / means(strata, weights)
        return np.sqrt(weights) * (table[held] - level[strata])

    y, (controls, given, tested, whole) = centred(y), map(centred, spans)
    controls, given, whole = map(basis, (controls, given, whole))
    tested, rows = basis(tested, given), len(y) - strata.max() - 1
    whole = whole if whole.shape[1] < rows else given
    tables = tested.T @ y, without(y, whole), without(y, controls)
    counts = np.outer([tested.shape[1], rows - whole.shape[1]], np.ones(y.shape[1]))
    return np.vstack([*((table**2).sum(axis=0) for table in tables), counts])


def linear_tests(
    data: ResponseTables, strata: Array, spans: Sequence[Array], summed: Callable[[Array], Array]
) -> tuple[Array, Array, Array]:
    """Return the degrees of freedom, F and the share explained, of each response or `summed`.

    The `spans` are orthonormal columns for the controls, the null, the tested term and all terms.
    """
    y, patterns = data.y - data.offset, codes(data.weights.T)
    found = np.empty((5, len(patterns)))
    for pattern in range(patterns.max() + 1):
        alike = np.flatnonzero(patterns == pattern)
        weights = data.weights[:, alike[0]]
        found[:, alike] = _squares(y[:, alike], weights, strata, spans)
        found[:3, alike] *= weights[weights > 0].mean()
    squares, left, total, df, df_resid = map(summed, found)
    statistic = f_ratio(squares / np.maximum(df, 1), left, df_resid, total)
    return df.astype(int), np.where(df > 0, statistic, np.nan), squares / np.maximum(total, 1e-300)
