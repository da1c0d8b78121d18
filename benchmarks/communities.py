"""Simulated communities with a known truth, and vegan's test in NumPy to compare with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import statsmodels.api as sm
from scipy import special

from rrvglm import RRVGLM, families

FAMILIES = {
    "counts": families.NegativeBinomial,  # with alpha = 2/3
    "lognormal": sm.families.Poisson,  # counts with lognormal noise, so the family is wrong
    "poisson": sm.families.Poisson,
    "quasi": sm.families.Poisson,  # the negative binomial counts, for fits with scale="X2"
    "presences": sm.families.Binomial,
    "gaussian": sm.families.Gaussian,
    "classes": families.Multinomial,
    "reads": families.Multinomial,  # overdispersed counts, given their row's total
    "biomass": lambda: sm.families.Tweedie(var_power=1.5),
    "cover": lambda: families.Beta(var_power=2),  # logit-normal shares; below 1% they are missed
}


class Sample(NamedTuple):
    """Responses, predictors, and the keywords for a model and for its `anova`."""

    y: np.ndarray
    x: np.ndarray
    keywords: dict[str, Any]
    options: dict[str, Any]


@dataclass(frozen=True)
class Setting:
    """x1 and x2 drive `m` responses, or 6 classes; x3 is correlated 0.6 with x1.

    Attributes
    ----------
    test
        "model", where nothing drives them; "term" for x3; or "axis" for the one after `rank`.
    effect
        The spread of x3's slopes; 0 makes the hypothesis true.
    on
        Whom x3 acts on: "all", the "rare" or the "common" half, or all along a "latent" factor.
    latent
        The spread of the loadings on two unobserved factors, which correlate the responses.
    level
        The mean and the spread of the intercepts.
    x3
        "normal", a "factor" of three levels, the "product" of x1 and x2, or "skewed": lognormal,
        so that a few rows carry it.
    twist
        "exposure"; "totals", which are as unequal but not given; "depth", an exposure that rises
        with x3; "effort", one that x3 sets; "strata"; "groups" of unequal size; "both"; or
        "missing" cells, "weights", "controls" or a "spread" about the same mean that go with x3.
    """

    kind: str
    test: str
    n: int
    effect: float = 0.0
    on: str = "all"
    latent: float = 0.6
    level: tuple[float, float] = (0.5, 1.2)
    x3: str = "normal"
    twist: str = ""
    rank: int = 1
    m: int = 30

    def __str__(self) -> str:
        plain = Setting(self.kind, self.test, self.n)
        changed = [f"{k}={v}" for k, v in vars(self).items() if v != getattr(plain, k)]
        return " ".join([f"{self.kind:9} {self.test:5} n={self.n:<3}", *changed])

    def draw(self, rng: np.random.Generator) -> Sample:
        n, m = self.n, 6 if self.kind == "classes" else self.m
        x, options, keywords = rng.normal(size=(n, 3)), {}, {}
        level = rng.normal(*self.level, m) * (0.3 if self.kind == "classes" else 1)
        common, loadings = level > np.median(level), rng.normal(size=(2, m))
        eta = level - (self.kind == "presences") + self.latent * rng.normal(size=(n, 2)) @ loadings

        if self.twist in ("groups", "both"):
            count = n // 4
            groups = np.sort(np.r_[np.arange(count), rng.integers(count, size=n - count)])
            x, options["groups"] = rng.normal(size=(count, 3))[groups] + [0, 1, 0] * x, groups
            eta += 0.6 * rng.normal(size=(count, m))[groups]
        if self.twist in ("strata", "both"):
            strata = options["strata"] = options.get("groups", np.arange(n)) % 4
            x += rng.normal(size=(4, 3))[strata]
            eta += 0.8 * rng.normal(size=(4, m))[strata]
        x[:, 2] = x[:, 0] * x[:, 1] if self.x3 == "product" else 0.6 * x[:, 0] + 0.8 * x[:, 2]
        if self.x3 == "factor":
            x[:, 2] = np.argsort(np.argsort(x[:, 2])) * 5 // n // 2 - 1

        if self.test != "model":
            rank = self.rank if self.test == "axis" else 2
            # Gradients must stand out from the noise, or the true rank would in effect be lower.
            strength = {"presences": 1.2, "classes": 1.5}.get(self.kind, 0.7)
            turn = np.linalg.qr(rng.normal(size=(2, 2)))[0][:, :rank]
            eta += x[:, :2] @ turn @ rng.normal(scale=strength, size=(rank, m))
        slopes = loadings[0] if self.on == "latent" else rng.normal(size=m)
        eta += self.effect * np.outer(
            x[:, 2], slopes * {"rare": ~common, "common": common}.get(self.on, 1)
        )

        related = 0.7 * (x[:, 2] + rng.normal(size=n))
        if self.twist in ("exposure", "totals", "depth", "effort"):
            sizes = {"depth": related, "effort": 1.2 * x[:, 2] - 1}
            size = sizes[self.twist] if self.twist in sizes else rng.normal(size=n)
            eta += size[:, None]
            if self.twist != "totals" and self.kind != "reads":
                keywords["exposure"] = np.exp(size)
        if self.twist == "controls":
            keywords["controls"] = related[:, None]
            eta += np.outer(related, rng.normal(scale=0.5, size=m))
        if self.twist == "weights":
            keywords["var_weights"] = np.exp(related)
        precision = keywords.get("var_weights", np.ones(n))[:, None]
        if self.twist == "spread":
            spread = np.exp(x[:, 2:] / 2)
            if self.kind == "gaussian":
                precision = spread**-2
            else:
                eta += np.log(rng.gamma(4 / spread**2, spread**2 / 4, eta.shape) + 1e-300)
        if self.x3 == "skewed":
            x[:, 2] = np.exp(1.5 * x[:, 2])
        y = _responses(self.kind, np.minimum(eta, 9), precision, rng)
        y = y[:, np.ptp(y, axis=0) > 0]
        if self.twist == "missing":
            y[rng.random(y.shape) < 0.4 * special.expit(2 * x[:, 2:])] = np.nan
        if self.x3 == "factor":
            x = np.c_[x[:, :2], x[:, 2:] == [0, 1]]
        return Sample(y, x, keywords, options)

    def model(self, sample: Sample) -> RRVGLM:
        return RRVGLM(sample.y, sample.x, FAMILIES[self.kind](), **sample.keywords)

    def anova(self, sample: Sample, n_perm: int, rng: np.random.Generator, **options: Any) -> Any:
        """Return the table that ends in the setting's test."""
        options |= {"by": "axis", "max_rank": self.rank} if self.test == "axis" else {"by": "model"}
        if self.test == "term":
            # A term's marginal test is that of the model which has the others as controls.
            known = np.c_[sample.x[:, :2], sample.keywords.get("controls", sample.x[:, :0])]
            keywords = sample.keywords | {"controls": known}
            sample = sample._replace(x=sample.x[:, 2:], keywords=keywords)
        return self.model(sample).anova(n_perm=n_perm, rng=rng, **options, **sample.options)

    def pvalue(self, sample: Sample, n_perm: int, rng: np.random.Generator) -> float:
        row = self.rank if self.test == "axis" else "model"
        return float(self.anova(sample, n_perm, rng)["pvalue"].get(row, 1.0))

    def rda_pvalue(self, sample: Sample, n_perm: int, rng: np.random.Generator) -> float:
        y = sample.y * (100 if self.kind == "cover" else 1)
        y = y if self.kind == "gaussian" else np.log1p(y)
        given, tested = np.split(sample.x, [2 * (self.test == "term")], axis=1)
        return rda_pvalue(y, tested, given, n_perm, rng, self.rank if self.test == "axis" else None)

    def rda_shortcut_pvalue(self, sample: Sample, n_perm: int, rng: np.random.Generator) -> float:
        """Return the p-value of vegan's ``by="margin"`` or ``by="axis"`` for Gaussian responses."""
        if self.test == "axis":
            return self.rda_pvalue(sample, n_perm, rng)
        return rda_margin_pvalue(sample.y, sample.x[:, 2:], sample.x[:, :2], n_perm, rng)


def _responses(kind: str, eta: np.ndarray, precision: np.ndarray, rng: np.random.Generator) -> Any:
    if kind == "gaussian":
        return eta + rng.normal(size=eta.shape) / np.sqrt(precision)
    if kind == "presences":
        return 1.0 * (rng.random(eta.shape) < special.expit(eta))
    if kind == "classes":
        return 1.0 * rng.multinomial(1, special.softmax(eta, axis=1))
    if kind == "biomass":
        events = rng.poisson(np.exp(eta / 2) * precision)
        return rng.gamma(np.maximum(events, 1), np.exp(eta / 2) / precision) * (events > 0)
    if kind == "cover":
        shares = special.expit(eta - 4 + rng.normal(size=eta.shape))
        return shares * (shares > 0.01)
    if kind == "lognormal":
        eta = eta + rng.normal(size=eta.shape)
    elif kind != "poisson":
        eta = eta + np.log(rng.gamma(1.5, 1 / 1.5, eta.shape))
    return 1.0 * rng.poisson(np.exp(eta))


def rda_pvalue(
    y: np.ndarray,
    tested: np.ndarray,
    given: np.ndarray,
    n_perm: int,
    rng: np.random.Generator,
    axis: int | None = None,
) -> float:
    """Return the p-value of ``anova(rda(y ~ tested + Condition(given)))``, or of an axis from 0."""
    known = _span(np.c_[np.ones(len(y)), given])
    y, added = y - known @ (known.T @ y), _span(tested - known @ (known.T @ tested))
    if axis:
        turned = added @ np.linalg.svd(added.T @ y)[0]
        return rda_pvalue(y, turned[:, axis:], np.c_[given, turned[:, :axis]], n_perm, rng, 0)
    orders = np.vstack([np.arange(len(y)), np.argsort(rng.random((n_perm, len(y))))])
    values = np.linalg.svd(added[orders].transpose(0, 2, 1) @ y, compute_uv=False) ** 2
    left = (y**2).sum() - ((known[orders].transpose(0, 2, 1) @ y) ** 2).sum(axis=(1, 2))
    ratio = (values.sum(axis=1) if axis is None else values[:, 0]) / (left - values.sum(axis=1))
    return float(np.mean(ratio >= ratio[0] - 1e-10))


def rda_margin_pvalue(
    y: np.ndarray, tested: np.ndarray, others: np.ndarray, n_perm: int, rng: np.random.Generator
) -> float:
    """Return that of ``by="margin"``, which permutes y with the other terms' effects in it."""
    known = _span(np.c_[np.ones(len(y)), others])
    y, added = y - y.mean(axis=0), _span(tested - known @ (known.T @ tested))
    orders = np.vstack([np.arange(len(y)), np.argsort(rng.random((n_perm, len(y))))])
    gain, rest = (((c[orders].swapaxes(1, 2) @ y) ** 2).sum(axis=(1, 2)) for c in (added, known))
    ratio = gain / ((y**2).sum() - gain - rest)
    return float(np.mean(ratio >= ratio[0] - 1e-10))


def _span(columns: np.ndarray) -> np.ndarray:
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > 1e-9 * values[0]]
