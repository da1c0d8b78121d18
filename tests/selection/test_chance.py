"""A tuned selection must be more than chance, and real signals must get through."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse, stats
from statsmodels.tools.sm_exceptions import DomainWarning

from rrvglm import RRVGLM
from rrvglm._solvers.proposals import Terms
from rrvglm._tuning import chance
from rrvglm._util.threads import numerics

F = sm.families


def terms_of(model):
    return Terms(model._context.fitter.plain, model._context.selectable[1])


@numerics()
def passes(model):
    return chance.beyond_chance(terms_of(model), left=1.0, columns=0, search=0.0)


@numerics()
def statistics(model, count):
    terms = terms_of(model)
    return chance._statistics(terms, chance._NullScores.of(terms), range(count))


def correlated(rng, n=24, m=8):
    return 2 * rng.normal(size=(n, 1)) + rng.normal(size=(n, m))


def text(results):
    return " ".join(str(results.summary()).split())


@pytest.fixture(scope="module")
def cover(shared):
    return np.log1p(pd.read_csv(shared / "data/communities/varespec.csv").iloc[:, 14:])


def test_the_statistics_are_the_partial_r2_of_each_column():
    rng = np.random.default_rng(0)
    y, z = correlated(rng) ** 3, rng.normal(size=(24, 2))
    x, base = rng.normal(size=(24, 5)) + z[:, :1], sm.add_constant(z)
    residuals = y - base @ np.linalg.lstsq(base, y, rcond=None)[0]
    sizes = np.linalg.norm(residuals, axis=1, keepdims=True)
    residuals *= np.minimum(2.5 * stats.gmean(sizes) / sizes, 1)

    def unexplained(design):
        return sum(sm.OLS(each, design).fit().ssr for each in residuals.T)

    shares = [1 - unexplained(np.c_[base, column]) / unexplained(base) for column in x.T]
    assert_allclose(statistics(RRVGLM(y, x, controls=z), 1)[0], [max(shares), sum(shares)])


def test_frequencies_sparse_and_lazy_rows_are_shuffled_alike():
    rng = np.random.default_rng(0)
    y, x, freq = rng.poisson(2.0, (20, 3)), rng.poisson(0.5, (20, 4)), np.arange(20) % 4
    long = y.repeat(freq, axis=0), x.repeat(freq, axis=0)
    expected = statistics(RRVGLM(*long, F.Poisson()), 6)
    assert len(np.unique(expected[:, 1])) == 6
    weighted = RRVGLM(y, sparse.csr_array(x), F.Poisson(), freq_weights=freq)
    assert_allclose(statistics(weighted, 6), expected, rtol=1e-7)
    da = pytest.importorskip("dask.array")
    with pytest.importorskip("dask").config.set(scheduler="synchronous"):
        lazy = RRVGLM(*(da.from_array(each, chunks=(15, -1)) for each in long), F.Poisson())
        # Partitions shuffle their own rows, so only the order given is the same.
        assert_allclose(statistics(lazy, 1), expected[:1], rtol=1e-7)


def test_noise_passes_once_in_twenty_for_rare_correlated_responses():
    rng, passed = np.random.default_rng(0), 0
    y = rng.poisson(np.exp(correlated(rng) - 2))
    for _ in range(60):
        passed += passes(RRVGLM(y, rng.lognormal(size=(24, 30)), F.Poisson()))
    assert passed <= stats.binom.ppf(0.99, 60, 0.05)


@pytest.mark.parametrize("slopes", [[1.5] + [0] * 29, [0.5] * 30], ids=["one strong", "many weak"])
def test_a_signal_passes(slopes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 30))
    assert passes(RRVGLM(correlated(rng, 100) + (x @ slopes)[:, None], x))


def test_a_few_huge_counts_do_not_hide_a_signal(shared):
    beetles = pd.read_csv(shared / "data/communities/beetles.csv")
    for name in ("amarpleb", "agonmuel", "amarcomm"):
        x, y = beetles.iloc[:, 5:22], beetles[[name]]
        assert min(stats.spearmanr(y[name], column).pvalue for _, column in x.items()) < 1e-6
        assert passes(RRVGLM(y, x, F.Poisson()))


@pytest.mark.slow
def test_one_standard_error_is_taken_from_a_selection_that_passed(shared, cover):
    soil = pd.read_csv(shared / "data/communities/varespec.csv").iloc[:, :14]
    table = RRVGLM(cover, soil).fit_cv(n_terms="auto", criterion="1se").cv_table
    best = table.loc[table["cv_deviance"].idxmin()]
    near = table[table["cv_deviance"] <= best["cv_deviance"] + best["cv_deviance_se"]]
    assert table.loc[table["selected"], "n_terms"].item() == near["n_terms"].min() > 0


def test_pcv_does_not_select_among_groups_in_silence():
    rng, groups = np.random.default_rng(0), np.arange(60) // 6
    x = rng.normal(size=(10, 8))[groups]
    model = RRVGLM(correlated(rng, 10)[groups] + rng.normal(size=(60, 8)), x)
    with pytest.warns(DomainWarning, match=r"Use fit_cv\(\) with groups"):
        fit = model.fit_pcv(n_terms=[2], ranks=[1], ridge=1.0, groups=groups)
    assert "rows of a group as independent" in text(fit)


def wide_noise(seed):
    """A draw of the benchmark terms_noise, whose slopes are drawn and then set to zero."""
    rng = np.random.default_rng(seed)
    _ = rng.normal(size=(10, 3)), rng.normal(size=(3, 20)), rng.choice(500, 10, replace=False)
    x = rng.normal(size=(600, 500))[:100]
    x[:, 1:] += 0.5 * x[:, :-1]
    return RRVGLM(rng.normal(size=(100, 20)), x)


@pytest.mark.xfail(
    reason="its best column has p = 0.014, and five terms claim 0.5% of the deviance"
)
def test_noise_that_passes_the_test_is_not_selected():
    # The search of n_terms="auto" ends at this point.
    assert not wide_noise(8).fit_cv(n_terms=[5], ridge=320.0, ranks=[5]).selected


@pytest.mark.slow
def test_the_luckiest_of_500_noise_predictors_are_not_selected():
    results = wide_noise(1).fit_cv(n_terms="auto")
    assert not results.selected and results.cv_table["explained_deviance"].max() > 0
    assert "with the rows shuffled" in text(results)


@pytest.mark.filterwarnings("ignore:The residual variance of")
def test_noise_is_not_selected_for_a_small_real_table(cover):
    noise = np.random.default_rng(114).normal(size=(24, 34))
    assert not RRVGLM(cover, noise).fit_pcv(n_terms="auto").selected


@pytest.mark.filterwarnings("ignore:The residual variance of")
def test_noise_does_not_follow_a_real_term_in(cover):
    """Charged as if the species were independent, six columns of noise join x1."""
    x = np.random.default_rng(107).normal(size=(24, 34))
    gradient = np.linalg.svd(cover - cover.mean(), full_matrices=False)[0][:, 0]
    x[:, 0] = -np.sqrt(24) * gradient * np.sign(gradient[0]) + 0.6 * x[:, 0]
    assert RRVGLM(cover, x).fit_pcv(n_terms="auto").selected == ["x1"]


@pytest.mark.parametrize("method", ["fit_cv", "fit_pcv"])
def test_terms_that_act_only_together_are_selected(method):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 12))
    x[:, 1] = x[:, 0] + 0.1 * x[:, 1]
    model = RRVGLM(np.outer(x[:, 0] - x[:, 1], [30, -30]) + rng.normal(size=(80, 2)), x)
    assert not passes(model)
    results = getattr(model, method)(n_terms=[2], ranks=[1], ridge=0.0, folds=3)
    assert results.selected == ["x1", "x2"]
