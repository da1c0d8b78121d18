"""At full rank the model is one statsmodels fit per response."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from rrvglm import RRVGLM, datasets, families

F, L = sm.families, sm.families.links


class Softplus(L.Link):
    """A link that statsmodels does not have."""

    def __call__(self, mu):
        return np.log(np.expm1(mu))

    def inverse(self, eta):
        return np.logaddexp(0, eta)

    def deriv(self, mu):
        return -1 / np.expm1(-mu)

    def deriv2(self, mu):
        return -np.exp(-mu) / np.expm1(-mu) ** 2


def made(kind, link, **keywords):
    return kind(link=link, check_link=False, **keywords)


PAIRS = [
    *(made(F.Gaussian, link) for link in (L.Identity(), L.Log(), L.InversePower())),
    *(made(F.Poisson, link) for link in (L.Log(), L.Identity(), L.Sqrt(), Softplus())),
    *(made(F.Binomial, k()) for k in (L.Logit, L.Probit, L.CLogLog, L.LogLog, L.Cauchy)),
    *(made(F.Binomial, k()) for k in (L.Log, L.LogC, L.Identity)),
    *(made(F.Gamma, k()) for k in (L.InversePower, L.Log, L.Identity)),
    *(made(F.InverseGaussian, k()) for k in (L.InverseSquared, L.InversePower, L.Log, L.Identity)),
    *(
        made(F.NegativeBinomial, link, alpha=0.4)
        for link in (L.Log(), L.Identity(), L.NegativeBinomial(0.4), L.Power(0.3))
    ),
    *(made(F.Tweedie, L.Log(), var_power=power) for power in (1.3, 1.7)),
    made(F.Tweedie, L.Sqrt(), var_power=1.5),
]


def draw(family, n=300, seed=0):
    """Return responses whose means stay well inside every link's domain."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=list("abc"))
    shape = np.exp(0.15 * x.to_numpy() @ rng.uniform(-1, 1, (3, 4)))
    draws = {
        F.Gaussian: lambda: rng.normal(4 * shape, 0.4),
        F.Poisson: lambda: rng.poisson(4 * shape),
        F.Binomial: lambda: rng.binomial(1, 0.4 * shape),
        F.Gamma: lambda: rng.gamma(5, shape),
        F.InverseGaussian: lambda: rng.wald(2 * shape, 20),
        F.NegativeBinomial: lambda: rng.negative_binomial(2.5, 2.5 / (2.5 + 6 * shape)),
        F.Tweedie: lambda: rng.gamma(2 * rng.poisson(2 * shape), 0.5),
    }
    return pd.DataFrame(draws[type(family)]().astype(float), columns=list("wxyz")), x


def glm(y, x, family, fit=None, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = sm.GLM(y, sm.add_constant(x), family, **keywords)
        results = model.fit(tol=1e-13, tol_criterion="params", maxiter=300, **(fit or {}))
        _ = results.llf, results.null_deviance
    return results


def assert_same(ours, theirs, llf=True):
    assert_allclose(ours.params.T, [r.params for r in theirs], rtol=1e-6, atol=1e-8)
    assert_allclose(ours.bse.T, [r.bse for r in theirs], rtol=2e-6)
    for name in ("deviance", "pearson_chi2", "df_resid", "df_model") + ("llf", "aic") * llf:
        assert getattr(ours, name) == pytest.approx(sum(getattr(r, name) for r in theirs), rel=1e-7)


def name_of(family):
    return f"{type(family).__name__}-{type(family.link).__name__}"


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
@pytest.mark.parametrize("family", PAIRS, ids=name_of)
def test_each_family_and_link(family, cov_type):
    y, x = draw(family)
    fit = {"cov_type": cov_type}
    if cov_type == "cluster":
        fit["cov_kwds"] = {"groups": np.arange(len(y)) % 37}
    ours, theirs = RRVGLM(y, x, family).fit(**fit), [glm(y[j], x, family, fit) for j in y]
    assert_same(ours, theirs)
    assert_allclose(ours.scale, [r.scale for r in theirs], rtol=1e-6)
    assert ours.null_deviance == pytest.approx(sum(r.null_deviance for r in theirs))
    for name in ("fittedvalues", "resid_response", "resid_pearson", "resid_deviance"):
        assert_allclose(getattr(ours, name).T, [getattr(r, name) for r in theirs], atol=1e-5)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("keyword", ["offset", "freq_weights", "var_weights"])
@pytest.mark.parametrize(
    "family", [F.Gaussian(), F.Poisson(), F.Binomial(), F.Gamma(L.Log())], ids=name_of
)
def test_offsets_and_weights(family, keyword, cov_type):
    y, x = draw(family)
    rng = np.random.default_rng(1)
    given = {keyword: rng.integers(1, 4, len(y)) * (0.2 if keyword == "offset" else 1)}
    fit = {"cov_type": cov_type}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = [glm(y[j], x, family, fit, **given) for j in y]
    assert_same(RRVGLM(y, x, family, **given).fit(**fit), theirs)


@pytest.mark.parametrize("family", [F.Gaussian(), F.Poisson(), F.Binomial()], ids=name_of)
def test_missing_cells_with_tables_of_offsets_and_weights(family):
    y, x = draw(family)
    rng = np.random.default_rng(2)
    y = y.mask(rng.random(y.shape) < 0.2)
    offset, weights = rng.normal(0, 0.2, y.shape), rng.uniform(0.5, 2, y.shape)
    theirs = []
    for j, name in enumerate(y):
        rows = y[name].notna().to_numpy()
        given = {"offset": offset[rows, j], "var_weights": weights[rows, j]}
        theirs.append(glm(y[name][rows], x[rows], family, **given))
    ours = RRVGLM(y, x, family, offset=offset, var_weights=weights).fit()
    assert_same(ours, theirs)
    assert ours.resid_pearson.isna().equals(y.loc[ours.resid_pearson.index].isna())


def test_trials():
    _, x = draw(F.Binomial())
    rng = np.random.default_rng(3)
    trials = rng.integers(1, 9, (len(x), 3))
    y = rng.binomial(trials, 1 / (1 + np.exp(-x.to_numpy())))
    theirs = [glm(np.c_[y[:, j], trials[:, j] - y[:, j]], x, F.Binomial()) for j in range(3)]
    ours = RRVGLM(y, x, F.Binomial(), trials=trials).fit()
    assert_same(ours, theirs)
    assert_allclose(ours.resid_response.T, [r.resid_response for r in theirs], atol=1e-6)
    assert_allclose(ours.resid_pearson.T, [r.resid_pearson for r in theirs], atol=1e-6)


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
def test_exposure_and_quasi_likelihood(scale):
    y, x = draw(F.Poisson())
    exposure = np.linspace(0.5, 2, len(y))
    theirs = [glm(y[j], x, F.Poisson(), {"scale": scale}, exposure=exposure) for j in y]
    assert_same(RRVGLM(y, x, F.Poisson(), exposure=exposure).fit(scale=scale), theirs, llf=False)


def test_without_an_intercept():
    y, x = draw(F.Poisson())
    x = x + 1
    ours = RRVGLM(y, x, F.Poisson(), intercept=False).fit()
    theirs = [sm.GLM(y[j], x, F.Poisson()).fit(tol=1e-13) for j in y]
    assert_allclose(ours.params.T, [r.params for r in theirs], rtol=1e-7)
    assert_allclose(ours.bse.T, [r.bse for r in theirs], rtol=1e-6)
    assert ours.aic == pytest.approx(sum(r.aic for r in theirs))


@pytest.mark.parametrize(
    "family", [F.Gaussian(), F.Poisson(), F.Binomial(), F.Gamma()], ids=name_of
)
def test_rank_zero_is_the_model_of_the_controls(family):
    y, x = draw(family)
    ours = RRVGLM(y, x[["a", "b"]], family, controls=x[["c"]]).fit(rank=0)
    theirs = [glm(y[j], x[["c"]], family) for j in y]
    assert_allclose(ours.params.iloc[:2].T, [r.params for r in theirs], rtol=1e-6)
    assert_allclose(ours.bse.iloc[:2].T, [r.bse for r in theirs], rtol=1e-6)
    assert (ours.params.loc[["a", "b"]] == 0).all(axis=None)
    assert ours.deviance == pytest.approx(ours.null_deviance)
    assert ours.llf == pytest.approx(ours.llnull)
    assert ours.llf == pytest.approx(sum(r.llf for r in theirs))


@pytest.mark.parametrize("rank", [None, 2])
@pytest.mark.parametrize(
    "family",
    [F.Gamma(), F.Gamma(L.Log()), F.InverseGaussian(), made(F.Gaussian, L.Log())],
    ids=name_of,
)
def test_responses_on_very_different_scales(family, rank):
    y, x = draw(family)
    y = y * [1e-3, 1, 30, 1e3]
    ours = RRVGLM(y, x, family).fit(rank)
    assert ours.converged
    best = sum(glm(y[j], x, family).deviance for j in y)
    if rank is None:
        assert ours.deviance == pytest.approx(best, rel=1e-8)
    else:
        assert best <= ours.deviance < RRVGLM(y, x, family).fit(1).deviance


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_classes_equal_mnlogit(cov_type):
    sim = datasets.simulate(400, 3, 4, 2, family=families.Multinomial())
    fit = {"cov_type": cov_type}
    if cov_type == "cluster":
        fit["cov_kwds"] = {"groups": np.arange(400) % 50}
    ours = RRVGLM(sim.endog, sim.exog, families.Multinomial("y1")).fit(**fit)
    model = sm.MNLogit(sim.endog["y"].cat.codes.to_numpy(), sm.add_constant(sim.exog.to_numpy()))
    theirs = model.fit(disp=0, tol=1e-12, **fit)
    assert_allclose(ours.params, theirs.params, atol=1e-7)
    assert_allclose(ours.cov_params(), theirs.cov_params(), atol=1e-8)
    assert_allclose(ours.bse, theirs.bse, rtol=1e-6)
    assert_allclose(ours.predict(), theirs.predict(), atol=1e-8)
    for name in ("llf", "llnull", "aic", "bic", "df_model"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-6)


def test_a_table_of_counts_equals_its_rows_one_by_one():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(30, 3))
    odds = np.exp(x @ rng.normal(0, 0.4, (3, 4)))
    counts = rng.multinomial(rng.integers(3, 9, 30), odds / odds.sum(axis=1, keepdims=True))
    rows, classes = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 4)
    table = RRVGLM(counts, x, families.Multinomial()).fit(2, ridge=1.0)
    single = RRVGLM(classes, x[rows], families.Multinomial()).fit(2, ridge=1.0)
    assert_allclose(table.params, single.params, atol=1e-6)
    assert_allclose(table.params.sum(axis=1), 0, atol=1e-10)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0", "cluster"])
def test_estimated_alpha_equals_the_discrete_model(cov_type):
    y, x = draw(F.NegativeBinomial(alpha=0.4))
    fit = {"cov_type": cov_type}
    if cov_type == "cluster":
        fit["cov_kwds"] = {"groups": np.arange(len(y)) % 37}
    ours = RRVGLM(y, x, families.NegativeBinomial()).fit(**fit)
    models = [sm.NegativeBinomial(y[j], sm.add_constant(x)) for j in y]
    starts = [model.fit(disp=0).params for model in models]
    pairs = zip(models, starts, strict=True)
    theirs = [model.fit(start, method="newton", disp=0, tol=1e-12, **fit) for model, start in pairs]
    assert_allclose(ours.params.T, [r.params[:-1] for r in theirs], atol=1e-6)
    assert_allclose(ours.alpha, [r.params["alpha"] for r in theirs], rtol=1e-5)
    assert_allclose(ours.bse.T, [r.bse[:-1] for r in theirs], rtol=1e-5)
    assert ours.aic == pytest.approx(sum(r.aic for r in theirs))


def test_mixed_families():
    kinds = {
        "amount": F.Gamma(L.Log()),
        "count": F.Poisson(),
        "flag": F.Binomial(),
        "size": F.Gaussian(),
    }
    y = pd.DataFrame({name: draw(family)[0]["w"] for name, family in kinds.items()})
    x = draw(F.Poisson())[1]
    ours, theirs = RRVGLM(y, x, kinds).fit(), [glm(y[j], x, kinds[j]) for j in y]
    assert_allclose(ours.params.T, [r.params for r in theirs], atol=1e-7)
    assert_allclose(ours.bse.T, [r.bse for r in theirs], rtol=1e-6)
    assert_allclose(ours.scale, [r.scale for r in theirs], rtol=1e-6)
    assert ours.llf == pytest.approx(sum(r.llf for r in theirs))
    assert_allclose(RRVGLM(y, x, list(kinds.values())).fit().params, ours.params)


def test_prediction_intervals():
    y, x = draw(F.Gamma())
    ours = RRVGLM(y, x, F.Gamma()).fit().get_prediction(x[:5]).summary_frame(0.1)
    for j in y:
        with np.errstate(divide="ignore"):
            theirs = glm(y[j], x, F.Gamma()).get_prediction(sm.add_constant(x)[:5])
            theirs = theirs.summary_frame(0.1).to_numpy()
        assert_allclose(ours.loc[j].iloc[:, :2], theirs[:, :2], rtol=1e-6)
        assert_allclose(ours.loc[j].iloc[:, 2:], np.sort(theirs[:, 2:]), rtol=1e-6)
