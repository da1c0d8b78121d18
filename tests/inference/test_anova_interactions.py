"""Permutation tests of interactions, whose rows are not alike, where the truth is known."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.tools.sm_exceptions import ValueWarning

from rrvglm import RRVGLM

WITHIN = "Interactions were also permuted within the levels of their factors"


def test_an_interaction_is_not_found_where_only_the_variance_changes():
    rng, found = np.random.default_rng(9), []
    for _ in range(60):
        w, z = rng.uniform(-1, 1, size=(2, 80))
        y = rng.normal(size=(80, 20)) * (0.3 + w**2)[:, None]
        found.append(RRVGLM(y, w * z, controls=np.c_[w, z]).anova(n_perm=39)["pvalue"].item())
    assert np.mean(np.array(found) <= 0.05) <= 0.12
    assert 0.38 < np.mean(found) < 0.62
    w[:2] = 40, -40
    with pytest.warns(ValueWarning, match="a few rows with extreme predictors"):
        RRVGLM(y > 0, np.r_[3, 3, z[2:] / 9], sm.families.Binomial(), controls=w).anova(n_perm=9)


def test_cells_with_one_row_do_not_hide_their_interaction(shared):
    sites = pd.read_csv(shared / "data/communities/dune.csv")[["Use", "Management"]]
    cell, rng = sites.groupby(["Use", "Management"]).ngroup(), np.random.default_rng(0)
    y = pd.DataFrame(rng.poisson(20 * np.exp(rng.normal(size=(12, 30))[cell]))).add_prefix("y")
    model = RRVGLM.from_formula(". ~ Use * Management", sites.join(y), family=sm.families.Poisson())
    assert model.anova(n_perm=199)["pvalue"]["Use:Management"] == 0.005


def test_a_response_that_varies_in_one_level_is_no_interaction():
    rng, level, picks = np.random.default_rng(0), np.repeat(list("abcd"), [4, 6, 6, 8]), 0
    for _ in range(40):
        data = pd.DataFrame(rng.normal(size=(24, 5)), columns=["z", "y1", "y2", "y3", "y4"])
        data["y1"] *= np.where(level == "a", 1, 0.05)
        model = RRVGLM.from_formula(". ~ z:g", data.assign(g=level), controls="z + g")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The test of .* rests on a few rows")
            picks += model.anova(responses=True, n_perm=39)["pvalue_adjusted"].min() <= 0.05
    assert picks <= 5


def test_a_huge_effect_on_one_response_is_found_in_an_unbalanced_design(shared):
    sites = pd.read_csv(shared / "data/communities/dune.csv")[["Use", "Management"]]
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(20, 10))).add_prefix("y")
    y["y0"] += 20 * ((sites["Use"] == "Hayfield") & (sites["Management"] == "NM"))
    model = RRVGLM.from_formula(". ~ Use:Management", sites.join(y), controls="Use + Management")
    found = model.anova(responses=True, n_perm=199)["pvalue_adjusted"]
    assert (found <= 0.05).tolist() == [True] + [False] * 9


def test_shuffled_sites_pick_few_species_in_a_design_with_cells_of_one_row(shared):
    data, rng = pd.read_csv(shared / "data/communities/dune.csv"), np.random.default_rng(0)
    picks = []
    for _ in range(20):
        sites = data[["Use", "Management"]].sample(frac=1, random_state=rng, ignore_index=True)
        model = RRVGLM.from_formula(". ~ Management * Use", sites.join(data.iloc[:, 5:]))
        found = model.anova(responses=True, n_perm=39)["pvalue_adjusted"]
        picks += list(found.groupby(level="term").min() <= 0.05)
    assert np.mean(picks) <= 0.12


@pytest.mark.filterwarnings("ignore:The test of .* rests on a few rows")
def test_the_unadjusted_level_for_a_species_that_varies_in_one_small_level(shared):
    data, rng = pd.read_csv(shared / "data/communities/dune.csv"), np.random.default_rng(0)
    table, found = data[["Management"]].assign(present=1.0 * (data["Poatriv"] > 0)), []
    for _ in range(60):
        noisy = table.assign(z=rng.normal(size=20))
        model = RRVGLM.from_formula("present ~ z:Management", noisy, controls="z + Management")
        found.append(model.anova(responses=True, n_perm=39)["pvalue"].item())
    assert np.mean(np.array(found) <= 0.05) <= 0.12


@pytest.mark.slow
def test_strong_main_effects_on_poisson_counts_are_no_interaction(shared):
    sites = pd.read_csv(shared / "data/communities/dune.csv")[["Management", "Moisture"]]
    rng, moisture, found = np.random.default_rng(0), stats.zscore(sites["Moisture"].to_numpy()), []
    for _ in range(60):
        y = pd.DataFrame(rng.poisson(np.exp(3 + np.outer(moisture, rng.normal(0, 1.2, 30)))))
        model = RRVGLM.from_formula(
            ". ~ Management:Moisture",
            sites.join(y.add_prefix("y")),
            controls="Management + Moisture",
            family=sm.families.Poisson(),
        )
        found.append(model.anova(n_perm=39, rng=rng)["pvalue"].item())
    assert np.mean(np.array(found) <= 0.05) <= 0.12


@pytest.mark.slow
def test_real_presences_have_no_interaction_with_a_random_factor(shared):
    data, rng = pd.read_csv(shared / "data/communities/dune.csv"), np.random.default_rng(0)
    table, found = (data.iloc[:, 5:] > 0).astype(float).assign(g=data["Management"]), []
    for _ in range(100):
        shuffled = table.assign(z=rng.permutation(list("uv" * 10)))
        model = RRVGLM.from_formula(
            ". ~ z:g", shuffled, controls="z + g", family=sm.families.Binomial()
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The test of|Many permutations|The design has only")
            found.append(model.anova(n_perm=39, rng=rng)["pvalue"].item())
    assert np.mean(np.array(found) <= 0.05) <= 0.1


@pytest.mark.xfail(raises=AssertionError, reason="chance fits a rare species to two plots as well")
def test_a_hundredfold_count_in_a_cell_of_two_plots_is_picked_among_real_species(shared):
    data = pd.read_csv(shared / "data/communities/dune.csv").drop(columns=["A1", "Moisture"])
    cell = (data["Management"] == "HF") & (data["Use"] == "Pasture")
    data = data.drop(columns="Manure").assign(y=np.random.default_rng(0).poisson(10 + 990 * cell))
    model = RRVGLM.from_formula(
        ". ~ Management:Use", data, controls="Management + Use", family=sm.families.Poisson()
    )
    assert model.anova(responses=True, n_perm=199)["pvalue_adjusted"].iloc[-1] <= 0.05


@pytest.mark.slow
@pytest.mark.xfail(raises=AssertionError, reason="9% of these runs reject, and 7.7% of 2,900")
def test_strong_main_effects_on_real_counts_are_no_interaction_of_three_factors(shared):
    ants = pd.read_csv(shared / "data/communities/ants.csv").iloc[:, 5:].to_numpy()
    a, b, c = (np.arange(30) // step % 2 for step in (1, 2, 4))
    design, found = pd.DataFrame({"a": a, "b": b, "c": c}), []
    for run in range(225):
        rng = np.random.default_rng([12, run])
        counts, shares = ants[rng.permutation(30)], rng.uniform(0.05, 1, (2, 41))
        kept = shares[0] ** a[:, None] * shares[1] ** b[:, None]
        y = pd.DataFrame(rng.binomial(counts, kept)).add_prefix("y")
        model = RRVGLM.from_formula(
            ". ~ a:b:c", design.join(y), controls="(a + b + c)**2", family=sm.families.Poisson()
        )
        found.append(model.anova(n_perm=39, rng=run)["pvalue"].item())
    assert np.mean(np.array(found) <= 0.05) <= 0.07


def trial(rng, effect):
    """Twelve plots at two doses in four weeks, of which a few counts were lost."""
    data = pd.DataFrame({"plot": np.arange(48) // 4, "week": np.arange(48) % 4})
    data["dose"], data["z"] = data["plot"] % 2, rng.normal(size=12)[data["plot"]]
    eta = 2 + np.outer(data["dose"] * data[effect], rng.normal(size=6))
    return data.join(pd.DataFrame(rng.poisson(np.exp(eta))).add_prefix("y")).drop([1, 6, 19, 28])


@pytest.mark.parametrize(("other", "within"), [("week", False), ("z", True)])
def test_groups_keep_to_the_levels_of_a_factor_only_if_that_leaves_something_to_move(other, within):
    model = RRVGLM.from_formula(
        f"cols('y*') ~ dose:{other}",
        trial(np.random.default_rng(0), other),
        controls=f"dose + {other}",
        family=sm.families.Poisson(),
    )
    found = model.anova(groups="plot", n_perm=199)
    assert found["pvalue"].item() <= 0.03
    assert (WITHIN in repr(found)) is within


def test_levels_too_small_to_permute_within_leave_the_least_pvalue_as_it_is():
    data = pd.DataFrame({"a": list("uuuuvvvv"), "b": list("sstt") * 2})
    cell, rng = (data["a"] == "u") == (data["b"] == "s"), np.random.default_rng(0)
    data["y"] = rng.normal(size=8) + 100 * cell
    with pytest.warns(ValueWarning, match="only 70 distinct"):
        found = RRVGLM.from_formula("y ~ a:b", data, controls="a + b").anova(responses=True)
    assert found["pvalue"].item() == pytest.approx(2 / 70)
