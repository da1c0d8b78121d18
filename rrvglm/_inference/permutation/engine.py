"""One test: fit its null hypothesis once, and score permutations of the tested columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rrvglm import _policy as policy
from rrvglm._inference.permutation.linear import f_ratio, linear_tests
from rrvglm._inference.permutation.null import NullFit, ResponseTables, fit_null, intercepts
from rrvglm._inference.permutation.residuals import Residuals, residuals
from rrvglm._inference.permutation.scheme import Scheme
from rrvglm._inference.permutation.score import (
    Scores,
    ScoreStatistic,
    Variation,
    basis,
    best_of,
    decorrelated,
    pvalues,
    without,
)
from rrvglm._inference.permutation.unlike import follows, lopsided, noise, rough, uneven
from rrvglm._util.arrays import Array
from rrvglm._util.progress import Progress


class Permutations(NamedTuple):
    """How many were used, whether that is all of them, and how many only repeat the design."""

    used: int = 1
    enumerated: bool = True
    repeats: int = 1

    @property
    def floor(self) -> float:
        """The smallest p-value that any responses could give."""
        return self.repeats / self.used


class Outcome(NamedTuple):
    """One test. Its arrays have one entry, or one for each response.

    `rough` says that the tested columns rest on very few rows, and `within_levels` that they were
    also permuted within the levels of a factor. `own_df` is given where missing cells can leave a
    response fewer than `df`.
    """

    df: int
    statistic: Array
    explained: Array
    pvalue: Array
    pvalue_adjusted: Array
    permutations: Permutations
    rough: bool = False
    within_levels: bool = False
    own_df: Array | None = None


class Test(NamedTuple):
    """The statistics of which each permutation takes the best, and what the permutations move."""

    scorers: list[ScoreStatistic]
    scheme: Scheme


class Null(NamedTuple):
    """A null hypothesis: its columns within strata, those it was fitted on, and its residuals."""

    within: Array
    design: Array
    fit: NullFit
    residuals: list[Residuals]


@dataclass(frozen=True, eq=False)
class Tester:
    """The rows and the permutations that the tests of one table share.

    `columns` holds the controls, of which there are `n_controls`, and then the predictors. Each
    is centred and of length 1, or is zero.
    """

    data: ResponseTables
    columns: Array
    n_controls: int
    scheme: Scheme
    n_perm: int
    seed: int
    responses: bool
    progress: Progress

    @cached_property
    def centred(self) -> Array:
        return self.scheme.centre(self.columns)

    @cached_property
    def whole(self) -> Array:
        """All that the columns span within strata."""
        return basis(self.centred)

    @cached_property
    def base(self) -> Null:
        """The null hypothesis of the controls alone."""
        return self._null(self.columns[:, : self.n_controls])

    @cached_property
    def effort(self) -> Array:
        """The cells' log information from exposures, totals and weights, less a response's mean."""
        present = self.data.weights > 0
        logs = np.log(np.maximum(intercepts(self.data).cells.information, 1e-300))
        return (logs - np.average(logs, axis=0, weights=present)) * present

    def df_resid(self, within: Array) -> int:
        return len(within) - int(self.scheme.strata.max()) - 1 - within.shape[1]

    @cached_property
    def _fits_strata(self) -> bool:
        """Whether null fits have a level for each stratum; if not, their residuals are centred."""
        return bool(self.scheme.strata.max() < policy.FITTED_STRATA)

    @cached_property
    def _levels(self) -> Array:
        """Orthonormal columns for the intercept, first, and for the strata."""
        strata = self.scheme.strata
        levels = np.ones((len(strata), 1)) / np.sqrt(len(strata))
        if not (strata.any() and self._fits_strata):
            return levels
        dummies = (strata[:, None] == np.unique(strata)) / np.sqrt(np.bincount(strata))
        return np.hstack([levels, basis(dummies, levels)])

    def _null(self, given: Array) -> Null:
        within = basis(self.scheme.centre(given))
        fitted = within if self._fits_strata else basis(given)
        design = np.hstack([self._levels, fitted]) * np.sqrt(len(fitted))
        return self.scored(within, design, fit_null(self.data, design))

    def scored(self, within: Array, design: Array, fit: NullFit) -> Null:
        found = residuals(self.data, design, fit)
        if not self._fits_strata:
            found = [
                r._replace(scores=without(self.scheme.centre(r.scores), within)) for r in found
            ]
        return Null(within, design, fit, found)

    def tests(
        self,
        null: Null,
        given: Array,
        tested: Array,
        ridge: float = 0.0,
        crossed: Sequence[Scheme] = (),
    ) -> tuple[Scores, list[Test]]:
        """Return the observed scores, and the tests that must all reject.

        The sandwich rests on the few rows where the columns are large, and cannot be trusted when
        it finds their variance small. So the test without it has its say as well.

        An interaction is large in some levels of the terms that it is `crossed` with, and a
        response may vary in one level alone, which the pooled residuals do not show. So it gets the
        sandwich, permuted by those schemes, which keep to the levels.
        """
        nuisance = null.design if self._fits_strata else null.within
        first, *others = null.residuals[: 1 if self.responses else None]
        # Least squares keeps to the classical test unless the residuals speak against it too.
        classical = self.data.loss.quadratic
        rows = None if self.responses else noise(tested, null.within, first)
        with_effort = follows(tested, self.effort)
        unlike = (
            with_effort
            or (crossed and (self.responses or not classical))
            or uneven(tested, given, null.within, rows if classical else None)
            or lopsided(tested, rows)
        )
        # A cell's own square tames the permutations that rest on a few rows of much effort, and
        # would leave the observed columns standing out.
        how = nuisance, tested.shape[1], ridge, not (classical or with_effort)
        tables = first, *map(decorrelated, others)
        found = [Test([ScoreStatistic(table, *how, False) for table in tables], self.scheme)]
        if unlike:
            sandwiches = [ScoreStatistic(table, *how, True) for table in tables]
            found += [Test(sandwiches, scheme) for scheme in crossed or [self.scheme]]
        return found[0].scorers[0].scores_of(tested.T[None]), found

    def _summed(self, values: Array) -> Array:
        return values if self.responses else values.sum(keepdims=True)

    def explained(self, within: Array, added: Array) -> Array:
        """Return the share of the variation beyond the controls that `added` adds to `within`."""
        variation, given = Variation(self.base.residuals[0]), np.hstack([self._levels, within])
        gain = variation.along(np.hstack([given, added])) - variation.along(given)
        return np.maximum(self._summed(gain), 0) / np.maximum(
            self._summed(variation.totals), 1e-300
        )

    def explained_by(self, null: Null, squares: Array) -> Array:
        """Return that share from the sums of `squares` of a test, for a response or an axis.

        The null fit weighs a response's rows in its own way, which the controls' fit cannot tell.
        """
        left = 1 - self.explained(self.base.within, basis(null.within, self.base.within))
        totals = np.maximum(self._summed(Variation(null.residuals[0]).totals), 1e-300)
        return left * np.minimum(squares / totals, 1)

    def _with_the_rest(self, null: Null, tested: Array) -> Null:
        """Add to a null hypothesis what the remaining terms span beyond the tested columns.

        The observed scores stay as they are, and the effects of those terms no longer count as
        noise. This is how the F tests of a linear model treat the later terms of a sequence.
        """
        taken = np.hstack([null.within, tested])
        rest = basis(self.whole, taken)
        if not (rest.size and self.df_resid(self.whole)):
            return null
        # What they span favours the observed columns. Summed over the responses that hardly shows,
        # but it decides the test of one that varies in a few rows which they fit closely.
        if self.responses and (self.whole**2).sum(axis=1).max() > policy.CLOSE_FIT:
            return null
        variation = Variation(null.residuals[0])
        roots, span = variation.roots[:, None], variation.span(np.hstack([self._levels, taken]))
        given = np.hstack([null.design, without(rest * roots, span) / roots])
        return self._null(basis(given - given.mean(axis=0)))

    def f_ratio(self, null: Null, squares: Array) -> Array:
        """Divide by the residual mean square given all terms or, if they leave none, the null's."""
        variation = Variation(null.residuals[0])
        given = self.whole if self.df_resid(self.whole) else null.within
        left = self._summed(variation.totals - variation.along(np.hstack([self._levels, given])))
        return f_ratio(squares, left, self.df_resid(given), self._summed(variation.totals))

    def permuted(
        self, tests: list[Test], tested: Array, axis: bool
    ) -> tuple[Array, Array, Permutations]:
        """Return the p-values, their adjustment, and the permutations that limit them most."""
        found = [self._pvalues(each, tested, axis, each is tests[-1]) for each in tests]
        raw, adjusted = np.max([each[:2] for each in found], axis=0)
        return raw, adjusted, max((each[2] for each in found), key=lambda used: used.floor)

    def _pvalues(
        self, test: Test, tested: Array, axis: bool, shown: bool
    ) -> tuple[Array, Array, Permutations]:
        scorers, scheme = test
        table = scheme.spread(tested)
        cells = scorers[0].cells(self.responses) * tested.shape[1]
        batch = max(1, int(policy.PERMUTED_CELLS / cells))
        orders, distinct = scheme.permutations(table, self.n_perm, self.seed, batch)
        observed, repeats = scorers[0].scores_of(tested.T[None]), list[int]()
        # A permutation that puts the columns on larger groups gives them more variance.
        # Equal groups need no allowance, and keep the classical test.
        alike = [each.correlation(scheme.units) if scheme.unequal else 0.0 for each in scorers]

        def scored(order: Array) -> Array:
            columns, found = scheme.rearranged(table, order), []
            for scorer, correlation in zip(scorers, alike, strict=True):
                scores = scorer.scores_of(columns)
                if scorer is scorers[0]:
                    repeats.append(scores.repeats(observed))
                squares = scores.largest() if axis else scores.mean_squares(self.responses)
                if correlation:
                    squares = squares / scores.design_effect(scheme.units, correlation)
                left = self._summed(scorer.totals)
                if axis:
                    # As in an F ratio, what the later axes take is not counted as noise.
                    left = np.maximum(left - scores.squares.sum(axis=1, keepdims=True), left / 100)
                found.append(squares / np.maximum(left, 1e-300))
            self.progress.update(len(order) * shown)
            return np.hstack(found)

        batches = map(scored, orders)
        raw, adjusted = pvalues(batches if self.responses else [best_of(np.vstack(list(batches)))])
        used = Permutations(distinct or self.n_perm + 1, distinct is not None, sum(repeats))
        if used.floor == 1:
            raw = adjusted = np.full(len(raw), np.nan)
        return raw, adjusted, used

    def _crossed(self, margins: list[Array], written: Array, tested: Array) -> list[Scheme]:
        """Return a scheme for each margin that is a factor or, if there is none, the usual one."""
        raw = self.columns[:, written]
        found = [self.scheme.within(self.columns[:, each], raw, tested) for each in margins]
        return [each for each in found if each is not None] or [self.scheme] * bool(margins)

    def term(self, given: Array, tested: Array, margins: list[Array]) -> Outcome:
        """Test some predictors given others, both by their positions among the predictors.

        The `margins` are the positions, among all columns, of given terms that they contain.
        """
        tested = tested + self.n_controls
        given = np.concatenate([np.arange(self.n_controls), given + self.n_controls])
        null = self._null(self.columns[:, given]) if len(given) > self.n_controls else self.base
        columns = basis(self.centred[:, tested], null.within)
        df, left = columns.shape[1], self.df_resid(null.within)
        explained, ridge = self.explained(null.within, columns), 0.0
        if not df or self.scheme.shared[tested].all():
            nothing = np.full(len(explained), np.nan)
            return Outcome(df, nothing, explained, nothing, nothing, Permutations())
        if df >= left or (2 * df > left and not self.data.loss.quadratic):
            # So many columns fit any residuals. A ridge looks along their main directions.
            turn, lengths, _ = np.linalg.svd(columns.T @ self.centred[:, tested], False)
            columns, ridge = columns @ turn * lengths, float(np.mean(lengths**2))
        crossed = self._crossed(margins, tested, columns)
        observed, tests = self.tests(null, self.centred[:, given], columns, ridge, crossed)
        squares = observed.mean_squares(self.responses)[0]
        statistic = self.f_ratio(null, squares)
        if self.responses and not ridge:
            explained = self.explained_by(null, df * squares)
        own_df = None
        if self.data.loss.quadratic and not ridge and np.ptp(self.data.weights, axis=1).any():
            spans = self.base.within, null.within, columns, self.whole
            found_df, statistic, explained = linear_tests(
                self.data, self.scheme.strata, spans, self._summed
            )
            own_df = found_df if self.responses else None
        if self.data.loss.quadratic and (wider := self._with_the_rest(null, columns)) is not null:
            tests = self.tests(wider, self.centred[:, given], columns, 0.0, crossed)[1]
        found, within = self.permuted(tests, columns, False), tests[-1].scheme is not self.scheme
        doubted = rough(columns, self.responses)
        return Outcome(df, statistic, explained, *found, doubted, within, own_df)
