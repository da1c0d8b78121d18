"""Wald statistics at reduced rank, and the bootstrap."""

import contextlib

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg, special, stats
from statsmodels.tools.sm_exceptions import SpecificationWarning

from rrvglm import RRVGLM, datasets, families

F = sm.families


def tangent_basis(params, rank):
    """Return an orthonormal basis of the tangent space, in the order of cov_params()."""
    t, m = params.shape
    left, _, right = np.linalg.svd(params[1:])
    left = linalg.block_diag(1.0, left[:, :rank])
    return linalg.orth(np.hstack([np.kron(np.eye(m), left), np.kron(right[:rank].T, np.eye(t))]))


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.parametrize("family", [F.Poisson(), F.Gaussian()], ids=["Poisson", "Gaussian"])
def test_the_covariance_is_that_of_the_tangent_space(family, cov_type):
    sim = datasets.simulate(150, 5, 4, 2, family=family)
    y = sim.endog * ([1, 2, 3, 4] if isinstance(family, F.Gaussian) else 1)
    groups = np.arange(150) % 30
    kwds = {"groups": groups, "use_correction": False} if cov_type == "cluster" else None
    results = RRVGLM(y, sim.exog + 3, family).fit(2, cov_type=cov_type, cov_kwds=kwds)
    x, mean = sm.add_constant(sim.exog.to_numpy() + 3), results.fittedvalues.to_numpy()
    blocks = [x.T * family.variance(mu) @ x for mu in mean.T]
    basis = tangent_basis(results.params.to_numpy(), 2)
    bread = basis @ np.linalg.inv(basis.T @ linalg.block_diag(*blocks) @ basis) @ basis.T
    meat = linalg.block_diag(
        *(phi * block for phi, block in zip(results.scale, blocks, strict=True))
    )
    if cov_type != "nonrobust":
        scores = ((y.to_numpy() - mean)[:, :, None] * x[:, None, :]).reshape(150, -1)
        scores = scores if kwds is None else np.eye(30)[groups].T @ scores
        meat = scores.T @ scores
    expected = bread @ meat @ bread
    assert_allclose(results.cov_params(), expected, atol=1e-8)
    assert_allclose(results.bse.to_numpy().T.ravel(), np.sqrt(np.diag(expected)), rtol=1e-6)

    contrasts = np.random.default_rng(0).normal(size=(3, 24))
    effect, spread = (
        contrasts @ results.params.to_numpy().T.ravel(),
        contrasts @ expected @ contrasts.T,
    )

    def checked():
        # The largest counts leave some coefficients to about 8 of the 30 clusters.
        thin = cov_type == "cluster" and isinstance(family, F.Poisson)
        doubted = pytest.warns(SpecificationWarning, match="clusters of high leverage")
        return doubted if thin else contextlib.nullcontext()

    with checked():
        tvalues = results.t_test((contrasts, 1.0)).tvalue
    assert_allclose(tvalues, (effect - 1) / np.sqrt(np.diag(spread)), rtol=1e-6)
    few = pytest.warns(SpecificationWarning, match="few")
    sound = cov_type == "nonrobust" or (cov_type == "HC0" and isinstance(family, F.Gaussian))
    with contextlib.nullcontext() if sound else few:
        statistic = results.wald_test(contrasts).statistic
    assert statistic == pytest.approx(effect @ np.linalg.solve(spread, effect))
    rows = np.kron(np.eye(4), x[:1])
    with checked():
        linear = results.get_prediction(sim.exog[:1] + 3, which="linear")
    assert_allclose(linear.se_mean.iloc[0], np.sqrt(np.diag(rows @ expected @ rows.T)), rtol=1e-6)


def test_the_layout_and_hypotheses_by_name():
    sim = datasets.simulate(100, 11, 3, 1)
    results = RRVGLM(sim.endog, sim.exog).fit(1)
    interval = results.conf_int(0.1)
    assert list(interval) == ["lower", "upper"]
    assert interval.index.equals(results.cov_params().columns)
    expected = stats.norm.interval(0.9, results.params.loc["x2", "y3"], results.bse.loc["x2", "y3"])
    assert_allclose(interval.loc[("y3", "x2")], expected)
    assert_allclose(results.t_test("y2_x11 = 0").pvalue, results.pvalues.loc["x11", "y2"])
    assert_allclose(results.t_test("x1").tvalue, results.tvalues.loc["x1"])
    difference = results.t_test("y1_x1 = y2_x10")
    assert_allclose(
        difference.effect, results.params.loc["x1", "y1"] - results.params.loc["x10", "y2"]
    )
    assert "std err" in str(difference)
    frame = results.summary_frame().set_index(["response", "term"])
    assert frame.loc[("y3", "x2"), "z"] == pytest.approx(results.tvalues.loc["x2", "y3"])
    with pytest.raises(ValueError, match="response_term"):
        results.t_test("y9_x1")


@pytest.mark.slow
def test_a_term_without_effect_is_rejected_one_time_in_twenty():
    pvalues = []
    for seed in range(300):
        sim = datasets.simulate(150, 3, 6, 2, signal=2.0, rng=seed)
        x = sim.exog.assign(idle=np.random.default_rng([1, seed]).normal(size=150))
        test = RRVGLM(sim.endog, x).fit(2).wald_test("idle")
        assert test.df_denom == 2
        pvalues.append(float(test.pvalue))
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_class_probabilities_have_delta_method_errors():
    sim = datasets.simulate(300, 3, 4, 1, family=families.Multinomial())
    results = RRVGLM(sim.endog, sim.exog, families.Multinomial("y2")).fit(1)
    shares, row = results.predict(sim.exog[:1]).to_numpy()[0], np.r_[1, sim.exog.iloc[0]]
    slope = np.kron(np.delete(np.diag(shares) - np.outer(shares, shares), 1, axis=1), row)
    expected = np.sqrt(np.diag(slope @ results.cov_params().to_numpy() @ slope.T))
    for reference in ("y2", None):
        fit = RRVGLM(sim.endog, sim.exog, families.Multinomial(reference)).fit(1)
        frame = fit.get_prediction(sim.exog[:1]).summary_frame()
        assert_allclose(frame[["mean", "mean_se"]].T, [shares, expected], rtol=1e-5)


def coverage(draw, truth, family, count=150, **keywords):
    covered = []
    for seed in range(count):
        y, x = draw(np.random.default_rng(seed))
        results = RRVGLM(y, x, family).fit(1, n_starts=1, **keywords)
        covered.append(np.abs(results.params - truth) <= 1.959964 * results.bse)
    return np.mean(covered)


@pytest.mark.parametrize(
    "family", [F.Poisson(), F.Binomial(), families.Multinomial()], ids=lambda f: type(f).__name__
)
@pytest.mark.slow
def test_intervals_cover(family):
    sim = datasets.simulate(600, 4, 5, 1, family=family)
    eta = sm.add_constant(sim.exog.to_numpy()) @ sim.params.to_numpy()

    def draw(rng):
        if isinstance(family, families.Multinomial):
            return rng.multinomial(1, special.softmax(eta, axis=1)), sim.exog
        mean = family.link.inverse(eta)
        return rng.poisson(mean) if isinstance(family, F.Poisson) else rng.binomial(
            1, mean
        ), sim.exog

    assert 0.93 <= coverage(draw, sim.params.to_numpy(), family) <= 0.97


@pytest.mark.slow
def test_hc0_covers_with_correlated_responses():
    sim = datasets.simulate(800, 4, 5, 1, family=F.Poisson(), signal=0.5)
    mean = np.exp(sm.add_constant(sim.exog.to_numpy()) @ sim.params.to_numpy())

    def draw(rng):
        return rng.poisson(mean * rng.gamma(3, 1 / 3, (800, 1))), sim.exog

    truth = sim.params.to_numpy()
    assert 0.93 <= coverage(draw, truth, F.Poisson(), cov_type="HC0") <= 0.97
    assert coverage(draw, truth, F.Poisson(), count=40) < 0.92


def test_large_models_give_standard_errors_and_refuse_the_matrix():
    rng = np.random.default_rng(0)
    y, x = rng.normal(size=(450, 1000)), rng.normal(size=(450, 399))
    results = RRVGLM(y, x).fit(1)
    with pytest.raises(MemoryError, match="400,000 coefficients.*GB.*bse"):
        results.cov_params()
    assert np.isfinite(results.bse).all(axis=None)


def test_a_large_sandwich_is_formed_response_by_response():
    sim = datasets.simulate(200, 39, 40, 2)
    results = RRVGLM(sim.endog, sim.exog).fit(cov_type="HC0")
    theirs = sm.OLS(sim.endog["y7"], sm.add_constant(sim.exog)).fit(cov_type="HC0")
    assert_allclose(results.bse["y7"], theirs.bse)
    matrix = results.cov_params()
    assert_allclose(matrix.loc["y7", "y7"], theirs.cov_params(), atol=1e-12)
    assert matrix.loc["y7", "y8"].abs().max(axis=None) > 0


@pytest.mark.parametrize(
    "name", ["bse", "tvalues", "pvalues", "conf_int", "cov_params", "get_prediction"]
)
def test_a_penalized_fit_points_to_the_bootstrap(name):
    sim = datasets.simulate()
    model = RRVGLM(sim.endog, sim.exog)
    for results in (model.fit(2, ridge=1.0), model.fit_regularized(lam=50.0)):
        with pytest.raises(ValueError, match="penalized.*bootstrap"):
            getattr(results, name)()
        assert list(results.summary_frame()) == ["response", "term", "coef"]


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich_and_is_aligned():
    sim = datasets.simulate(400, 5, 4, 2, signal=1.5)
    results = RRVGLM(sim.endog, sim.exog).fit(2, cov_type="HC0")
    boot = results.bootstrap(300)
    assert_allclose(boot.bse, results.bse, rtol=0.2)
    assert boot.conf_int().index.equals(results.conf_int().index)
    tables = {"loadings": results.loadings, "feature_weights": results.feature_weights}
    for of, kind in ((of, kind) for of in tables for kind in ("decorrelated", "projection")):
        frame = boot.summary_frame(of=of, kind=kind)
        assert_allclose(
            frame["estimate"].unstack(0).loc[tables[of]().index], tables[of](kind), atol=1e-12
        )
        # A replicate with a flipped or swapped component would be far from the estimate.
        assert (boot.samples(of, kind) - frame["estimate"]).abs().max(axis=None) < 0.5
    interval = boot.conf_int(of="singular_values")
    assert results.singular_values.between(interval["lower"], interval["upper"]).all()


def test_the_bootstrap_draws_groups_and_frequencies():
    sim = datasets.simulate(100, 3, 3, 1)
    single = RRVGLM(sim.endog, sim.exog).fit(1).bootstrap(100).bse
    rows = np.repeat(np.arange(100), 4)
    repeated = RRVGLM(sim.endog.to_numpy()[rows], sim.exog.to_numpy()[rows]).fit(1)
    assert_allclose(repeated.bootstrap(100, groups=rows).bse, single, rtol=1e-6)
    weighted = RRVGLM(sim.endog, sim.exog, freq_weights=np.full(100, 4)).fit(1)
    assert np.mean(weighted.bootstrap(100).bse / single) == pytest.approx(0.5, rel=0.15)
