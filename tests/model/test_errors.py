"""Bad input gets an error that names the culprit."""

import numpy as np
import pytest
import statsmodels.api as sm

from rrvglm import RRVGLM, datasets, families, penalties

F = sm.families
SIM = datasets.simulate(40, 4, 3, 1, family=F.Poisson())
Y, X = SIM.endog, SIM.exog


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"endog": Y.assign(y2=-Y["y2"])}, "'y2' must not be negative"),
        ({"family": F.Binomial()}, "'y1' must lie between 0 and 1"),
        ({"family": F.Binomial(), "trials": np.ones(40)}, "'y1' must lie between 0 and trials"),
        ({"family": F.Gamma()}, "'y1' must be positive"),
        ({"exog": X.assign(x3=np.inf)}, "x3"),
        ({"exog": X.to_numpy()[:30]}, "exog has shape"),
        ({"family": "poisson"}, "sm.families.Poisson()"),
        ({"family": F.Poisson}, "instance"),
        ({"family": [F.Poisson()] * 2}, "2 families for the 3 responses 'y1'"),
        ({"family": [F.Poisson()] * 4}, "4 families"),
        ({"family": {"y1": F.Poisson(), "y2": F.Poisson(), "Y3": F.Poisson()}}, "lacks 'y3'"),
        ({"family": [F.Poisson(), F.Poisson(), families.Multinomial()]}, "'y3'"),
        ({"endog": Y.assign(k="a")["k"], "family": families.Multinomial()}, "'k'"),
        ({"family": families.Multinomial("y9")}, "reference='y9'"),
        ({"trials": np.full(40, 99)}, "trials needs the Binomial"),
        ({"family": F.Gaussian(), "exposure": np.ones(40)}, "exposure needs"),
        ({"standardize_endog": True}, "standardize_endog"),
        ({"standardize": "yes"}, "standardize must"),
        ({"missing": "skip"}, "missing"),
        ({"weights": np.ones(40)}, "weights"),
    ],
)
def test_model(arguments, match):
    with pytest.raises((ValueError, TypeError), match=match):
        RRVGLM(**{"endog": Y, "exog": X, "family": F.Poisson()} | arguments)


@pytest.mark.parametrize(
    ("method", "arguments", "match"),
    [
        ("fit", {"rank": 4}, "rank=4 is above the maximum, 3"),
        ("fit", {"rank": -1}, "rank must"),
        ("fit", {"rank": 1.5}, "rank must"),
        ("fit", {"ridge": -1}, "ridge must"),
        ("fit", {"ridge": np.nan}, "ridge must"),
        ("fit", {"method": "irls"}, "'auto', 'tisp'"),
        ("fit", {"n_starts": 0}, "n_starts"),
        ("fit", {"tol": 0}, "tol"),
        ("fit", {"rng": "a"}, "rng"),
        ("fit", {"scale": "chi"}, "scale"),
        ("fit", {"cov_type": "HC3"}, "cov_type"),
        ("fit", {"cov_type": "cluster"}, "groups"),
        ("fit", {"cov_kwds": {"groups": np.arange(40)}}, "cov_kwds"),
        ("fit", {"cov_type": "cluster", "cov_kwds": {"groups": np.ones(40)}}, "single label"),
        ("fit", {"start_params": np.ones((2, 2))}, "start_params"),
        ("fit", {"start_params": np.full((5, 3), 1e3)}, "start_params"),
        ("fit", {"alpha": 1}, "alpha"),
        ("fit_regularized", {"penalty": "lasso", "lam": 1}, "'nuclear'"),
        ("fit_regularized", {"lam": -1}, "lam must"),
        ("fit_path", {"lams": [1]}, "lams needs a penalty"),
        ("fit_path", {"penalty": penalties.Rank(), "ranks": [1]}, "ranks goes with"),
        ("fit_path", {"ranks": []}, "ranks is empty"),
        ("fit_path", {"ranks": [1, 9]}, "ranks=9"),
        ("fit_pcv", {"criterion": "min"}, "'bic', 'aic', 'deviance'"),
        ("fit_cv", {"criterion": "bic"}, "'min', '1se'"),
        ("fit_cv", {"folds": 1}, "folds must"),
        ("fit_cv", {"folds": 2.5}, "folds must"),
        ("fit_cv", {"folds": np.ones(40)}, "single label"),
        ("fit_cv", {"folds": np.arange(39)}, "folds has 39"),
        ("fit_cv", {"folds": [(np.arange(30), np.arange(25, 40))]}, "apart"),
        ("fit_cv", {"groups": np.arange(40) % 3}, "number of groups, 3"),
        ("fit_cv", {"n_jobs": 0}, "n_jobs"),
        ("fit_cv", {"ranks": [3], "reduce_to": 2}, "reduce_to"),
        ("reduce_features", {"rank": 0}, "rank must"),
        ("reduce_features", {"rank": 2, "schedule": [2, 3]}, "schedule"),
        ("rank_test", {"max_rank": -1}, "max_rank"),
    ],
)
def test_methods(method, arguments, match):
    with pytest.raises((ValueError, TypeError), match=match):
        getattr(RRVGLM(Y, X, F.Poisson()), method)(**arguments)
