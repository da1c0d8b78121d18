"""Default settings reach the optima that other software found."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from rrvglm import RRVGLM, families

POISSON, BINOMIAL = sm.families.Poisson(), sm.families.Binomial()


def assert_reaches(results, entry):
    assert results.converged
    name = "objective" if "objective" in entry else "deviance"
    assert getattr(results, name) == pytest.approx(entry[name], rel=1e-7)
    if "params" in entry:
        assert_allclose(results.params, entry["params"], rtol=1e-4, atol=1e-4)
    if "singular_values" in entry:
        assert_allclose(results.singular_values, entry["singular_values"], atol=2e-3)


# R VGAM 1.1-7, rrvglm() with epsilon 1e-12; at rank 3, the best of 20 starts.
@pytest.mark.parametrize(
    ("rank", "deviance", "llf", "n_params"),
    [
        (1, 2650.72882, -1676.0968, 29),
        (2, 1553.49534, -1127.48006, 44),
        (3, 1271.11909, -986.29193, 57),
    ],
)
def test_spiders(spiders, rank, deviance, llf, n_params):
    results = RRVGLM(*spiders, POISSON).fit(rank)
    assert_reaches(results, {"deviance": deviance})
    assert results.llf == pytest.approx(llf)
    assert results.aic == pytest.approx(-2 * llf + 2 * n_params)


@pytest.mark.parametrize("seed", range(1, 9))
def test_the_hard_optimum_does_not_depend_on_a_lucky_seed(spiders, seed):
    results = RRVGLM(*spiders, POISSON).fit(3, rng=seed)
    assert results.deviance == pytest.approx(1271.11909)
    assert results.starts["selected"].sum() == 1


def test_spider_coefficients(spiders, reference):
    y, x = spiders
    assert_reaches(RRVGLM(y, x, POISSON).fit(1), reference["spiders_rank1"])
    assert_reaches(RRVGLM(y, x, POISSON).fit(2), reference["spiders_rank2"])
    data = pd.concat([y, x], axis=1).assign(total=y.sum(axis=1))
    left = " + ".join(y)
    model = RRVGLM.from_formula(f"{left} ~ . - total", data, family=POISSON, controls="WaterCon")
    assert_reaches(model.fit(1), reference["spiders_rank1_control"])
    model = RRVGLM.from_formula(f"{left} ~ .", data, family=POISSON, exposure="total")
    assert_reaches(model.fit(1), reference["spiders_rank1_exposure"])


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_vowel(vowel, reference, rank):
    results = RRVGLM(*vowel, families.Multinomial(reference=1)).fit(rank)
    assert_reaches(results, reference[f"vowel_rank{rank}"])


def test_vowel_nuclear(vowel, reference):
    results = RRVGLM(*vowel, families.Multinomial()).fit_regularized(lam=10)
    assert_reaches(results, reference["vowel_nuclear10"])


def test_water(water, reference):
    model = RRVGLM(*water)
    assert_reaches(model.fit(1), reference["water_rank1"])
    assert_reaches(model.fit(3), reference["water_rank3"])
    assert_reaches(model.fit(3, ridge=200), reference["water_rank3_ridge200"])


@pytest.mark.parametrize("n_starts", [1, None])
def test_yeast(yeast, reference, n_starts):
    assert_reaches(RRVGLM(*yeast, BINOMIAL).fit(3, n_starts=n_starts), reference["yeast_rank3"])


@pytest.mark.slow
def test_cal500(cal500, reference):
    y, x = cal500
    assert_reaches(RRVGLM(y, x, BINOMIAL).fit(2), reference["cal500_rank2"])
    words, data = list(y), pd.concat([y, x], axis=1)
    model = RRVGLM.from_formula(
        "cols(words) ~ quad(.)", data, family=BINOMIAL, eval_env={"words": words}
    )
    results = model.fit(2, ridge=1000)
    assert_reaches(results, reference["cal500_quad_rank2_ridge1000"])
    assert results.params.shape == (2415, 174)
    text = results.summary().as_text()
    assert len(text.splitlines()) <= 80
    assert "420,210 coefficients (params" in " ".join(text.split())


@pytest.mark.slow
def test_zipcode_nuclear(zipcode, reference):
    results = RRVGLM(*zipcode, families.Multinomial()).fit_regularized(lam=50)
    assert_reaches(results, reference["zip_nuclear50"])


@pytest.mark.slow
def test_bibtex_from_sparse_input(bibtex, reference):
    # Under a ridge, k equal columns are one column times √k. Equal ones take long to rotate.
    words = bibtex[1].to_numpy(np.uint8)
    kinds = pd.factorize(pd.Series([column.tobytes() for column in words.T]))[0]
    _, distinct, copies = np.unique(kinds, return_index=True, return_counts=True)
    y, x = map(sparse.csr_array, (bibtex[0].to_numpy(float), words[:, distinct] * np.sqrt(copies)))
    # The default takes the same steps and then goes on, past the digits that are compared.
    results = RRVGLM(y, x, BINOMIAL, standardize=False).fit(30, ridge=10, tol=4e-9)
    assert_reaches(results, reference["bibtex_rank30_ridge10"])


def test_separated_digits_still_classify(zipcode, zipcode_test):
    rows = np.random.default_rng(0).permutation(7291)[:300]
    model = RRVGLM(*(table.iloc[rows] for table in zipcode), BINOMIAL)
    with pytest.warns(PerfectSeparationWarning) as caught:
        results = model.fit(rank=9)
    assert len(caught) == 1
    y, x = zipcode_test
    assert (results.predict(x, which="class") != y["digit"].astype(float)).mean() <= 0.25
