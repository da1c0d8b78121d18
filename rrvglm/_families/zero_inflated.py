"""Counts of which a share is 0 whatever the predictors, around the loss of a plain family."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from rrvglm._families.base import Family
from rrvglm._families.losses import Derivatives, Expansion, Loss, summed
from rrvglm._families.negative_binomial import NegativeBinomialFamily
from rrvglm._families.power import PoissonFamily
from rrvglm._families.quantiles import Cells, Tails
from rrvglm._families.special import TINY
from rrvglm._util.arrays import Array

# The limits of the odds of an excess zero. The lower is reported as 0, and changes a likelihood in
# its tenth digit; at the upper one, a million rows would hold a single count.
_LEAST_ODDS, _MOST_ODDS = 1e-10, 1e6
# A loss of the counts at 0 whose chance is lost in rounding beside the least odds.
_NO_CHANCE = 80.0
# Where a fit starts, and what `simulate` draws with.
_INFLATION = 0.25


@dataclass(frozen=True)
class ZeroInflatedPoisson:
    """Poisson counts with a log link, and a probability of excess zeros for each response.

    The coefficients are those of the counts, and the mean is (1 - zero_inflation)·exp(eta).
    `RRVGLMResults.zero_inflation` is 0 for a response that has no excess.

    Examples
    --------
    >>> from rrvglm import RRVGLM, datasets, families
    >>> family = families.ZeroInflatedPoisson()
    >>> sim = datasets.simulate(200, 4, 3, rank=1, family=family)
    >>> RRVGLM(sim.endog, sim.exog, family).fit(rank=1).zero_inflation.shape
    (3,)
    """


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial:
    """Negative binomial counts, with an alpha and a probability of excess zeros for each response.

    The coefficients are those of the counts, which have a log link and the variance
    mu + alpha·mu². `RRVGLMResults.zero_inflation` is 0 for a response that has no excess.

    Examples
    --------
    >>> from rrvglm import RRVGLM, datasets, families
    >>> family = families.ZeroInflatedNegativeBinomial()
    >>> sim = datasets.simulate(200, 4, 3, rank=1, family=family)
    >>> results = RRVGLM(sim.endog, sim.exog, family).fit(rank=1)
    >>> results.zero_inflation.shape, results.alpha.shape
    ((3,), (3,))
    """


class _ZeroInflatedFamily(Family):
    plain: ClassVar[Family]
    counts = True

    @classmethod
    def remarks(cls, members: Sequence[Any]) -> list[str]:
        note = (
            "The coefficients of a zero-inflated response are those of its counts. Its probability "
            "of an excess zero was estimated (see zero_inflation)."
        )
        return [note]

    def loss(self, width: int) -> Loss:
        extra = {"zero_inflation": np.full(width, _INFLATION), **self.plain.loss(width).extra}
        return ZeroInflated(self, self.inverse_link, width, extra)

    def probabilities(self, cells: Cells) -> Tails:
        # A weight multiplies a row's log-likelihood: the mean of several draws is not inflated.
        excess, zero = cells.extra["zero_inflation"], cells.y == 0
        counts = cells._replace(mean=cells.mean / (1 - excess), weights=np.ones(len(zero)))
        below, mass, above = (1 - excess) * np.array(self.plain.probabilities(counts))
        return below + excess * ~zero, mass + excess * zero, above

    def draw(self, eta: Array, rng: np.random.Generator) -> Array:
        return self.plain.draw(eta, rng) * (rng.random(eta.shape) >= _INFLATION)


class ZeroInflatedPoissonFamily(_ZeroInflatedFamily):
    name, public, plain = "ZeroInflatedPoisson", (ZeroInflatedPoisson,), PoissonFamily()
    estimated, alternative = ("zero_inflation",), "rrvglm.families.ZeroInflatedNegativeBinomial()"


class ZeroInflatedNegativeBinomialFamily(_ZeroInflatedFamily):
    name, public = "ZeroInflatedNegativeBinomial", (ZeroInflatedNegativeBinomial,)
    plain = NegativeBinomialFamily()
    estimated, dispersions = ("zero_inflation", "alpha"), ("alpha",)


class ZeroInflated(Loss):
    """The saturated model is that of the counts, whose loss at 0 is minus the log of its chance."""

    @cached_property
    def counts(self) -> Loss:
        return self.family.plain.loss(self.width).with_extra(self.extra)

    @property
    def without_inflation(self) -> Loss:
        return self.counts

    @cached_property
    def _odds(self) -> Array:
        excess = self.extra["zero_inflation"]
        return np.maximum(excess / (1 - excess), _LEAST_ODDS)

    def _mixed(self, value: Array, y: Array) -> tuple[Array, Array, Array]:
        """Given the counts' loss, return this one, and a cell's chances to be a count or not."""
        # Other cells are given the odds 0 and the chance 1, which leaves their loss as it is.
        zero = y == 0
        taken = np.where(zero, value, 0.0)
        # The cap spares exp its slow path, and is far below any odds.
        plain, odds = np.exp(-np.minimum(taken, _NO_CHANCE)), zero * self._odds
        plain *= taken < _NO_CHANCE
        total = plain + odds
        return np.where(zero, -np.log(total), value), plain / total, odds / total

    def _derivatives(self, eta: Array, y: Array, curvature: bool) -> Derivatives:
        # The cap keeps the square of a slope finite.
        value, slope, hessian = self.counts.derivatives(np.minimum(eta, 300.0), y, curvature)
        value, counted, excess = self._mixed(value, y)
        if hessian is not None:
            hessian = counted * (hessian - excess * slope * slope)
        return Derivatives(value, counted * slope, hessian)

    def derivatives(self, eta: Array, y: Array, curvature: bool = False) -> Derivatives:
        value, slope, hessian = self._derivatives(eta, y, curvature)
        if hessian is not None:
            # The loss of a zero levels off as the mean grows, so there it is concave. The floor
            # keeps it from asking for a step of more than 10.
            hessian = np.maximum(hessian, (y == 0) * slope / 10)
        return Derivatives(value, slope, hessian)

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        return np.asarray(self._derivatives(eta, y, True).curvature)

    def misfit(self, eta: Array, y: Array) -> Array:
        # The excess zeros have so much of the variance that Pearson's would hide the counts' own.
        information = np.maximum(self.expected_curvature(eta, y), TINY)
        return -self._derivatives(eta, y, False).gradient / np.sqrt(information)

    def pull(self, eta: Array, y: Array) -> Array:
        # This loss is also flat at a zero far below its mean, which is fitted anything but well.
        return self.counts.pull(np.minimum(eta, 300.0), y)

    def expected_curvature(self, eta: Array, y: Array) -> Array:
        zeros = np.zeros(eta.shape)
        value, slope, _ = self.counts.derivatives(np.minimum(eta, 300.0), zeros)
        lost = self._odds * self._mixed(value, zeros)[1] * slope * slope
        return np.maximum(self.counts.expected_curvature(eta, y) - lost, 0) / (1 + self._odds)

    def constant(self, y: Array) -> Array:
        return self.counts.constant(y) + np.log1p(self._odds)

    def half_deviance(self, eta: Array, y: Array) -> Array:
        return self._mixed(self.counts.half_deviance(eta, y), y)[0] + np.log1p(self._odds)

    def residual_deviance(self, eta: Array, y: Array) -> Array:
        """Measure a cell from its best mean, at the same extra parameters."""
        cells = self._mixed(self.counts.residual_deviance(eta, y), y)[0]
        return cells + (y == 0) * np.log1p(self._odds)

    def saturated(self, y: Array, weights: Array, trials: Array, scale: Array) -> Array:
        return self.counts.saturated(y, weights, trials, scale)

    def mean(self, eta: Array) -> Array:
        return (1 - self.extra["zero_inflation"]) * self.counts.mean(eta)

    mean_slope = mean

    def inverse_mean(self, mean: Array) -> Array:
        return self.link(mean / (1 - self.extra["zero_inflation"]))

    def variance(self, eta: Array) -> Array:
        excess = self.extra["zero_inflation"]
        return (1 - excess) * (self.counts.variance(eta) + excess * self.counts.mean(eta) ** 2)

    @property
    def free(self) -> Array:
        return np.column_stack([np.log(self._odds), self.counts.free])

    def with_free(self, free: Array) -> Loss:
        counts = self.counts.with_free(free[:, 1:]) if free.shape[1] > 1 else self.counts
        excess = special.expit(free[:, 0]) * (free[:, 0] > np.log(_LEAST_ODDS) + 1e-9)
        return self.with_extra({"zero_inflation": excess, **counts.extra})

    def free_bounds(self, mean: Array, unvarying: Array) -> tuple[Array, Array]:
        lower, upper = np.empty((2, *self.free.shape))
        lower[:, 1:], upper[:, 1:] = self.counts.free_bounds(mean, unvarying)
        lower[:, 0] = np.log(_LEAST_ODDS)
        upper[:, 0] = np.log(np.where(unvarying, _LEAST_ODDS, _MOST_ODDS))
        return lower, upper

    def _second_order(self, eta: Array, y: Array) -> tuple[Array, ...]:
        """Return the value, slope and observed curvature, and then `free_derivatives`."""
        eta, share = np.minimum(eta, 300.0), self._odds / (1 + self._odds)
        value, slope, curvature = self.counts.derivatives(eta.copy(), y, True)
        value, counted, excess = self._mixed(value, y)
        size = 1 + len(self.counts.family.estimated)
        first, second, cross = (np.zeros((size,) * order + eta.shape) for order in (1, 2, 1))
        # What is left of each part's derivatives is the variance between the parts of their scores.
        between = np.ones(first.shape)
        if size > 1:
            between[1:], second[1:, 1:], cross[1:] = self.counts.free_derivatives(eta, y)
        first[0], first[1:] = share - excess, counted * between[1:]
        second = counted * (second - excess * between * between[:, None])
        second[0, 0] += share * (1 - share)
        lost = excess * slope
        in_eta = value, counted * slope, counted * (curvature - lost * slope)
        return *in_eta, first, second, counted * (cross - lost * between)

    def free_derivatives(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        first, second, cross = self._second_order(eta, y)[3:]
        return first, second, cross

    def expansion(self, eta: Array, y: Array, weigh: Callable[[Array], Array]) -> Expansion:
        value, slope, curvature, *free = self._second_order(eta, y)
        return Expansion(value + self.constant(y), slope, curvature, *summed(weigh, *free))
