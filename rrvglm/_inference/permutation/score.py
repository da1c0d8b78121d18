"""Score statistics for many rearrangements of the tested columns, and their p-values."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rrvglm import _policy as policy
from rrvglm._inference.permutation.residuals import Residuals
from rrvglm._inference.permutation.scheme import means
from rrvglm._problem.sums import weighted_grams
from rrvglm._util.arrays import Array


def basis(columns: Array, given: Array | None = None) -> Array:
    """Return an orthonormal basis of what columns of length 1 add to an orthonormal `given`."""
    if given is not None:
        columns = without(columns, given)
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > policy.ALIASED]


def without(table: Array, given: Array) -> Array:
    """Return the part of a table that is orthogonal to some orthonormal columns."""
    return table - given @ (given.T @ table)


def row_variances(squares: Array, kept: Array) -> Array:
    """Estimate rows' variances from their squared residuals, and the share that a fit has `kept`.

    A residual holds its own row's variance by kept², and the other rows' by kept·(1 - kept). One
    that is fitted exactly says nothing, and its row gets the variance of the others.
    """
    pooled = squares.sum(axis=-1, keepdims=True) / np.maximum(kept.sum(-1, keepdims=True), 1e-300)
    excess = (squares - kept * pooled) / (kept**2 + policy.LEAST_KEPT**2)
    return np.maximum(pooled + excess, policy.LEAST_KEPT * pooled)


class Variation:
    """Residuals with each row on the scale of its standard deviation over all responses."""

    def __init__(self, residuals: Residuals) -> None:
        rows = residuals.variances.sum(axis=1)
        self.pooled = np.maximum(rows, 1e-12 * rows.mean() + 1e-300)
        self.roots = np.sqrt(self.pooled / self.pooled.mean())
        self.scores = residuals.scores / self.roots[:, None]
        self.totals = (self.scores**2).sum(axis=0)

    def span(self, columns: Array) -> Array:
        """Return an orthonormal basis, on that scale, of some independent columns."""
        return np.linalg.qr(columns * self.roots[:, None])[0]

    def correlation(self, groups: Array) -> float:
        """Return the correlation between two rows of a group, over all responses."""
        sizes, total = np.bincount(groups), self.totals.sum()
        products = ((means(groups, self.scores) * sizes[:, None]) ** 2).sum() - total
        expected = sizes @ (sizes - 1) * total / len(groups)
        return float(np.clip(products / max(expected, 1e-300), 0, policy.MOST_ALIKE))

    def along(self, columns: Array) -> Array:
        """Return each response's sum of squares that such columns account for."""
        return ((self.span(columns).T @ self.scores) ** 2).sum(axis=0)


def shrinkage(table: Array) -> Callable[[Array], Array]:
    """Return the map of rows that shrinks the directions in which a table varies far the most."""
    _, values, axes = np.linalg.svd(table, full_matrices=False)
    limit = policy.STANDS_OUT * np.median(values[values >= policy.ALIASED * values[0]])
    axes, cuts = axes[values > limit], 1 - limit / values[values > limit]
    return lambda rows: rows - (rows @ axes.T * cuts) @ axes


def decorrelated(residuals: Residuals) -> Residuals:
    """Shrink the directions in which the responses' residuals vary together."""
    return residuals._replace(scores=shrinkage(Variation(residuals).scores)(residuals.scores))


class ScoreStatistic(Variation):
    """Scores columns t against the residuals E of a null fit, by N^-½·t'E.

    N is the information in t that is left once the null's columns are fitted, summed over the
    responses. It gives the squares the same mean for every t, also for one that is large where
    the residuals vary most, which its permutations are not. That trusts the family's variance
    function. With `sandwich`, N is rescaled by the variance that t's rows have in fact.
    """

    def __init__(
        self,
        residuals: Residuals,
        nuisance: Array,
        width: int,
        ridge: float,
        own_squares: bool,
        sandwich: bool,
    ) -> None:
        super().__init__(residuals)
        (n, m), k = self.scores.shape, nuisance.shape[1]
        # The least ridge drops a direction that a permutation has put among the null's columns.
        self.given, self.ridge = self.span(nuisance), max(ridge, 1e-10)
        shares = residuals.variances / self.pooled[:, None]
        self.sizes = np.maximum(residuals.variances.sum(axis=0) / self.pooled.sum(), 1e-300)

        # Each response is fitted under its own weights, which takes more than the pooled fit.
        self.lost = np.zeros((n, 0))
        if np.ptp(shares, axis=0).max() > 1e-9 and n * m * k * width <= policy.EXACT_INFORMATION:
            grams = weighted_grams(self.given, shares)
            grams[:, range(k), range(k)] += 1e-10 * self.sizes[:, None]
            inverse = np.linalg.inv(np.linalg.cholesky(grams)).reshape(m * k, k)
            self.lost = (self.given @ inverse.T) * np.repeat(shares, k, axis=1)

        own = self.scores**2 * (shares.sum(axis=0) / np.maximum(self.totals, 1e-300))
        # A rare response's own squares count for half, so that one cell cannot make it significant.
        self.trust, self.sandwich = 0.5 if own_squares else 1.0, sandwich
        self.shares = self.trust * shares + (1 - self.trust) * own

    def cells(self, by_response: bool) -> int:
        """Return the numbers that are held for each rearranged column."""
        residuals = self.scores.size * (by_response and self.sandwich)
        return sum(self.scores.shape) + self.lost.shape[1] + residuals

    def scores_of(self, columns: Array) -> Scores:
        """Score a table of (permutations, columns, n)."""
        count, width, n = columns.shape
        flat = columns.reshape(-1, n) * self.roots
        flat -= (flat @ self.given) @ self.given.T
        columns, lost, scores = (
            table.reshape(count, width, -1)
            for table in (flat, flat @ self.lost, flat @ self.scores)
        )
        information = _grams(columns) - _grams(lost) + self.ridge * np.eye(width)
        whiten = np.linalg.inv(np.linalg.cholesky(information))
        return Scores(self, columns, lost, whiten, whiten @ scores)


@dataclass(frozen=True, eq=False)
class Scores:
    """`values` is (permutations, columns, m); `whiten` is N^-½, and the rest is what made N."""

    scorer: ScoreStatistic
    columns: Array
    lost: Array
    whiten: Array
    values: Array

    @cached_property
    def squares(self) -> Array:
        return np.einsum("bcj,bcj->bj", self.values, self.values)

    @cached_property
    def _rows(self) -> Array:
        """Each row's share (permutations, n) in the whitened columns."""
        return ((self.whiten @ self.columns) ** 2).sum(axis=1)

    def _fitted(self) -> tuple[Array, Array, Array]:
        """Return orthonormal columns, the residuals' slopes on them, and what rows have `kept`."""
        scorer = self.scorer
        gram = _grams(self.columns) + scorer.ridge * np.eye(self.columns.shape[1])
        columns = np.linalg.inv(np.linalg.cholesky(gram)) @ self.columns
        kept = 1 - (scorer.given**2).sum(axis=1) - (columns**2).sum(axis=1)
        return columns, columns @ scorer.scores, np.maximum(kept, policy.ROUNDING)

    def _each_studentized(self) -> Array:
        """Return each response's Wald statistic under its own sandwich, as if it were a χ².

        A variance that rests on few squares has few degrees of freedom, which are Satterthwaite's.
        """
        scorer, (columns, slopes, kept) = self.scorer, self._fitted()
        shown = self._rows / (kept**2 + policy.LEAST_KEPT**2)
        pooled = policy.LEAST_KEPT**2 * shown.sum(axis=1) / kept.sum(axis=1)
        weights = shown * kept + pooled[:, None]
        parts = (scorer.scores - columns.transpose(0, 2, 1) @ slopes) ** 2
        # A rare response is fitted exactly by luck, which does not show that it has no variance.
        exact = parts.sum(axis=1, keepdims=True) <= policy.EXACT_FIT * scorer.totals
        np.copyto(parts, scorer.scores**2, where=exact)
        parts += policy.ROUNDING * scorer.totals + 1e-100
        parts *= weights[:, :, None]
        variance = parts.sum(axis=1)
        parts /= variance[:, None]
        each = (weights * kept**2).sum(axis=1) / (weights * kept).sum(axis=1)
        # A normal residual's fourth moment is three times its squared variance.
        df = each[:, None] * (3 / np.einsum("bij,bij->bj", parts, parts) - 2)
        return scorer.totals * df * np.log1p(columns.shape[1] * self.squares / variance / df)

    def studentized(self, squares: Array) -> Array:
        """Divide sums over the responses by the excess variance of the rows that they rest on.

        That is the variance which is left once the columns are fitted. A large effect in a few rows
        would otherwise pass for their noise, and could never be significant.
        """
        scorer = self.scorer
        if not scorer.sandwich:
            return squares
        columns, slopes, kept = self._fitted()
        leverage = (columns**2).sum(axis=1)
        change = (_grams(slopes) @ columns - 2 * slopes @ scorer.scores.T) * columns
        own = (scorer.scores**2).sum(axis=1)
        left = np.maximum(own + change.sum(axis=1), policy.ROUNDING * own.mean())
        variance = (row_variances(left, kept) * leverage).sum(axis=1)
        excess = variance / np.maximum(leverage.sum(axis=1) * own.mean(), 1e-300)
        return squares / np.maximum(excess, policy.ROUNDING)[:, None]

    def mean_squares(self, by_response: bool) -> Array:
        """Return squares per degree of freedom: (permutations, m), or summed in one column."""
        scorer, (count, width, m) = self.scorer, self.values.shape
        if not by_response:
            df = width - scorer.ridge * (self.whiten**2).sum(axis=(1, 2))
            return self.studentized((self.squares.sum(axis=1) / np.maximum(df, 1e-3))[:, None])
        if scorer.sandwich:
            return self._each_studentized()
        information = self._rows @ scorer.shares
        taken = ((self.whiten @ self.lost) ** 2).sum(axis=1).reshape(count, m, -1).sum(axis=2)
        return self.squares / np.maximum((information - scorer.trust * taken) / scorer.sizes, 1e-6)

    def largest(self) -> Array:
        """Return the sum of squares of the best single combination of the columns."""
        _, width, m = self.values.shape
        narrow = self.values if width <= m else self.values.transpose(0, 2, 1)
        return self.studentized(np.linalg.eigvalsh(_grams(narrow))[:, -1:])

    def design_effect(self, groups: Array, correlation: float) -> Array:
        """Return the factor (permutations, 1) by which a correlation in groups adds variance."""
        count, width, n = self.columns.shape
        columns = (self.whiten @ self.columns).reshape(-1, n)
        sums = means(groups, columns.T) * np.bincount(groups)[:, None]
        within = (sums**2).sum(axis=0).reshape(count, width).sum(axis=1)
        within /= np.maximum(self._rows.sum(axis=1), 1e-300)
        return (1 - correlation + correlation * within)[:, None]

    def repeats(self, observed: Scores) -> int:
        """Count the permutations that ask what the observed columns ask, and so must tie with them.

        Such are those that exchange two whole levels of a factor.
        """
        columns, first = self.whiten @ self.columns, observed.whiten[0] @ observed.columns[0]
        sizes = (_grams(columns) ** 2).sum(axis=(1, 2)) + ((first @ first.T) ** 2).sum()
        shared = 2 * ((columns @ first.T) ** 2).sum(axis=(1, 2))
        return int((shared > sizes * (1 - policy.TIE)).sum())

    def direction(self) -> Array:
        """Return that combination, as a column, for the first permutation."""
        return self.whiten[0].T @ np.linalg.svd(self.values[0], full_matrices=False)[0][:, :1]


def _grams(tables: Array) -> Array:
    return tables @ tables.transpose(0, 2, 1)


def best_of(statistics: Array) -> Array:
    """Return the largest of some statistics (permutations, kinds), each in its own spread.

    The cube root makes a sum of squares nearly normal, and the first statistic has a head start.
    Since every permutation gets the same choice, the p-value allows for it.
    """
    if statistics.shape[1] == 1:
        return statistics
    roots = np.cbrt(statistics)
    spread = np.maximum(roots.std(axis=0), policy.TIE**0.5 * roots.mean(axis=0) + 1e-300)
    standard = (roots - roots.mean(axis=0)) / spread
    standard[:, 1:] -= policy.SECOND_BEHIND
    return np.exp(standard.max(axis=1, keepdims=True).clip(max=700))


def pvalues(batches: Iterable[Array]) -> tuple[Array, Array]:
    """Return p-values, and Westfall and Young's step-down adjustment of them.

    Each batch is (permutations, tests), and the first row of all holds the observed statistics.
    """
    count, reached = 0, np.zeros(())
    for batch in batches:
        if not count:
            order = np.argsort(batch[0], kind="stable")
            bar = batch[0, order] * (1 - policy.TIE) - policy.ROUNDING
        rising = batch[:, order]
        reached = reached + (np.stack([rising, np.maximum.accumulate(rising, 1)]) >= bar).sum(
            axis=1
        )
        count += len(batch)
    back = np.argsort(order)
    return reached[0, back] / count, np.maximum.accumulate(reached[1, ::-1])[::-1][back] / count
