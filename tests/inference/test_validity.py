"""Large-sample tests warn where their conditions fail, and are quiet where they hold."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, SpecificationWarning

import rrvglm
from rrvglm import RRVGLM, datasets, families

POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()


def draw(n=300, m=6, level=1.0, latent=0.0, seed=0):
    """Return predictors, a linear predictor of rank 1, and a generator."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 4))
    eta = level + x[:, :1] * np.resize([0.8, -0.6, 0.5], m)
    return x, eta + latent * rng.normal(size=(n, 1)) * np.resize([1, -1, 1], m), rng


def with_a_gap(y):
    """A missing cell keeps least squares from using the covariance of its residuals."""
    y[0, 0] = np.nan
    return y


def assert_one_warning(call, reason):
    with pytest.warns(SpecificationWarning, match=f"{reason}.*anova") as caught:
        call()
    assert len(caught) == 1
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "family", [sm.families.Gaussian(), POISSON, BINOMIAL, families.Multinomial()], ids=type
)
@pytest.mark.slow
def test_sound_data_gets_no_warning(family):
    for seed in range(3):
        sim = datasets.simulate(600, 4, 5, 1, family=family, signal=1.0, rng=seed)
        model = RRVGLM(sim.endog, sim.exog, family)
        model.rank_test()
        for results in (model.fit(1), model.fit(), model.fit(1, cov_type="HC0")):
            results.wald_test("x1"), results.t_test("x2"), results.conf_int()
            assert "anova" not in results.summary().as_text()


def test_correlated_errors():
    x, eta, rng = draw(latent=1.0)
    model = RRVGLM(with_a_gap(eta + rng.normal(size=eta.shape)), x)
    reduced, full = model.fit(1), model.fit()
    for call in (
        lambda: reduced.wald_test("x4"),
        lambda: reduced.conf_int(),
        lambda: reduced.pvalues,
        lambda: reduced.summary_frame(),
        lambda: reduced.get_prediction(),
        lambda: full.wald_test("x4"),
        lambda: full.t_test("y1_x4 = y2_x4"),
        lambda: model.rank_test(scale=1.0),
    ):
        assert_one_warning(call, "correlated errors")
    assert "correlated errors" in " ".join(reduced.summary().as_text().split())
    # One response's GLM, a sandwich and Wilks' test do not rest on independent responses.
    full.t_test("x4"), full.conf_int(), RRVGLM(model.endog, x, missing="drop").rank_test()
    model.fit(1, cov_type="HC0").wald_test("x4")


@pytest.mark.parametrize("standardize", [False, True])
def test_least_squares_takes_the_covariance_of_correlated_residuals(standardize):
    x, eta, rng = draw(latent=1.0)
    y, w = (eta + rng.normal(size=eta.shape)) * np.arange(1, 7), rng.uniform(0.8, 1.2, 300)
    model = RRVGLM(y, x, var_weights=w, standardize_endog=standardize)
    full, design = model.fit(), np.sqrt(w)[:, None] * sm.add_constant(x)
    left = np.sqrt(w)[:, None] * y
    left -= design @ np.linalg.lstsq(design, left, rcond=None)[0]
    expected = np.kron(left.T @ left / 295, np.linalg.inv(design.T @ design))
    assert_allclose(full.cov_params(), expected, atol=1e-12)
    full.wald_test("x4")
    assert "unreliable" not in model.fit(1).summary().as_text()
    assert_one_warning(lambda: model.rank_test(scale=1.0), "correlated errors")


def test_intervals_of_a_reduced_rank_cover_with_correlated_errors():
    truth, covered = np.outer(np.eye(4)[0], np.resize([0.8, -0.6, 0.5], 6)), []
    for seed in range(60):
        x, eta, rng = draw(latent=1.0, seed=seed)
        results = RRVGLM(eta + rng.normal(size=eta.shape), x).fit(1)
        covered.append(np.abs(results.params.iloc[1:] - truth) < 1.96 * results.bse.iloc[1:])
    assert 0.92 < np.mean(covered) < 0.98


def test_a_component_that_is_only_noise():
    x, eta, rng = draw()
    model = RRVGLM(rng.poisson(np.exp(eta)), x, POISSON)
    assert_one_warning(lambda: model.fit(2).wald_test("x4"), "component 2 is hardly stronger")


def test_few_rows():
    x, eta, rng = draw(n=15, m=12)
    model = RRVGLM(eta + rng.normal(size=eta.shape), x)
    assert_one_warning(lambda: model.fit().wald_test("x4"), "15 rows are too few")
    assert_one_warning(
        lambda: model.fit(cov_type="HC0").t_test("x4"), "few for robust standard errors"
    )


def test_small_expected_counts():
    x, eta, rng = draw(n=200, m=30, level=-2.5)
    model = RRVGLM(rng.poisson(np.exp(eta)), x, POISSON)
    assert_one_warning(lambda: model.rank_test(0), "counts too small")


def test_overdispersion_and_a_wrong_variance_function():
    x, eta, rng = draw(level=2.5, m=9)
    model = RRVGLM(rng.negative_binomial(2, 2 / (2 + np.exp(eta))), x, POISSON)
    assert_one_warning(lambda: model.fit(1).wald_test("x4"), "overdispersed")
    assert_one_warning(lambda: model.fit(1, scale="X2").wald_test("x4"), "variance function")


def test_a_variance_that_is_a_multiple_of_the_mean_needs_only_a_scale():
    x, eta, rng = draw(n=600, level=2.0)
    RRVGLM(rng.negative_binomial(np.exp(eta) / 2, 1 / 3), x, POISSON).fit(1, scale="X2").conf_int()


def test_few_clusters():
    x, eta, rng = draw()
    model = RRVGLM(eta + rng.normal(size=eta.shape), x)
    few, many = (
        model.fit(1, cov_type="cluster", cov_kwds={"groups": np.arange(300) % count})
        for count in (8, 75)
    )
    assert_one_warning(lambda: few.wald_test("x4"), "too few clusters")
    many.wald_test("x4")


def test_the_warning_outlives_the_rows():
    x, eta, rng = draw(latent=1.0)
    file = io.BytesIO()
    RRVGLM(with_a_gap(eta + rng.normal(size=eta.shape)), x).fit(1).save(file, remove_data=True)
    file.seek(0)
    assert_one_warning(lambda: rrvglm.load(file).wald_test("x4"), "correlated errors")


def test_shuffled_beetles_get_no_pvalue_in_silence(shared):
    data = pd.read_csv(shared / "data/communities/beetles.csv")
    y = data.iloc[:, 22:].loc[:, lambda table: (table > 0).sum() > 25]
    x = data[["pH", "Moist", "Elevation"]].sample(frac=1, random_state=0).to_numpy()
    model = RRVGLM(y, x, POISSON)
    assert_one_warning(lambda: model.rank_test(0, scale="X2"), "unreliable")


def test_intervals_of_singular_values_are_corrected_for_their_bias():
    covered = []
    for seed in range(6):
        x, eta, rng = draw(n=100, m=8, seed=seed)
        boot = RRVGLM(eta + rng.normal(size=eta.shape), x).fit(2).bootstrap(40)
        table = boot.summary_frame(of="singular_values")
        truth = np.array([np.linalg.norm(np.resize([0.8, -0.6, 0.5], 8)) * x[:, 0].std(), 0])
        covered.append((table["lower"] <= truth) & (truth <= table["upper"]))
        # The second component is noise, and the plain percentiles are far above its 0.
        assert boot.samples("singular_values")["RR2"].min() > table["estimate"]["RR2"] / 2
    assert (np.sum(covered, axis=0) >= 5).all()


def test_a_fit_with_a_ridge_is_not_advised_one():
    x, eta, rng = draw(n=30, m=3)
    y = np.c_[rng.random(eta.shape) < 0.5, np.arange(30) == 0]
    results = RRVGLM(y, x, BINOMIAL).fit(1, ridge=5.0)
    with pytest.warns(ConvergenceWarning, match="rarest responses") as caught:
        results.bootstrap(10)
    assert "ridge" not in str(caught[0].message)
