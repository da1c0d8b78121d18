"""What latent factors are for: gllvm's ordinations, honest intervals, and better predictions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from rrvglm import RRVGLM

# getLV(gllvm(y, family = "negative.binomial", num.lv = d, seed = 1)) in gllvm 2.0.5, by column.
GLLVM = {
    ("ants", 1): """
        0.33 -0.50 0.30 0.73 -0.54 0.33 -0.83 -0.21 -0.12 0.99 -0.26 -0.82 -1.02 -0.80 -1.54
        1.28 1.82 1.70 1.94 1.19 -1.35 -1.11 1.29 -0.37 -1.19 0.00 -0.32 -0.12 0.38 -1.16""",
    ("ants", 2): """
        0.16 0.27 1.27 1.17 1.00 0.72 0.07 0.59 1.03 1.29 -0.58 -1.75 -1.63 -1.45 -2.11 -0.58
        0.38 1.05 1.18 -0.46 -0.72 -0.99 0.66 0.25 -0.83 0.55 -0.06 0.33 0.35 -1.18 0.23 -0.89
        -0.50 0.01 -1.21 -0.39 -1.07 -0.69 -0.91 0.07 0.05 0.42 -0.04 0.36 -0.12 2.04 2.18 1.35
        1.71 2.03 -1.14 -0.74 1.03 -0.69 -0.93 -0.52 -0.50 -0.61 0.05 -0.58""",
    ("beetles", 2): """
        0.81 0.81 -0.09 0.20 1.64 -0.32 -0.88 -0.79 -1.64 1.22 0.49 -0.22 -0.47 0.41 0.67 -0.51
        -0.98 -0.98 -0.59 -0.74 -0.69 2.43 2.36 0.15 0.67 0.53 0.87 2.62 0.87 0.74 0.94 -0.22
        0.35 1.87 1.94 1.11 0.69 -0.90 -0.97 -0.98 -0.95 -2.06 -1.46 -0.44 -0.92 -0.43 -0.43
        -0.51 -0.06 -0.35 -1.08 -1.21 -0.67 -0.91 -0.10 0.14 -0.38 -0.31 0.07 -0.18 -0.21 -1.47
        0.71 -0.73 0.27 1.32 1.46 0.03 -0.78 -0.77 -0.24 -0.63 -0.48 -0.45 -0.05 0.80 1.80 1.28
        0.31 0.49 1.13 0.30 -1.00 -1.20 -0.48 -0.89 -0.72 1.07 1.03 -1.02 -0.30 0.01 -1.31 -1.77
        -1.50 -1.39 0.59 0.76 1.08 0.96 0.83 1.26 0.98 -1.48 -0.79 -1.09 0.56 -0.58 -0.58 0.22
        -1.93 -1.62 -1.55 -0.91 -0.77 -0.81 -1.52 -1.37 -1.79 -1.54 0.67 0.52 -1.02 -1.27 0.51
        0.17 0.54 1.04 0.02 0.06 0.50 0.79 0.77 0.49 0.99 0.82 0.86 0.68 0.67 0.96 1.01 1.02
        1.47 1.75 -1.44 -0.70 -0.19 -1.30 -1.67 0.02 0.33 -1.25 0.55 -0.06 0.11 -0.86 -1.53
        -0.56 -0.04 0.34 0.70 -0.02 0.08 0.55 0.69 0.56 0.61 1.22 1.42 1.24 1.16 0.96 0.52 0.84""",
}
ANTS = pytest.mark.xfail(
    strict=True,
    reason="0.69. Our second factor is total abundance. That of gllvm is carried by a few rare "
    "species, does not survive their shrinkage, and is not worth its parameters by gllvm's AIC.",
)


@pytest.mark.parametrize(
    ("name", "count"), [("ants", 1), pytest.param("ants", 2, marks=ANTS), ("beetles", 2)]
)
def test_an_unconstrained_ordination_is_that_of_gllvm(species, latent, shared, name, count):
    table = species.read(shared / "data", name, "negative binomial")
    fit = RRVGLM.from_formula(". ~ 1", table.endog, family=table.family).fit_vb(latent=count)
    theirs = np.array(GLLVM[name, count].split(), dtype=float).reshape(count, -1).T
    assert latent.procrustes(fit.latent_scores(), theirs) > 0.95


def small(name, predictors, reason):
    return pytest.param(
        name, predictors, marks=pytest.mark.xfail(reason=reason, raises=AssertionError)
    )


@pytest.mark.parametrize(
    ("name", "predictors"),
    [
        ("ants", 5),
        ("beetles", 22),
        small("dune", 5, "0.98: with 20 rows the shrinkage of the loadings shows"),
        small("varespec", 14, "0.71: 24 rows do not support a second factor, and it is dropped"),
    ],
)
def test_a_real_table_has_the_scores_of_factor_analysis(latent, shared, name, predictors):
    analysis = pytest.importorskip("sklearn.decomposition").FactorAnalysis
    y = np.log1p(pd.read_csv(shared / f"data/communities/{name}.csv").iloc[:, predictors:])
    y = (y - y.mean()) / y.std()
    ours = RRVGLM.from_formula(". ~ 1", y).fit_vb(latent=2).latent_scores()
    assert latent.procrustes(ours, analysis(2, svd_method="lapack").fit_transform(y)) > 0.99


@pytest.mark.filterwarnings("ignore:The components may be chance")
@pytest.mark.slow
def test_two_unmeasured_gradients(latent):
    found = latent.repeated(("Poisson", 40, 4, 20), 8)
    assert found["two found"] == found["none kept"] == 1
    assert found["Procrustes"] > 0.9
    assert found["covered without"] < 0.92 < found["covered"] < 0.97
    assert found["held-out cells"] < 0.8


def test_hidden_cells_of_a_real_table_are_predicted_better(species, latent, shared):
    table = species.read(shared / "data", "beetles", "negative binomial")
    fits = {"latent": 2, "row_effects": True}, {}
    losses = latent.cell_losses(table.endog.to_numpy(), table.exog, table.family, 0, *fits)
    assert losses[0] < 0.9 * losses[1]


def test_a_plateau_is_not_taken_for_the_optimum(shared):
    analysis = pytest.importorskip("sklearn.decomposition").FactorAnalysis
    y = pd.read_csv(shared / "data" / "water.csv").iloc[:, :16]
    y = (y - y.mean()) / y.std()
    fit, theirs = (
        RRVGLM.from_formula(". ~ 1", y).fit_vb(latent=2),
        analysis(2, svd_method="lapack").fit(y),
    )
    loadings = fit.latent_loadings().to_numpy()
    ours = stats.multivariate_normal(cov=loadings @ loadings.T + np.diag(fit.scale)).logpdf(y)
    assert ours.sum() > theirs.score_samples(y).sum() - 10
