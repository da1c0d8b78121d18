"""What fit_vb is for: real species tables, honest intervals, and the right rank."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from rrvglm import RRVGLM

# The held-out figures of the fit_cv() of release 0.1.0, on the same folds.
PRESENCE = {"spiders": 0.641, "dune": 0.853, "varespec": 0.997, "ants": 0.988, "beetles": 0.839}
COUNTS = {"spiders": 0.953, "dune": 1.019, "varespec": 0.994, "ants": 1.002, "beetles": 0.978}


def held_out(accuracy, shared, kind, names):
    with warnings.catch_warnings():
        # The null model warns where a fold lacks a species.
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        lines = list(accuracy.held_out(shared / "data", {"vb": RRVGLM.fit_vb}, kind, names))
    return np.array([line["vb"] for line in lines]), np.array(list(names.values()))


def test_presence_is_predicted_as_well_as_by_cross_validation(accuracy, shared):
    ours, theirs = held_out(accuracy, shared, "presence", PRESENCE)
    assert (ours < theirs + 0.01).all()
    assert ours.mean() < theirs.mean()


@pytest.mark.slow
def test_counts_are_predicted_better_than_by_the_null_and_by_cross_validation(accuracy, shared):
    ours, theirs = held_out(accuracy, shared, "negative binomial", COUNTS)
    assert (ours < 1).all()
    assert ours.mean() < theirs.mean()


@pytest.mark.parametrize("kind", ["presence", "negative binomial", "Poisson", "Tweedie"])
@pytest.mark.parametrize("name", ["spiders", "dune", "varespec", "ants", "beetles", "microbes"])
def test_no_species_or_site_takes_over_an_axis(request, species, shared, name, kind):
    if (name, kind) == ("dune", "Tweedie"):
        reason = "Rank 0: under this poor model of cover classes, an axis gains 0.5 and costs 2."
        request.applymarker(pytest.mark.xfail(reason=reason))
    fit = species.read(shared / "data", name, kind).model().fit_vb()
    assert fit.rank
    for table in (fit.loadings(), fit.extract_features()):
        squares = table.iloc[:, :2] ** 2
        assert (squares.max() < 0.4 * squares.sum()).all()


@pytest.mark.parametrize(("name", "m", "target"), [("birds", 19, 0.84), ("scene", 6, 0.53)])
def test_labels_with_more_predictors_than_responses(shared, name, m, target):
    folder = shared / "data/mulan"
    train, test = (pd.read_csv(folder / f"{name}-{part}.csv.gz") for part in ("train", "test"))
    fit = RRVGLM(train.iloc[:, -m:], train.iloc[:, :-m], sm.families.Binomial()).fit_vb()
    y, p, base = test.iloc[:, -m:], fit.predict(test), train.iloc[:, -m:].mean()
    ours, null = (np.log(np.where(y, each, 1 - each)).sum() for each in (p, base))
    assert ours / null < target


@pytest.mark.parametrize(
    "shape",
    [
        ("binomial", 30, 4, 40),
        ("Poisson", 200, 10, 6),
        ("negative binomial", 30, 5, 30),
        ("Gaussian", 30, 5, 20),
    ],
    ids=lambda shape: shape[0],
)
@pytest.mark.slow
def test_intervals_cover_and_the_rank_is_found(accuracy, shape):
    found = accuracy.repeated(shape, 60 if shape[0] == "Gaussian" else 20)
    assert 0.92 <= found["slopes"] <= 0.97
    assert 0.92 <= found["linear predictor"] <= 0.97
    assert found["rank found"] >= 0.9
    assert found["noise at rank 0"] >= 0.95
