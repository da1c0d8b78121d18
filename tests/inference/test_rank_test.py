"""Tests of rank."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.multivariate.cancorr import CanCorr
from statsmodels.tools.sm_exceptions import SpecificationWarning

from rrvglm import RRVGLM, datasets

F = sm.families


@pytest.mark.parametrize("p", [4, 7])
def test_wilks_agrees_with_cancorr(p):
    sim = datasets.simulate(60, p, 4, 1, signal=0.5)
    ours = RRVGLM(sim.endog, sim.exog).rank_test()
    tests = CanCorr(sim.endog, sim.exog).corr_test()
    theirs = tests.stats.astype(float)
    assert_allclose(ours["canonical_correlation"], theirs["Canonical Correlation"])
    assert_allclose(ours[["wilks_lambda", "df"]], theirs[["Wilks' lambda", "Num DF"]])
    columns = ["statistic", "df_denom", "pvalue"], ["F Value", "Den DF", "Pr > F"]
    assert_allclose(
        ours[columns[0]].iloc[0], tests.stats_mv.loc["Wilks' lambda", columns[1]].astype(float)
    )
    # CanCorr's rows have Rao's denominator only for as many predictors as responses.
    if p == 4:
        assert_allclose(ours[columns[0]], theirs[columns[1]])


def test_one_gaussian_response_gives_the_partial_f_test():
    sim = datasets.simulate(40, 5, 1, 1, signal=0.4)
    x, weights = sm.add_constant(sim.exog), np.linspace(1, 3, 40)
    full, small = (sm.WLS(sim.endog, design, weights).fit() for design in (x, x.iloc[:, :3]))
    model = RRVGLM(sim.endog, x.iloc[:, 3:], controls=x.iloc[:, 1:3], var_weights=weights)
    assert_allclose(
        model.rank_test().loc[0, ["statistic", "pvalue", "df"]], full.compare_f_test(small)
    )


def test_the_likelihood_ratio_and_its_correction():
    sim = datasets.simulate(family=F.NegativeBinomial(alpha=0.7))
    model = RRVGLM(sim.endog, sim.exog, F.Poisson())
    with pytest.warns(SpecificationWarning, match="scale='X2'"):
        table = model.rank_test(2)
    glms = [sm.GLM(sim.endog[j], sm.add_constant(sim.exog), F.Poisson()).fit() for j in sim.endog]
    ratios = [model.fit(r).deviance - sum(g.deviance for g in glms) for r in range(3)]
    assert_allclose(table["statistic"], ratios)
    assert table["df"].tolist() == [60, 45, 32]
    scale = np.mean([g.pearson_chi2 / g.df_resid for g in glms])
    expected = stats.chi2.sf(np.divide(ratios, scale), [60, 45, 32])
    # The variance grows with the square of the mean, which no scale mends.
    with pytest.warns(SpecificationWarning, match="variance function"):
        assert_allclose(model.rank_test(2, scale="X2")["pvalue"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "n", "p"),
    [(F.Gaussian(), 50, 15), (F.Poisson(), 200, 3), (F.Gamma(F.links.Log()), 400, 3)],
    ids=["Gaussian", "Poisson", "Gamma"],
)
@pytest.mark.slow
def test_a_true_rank_is_rejected_one_time_in_twenty(family, n, p):
    # Rank 1 of 2 or 3 is cheap, and the count is binomial with a standard deviation of 3.8.
    pvalues = []
    for seed in range(300):
        signal = 3.0 if isinstance(family, F.Gaussian) else 0.6
        sim = datasets.simulate(n, p, 3, 1, family=family, signal=signal, rng=seed)
        pvalues.append(RRVGLM(sim.endog, sim.exog, family).rank_test(1)["pvalue"].to_numpy())
    rejected = (np.array(pvalues) < 0.05).sum(axis=0)
    assert rejected[0] == 300
    assert 7 <= rejected[1] <= 24


def test_where_it_is_invalid(spiders):
    with pytest.raises(ValueError, match="separation.*'Arctperi'.*fit_cv"):
        RRVGLM(*spiders, F.Poisson()).rank_test()
    for shape in ((20, 30, 3), (20, 10, 12)):
        sim = datasets.simulate(*shape)
        with pytest.raises(ValueError, match="fit_cv"):
            RRVGLM(sim.endog, sim.exog).rank_test()


def test_correlated_errors_are_reported_where_wilks_does_not_apply():
    sim = datasets.simulate(200, 4, 3, 1)
    y = sim.endog + np.random.default_rng(0).normal(size=(200, 1))
    y.iloc[0, 0] = np.nan
    with pytest.warns(SpecificationWarning, match="missing='drop'"):
        RRVGLM(y, sim.exog).rank_test()
    assert "wilks_lambda" in RRVGLM(y, sim.exog, missing="drop").rank_test()


def test_very_unequal_dispersions_are_not_pooled():
    sim = datasets.simulate(200, 4, 3, 1, family=F.Poisson())
    y = sim.endog * [1, 1, 10]
    table = RRVGLM(y, sim.exog, F.Poisson()).rank_test(scale="X2")
    glms = [sm.GLM(y[j], sm.add_constant(sim.exog), F.Poisson()).fit(scale="X2") for j in y]
    expected = sum((glm.null_deviance - glm.deviance) / glm.scale for glm in glms)
    assert table["statistic"][0] == pytest.approx(expected)


@pytest.mark.slow
def test_a_local_optimum_is_no_evidence_against_a_rank(shared):
    # From the fit of rank 1 these rows lead to a deviance of 715.0, and a p-value of 0.02.
    data = pd.read_csv(shared / "data" / "water.csv")[:150]
    data["group"] = np.resize(list("abc"), 150)
    data["dose"] = np.resize(["lo", "hi", "mid", "lo", "hi"], 150)
    data["dose"] = pd.Categorical(data.dose, ["lo", "mid", "hi"])
    formula = "cols(['25400', '29600', '30400']) ~ bs(bod, df=4) + np.tanh(o2) + group"
    model = RRVGLM.from_formula(formula, data, family=F.Poisson(), controls="dose")
    with pytest.warns(SpecificationWarning, match="variance function"):
        row = model.rank_test(scale=1.0).loc[2]
    assert row.statistic == pytest.approx(model.fit(2).deviance - model.fit(3).deviance)
    assert row.pvalue > 0.05
