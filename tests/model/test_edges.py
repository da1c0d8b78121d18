"""Degenerate models, wild starts, and links whose domain has an edge."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning, DomainWarning

from rrvglm import RRVGLM, datasets

F = sm.families
SIM = datasets.simulate(100, 5, 4, 2)
Y, X = SIM.endog.to_numpy(), SIM.exog.to_numpy()


def test_candidates_that_leave_the_domain_are_reported(spiders):
    model = RRVGLM(spiders[0] + 0.5, spiders[1], F.Gamma())
    with pytest.warns(DomainWarning, match="could not be scored") as caught:
        tuned = model.fit_cv(ranks=[1], ridge=1.0)
    assert len(caught) == 1
    assert "1 of 2 candidates" in tuned.summary().as_text()


@pytest.mark.parametrize("rank", [1, None])
def test_an_optimum_on_the_edge_of_the_domain(spiders, rank):
    family = F.Poisson(F.links.Identity(), check_link=False)
    with pytest.warns(ConvergenceWarning, match="edge of its domain"):
        results = RRVGLM(*spiders, family).fit(rank)
    assert (results.fittedvalues > 0).all(axis=None)
    assert results.deviance == pytest.approx(2 * results.objective, rel=1e-6)


@pytest.mark.parametrize("rank", [2, None])
@pytest.mark.parametrize(("family", "value"), [(F.Binomial(), 300.0), (F.Poisson(), -20.0)])
def test_a_wild_start_ends_at_the_optimum(family, value, rank):
    sim = datasets.simulate(100, 5, 4, 2, family=family)
    model = RRVGLM(sim.endog, sim.exog, family)
    wild = model.fit(rank, start_params=np.full((6, 4), value))
    assert wild.objective == pytest.approx(model.fit(rank).objective)


def test_no_predictor_is_left():
    for model in (RRVGLM(Y, X[:, :0]), RRVGLM(Y, X[:, :1], controls=X[:, :1])):
        results = model.fit()
        assert results.rank == 0
        assert_allclose(results.bootstrap(200).bse.iloc[0], results.bse.iloc[0], rtol=0.25)


def test_a_response_with_too_few_rows_for_a_scale_harms_no_other():
    y = Y.copy()
    y[6:, 0] = np.nan
    errors = RRVGLM(y, X).fit().bse
    assert errors.iloc[:, 0].isna().all()
    assert_allclose(errors.iloc[:, 1], sm.OLS(y[:, 1], sm.add_constant(X)).fit().bse)
    assert list(RRVGLM(Y[:6], X[:6]).fit().summary_frame()) == ["response", "term", "coef"]
