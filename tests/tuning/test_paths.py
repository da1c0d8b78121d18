"""Paths over ranks, lam and ridge."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from rrvglm import RRVGLM, _policy, datasets, penalties

F = sm.families


def model_of(family, n=120):
    sim = datasets.simulate(n, 5, 4, 2, family=family)
    return RRVGLM(sim.endog, sim.exog, family)


@pytest.mark.parametrize("family", [F.Gaussian(), F.Poisson()], ids=["Gaussian", "Poisson"])
@pytest.mark.parametrize("method", ["auto", "tisp"])
def test_a_rank_path_equals_separate_fits(family, method):
    model = model_of(family)
    path = model.fit_path(ridge=[0.0, 10.0], method=method)
    table = path.table
    assert " ".join(table) == "lam ridge rank deviance objective df_model aic bic converged"
    assert table["rank"].tolist() == [0, 1, 2, 3, 4] * 2
    for row in table.itertuples():
        alone = model.fit(row.rank, ridge=row.ridge)
        found = row.deviance, row.objective, row.df_model, row.aic, row.bic
        assert_allclose(
            found,
            [alone.deviance, alone.objective, alone.df_model, alone.aic, alone.bic],
            rtol=1e-5,
        )
    assert [fit.rank for fit in path[1:3]] == [1, 2]
    assert [fit.rank for fit in model.fit_path(ranks=[3, 1])] == [3, 1]


def test_the_spider_path_falls_and_finds_the_hard_optimum(spiders):
    with pytest.warns(PerfectSeparationWarning, match="of 7 fits") as caught:
        table = RRVGLM(*spiders, F.Poisson()).fit_path().table
    assert len(caught) == 1
    assert (np.diff(table["objective"]) < 0).all()
    assert table["deviance"][3] == pytest.approx(1271.11909)  # R VGAM 1.1-7, best of 20 starts


@pytest.mark.parametrize("method", ["auto", "tisp"])
@pytest.mark.parametrize(
    "penalty",
    [
        penalties.Nuclear(),
        penalties.Rank(),
        penalties.Berhu(0.3),
        penalties.SCAD(),
        penalties.Schatten(0.5),
    ],
    ids=lambda penalty: penalty.name,
)
def test_the_default_grid_runs_from_rank_zero_to_full_rank(penalty, method, monkeypatch):
    # The ends of the grid do not depend on how many values lie between them.
    monkeypatch.setattr(_policy, "PATH_LAMS", 9)
    model = model_of(F.Binomial())
    table = model.fit_path(penalty, ridge=1.0, method=method).table
    assert len(table) == 9
    assert table["rank"].iloc[[0, -1]].tolist() == [0, 4]
    assert model.fit_regularized(penalty, lam=0.99 * table["lam"][0], ridge=1.0, method=method).rank
    alone = model.fit_regularized(penalty, lam=table["lam"][4], ridge=1.0, method=method)
    assert alone.objective == pytest.approx(table["objective"][4])


def test_the_first_nuclear_lam_is_the_spectral_norm_of_the_score(spiders, monkeypatch):
    monkeypatch.setattr(_policy, "PATH_LAMS", 2)
    y, x = spiders
    pull = np.linalg.norm(((x - x.mean()) / x.std(ddof=0)).T @ y, 2)
    assert RRVGLM(y, x, F.Poisson()).fit_path("nuclear")[0].lam == pytest.approx(pull, rel=1e-5)


def test_a_frobenius_path_spans_no_fit_to_the_full_one():
    df = model_of(F.Gaussian()).fit_path("frobenius").table["df_model"]
    assert len(df) == 50
    assert df.is_monotonic_increasing
    assert df.iloc[0] < 0.3
    assert df.iloc[-1] > 19.7


def test_the_rank_penalty_picks_the_best_constrained_fit():
    model = model_of(F.Poisson())
    objectives = model.fit_path(ridge=2.0).table["objective"].to_numpy()
    for fit in model.fit_path("rank", ridge=2.0):
        totals = objectives + np.arange(5) * fit.lam**2 / 6
        assert fit.objective == pytest.approx(totals.min())
        assert totals[fit.rank] == pytest.approx(totals.min())


def test_a_path_holds_no_table_of_rows():
    path = model_of(F.Poisson(), n=777).fit_path()
    for fit in path:
        fit.summary(), fit.fittedvalues
        held = [
            *vars(fit._estimate).values(),
            *vars(fit).values(),
            *vars(fit._fit.measures).values(),
        ]
        assert not any(777 in getattr(item, "shape", ()) for item in held)


def test_the_degrees_of_freedom_of_a_ridge_fit_are_near_the_trace_of_its_derivative():
    sim = datasets.simulate(24, 8, 5, 2, signal=3.0)
    y, x = sim.endog.to_numpy(), sim.exog.to_numpy()
    fit = RRVGLM(y, x).fit(2, ridge=30.0)
    trace = 0.0
    for cell in np.eye(y.size).reshape(-1, *y.shape):
        moved = RRVGLM(y + 1e-5 * cell, x).fit(2, ridge=30.0).fittedvalues - fit.fittedvalues
        trace += (moved.to_numpy() * cell).sum() / 1e-5
    assert fit.df_model + 5 == pytest.approx(trace, rel=0.05)


@pytest.mark.slow
def test_a_path_ends_no_higher_than_single_fits(shared):
    # From the fit of rank 1 and from the score, these rows lead to a local optimum.
    data = pd.read_csv(shared / "data" / "water.csv")[:150]
    data["group"] = np.resize(list("abc"), 150)
    data["dose"] = np.resize(["lo", "hi", "mid", "lo", "hi"], 150)
    formula = "cols(['25400', '29600', '30400']) ~ bs(bod, df=4) + np.tanh(o2) + group"
    model = RRVGLM.from_formula(formula, data, family=sm.families.Poisson(), controls="dose")
    assert model.fit_path()[2].deviance == pytest.approx(model.fit(2, n_starts=12).deviance)
