"""Every fit method with every kind of family, with offsets, weights and missing cells."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from rrvglm import RRVGLM, datasets, families

F, L = sm.families, sm.families.links
KINDS = {
    "gaussian": F.Gaussian(),
    "probit": F.Binomial(L.Probit()),
    "gamma": F.Gamma(),
    "inverse-gaussian": F.InverseGaussian(L.Log()),
    "tweedie": F.Tweedie(var_power=1.5),
    "estimated-alpha": families.NegativeBinomial(),
    "classes": families.Multinomial(),
    "mixed": [F.Poisson(), F.Poisson(), F.Gaussian(), F.NegativeBinomial(alpha=0.5)],
}


@pytest.fixture(params=KINDS, scope="module")
def model(request):
    family, name = KINDS[request.param], request.param
    source = {"mixed": F.Poisson(), "estimated-alpha": F.NegativeBinomial(alpha=0.5)}.get(
        name, family
    )
    sim = datasets.simulate(300, 5, 4, 1, family=source, signal=0.5 if "inverse" in name else 0.9)
    rng = np.random.default_rng(0)
    y = sim.endog.mask(rng.random(sim.endog.shape) < 0.05)
    extras = {"offset": rng.uniform(0, 0.05, 300), "freq_weights": rng.integers(1, 3, 300)}
    return RRVGLM(y, sim.exog.iloc[:, 1:], family, controls=sim.exog.iloc[:, :1], **extras)


def test_both_methods_agree(model):
    fast, slow = (
        model.fit(1, ridge=2.0, method=m, tol=t) for m, t in (("auto", None), ("tisp", 1e-9))
    )
    assert fast.objective == pytest.approx(slow.objective, rel=1e-6)
    assert fast.objective == pytest.approx(fast.deviance / 2 + (fast.singular_values**2).sum())
    fast = model.fit_regularized(lam=30.0)
    slow = model.fit_regularized(lam=30.0, method="tisp", tol=1e-9)
    assert fast.objective == pytest.approx(slow.objective, rel=1e-6)
    assert fast.objective == pytest.approx(fast.deviance / 2 + 30 * fast.singular_values.sum())


# With the inverse link, some held-out rows have no valid mean.
@pytest.mark.filterwarnings("ignore:.*could not be scored")
def test_paths_and_tuning(model):
    path = model.fit_path()
    assert (np.diff(path.table["objective"]) < 0).all()
    assert path[1].deviance == pytest.approx(model.fit(1).deviance)
    assert model.rank_test()["pvalue"].iloc[0] < 1e-6
    assert model.fit_pcv(ridge=1.0).rank == 1
    tuned = model.fit_cv(ranks=[1, 2], ridge=1.0, folds=3)
    assert tuned.rank > 0
    assert "selected" in tuned.summary().as_text()
    assert model.reduce_features(2).model.fit(1).deviance == pytest.approx(
        path[1].deviance, rel=0.01
    )


def test_tables_and_intervals(model):
    results = model.fit(2)
    assert np.isfinite(results.rank_diagnostics()).all(axis=None)
    assert results.rank_diagnostics()["deviance"].iloc[-1] == pytest.approx(results.deviance)
    one = model.fit(1, cov_type="HC0")
    ratios = one.bootstrap(30).bse / one.bse
    assert_allclose(np.median(ratios), 1, atol=0.25)
