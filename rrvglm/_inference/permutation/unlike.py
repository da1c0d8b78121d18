"""Whether the rows of the tested columns are too unlike to be permuted as they are."""

from __future__ import annotations

import numpy as np
from scipy import stats

from rrvglm import _policy as policy
from rrvglm._inference.permutation.residuals import Residuals
from rrvglm._inference.permutation.score import Variation, basis, row_variances, without
from rrvglm._util.arrays import Array


def _rows_worth(tested: Array) -> float:
    """Return the number of rows that would carry some columns, if each had an equal share.

    A normal column is worth a third of its rows, and a product of two a ninth.
    """
    sizes = (tested**2).sum(axis=1)
    return float(sizes.sum() ** 2 / (sizes**2).sum())


def rough(tested: Array, by_response: bool = False) -> bool:
    """Say whether the tested columns rest on too few rows even for the sandwich.

    A single response shows less of a row's variance than the whole table does.
    """
    (n, width), sizes = tested.shape, (tested**2).sum(axis=1)
    if by_response and sizes.max() > policy.ONE_ROW * sizes.sum():
        return True
    return _rows_worth(tested) < min(n / policy.ROUGH_ROWS, policy.ROUGH_ROWS * width)


def noise(tested: Array, span: Array, residuals: Residuals) -> Array:
    """Return each row's variance once the tested columns and the `span` of the given are fitted."""
    variation = Variation(residuals)
    fitted = variation.span(np.column_stack([np.ones(len(span)), span, tested]))
    squares = (without(variation.scores, fitted) ** 2).sum(axis=1)
    return row_variances(squares, np.maximum(1 - (fitted**2).sum(axis=1), 0))


def lopsided(tested: Array, noise: Array | None) -> bool:
    """Say whether a few rows carry the tested columns, so that noise in them passes for an effect.

    With the rows' `noise`, those rows must also vary more than the rest, or be too few to tell.
    """
    n, width = tested.shape
    if _rows_worth(tested) * policy.LOPSIDED > n / (1 + 2 / width):
        return False
    if noise is None or rough(tested):
        return True
    sizes = (tested**2).sum(axis=1)
    sizes -= sizes.mean()
    bar = stats.norm.isf(policy.UNEVEN_LEVEL) * noise.std() * np.linalg.norm(sizes)
    return bool(noise @ sizes > bar)


def follows(tested: Array, effort: Array) -> bool:
    """Say whether the cells' known `effort` goes with the tested columns, beyond what chance gives.

    The observed columns then rest on the rows of little effort, and their permutations do not.
    """
    columns = basis(tested)
    along = ((columns.T @ effort) ** 2).sum() - columns.shape[1] * effort.var(axis=0, ddof=1).sum()
    return bool(along > effort.size * policy.UNEQUAL_EFFORT**2)


def uneven(tested: Array, given: Array, span: Array, noise: Array | None) -> bool:
    """Say whether the tested columns' spread depends on the `given` ones, as a product's does.

    Their rows are then not exchangeable. This is Breusch and Pagan's test against each given
    column, its square, and the leverage in their `span`. With the rows' `noise`, that must depend
    on the same one.
    """
    leverage = (span**2).sum(axis=1)
    kept = np.maximum(1 - leverage, 0.05)
    features = np.column_stack([given, given**2, leverage])
    features -= features.mean(axis=0)
    lengths = np.linalg.norm(features, axis=0)
    features /= np.where(lengths > policy.ALIASED, lengths, np.inf)
    # The columns of one term grow together, so their squares vary as a single column's do.
    sizes = (tested**2).sum(axis=1) / kept
    z = sizes / sizes.mean() @ features / np.sqrt(2)
    found = np.abs(z) > stats.norm.isf(policy.UNEVEN_LEVEL / 2 / len(z))
    if noise is not None:
        found &= np.abs(noise @ features) > stats.norm.isf(policy.UNEVEN_LEVEL / 2) * noise.std()
    return bool(found.any())
