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


def test_a_null_fit_finds_the_variance_of_poisson_counts_with_steep_gradients():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(20, 1))
    y = rng.poisson(np.exp(2 + x * rng.normal(size=60)))
    model = RRVGLM(y, x, sm.families.Poisson())
    data, _, columns, *_ = observations(model._context.fitter.problem)
    variance = fit_null(data, np.c_[np.ones(20), columns * np.sqrt(20)]).variance
    assert variance.factor == pytest.approx(1, abs=0.15)
    assert np.median(variance.alpha) < 0.01
