"""Permutation tests, against vegan, statsmodels, enumeration by hand and simulation."""

import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import linalg, stats
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning, ValueWarning

from rrvglm import RRVGLM, datasets, families

links = sm.families.links


def community(shared, name, n_predictors, terms, **keywords):
    data = pd.read_csv(shared / f"data/communities/{name}.csv", keep_default_na=False)
    responses = ", ".join(f"Q({column!r})" for column in data.columns[n_predictors:])
    return RRVGLM.from_formula(f"cbind({responses}) ~ {terms}", data, **keywords)


def assert_near(ours, theirs, counts):
    """Two estimates of the same p-values, from so many permutations, within 3.5 errors."""
    theirs = np.asarray(theirs)
    variance = np.maximum(theirs * (1 - theirs), 0.002) * sum(1 / count for count in counts)
    assert (np.abs(np.asarray(ours) - theirs) < 3.5 * np.sqrt(variance)).all(), ours


# vegan 2.6-4 with 9,999 permutations: F from anova(rda(Y ~ ...), by=), and each p-value from
# anova(rda(Y ~ term + Condition(what is given))).
VEGAN = [
    ("varespec", 14, "Al+P+K", None, "model", [4.0342], [0.0008]),
    ("varespec", 14, "Al+P+K", None, "margin", [7.4306, 1.8056, 1.8433], [0.0017, 0.1398, 0.128]),
    ("varespec", 14, "Al+P+K", None, "axis", [9.0721, 2.5452, 0.4854], [0.0021]),
    ("varespec", 14, "Ca + Zn", None, "model", [1.4084], [0.2187]),
    ("varespec", 14, "N + Mo", "Al", "model", [2.3077], [0.038]),
    ("dune", 5, "A1 + Moisture + Management", None, "margin", [0.8514, 3.3559, 2.4833], [0.6147]),
    ("dune", 5, "Use", "A1", "margin", [1.3501], [0.1572]),
]  # fmt: skip


@pytest.mark.parametrize("case", VEGAN, ids=lambda case: " ".join(map(str, case[2:5])))
def test_gaussian_responses_give_vegans_rda_test(shared, case):
    *table, controls, by, statistics, pvalues = case
    found = community(shared, *table, controls=controls).anova(by, n_perm=4999)
    assert_allclose(found["statistic"], statistics, atol=1e-4)
    assert_near(found["pvalue"].iloc[: len(pvalues)], pvalues, (4999, 9999))


DUNE, VARESPEC = ("dune", 5, "A1 + Moisture + Management"), ("varespec", 14, "N + Mo + Ca")


def missed(*case, reason):
    return pytest.param(*case, marks=pytest.mark.xfail(strict=True, reason=reason))


# The p-values of anova(rda(Y ~ ...), by=) itself, likewise.
@pytest.mark.parametrize(
    ("table", "by", "pvalues"),
    [
        (DUNE, "sequential", [0.0042, 0.0001, 0.0013]),
        (VARESPEC, "sequential", [0.0484, 0.7003, 0.0434]),
        (("varespec", 14, "Al + P + K"), "sequential", [0.0009, 0.0165, 0.1385]),
        (("varespec", 14, "Al + P + K"), "margin", [0.0007, 0.1385, 0.1385]),
        missed(DUNE, "margin", [0.561, 0.0017, 0.0013],
               reason="vegan permutes the other terms' effects too, which misses the level"),
        missed(DUNE, "axis", [0.0001, 0.0032, 0.5959, 0.8222, 0.8923],
               reason="vegan's later axes may use the earlier loadings, which misses the level"),
    ],
)  # fmt: skip
def test_gaussian_responses_give_vegans_table(shared, table, by, pvalues):
    assert_near(community(shared, *table).anova(by, n_perm=4999)["pvalue"], pvalues, (4999, 9999))


def test_the_ditches_of_pyrifos_move_whole(shared):
    # anova(rda(Y ~ dose:week + Condition(week)), permutations=how(plots=Plots(ditch, "free"),
    # within=Within("none"), nperm=499))
    model = community(shared, "pyrifos", 3, "C(dose):C(week)", controls="C(week)")
    found = model.anova(groups="ditch", n_perm=499)
    assert found["df"].tolist() == [44]
    assert_allclose(found["statistic"], 1.312, atol=1e-3)
    assert_near(found["pvalue"], [0.022], (499, 499))
    assert "12 whole groups (ditch) of 132 rows" in repr(found)


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 5)), columns=["u", "v", "y1", "y2", "y3"])
    data["soil"], data["w"] = rng.choice(list("abc"), 60), rng.uniform(0.3, 3, 60)
    data["v"] += data["u"] / 2
    data["y1"] += data["u"] + (data["soil"] == "a")
    return data


def robust_pvalue(null, wider):
    """The test of nested linear models whose residual mean square is the mean of HC2 variances."""
    known = linalg.orth(null.model.wexog)
    added = linalg.orth(wider.model.wexog - known @ (known.T @ wider.model.wexog), rcond=1e-9)
    robust = sm.OLS(null.model.wendog, np.c_[known, added]).fit(cov_type="HC2")
    slopes, errors = robust.params[known.shape[1] :], robust.bse[known.shape[1] :]
    return stats.f.sf(slopes @ slopes / (errors @ errors), len(slopes), wider.df_resid)


@pytest.mark.parametrize(("by", "typ"), [("margin", 2), ("sequential", 1)])
@pytest.mark.parametrize("weights", [None, "w"])
def test_each_gaussian_response_gets_the_f_of_its_linear_model(frame, by, typ, weights):
    terms = "C(soil) + u + v + C(soil):u"
    if weights:
        # The F distribution is a reference only if the errors are as the weights say.
        frame = frame.assign(y1=frame["u"] + frame["y3"] / np.sqrt(frame["w"]))
        frame["y2"] /= np.sqrt(frame["w"])
    model = RRVGLM.from_formula(f"y1 + y2 ~ {terms}", frame, var_weights=weights)
    found = model.anova(by, responses=True, n_perm=1999)
    assert found.index.names == ["term", "response"]
    assert found.index.unique("term").tolist() == terms.split(" + ")

    def squares(name, *kept):
        formula = f"{name} ~ {' + '.join(['1', *kept])}"
        return smf.wls(formula, frame, weights=frame[weights] if weights else 1.0).fit()

    listed = terms.split(" + ")
    for name, (place, term) in itertools.product(["y1", "y2"], enumerate(listed)):
        given = listed[:place] if typ == 1 else [t for t in listed if term not in t]
        full, null, wider = (squares(name, *t) for t in (listed, given, [*given, term]))
        df, row = null.df_resid - wider.df_resid, found.loc[term, name]
        assert row["df"] == df
        assert_allclose(row["statistic"], (null.ssr - wider.ssr) / df / full.scale)
        assert_allclose(row["explained"], (null.ssr - wider.ssr) / squares(name).ssr)
        expected = stats.f.sf(row["statistic"], df, full.df_resid)
        if ":" in term:
            expected = max(expected, robust_pvalue(null, wider))
        assert abs(row["pvalue"] - expected) < 0.06


def test_a_spline_or_a_quad_is_one_term(frame):
    model = RRVGLM.from_formula("y1 + y2 ~ bs(w, df=4) + quad(u, v) + soil", frame)
    found = model.anova(n_perm=9)["df"].to_dict()
    assert found == {"bs(w, df=4)": 4, "quad(u, v)": 5, "soil": 2}
    whole = model.anova("model", n_perm=9)["explained"].sum()
    for by in ("sequential", "axis"):
        assert_allclose(model.anova(by, n_perm=9)["explained"].sum(), whole)


def test_few_permutations_are_enumerated():
    y, x = np.random.default_rng(1).normal(size=9), np.repeat([0.0, 1.0], [4, 5])
    with pytest.warns(ValueWarning, match="only 126 distinct permutations"):
        found = RRVGLM(y, x).anova()
    exact = stats.permutation_test(
        (y[:4], y[4:]), lambda a, b: abs(a.mean() - b.mean()), alternative="greater"
    )
    assert_allclose(found["pvalue"], exact.pvalue)
    assert "all distinct" in repr(found)
    assert "126" in repr(found)


@pytest.mark.parametrize(
    ("sizes", "floor"), [((3, 3), 2 / 20), ((3, 4), 1 / 35), ((2, 2, 2), 6 / 90)]
)
def test_the_least_pvalue_is_that_of_a_huge_effect(sizes, floor):
    level = np.repeat(np.arange(len(sizes)), sizes)
    data = pd.DataFrame({"g": level, "y": 1000 * level + np.sin(np.arange(len(level)))})
    with pytest.warns(ValueWarning, match=f"can be below {floor:.3g}"):
        assert_allclose(RRVGLM.from_formula("y ~ C(g)", data).anova()["pvalue"], floor)


def test_a_high_least_pvalue_is_told_where_the_permutations_are_too_many_to_enumerate():
    # Of the 840 arrangements, 24 only exchange the four levels that have one row.
    data = pd.DataFrame({"g": [0, 1, 2, 3, 4, 4, 4], "y": [1e3, -1e3, 2e3, -2e3, 0, 1, 2]})
    with pytest.warns(ValueWarning, match="much below 0.0[2-4]"):
        RRVGLM.from_formula("y ~ C(g)", data).anova(n_perm=799)


def test_a_level_for_each_group_has_no_test():
    data = pd.DataFrame({"g": np.arange(32) // 4, "y": np.sin(np.arange(32))})
    with pytest.warns(ValueWarning, match="levels is a single group"):
        assert RRVGLM.from_formula("y ~ C(g)", data).anova(groups="g")["pvalue"].isna().all()


def test_pairs_are_enumerated_within_their_strata():
    rng = np.random.default_rng(2)
    y = rng.normal(size=(7, 2)) + 5 * rng.normal(size=(7, 1)) + [0, 0.7]
    with pytest.warns(ValueWarning, match="only 128 distinct"):
        found = RRVGLM(y.ravel(), np.tile([0.0, 1.0], 7)).anova(strata=np.arange(14) // 2)
    exact = stats.permutation_test((np.diff(y).ravel(),), np.mean, permutation_type="samples")
    assert_allclose(found["pvalue"], exact.pvalue)
    assert_allclose(found["statistic"], stats.ttest_rel(*y.T).statistic ** 2)


def test_very_many_strata_are_centred():
    y = np.random.default_rng(2).normal(size=(100, 2)) + 50 * np.arange(100)[:, None] + [0, 0.2]
    found = RRVGLM(y.ravel(), np.tile([0.0, 1.0], 100)).anova(strata=np.arange(200) // 2)
    paired = stats.ttest_rel(*y.T)
    assert_allclose(found["statistic"], paired.statistic**2)
    assert_near(found["pvalue"], [paired.pvalue], (999,))


def test_groups_of_unequal_size_are_enumerated_within_strata():
    groups = np.repeat(np.arange(8), [2, 5, 3, 4, 1, 6, 3, 2])
    rng = np.random.default_rng(3)
    y, treated = rng.normal(size=len(groups)) + rng.normal(size=8)[groups], np.arange(8) % 2
    with pytest.warns(ValueWarning, match="only 36 distinct"):
        found = RRVGLM(y, 1.0 * treated[groups]).anova(groups=groups, strata=groups // 4)

    def statistic(chosen):
        design = np.c_[np.isin(groups, chosen), groups < 4, groups >= 4] * 1.0
        return sm.OLS(y, design).fit().tvalues[0] ** 2

    pairs = [itertools.combinations(half, 2) for half in (range(4), range(4, 8))]
    values = np.array([statistic(a + b) for a, b in itertools.product(*pairs)])
    assert_allclose(found["pvalue"], np.mean(values >= statistic([1, 3, 5, 7]) - 1e-9))


def test_repeated_measures_are_matched_by_time_in_any_order():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(itertools.product(range(8), range(5)), columns=["plot", "week"])
    data["dose"] = data["plot"] % 2
    data["y"] = rng.normal(size=40) + rng.normal(size=8)[data["plot"]] * data["week"]
    tables = []
    for rows in (data, data.sample(frac=1, random_state=0)):
        model = RRVGLM.from_formula("y ~ C(dose) * C(week)", rows)
        with pytest.warns(ValueWarning, match=r"no test of 'C\(week\)'.*strata=.*only 70"):
            tables.append(model.anova(groups="plot"))
    assert_frame_equal(*tables)
    assert tables[0]["pvalue"].isna().tolist() == [False, True, False]


def test_adjusted_pvalues_are_westfall_and_youngs():
    rng = np.random.default_rng(5)
    x = np.repeat([0.0, 1.0], 5)
    y = rng.normal(size=(10, 4)) * [1, 10, 1, 0.1] + np.outer(x, [2.5, 12, 0, 0])
    with pytest.warns(ValueWarning, match="only 252"):
        found = RRVGLM(np.c_[y, np.ones(10)], x).anova(responses=True)
    splits = [np.isin(range(10), c) for c in itertools.combinations(range(10), 5)]
    t = np.abs([stats.ttest_ind(y[s], y[~s]).statistic for s in splits])
    order = np.argsort(-t[0])
    steps = [np.mean(t[:, order[i:]].max(axis=1) >= t[0, j] - 1e-9) for i, j in enumerate(order)]
    assert_allclose(found["pvalue"].iloc[:4], (t >= t[0] - 1e-9).mean(axis=0))
    assert_allclose(found["pvalue_adjusted"].iloc[order], np.maximum.accumulate(steps))
    assert np.isnan(found["pvalue"].iloc[4])
    assert "never vary" in repr(found)


EVERY = [
    sm.families.Gaussian(links.Log()),
    sm.families.Poisson(),
    sm.families.Poisson(links.Identity()),
    sm.families.Poisson(links.Sqrt()),
    sm.families.Binomial(links.Probit()),
    sm.families.Binomial(links.CLogLog()),
    sm.families.Gamma(),
    sm.families.Gamma(links.Log()),
    sm.families.InverseGaussian(links.Log()),
    sm.families.Tweedie(var_power=1.5),
    sm.families.NegativeBinomial(alpha=0.5),
    families.NegativeBinomial(),
    families.Multinomial(),
]


@pytest.mark.parametrize("family", EVERY, ids=lambda family: type(family).__name__)
def test_every_family_tells_signal_from_noise(family):
    sim = datasets.simulate(200, 2, 6, 1, family=family, signal=1.0)
    noise = np.random.default_rng(6).normal(size=(200, 6))
    model = RRVGLM(sim.endog, noise, family, controls=sim.exog.to_numpy())
    assert model.anova(n_perm=99)["pvalue"].mean() > 0.2
    found = RRVGLM(sim.endog, np.c_[sim.exog, noise[:, 0]], family).anova("axis", n_perm=199)
    assert found["pvalue"].iloc[0] == 0.005
    assert found["pvalue"].iloc[1] > 0.01


def test_mixed_responses_count_alike_in_any_unit(frame):
    data = frame.assign(y2=frame["y2"] > 0, y3=np.round(np.exp(frame["y3"] + frame["v"])))
    family = [sm.families.Gaussian(), sm.families.Binomial(), sm.families.Poisson()]
    found, rescaled = (
        RRVGLM.from_formula("y1 + y2 + y3 ~ u + v + w", rows, family=family).anova(n_perm=199)
        for rows in (data, data.assign(y1=1e6 * data["y1"], u=1e-6 * data["u"] + 1))
    )
    assert_frame_equal(found, rescaled, rtol=1e-5)
    assert (found["pvalue"] < 0.05).tolist() == [True, True, False]


def test_it_works_where_the_fit_is_separated(spiders):
    model = RRVGLM(spiders[0] > 0, spiders[1], sm.families.Binomial())
    with pytest.warns(PerfectSeparationWarning):
        model.fit()
    assert model.anova("model", n_perm=199)["pvalue"].tolist() == [0.005]
    assert np.isfinite(model.anova(n_perm=19, responses=True)).all(axis=None)


@pytest.mark.parametrize("family", [sm.families.Gaussian(), sm.families.Poisson()])
def test_the_whole_model_with_more_predictors_than_rows(family):
    rng, found = np.random.default_rng(7), []
    for effect in [1.0] + [0.0] * 20:
        factor = rng.normal(size=(25, 1))
        x = rng.normal(size=(25, 60)) + factor * rng.normal(size=60)
        y = rng.poisson(np.exp(1 + effect * factor * rng.normal(size=8)))
        found.append(RRVGLM(y, x, family).anova("model", n_perm=99)["pvalue"].item())
    assert found[0] <= 0.02
    assert stats.kstest(found[1:], "uniform").pvalue > 0.01
    with pytest.raises(ValueError, match="by='model'"):
        RRVGLM(y, x, family).anova("axis")


def test_an_axis_that_rests_on_a_few_rows_is_doubted():
    rng = np.random.default_rng(10)
    w = rng.lognormal(0, 1.5, (150, 1))
    x, y = w * (1 + 0.3 * rng.normal(size=(150, 3))), w * (3 + rng.normal(size=(150, 8)))
    with pytest.warns(ValueWarning, match="a few rows with extreme predictors"):
        RRVGLM(y, x).anova("axis", n_perm=9)


def test_axes_are_tested_until_they_show_nothing():
    sim = datasets.simulate(100, 12, 12, 1, signal=2.0)
    model = RRVGLM(sim.endog, sim.exog)
    every, found = (model.anova("axis", n_perm=99, max_rank=most) for most in (20, None))
    assert len(every) == 12
    assert (found["pvalue"] > 0.2).sum() == 4
    assert_frame_equal(found, every.iloc[: len(found)])
    assert "max_rank=11" in " ".join(repr(found).split())
    assert model.anova("axis", n_perm=9, max_rank=1).index.tolist() == [0, 1]


def test_an_axis_of_noise_does_not_make_a_real_one_the_second():
    rng = np.random.default_rng(11)
    x, y = rng.normal(size=(60, 4)), rng.normal(size=(60, 5)) * [30, 1, 1, 1, 1]
    y[:, 1] += x[:, 0]
    assert RRVGLM(y, x).anova("axis", n_perm=99)["pvalue"][1] > 0.05


def test_the_classes_that_a_term_explains_most_have_its_largest_statistics():
    sim = datasets.simulate(300, 3, 8, 2, family=families.Multinomial(), signal=2.0)
    found = RRVGLM(sim.endog, sim.exog, families.Multinomial()).anova(n_perm=9, responses=True)
    for _, rows in found.groupby("term"):
        assert stats.spearmanr(rows["statistic"], rows["explained"]).statistic > 0.9
    assert found["explained"].between(0, 1).all()


def test_results_point_to_the_model_for_its_tests(frame):
    results = RRVGLM.from_formula("y1 + y2 ~ u + v", frame).fit(1)
    with pytest.raises(AttributeError, match=r"results\.model\.anova\(\)"):
        results.anova()
    with pytest.raises(AttributeError, match="no attribute 'nova'"):
        results.nova()


def test_an_exposure_is_no_effect():
    rng = np.random.default_rng(8)
    effort = rng.lognormal(size=50)
    y, x = rng.poisson(np.outer(effort, np.arange(1, 9))), np.log(effort) + rng.normal(size=50)
    pvalues = [
        RRVGLM(y, x, sm.families.Poisson(), exposure=given).anova(n_perm=99)["pvalue"].item()
        for given in (None, effort)
    ]
    assert pvalues[0] == 0.01
    assert pvalues[1] > 0.05


def test_the_table_is_an_ordinary_frame_that_says_what_was_done(frame):
    model = RRVGLM.from_formula("y1 + y2 ~ u + v", frame, controls="w")
    found = model.anova(strata="soil", n_perm=99)
    assert found.columns.tolist() == ["df", "statistic", "explained", "pvalue"]
    for same in (found, pickle.loads(pickle.dumps(found)), copy.deepcopy(found), found.round(9)):
        for text in (repr(same), str(same), same._repr_html_()):
            assert "60 rows within 3 strata (soil); 99 random permutations" in text
    assert_frame_equal(found, model.anova(strata=frame["soil"], n_perm=99))
    assert not found.equals(model.anova(strata="soil", n_perm=99, rng=1))
    both = pd.concat([found, model.anova("model", n_perm=9)])
    assert "Permuted" not in repr(both)
    for other in (found.T, found.astype(str), found.describe(), pd.concat([found] * 2, axis=1)):
        assert "statistic" in repr(other)
    assert found.query("pvalue < 0.05").reset_index()["term"].tolist() == ["u"]


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"by": "terms"}, ValueError, "by must be one of"),
        ({"n_perm": 0}, ValueError, "n_perm"),
        ({"responses": "yes"}, TypeError, "responses"),
        ({"by": "axis", "responses": True}, ValueError, "by='model'"),
        ({"max_rank": 1}, ValueError, "max_rank limits"),
        ({"by": "axis", "max_rank": -1}, ValueError, "max_rank"),
        ({"strata": "nowhere"}, ValueError, "strata"),
        ({"groups": [1, 2]}, ValueError, "groups has 2 values"),
        ({"groups": np.arange(60) // 6, "strata": "soil"}, ValueError, "lie in one of the strata"),
        ({"strata": np.arange(60)}, ValueError, "Nothing can be permuted"),
        ({"groups": np.zeros(60)}, ValueError, "Nothing can be permuted"),
    ],
)
def test_bad_arguments_are_named(frame, keywords, error, message):
    with pytest.raises(error, match=message):
        RRVGLM.from_formula("y1 + y2 ~ u + v", frame).anova(**keywords)


def test_what_cannot_be_tested_says_why(frame):
    with pytest.raises(ValueError, match="whole numbers"):
        RRVGLM.from_formula("y1 ~ u", frame, freq_weights=frame["w"] + 1).anova()
    with pytest.raises(ValueError, match="before reduce_features"):
        RRVGLM.from_formula("y1 + y2 ~ u + v", frame).reduce_features(1).model.anova()
    with pytest.warns(ValueWarning, match="no test of 'u', 'I.2 . u.'.*collinear"):
        found = RRVGLM.from_formula("y1 ~ u + I(2 * u) + v", frame).anova(n_perm=9)
    assert found["df"].tolist() == [0, 0, 1]
    with pytest.warns(ValueWarning, match="no test of 'soil'.*within the strata"):
        RRVGLM.from_formula("y1 ~ soil + v", frame).anova(strata="soil", n_perm=9)


def test_two_quiet_extreme_rows_do_not_make_a_small_effect_significant(shared):
    # vegan 2.6-4 gives A1 a marginal p-value of 0.55, and its F here is about 1.
    dune = pd.read_csv(shared / "data/communities/dune.csv")
    species = dune.drop(columns=["Use", "Manure"])
    formula = ". ~ A1 + C(Moisture) + Management"
    row = RRVGLM.from_formula(formula, species, family=sm.families.Poisson()).anova().loc["A1"]
    assert row["statistic"] < 1.2
    assert row["pvalue"] > 0.3


@pytest.mark.parametrize("by", ["model", "axis"])
def test_a_term_that_groups_share_is_named(by):
    rng = np.random.default_rng(0)
    trial = pd.DataFrame(rng.normal(size=(60, 3)), columns=["a", "b", "c"])
    trial = trial.assign(plot=np.arange(60) // 3, week=np.arange(60) % 3)
    trial["dose"] = rng.normal(size=20)[trial["plot"]]
    model = RRVGLM.from_formula("a + b + c ~ dose + C(week)", trial)
    with pytest.warns(ValueWarning, match=r"never changes 'C\(week\)'.*Make it a control"):
        model.anova(by, groups="plot", n_perm=99)


@pytest.mark.parametrize(
    "terms",
    ["C(soil, Sum) + u + soil:u", "soil + u + C(soil):u", "soil + center(u) + soil:standardize(u)"],
)
def test_a_marginal_test_does_not_depend_on_how_a_variable_is_written(frame, terms):
    found = RRVGLM.from_formula(f"y1 ~ {terms}", frame).anova(n_perm=9)
    expected = sm.stats.anova_lm(smf.ols("y1 ~ soil * u", frame).fit(), typ=2)
    assert_allclose(found["statistic"], expected["F"][:3])


def test_cells_with_one_row_do_not_hide_a_main_effect(shared):
    # vegan's by="terms" gives 0.001. Seven cells of the interaction hold one row.
    found = community(shared, "dune", 5, "Use * Management").anova("sequential")
    assert found["pvalue"]["Management"] < 0.006


def test_an_axis_of_counts_without_effect_explains_little():
    spiders = datasets.load_spiders()
    formula = f"{' + '.join(spiders.columns[6:18])} ~ WaterCon * CoveHerb + CoveMoss"
    model = RRVGLM.from_formula(formula, spiders, family=families.NegativeBinomial())
    explained = model.anova("axis", n_perm=9)["explained"]
    assert explained.is_monotonic_decreasing
    assert explained.iloc[-1] < 0.01


def test_a_huge_effect_on_one_response_is_found_and_doubted_where_one_row_stands_out(shared):
    sites = pd.read_csv(shared / "data/communities/dune.csv")[["A1", "Management"]]
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 10))).add_prefix("y")
    y["y0"] += 15 * sites["A1"]
    model = RRVGLM.from_formula(". ~ A1", sites.join(y), controls="Management")
    with pytest.warns(ValueWarning, match="rests on a few rows"):
        found = model.anova(responses=True, n_perm=199)["pvalue_adjusted"]
    assert (found <= 0.05).tolist() == [True] + [False] * 9


def test_a_rare_species_that_is_fitted_exactly_is_not_picked(shared):
    # Of all ways to place two plots, 17 in 190 are fitted exactly by these cells.
    found = community(shared, "dune", 5, "Management * Use").anova(responses=True, n_perm=199)
    assert (found.xs("Comapalu", level="response")["pvalue_adjusted"] > 0.1).all()


@pytest.mark.xfail(raises=AssertionError, reason="one row cannot tell its noise from an effect")
def test_no_response_is_picked_where_the_one_extreme_row_is_also_the_noisiest(shared):
    sites, picks = pd.read_csv(shared / "data/communities/dune.csv")[["A1", "Management"]], []
    rng, spread = np.random.default_rng(0), np.exp(stats.zscore(sites[["A1"]].to_numpy()) / 2)
    for _ in range(40):
        y = pd.DataFrame(rng.normal(size=(20, 10)) * spread).add_prefix("y")
        model = RRVGLM.from_formula(". ~ A1", sites.join(y), controls="Management")
        with pytest.warns(ValueWarning, match="rests on a few rows"):
            picks.append(model.anova(responses=True, n_perm=39)["pvalue_adjusted"].min() <= 0.05)
    assert np.mean(picks) <= 0.12


def test_an_exact_fit_has_an_infinite_f(frame):
    model = RRVGLM.from_formula("y1 + y2 ~ u + v", frame.assign(y2=3 * frame["u"] + 1))
    found = model.anova(responses=True, n_perm=99).xs("y2", level="response")
    assert found["statistic"].tolist() == [np.inf, 0]
    assert found["pvalue"].tolist() == [0.01, 1]


@pytest.mark.parametrize("keywords", [{}, {"var_weights": "w"}], ids=["unweighted", "weighted"])
@pytest.mark.parametrize("strata", [None, "block"])
def test_gaussian_responses_with_missing_cells_get_the_f_of_their_own_rows(frame, keywords, strata):
    names, rng = ["y1", "y2", "y3"], np.random.default_rng(1)
    frame = frame.assign(block=np.arange(60) % 4, w=frame["w"] if keywords else 1.0)
    frame["y1"] = frame["y1"].mask(rng.random(60) < 0.3)
    frame["y2"] = frame["y2"].mask(frame["soil"] == "c")
    model = RRVGLM.from_formula("y1 + y2 + y3 ~ soil * u", frame, **keywords)
    found, tables = model.anova(responses=True, strata=strata, n_perm=9), []
    for name in names:
        own = frame.dropna(subset=name)
        formula = f"{name} ~ soil * u" + " + C(block)" * bool(strata)
        tables.append(sm.stats.anova_lm(smf.wls(formula, own, weights=own["w"]).fit(), typ=2))
        ours = found.xs(name, level="response")
        assert_allclose(ours[["df", "statistic"]], tables[-1].loc[ours.index, ["df", "F"]])
    pooled, together = sum(tables), model.anova(strata=strata, n_perm=9)
    squares = pooled["sum_sq"] / pooled["df"]
    assert_allclose(together["statistic"], squares[together.index] / squares["Residual"])
