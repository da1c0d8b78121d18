"""fit_vb in the families with extra parameters, on real tables and on ones as small."""

import runpy
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import DomainWarning

from rrvglm import RRVGLM, datasets, families

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "cover.py"))
ORDINAL, BETA, COVER = families.Ordinal(), families.Beta(), families.Beta(var_power=2)
ZIP = families.ZeroInflatedPoisson()


def missed(*values, reason):
    return pytest.param(*values, marks=pytest.mark.xfail(reason=reason, raises=AssertionError))


@pytest.fixture
def read(shared):
    return lambda name, usual=True: SCRIPT["read"](shared / "data", name, usual)


@pytest.mark.parametrize(
    ("name", "usual", "family", "seed"),
    [
        ("dune", True, ORDINAL, 0),
        ("varespec", True, COVER, 0),
        missed("varespec", True, BETA, 0, reason="a constant precision does not suit cover"),
        missed("varespec", False, COVER, 1, reason="14 predictors are too many for 19 rows"),
    ],
)
@pytest.mark.slow
def test_held_out_rows_are_predicted(name, usual, family, seed, read):
    fit, null = SCRIPT["held_out"](*read(name, usual), family, seed)
    assert fit > null


def scores(fit):
    """Return five sets of residuals, since each is random."""
    return np.array([fit.quantile_residuals(rng).to_numpy().ravel() for rng in range(5)])


@pytest.mark.parametrize(("name", "family"), [("dune", ORDINAL), ("varespec", COVER)])
def test_residuals_are_standardized(name, family, read):
    found = scores(RRVGLM(*read(name), family).fit_vb()).ravel()
    assert (found.mean(), found.std()) == pytest.approx((0, 1), abs=0.04)


@pytest.mark.parametrize(
    ("name", "family"),
    [("dune", ORDINAL), missed("varespec", COVER, reason="they have a skewness of 0.3")],
)
def test_residuals_are_normal(name, family, read):
    found = scores(RRVGLM(*read(name), family).fit_vb())
    assert np.median([stats.kstest(each, "norm").pvalue for each in found]) > 0.05


@pytest.mark.parametrize("family", [families.NegativeBinomial(), sm.families.Gaussian()])
def test_residuals_of_a_true_model_allow_for_the_posterior(family):
    sim = datasets.simulate(24, 3, 100, 2, family=family)
    found = scores(RRVGLM(sim.endog, sim.exog, family).fit_vb())
    assert (found.mean(), found.std()) == pytest.approx((0, 1), abs=0.03)


@pytest.mark.parametrize(
    ("name", "family", "one_end", "other_end"),
    [
        # Jongman et al.'s wet meadows against the dry ones, and lichen heath against feather moss.
        ("dune", ORDINAL, "Eleopalu Ranuflam Callcusp", "Achimill Planlanc Lolipere"),
        ("varespec", COVER, "Cladrang Cladstel Cladarbu", "Pleuschr Hylosple Vaccmyrt"),
    ],
)
def test_the_first_axis_is_the_known_gradient(name, family, one_end, other_end, read):
    loadings = RRVGLM(*read(name), family).fit_vb().loadings().iloc[:, 0]
    places = (loadings * np.sign(loadings[one_end.split()].sum())).rank(pct=True)
    assert places[one_end.split()].min() > 0.75
    assert places[other_end.split()].max() < 0.25
    assert (loadings**2).max() < 0.25 * (loadings**2).sum()


@pytest.mark.filterwarnings("ignore:.*of a kind that the fitted rows lack")
@pytest.mark.parametrize("family", [BETA, COVER])
def test_a_fit_without_predictors_explains_nothing(family, read):
    y, x = read("varespec")
    null = RRVGLM(y[::2], x[::2], family).fit_vb(0)
    assert abs(null.evaluate(x[1::2], y[1::2])["explained_deviance"].mean()) < 0.05
    assert null.evaluate(x[::2], y[::2])["null_deviance"].sum() == pytest.approx(null.null_deviance)


def reversed_gap(y, x):
    up, down = (RRVGLM(sign * y, x, ORDINAL).fit_vb(tol=1e-8) for sign in (1, -1))
    return ((up.params + down.params) / up.bse).abs().max(axis=None)


def test_the_direction_of_a_scale_does_not_matter():
    sim = datasets.simulate(100, 4, 8, 2, family=ORDINAL)
    assert reversed_gap(sim.endog, sim.exog) < 2e-3


@pytest.mark.xfail(reason="the k-th gaps between thresholds share a prior, whatever their levels")
def test_nor_where_the_responses_have_different_levels(read):
    assert reversed_gap(*read("dune")) < 2e-3


def test_overdispersed_counts_are_seen_behind_excess_zeros():
    sim = datasets.simulate(2000, 2, 2, 1, family=ZIP)
    assert_allclose(RRVGLM(sim.endog, sim.exog, ZIP).fit(scale="X2").scale, 1, atol=0.1)
    family = families.ZeroInflatedNegativeBinomial()
    sim = datasets.simulate(2000, 2, 2, 1, family=family)
    model = RRVGLM(sim.endog, sim.exog, ZIP)
    assert "Overdispersion" in str(model.fit().summary())
    with pytest.warns(DomainWarning, match="Use rrvglm.families.ZeroInflatedNegativeBinomial"):
        assert "Overdispersion" in str(model.fit_vb().summary())


def test_overdispersed_beetles_keep_their_zeros_and_their_means(shared):
    data = pd.read_csv(shared / "data/communities/beetles.csv")
    y = data.iloc[:, 22:]
    with pytest.warns(DomainWarning, match="The counts vary") as caught:
        fit = RRVGLM(y, data[["pH", "Moist"]], ZIP).fit_vb()
    assert len(caught) == 1
    x = sm.add_constant(data[["pH", "Moist"]] / data[["pH", "Moist"]].std())
    for name in y.mean().nlargest(5).index:
        start = np.r_[-1, np.log(y[name].mean()), 0, 0]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            right = sm.ZeroInflatedPoisson(y[name], x).fit(start, maxiter=500, disp=0)
        assert_allclose(fit.fittedvalues[name], right.predict(), rtol=0.1)
        assert fit.zero_inflation[name] == pytest.approx((y[name] == 0).mean(), abs=0.1)


@pytest.mark.filterwarnings("ignore:The counts vary")
@pytest.mark.parametrize(
    "family",
    [families.ZeroInflatedNegativeBinomial(), missed(ZIP, reason="the counts are overdispersed")],
)
def test_shuffled_predictors_give_the_ants_no_component(family, shared):
    data = pd.read_csv(shared / "data/communities/ants.csv")
    for seed in (1, 2, 3):
        x = np.random.default_rng(seed).permutation(data.iloc[:, :5].to_numpy())
        assert RRVGLM(data.iloc[:, 5:], x, family).fit_vb().rank == 0


@pytest.mark.slow
def test_rare_species_do_not_run_off_under_a_growing_precision(shared):
    table = pd.read_csv(shared / "data/communities/varespec.csv")
    cover = table[["Callvulg", "Pleuschr", "Cladcerv", "Cladphyl", "Icmaeric"]] / 100
    model = RRVGLM(cover, table[["Al", "P", "K"]], families.Beta(var_power=2))
    with pytest.warns(UserWarning, match="precision of .* is at its limit"):
        assert model.fit(2, n_starts=1).precision.max() < 1e3


def test_thresholds_rise_when_columns_have_different_categories(shared):
    table = pd.read_csv(shared / "data/communities/dune.csv")
    classes = (table[["Agrostol", "Lolipere", "Poaprat"]] + 0.5).apply(pd.Categorical, ordered=True)
    cuts = RRVGLM(classes, table[["A1"]], families.Ordinal()).fit(0).thresholds
    assert all(column.dropna().is_monotonic_increasing for _, column in cuts.items())
