"""Progressive feature space reduction."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ValueWarning

from rrvglm import RRVGLM, datasets

BINOMIAL = sm.families.Binomial()
SIM = datasets.simulate(80, 120, 15, 2, family=BINOMIAL, signal=2.0)
MODEL = RRVGLM(SIM.endog, SIM.exog, BINOMIAL)


def test_the_basis_is_orthonormal_and_the_ranks_cool():
    space = MODEL.reduce_features(4, inner_iter=2)
    assert_allclose(space.basis.T @ space.basis, np.eye(4), atol=1e-10)
    assert list(space.basis.index) == list(SIM.exog)
    assert space.history["rank"].tolist() == [15, 10, 7, 5, 4]
    assert (space.history["iterations"].iloc[:-1] <= 2).all()


def test_one_step_is_the_constrained_fit():
    space = MODEL.reduce_features(3, ridge=20.0, schedule=[3])
    direct = MODEL.fit(3, ridge=20.0)
    assert_allclose(space.model.fit(3, ridge=20.0).params, direct.params, atol=1e-5)
    gradual = MODEL.reduce_features(3, ridge=20.0).model.fit(3, ridge=20.0)
    assert direct.objective <= gradual.objective <= 1.005 * direct.objective


@pytest.mark.parametrize("method", ["auto", "tisp"])
def test_the_reduced_model_is_a_fit_to_the_projected_columns(method):
    space = MODEL.reduce_features(5)
    weights = space.basis.div(SIM.exog.std(ddof=0), axis=0)
    plain = RRVGLM(SIM.endog, SIM.exog @ weights, BINOMIAL, standardize=False)
    ours = space.model.fit_regularized(lam=20.0, ridge=1.0, method=method)
    theirs = plain.fit_regularized(lam=20.0, ridge=1.0)
    assert_allclose(ours.params.iloc[1:], weights @ theirs.params.iloc[1:], atol=1e-5)
    assert_allclose(ours.predict(SIM.exog[:3]), theirs.predict()[:3], atol=1e-4)
    assert ours.df_model == pytest.approx(theirs.df_model, rel=1e-4)


def test_no_arbitrary_direction_is_kept():
    with pytest.warns(ValueWarning, match="15 directions and not 40"):
        assert MODEL.reduce_features(40).basis.shape == (120, 15)
    assert MODEL.reduce_features(4, schedule=[120, 60, 8, 4]).history["rank"].tolist() == [15, 8, 4]


def test_a_reduced_model_refuses_tests_that_the_reduction_would_bias():
    sim = datasets.simulate()
    reduced = RRVGLM(sim.endog, sim.exog).reduce_features(3).model
    with pytest.raises(ValueError, match="bootstrap"):
        reduced.fit(2).conf_int()
    with pytest.raises(ValueError, match="fit_cv"):
        reduced.rank_test()
