"""How permutation tests weigh the rows and the species of a table of abundances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal

from rrvglm import RRVGLM, families
from rrvglm._inference.permutation.null import fit_null
from rrvglm._inference.permutation.rows import observations

TWEEDIE, COVER = sm.families.Tweedie(var_power=1.5), families.Beta(var_power=2)


@pytest.fixture
def varespec(shared):
    data = pd.read_csv(shared / "data/communities/varespec.csv")
    return data.iloc[:, 14:] / 100, data[["Al", "P", "K"]]


@pytest.mark.parametrize("family", [TWEEDIE, COVER, families.Beta()], ids=["amounts", "2", "1"])
def test_the_gradient_that_the_dominant_species_follow_is_found(varespec, family):
    # vegan 2.6-4 gives 0.001 for rda(log1p(Y) ~ Al + P + K).
    assert RRVGLM(*varespec, family).anova("model")["pvalue"].item() <= 0.005


@pytest.mark.parametrize(
    ("family", "recoded"),
    [(TWEEDIE, lambda y: 1e4 * y), (COVER, lambda y: 1 - y)],
    ids=["another unit", "the share that is not covered"],
)
@pytest.mark.slow
def test_a_table_gives_the_same_tests_however_it_is_recorded(varespec, family, recoded):
    y, x = varespec
    found = (RRVGLM(table, x, family).anova(n_perm=199) for table in (y, recoded(y)))
    assert_frame_equal(*found, rtol=1e-3)


@pytest.mark.parametrize("weight", [1e-3, 100])
def test_the_weights_of_whole_counts_are_relative(weight):
    rng = np.random.default_rng(0)
    x, weights = rng.normal(size=(30, 2)), rng.uniform(0.5, 2, 30)
    y = rng.poisson(rng.gamma(2, np.exp(x[:, :1] * rng.normal(size=8))))
    models = (RRVGLM(y, x, sm.families.Poisson(), var_weights=w * weights) for w in (1, weight))
    assert_frame_equal(*(model.anova(n_perm=99) for model in models), rtol=1e-6)


def test_the_weights_of_proportions_are_relative(varespec):
    models = (RRVGLM(*varespec, COVER, var_weights=np.full(24, weight)) for weight in (1, 100))
    assert_frame_equal(*(model.anova(n_perm=39) for model in models), rtol=1e-6)


@pytest.mark.parametrize(("rows", "responses"), [(6, True), (24, False)])
@pytest.mark.slow
def test_more_effort_in_one_arm_is_no_effect(rows, responses):
    rng, treated, found = np.random.default_rng(0), 1.0 * (np.arange(30) < rows), []
    effort, abundances = np.where(treated, 1, 0.1), np.exp(np.linspace(-2, 2.5, 40))
    for _ in range(60):
        y = rng.poisson(np.outer(effort, abundances))
        model = RRVGLM(y, treated, sm.families.Poisson(), exposure=effort)
        found.append(model.anova(responses=responses, n_perm=39, rng=rng).iloc[:, -1].min())
    assert np.mean(np.array(found) <= 0.05) <= 0.1


@pytest.mark.parametrize("responses", [False, True])
@pytest.mark.slow
def test_more_effort_in_one_arm_is_no_effect_on_real_frequencies_of_presence(shared, responses):
    share = (pd.read_csv(shared / "data/communities/ants.csv").iloc[:, 5:] > 0).sum() / 31
    rng, treated, found = np.random.default_rng(0), 1.0 * (np.arange(30) < 7), []
    effort, family = np.where(treated, 10, 1), sm.families.Binomial(sm.families.links.CLogLog())
    for _ in range(80):
        y = 1.0 * (rng.random((30, 41)) > (1 - share.to_numpy()) ** effort[:, None])
        model = RRVGLM(y, treated, family, offset=np.log(effort))
        found.append(model.anova(responses=responses, n_perm=39, rng=rng).iloc[:, -1].min())
    assert np.mean(np.array(found) <= 0.05) <= 0.125


def test_more_visits_to_the_control_plots_cost_no_power():
    rng, plots = np.random.default_rng(0), np.repeat(np.arange(16), [2] * 5 + [10] * 11)
    eta = 1 + rng.normal(size=20) + rng.normal(scale=0.5, size=(16, 20))[plots]
    eta[:, :3] += np.where(plots < 5, -2.5, 2.5)[:, None]
    y = rng.poisson(rng.gamma(2, np.exp(eta) / 2))
    found = RRVGLM(y, 1.0 * (plots < 5), families.NegativeBinomial()).anova(
        groups=plots, responses=True
    )
    assert (found["pvalue_adjusted"] <= 0.05).tolist() == [True] * 3 + [False] * 17


@pytest.mark.parametrize(
    "family",
    [families.ZeroInflatedPoisson(), [families.ZeroInflatedPoisson(), sm.families.Poisson()] * 4],
    ids=["alone", "mixed"],
)
def test_excess_zeros_among_large_counts_are_extra_variance_as_in_any_count_family(family):
    rng = np.random.default_rng(0)
    x = np.linspace(-2, 2, 40)[:, None]
    y = rng.poisson(np.exp(3 + x * rng.normal(size=8))) * (rng.random((40, 8)) > 0.3)
    # In a mixed table each family's species are weighed among themselves.
    models = (RRVGLM(y, x**2, each, controls=x) for each in (family, sm.families.Poisson()))
    found = (model.anova(responses=True, n_perm=99)["explained"] for model in models)
    np.testing.assert_allclose(*found, atol=0.01)


@pytest.mark.xfail(raises=AssertionError, reason="the score of a beta likelihood sees the floor")
@pytest.mark.filterwarnings("ignore:The test of .* rests on a few rows")
@pytest.mark.slow
def test_a_floor_under_tiny_proportions_is_no_curvature():
    rng, x, found = np.random.default_rng(0), np.linspace(-1.7, 1.7, 80)[:, None], []
    mean = 1 / (1 + np.exp(4.5 - x * np.linspace(-1, 1, 20)))
    for _ in range(12):
        y = np.maximum(rng.beta(10 * mean, 10 * (1 - mean)), 1e-6)
        model = RRVGLM(y, x**2, families.Beta(), controls=x)
        found.append(model.anova(n_perm=39, rng=rng)["pvalue"].item())
    assert np.mean(np.array(found) <= 0.05) <= 0.2


def test_a_null_fit_finds_the_variance_of_poisson_counts_with_steep_gradients():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 1))
    y = rng.poisson(np.exp(2 + x * rng.normal(size=60)))
    model = RRVGLM(y, x, sm.families.Poisson())
    data, _, columns, *_ = observations(model._context.fitter.problem)
    variance = fit_null(data, np.c_[np.ones(20), columns * np.sqrt(20)]).variance
    assert variance.factor == pytest.approx(1, abs=0.15)
    assert np.median(variance.alpha) < 0.01
