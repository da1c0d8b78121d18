"""Degenerate models, wild starts, and links whose domain has an edge."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning, DomainWarning

from rrvglm import RRVGLM, datasets, families, penalties

F = sm.families
SIM = datasets.simulate(100, 5, 4, 2)
Y, X = SIM.endog.to_numpy(), SIM.exog.to_numpy()


def test_candidates_that_leave_the_domain_are_reported(spiders):
    model = RRVGLM(spiders[0] + 0.5, spiders[1], F.Gamma())
    with pytest.warns(DomainWarning, match="could not be scored") as caught:
        tuned = model.fit_cv(ranks=[1], ridge=1.0)
    assert len(caught) == 1
    assert "1 of 2 candidates" in tuned.summary().as_text()


@pytest.mark.parametrize("rank", [1, None])
def test_an_optimum_on_the_edge_of_the_domain(spiders, rank):
    family = F.Poisson(F.links.Identity(), check_link=False)
    with pytest.warns(ConvergenceWarning, match="edge of its domain"):
        results = RRVGLM(*spiders, family).fit(rank)
    assert (results.fittedvalues > 0).all(axis=None)
    assert results.deviance == pytest.approx(2 * results.objective, rel=1e-6)


@pytest.mark.parametrize("rank", [2, None])
@pytest.mark.parametrize(("family", "value"), [(F.Binomial(), 300.0), (F.Poisson(), -20.0)])
def test_a_wild_start_ends_at_the_optimum(family, value, rank):
    sim = datasets.simulate(100, 5, 4, 2, family=family)
    model = RRVGLM(sim.endog, sim.exog, family)
    wild = model.fit(rank, start_params=np.full((6, 4), value))
    assert wild.objective == pytest.approx(model.fit(rank).objective)


def test_no_predictor_is_left():
    for model in (RRVGLM(Y, X[:, :0]), RRVGLM(Y, X[:, :1], controls=X[:, :1])):
        results = model.fit()
        assert results.rank == 0
        assert_allclose(results.bootstrap(200).bse.iloc[0], results.bse.iloc[0], rtol=0.25)


def test_a_response_with_too_few_rows_for_a_scale_harms_no_other():
    y = Y.copy()
    y[6:, 0] = np.nan
    errors = RRVGLM(y, X).fit().bse
    assert errors.iloc[:, 0].isna().all()
    assert "'y1' has too few" in RRVGLM(y, X).fit().summary().as_text()
    assert_allclose(errors.iloc[:, 1], sm.OLS(y[:, 1], sm.add_constant(X)).fit().bse)
    assert list(RRVGLM(Y[:6], X[:6]).fit().summary_frame()) == ["response", "term", "coef"]


def test_a_term_that_one_response_cannot_see():
    site, y = 1.0 * (np.arange(100) < 30), Y.copy()
    y[:30, 0] = np.nan
    results = RRVGLM(y, np.c_[site, X]).fit()
    theirs = sm.GLM(y[30:, 0], sm.add_constant(X[30:])).fit()
    assert results.bse.isna().to_numpy().nonzero() == (1, 0)
    assert_allclose(results.bse.iloc[:, 0].dropna(), theirs.bse)
    assert results.df_resid == theirs.df_resid + 3 * 93
    assert "do not determine" in results.summary().as_text()
    assert RRVGLM(y, X, controls=site).fit(2).bse.isna().to_numpy().nonzero() == (1, 0)
    assert RRVGLM(y, np.c_[site, X]).fit(2).bse.notna().all(axis=None)


def test_rows_without_weight_count_for_nothing():
    groups = np.arange(100) % 12
    kept = groups < 4
    fits = (
        model.fit(2, cov_type="cluster", cov_kwds={"groups": labels})
        for model, labels in (
            (RRVGLM(Y, X, var_weights=1.0 * kept), groups),
            (RRVGLM(Y[kept], X[kept]), groups[kept]),
        )
    )
    weighted, dropped = fits
    assert_allclose(weighted.bse, dropped.bse)
    assert weighted.bic == pytest.approx(dropped.bic)
    with pytest.raises(ValueError, match="folds leaves"):
        weighted.model.fit_pcv(folds=kept)


@pytest.mark.parametrize("holes", [False, True])
def test_responses_in_wildly_different_units(holes):
    y = Y * [1e8, 1, 1, 1e-4]
    y[0, 1] = np.nan if holes else 0.0
    results = RRVGLM(y, X).fit()
    assert results.rank == 4
    assert_allclose(results.params.iloc[:, 3], sm.OLS(y[:, 3], sm.add_constant(X)).fit().params)


def test_responses_near_a_billion_converge():
    y = Y.copy()
    y[0, 0] = np.nan
    assert_allclose(RRVGLM(y + 1e9, X).fit(2).params[1:], RRVGLM(y, X).fit(2).params[1:], atol=1e-5)
    counts = datasets.simulate(100, 5, 4, 2, family=F.Poisson()).endog.to_numpy(float, copy=True)
    counts[:, 0] = np.random.default_rng(0).poisson(np.exp(20 + 0.3 * X[:, 0]))
    results = RRVGLM(counts, X, families.NegativeBinomial()).fit(2)
    assert results.params.iloc[1, 0] == pytest.approx(0.3, abs=1e-4)


def test_a_constant_gaussian_response_leaves_the_likelihood_usable():
    results = RRVGLM(np.c_[Y, np.full(100, 3.3)], X).fit(2)
    assert results.llf == pytest.approx(RRVGLM(Y, X).fit(2).llf, rel=1e-9)
    assert "fitted exactly" in results.summary().as_text()


@pytest.mark.slow
def test_degrees_of_freedom_when_the_solver_skips_the_rotation():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(2500, 500)) + rng.normal(size=(2500, 1))
    x, y = np.c_[x, x], rng.normal(size=(2500, 2))
    model = RRVGLM(y, x, standardize=False)
    results = model.fit(ridge=2500.0)
    assert results._estimate.design_rank == 1000
    squares = np.linalg.svd(x - x.mean(axis=0), compute_uv=False) ** 2
    assert results.df_model == pytest.approx(2 * (squares / (squares + 2500)).sum())
    assert model.fit(1, tol=1e-3).df_model == 501


def test_degrees_of_freedom_of_wide_sparse_predictors():
    x = sparse.random_array(
        (60, 7000), density=0.02, random_state=np.random.default_rng(0), format="csr"
    )
    fits = [RRVGLM(Y[:60], each).fit(2, ridge=5000.0) for each in (x, x.toarray())]
    assert fits[0].df_model == pytest.approx(fits[1].df_model, rel=1e-5)


@pytest.mark.parametrize("penalty", [penalties.Schatten(0.5), penalties.SCAD(), penalties.MCP()])
def test_a_penalty_that_is_not_convex_finds_components_along_weak_directions(penalty):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(60, 8)) + 2 * rng.normal(size=(60, 1))
    y = 0.3 * x @ rng.normal(size=(8, 3)) @ rng.normal(size=(3, 5)) + rng.normal(size=(60, 5))
    model, lam = RRVGLM(y, x), 100.0 if penalty.rule_based else 15.0
    others = [
        model.fit_regularized(penalty, lam=lam, start_params=fit.params) for fit in model.fit_path()
    ]
    best = min(fit.objective for fit in others)
    assert best < others[0].objective
    assert model.fit_regularized(penalty, lam=lam).objective == pytest.approx(best)
