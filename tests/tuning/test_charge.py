"""What PCV adds to its deviance, against refits without each row and against known ranks."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import Ridge
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from rrvglm import RRVGLM, datasets, families
from rrvglm._solvers.solution import Options
from rrvglm._tuning.charge import charge
from rrvglm._util.threads import numerics

F = sm.families


@pytest.mark.parametrize("p", [6, 50])
def test_the_optimism_is_that_of_refitting_the_direction_without_each_row(p):
    sim = datasets.simulate(30, p, 4, 1)
    x, y = sim.exog.to_numpy(), sim.endog.to_numpy()
    model = RRVGLM(y, x, standardize=False)
    left, _, right = np.linalg.svd(model.fit(1, ridge=7.0).params.to_numpy()[1:])
    target = y @ right[0]
    fitted = Ridge(7.0).fit(x, target).predict(x)
    whole, loading = (
        cross_val_predict(Ridge(7.0), design, target, cv=LeaveOneOut())
        for design in (x, x @ left[:, :1])
    )
    expected = ((target - (fitted + whole - loading)) ** 2 - (target - fitted) ** 2).sum()
    with numerics():
        fit = model._context.fitter.constrained(1, 7.0, "auto", Options())
        found = charge(fit, fit.work.basis, np.ones(4, dtype=bool))
    assert found.optimism == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("family", [F.Gaussian(), F.Poisson(), families.Multinomial()], ids=type)
def test_df_is_each_fits_own(family):
    sim = datasets.simulate(60, 8, 4, 2, family=family)
    tuned = RRVGLM(sim.endog, sim.exog, family).fit_pcv(ranks=[1, 2], ridge=[0.0, 30.0], folds=2)
    assert_allclose(tuned.pcv_table["df"], tuned.path.table["df_model"], rtol=1e-6)


def test_a_ridge_that_vanishes_is_charged_about_as_none_is():
    sim = datasets.simulate(2000, 8, 4, 2, family=F.Poisson(), signal=0.3)
    table = RRVGLM(sim.endog, sim.exog, F.Poisson()).fit_pcv(ranks=[2], ridge=[0, 1e-6]).pcv_table
    counted, measured = (table["pcv_bic"] - table["pcv_deviance"])[table["rank"] == 2]
    assert measured == pytest.approx(counted, rel=0.02)


def test_many_weak_predictors_are_not_charged_as_free():
    sim = datasets.simulate(500, 120, 6, 2, family=F.Binomial(), signal=2.5)
    y, x = sim.endog.to_numpy(), sim.exog.to_numpy()
    model = RRVGLM(y[:150], x[:150], F.Binomial())
    null, pcv, cv = (
        F.Binomial().deviance(y[150:], np.asarray(fit.predict(x[150:])))
        for fit in (model.fit(0), model.fit_pcv(), model.fit_cv())
    )
    assert null - pcv > 0.85 * (null - cv) > 0.1 * null


def test_sparse_predictors_that_are_not_rotated_get_the_same_charge():
    rng = np.random.default_rng(0)
    x = sparse.random_array((60, 1200), density=0.02, random_state=rng, format="csr")
    y = rng.poisson(1.0, (60, 3))
    ours, dense = (RRVGLM(y, each, F.Poisson()) for each in (x, x.toarray()))
    assert not ours._context.fitter.shared("auto", 40).basis.exact
    tables = (model.fit_pcv(ranks=[3], ridge=500.0).pcv_table for model in (ours, dense))
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


@pytest.mark.slow
def test_bic_charges_once_for_the_loadings_whatever_the_folds():
    """Rank 3 gains just 6 more than its price here, which is what a second charge would cost."""
    rng = np.random.default_rng(0)
    group, chances = rng.integers(0, 6, 3000), rng.dirichlet([3] * 4, 6)
    rows = pd.DataFrame({"g": group, "y": [f"c{rng.choice(4, p=chances[k])}" for k in group]})
    table = rows.value_counts().reset_index()
    model = RRVGLM.from_formula(
        "y ~ C(g)", table, family=families.Multinomial(), freq_weights="count"
    )
    assert [model.fit_pcv(rng=seed).rank for seed in range(4)] == [3] * 4
    own = model.fit_path().table["bic"].diff()[3]
    ours = [model.fit_pcv(ridge=0.0, rng=k).pcv_table["pcv_bic"].diff()[3] for k in range(8)]
    assert np.mean(ours) == pytest.approx(own, abs=2.5)
