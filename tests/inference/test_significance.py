"""A quick version of the simulations in benchmarks/significance.py."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rrvglm import RRVGLM, families

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"
if not BENCHMARKS.is_dir():
    pytest.skip("needs the benchmarks of a checkout", allow_module_level=True)
sys.path.insert(0, str(BENCHMARKS))
try:
    study, communities = map(importlib.import_module, ("significance", "communities"))
finally:
    sys.path.remove(str(BENCHMARKS))
S = communities.Setting

NULLS = [
    S("lognormal", "model", 20),
    S("counts", "term", 20),
    S("counts", "term", 40, twist="depth"),
    S("counts", "term", 40, twist="both"),
    S("lognormal", "term", 200, x3="product"),
    S("presences", "term", 30, twist="missing"),
    S("classes", "axis", 100),
    S("gaussian", "axis", 20),
]


# A product of two normal columns is sometimes doubted. Those runs count like the others.
@pytest.mark.filterwarnings("ignore:The test of .model. rests on a few rows")
def test_true_hypotheses_have_uniform_pvalues():
    found = []
    for setting in NULLS:
        rng = study.generator(setting)
        found.append([setting.pvalue(setting.draw(rng), 39, rng) for _ in range(30)])
        # The mean of 30 uniform values has a standard deviation of 0.053.
        assert abs(np.mean(found[-1]) - 0.5125) < 0.17, setting
    assert stats.binomtest(int(np.sum(np.array(found) <= 0.05)), np.size(found), 0.05).pvalue > 0.01


@pytest.mark.parametrize(
    "setting",
    [
        S("counts", "term", 30, 0.4, twist="exposure"),
        S("counts", "model", 50, 0.55, on="rare", latent=0.3, level=(0, 2)),
    ],
    ids=["exposures", "rare species"],
)
def test_it_has_more_power_than_an_rda_of_logarithms(setting):
    ours, theirs = study.rejections(setting, 40, 99, S.pvalue, S.rda_pvalue).mean(axis=0)
    assert ours > theirs + 0.1


@pytest.mark.filterwarnings("ignore:The test of .model. rests on a few rows")
@pytest.mark.parametrize("kind", ["gaussian", "counts"])
def test_a_few_extreme_and_noisy_rows_are_no_effect(kind):
    setting = S(kind, "term", 50, x3="skewed", twist="spread")
    assert study.rejections(setting, 50, 39, S.pvalue).mean() <= 0.12


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True, reason="20 rows of classes show even the true axis only half of the time"
)
def test_the_axis_after_the_true_one_has_uniform_pvalues_in_20_rows_of_classes():
    # The study rejects 2.1% of 1,000 runs. So few runs can tell that only by the mean p-value.
    setting = S("classes", "axis", 20)
    rng = study.generator(setting)
    found = [setting.pvalue(setting.draw(rng), 39, rng) for _ in range(200)]
    assert stats.ttest_1samp(found, 0.5125).pvalue > 0.05


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The test of .model. rests on a few rows")
@pytest.mark.parametrize(
    "setting",
    [
        S("counts", "axis", 40, twist="totals"),
        S("gaussian", "term", 50, x3="skewed", twist="spread"),
        pytest.param(
            S("counts", "term", 50, x3="product"),
            marks=pytest.mark.xfail(raises=AssertionError, reason="2.5% of the study's runs"),
        ),
        pytest.param(
            study.EFFORT,
            marks=pytest.mark.xfail(raises=AssertionError, reason="2.4% of the study's runs"),
        ),
    ],
    ids=["an axis with unequal totals", "an extreme term", "a product", "a term that sets effort"],
)
def test_the_level_in_the_hardest_designs(setting):
    assert 0.03 <= study.rejections(setting, 1000, 39, S.pvalue).mean() <= 0.07


@pytest.mark.slow
def test_abundant_lognormal_counts_cost_no_power():
    setting = S("lognormal", "model", 30, 0.22, latent=0, level=(2, 1))
    gaps = study.rejections(setting, 1000, 99, S.pvalue, S.rda_pvalue) @ [1.0, -1.0]
    assert gaps.mean() > -2 * stats.sem(gaps)


@pytest.mark.slow
def test_an_effect_on_real_cover_is_found_about_as_often_as_by_an_rda(shared):
    found = study.subsample_rejections(shared / "data/communities", *study.SUBSAMPLES[-2], 300)
    gaps = found @ [1.0, -1.0]
    assert gaps.mean() > -2 * stats.sem(gaps)


@pytest.mark.slow
@pytest.mark.xfail(raises=AssertionError, reason="the worst predictors of the study's two misses")
@pytest.mark.filterwarnings("ignore:The (test of|design has)")
@pytest.mark.parametrize(
    ("name", "predictor", "count", "family", "whole"),
    [
        ("ants", "Volume.lying.CWD", 18, families.NegativeBinomial(), 1),
        ("varespec", "Humdepth", 14, families.Beta(var_power=2), 100),
    ],
    ids=["a skewed predictor", "cover as Beta"],
)
def test_each_real_effect_is_found_as_often_as_by_an_rda(
    shared, name, predictor, count, family, whole
):
    sites, species = study.sites_and_species(shared / "data/communities", name)
    rng, gaps = np.random.default_rng(0), []
    for _ in range(80):
        rows = rng.choice(len(sites), count, replace=False)
        y, x = species.to_numpy()[rows], sites[[predictor]].to_numpy()[rows]
        model = RRVGLM(y[:, y.any(axis=0)] / whole, x, family)
        ours = model.anova(n_perm=99, rng=rng)["pvalue"].item()
        theirs = communities.rda_pvalue(np.log1p(y), x, x[:, :0], 99, rng)
        gaps.append(int(ours <= 0.05) - int(theirs <= 0.05))
    assert np.mean(gaps) > -2 * stats.sem(gaps)


def test_one_scale_for_negative_binomial_counts_seldom_rejects_in_silence():
    setting = S("quasi", "axis", 100, latent=0, level=(1.5, 0.5), m=4)
    _, warns, silent = study.large_sample(setting, 40, study.wald_pvalue)
    assert warns > 0.7
    assert silent <= 0.1


def test_that_rda_is_vegans(shared):
    # vegan 2.6-4, 9,999 permutations: rda(Y ~ P + Condition(Al + K)),
    # and rda(Y ~ Al + P + K) by axis.
    data = pd.read_csv(shared / "data/communities/varespec.csv")
    y, x = data.iloc[:, 14:].to_numpy(), data[["P", "Al", "K"]].to_numpy()
    rng = np.random.default_rng(0)
    found = [communities.rda_pvalue(y, x[:, :1], x[:, 1:], 3999, rng)]
    found += [communities.rda_pvalue(y, x, x[:, :0], 3999, rng, axis) for axis in (1, 2)]
    np.testing.assert_allclose(found, [0.1398, 0.1769, 0.7423], atol=0.025)
    # And rda(Y ~ N + Mo + Ca) by margin, for Mo.
    x = data[["Mo", "N", "Ca"]].to_numpy()
    assert abs(communities.rda_margin_pvalue(y, x[:, :1], x[:, 1:], 9999, rng) - 0.8472) < 0.015
