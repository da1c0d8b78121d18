"""Losses: elementwise functions of the linear predictor that know nothing of X or weights.

A family's file holds its own, with kernels for the common links that stay accurate in the tails.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from rrvglm._families.links import Link, capped_exp
from rrvglm._families.quadrature import FITTING, PREDICTING, Expectation
from rrvglm._families.special import TINY
from rrvglm._util.arrays import Array

# Where a loss is continued as a parabola, whose curvature is at most the usual one over this.
# Nearer the edge, or steeper, the steps of a fit get short.
_WALL = 0.1


class Derivatives(NamedTuple):
    """Tables shaped like the linear predictor. `value` may lack `Loss.constant`."""

    value: Array
    gradient: Array
    curvature: Array | None


class Expansion(NamedTuple):
    """The half deviance of each cell, its exact derivatives in eta, and `Loss.free_sums`."""

    value: Array
    gradient: Array
    curvature: Array
    first: Array
    second: Array
    cross: Array


def summed(weigh: Callable[[Array], Array], *tables: Array) -> tuple[Array, Array, Array]:
    """Turn `Loss.free_derivatives` into `Loss.free_sums`."""
    first, second, cross = map(weigh, tables)
    ones = np.ones(first.shape[1])
    return (ones @ first).T, (ones @ second).T, cross


@dataclass(frozen=True, eq=False, repr=False)
class Loss:
    """Half the unit deviance of `width` responses of one family.

    The value is infinite outside the domain, which is how line searches stay inside it. `extra`
    holds the family's further parameters by name, (width,) or (width, k), on the user's scale.
    """

    family: Any
    link: Link
    width: int
    extra: Mapping[str, Array]

    # The curvature of a row is the matrix diag(h) - hh', where h is the table of curvatures.
    joint_curvature = False
    # Adding a number to a row of eta changes nothing, so coefficients are made to sum to zero.
    sum_to_zero = False
    # The columns are the classes of one response: missing together, one scale, predicted jointly.
    classes = False
    quadratic = False
    # The extra parameters hardly trade off against eta, so a fit can take turns between the two.
    orthogonal = False
    # The largest second derivative anywhere, if there is one.
    curvature_bound: ClassVar[float | None] = None

    def derivatives(self, eta: Array, y: Array, curvature: bool = False) -> Derivatives:
        """Return the loss, its slope and, if asked, a non-negative curvature. May reuse eta."""
        raise NotImplementedError

    def saturated(self, y: Array, weights: Array, trials: Array, scale: Array) -> Array:
        """Return the log-likelihood plus the weighted half deviance over the scale.

        It must not depend on estimated extra parameters, or fits could not be compared.
        """
        raise NotImplementedError

    def variance(self, eta: Array) -> Array:
        raise NotImplementedError

    def mean(self, eta: Array) -> Array:
        return np.clip(self.link.mean(eta), -1e100, 1e100)

    def mean_slope(self, eta: Array) -> Array:
        return np.clip(self.link.slope(eta), -1e100, 1e100)

    def inverse_mean(self, mean: Array) -> Array:
        """Return the linear predictor that has a mean."""
        return self.link(mean)

    def level_chances(self, eta: Array) -> Array:
        """Return the chance (n, m, L) of each of `extra["levels"]`, where there are such."""
        raise NotImplementedError

    def unseen(self, y: Array) -> Array:
        """Return the mask of values to which `started` gave no chance, as its rows had none."""
        return np.zeros(y.shape, dtype=bool)

    def complement(self, eta: Array) -> Array:
        """Return 1 - mean, with the digits that a subtraction loses."""
        return self.link.complement(eta)

    def residual(self, eta: Array, y: Array) -> Array:
        return y - self.mean(eta)

    def pearson(self, eta: Array, y: Array) -> Array:
        return self.residual(eta, y) / np.sqrt(np.maximum(self.variance(eta), TINY))

    def misfit(self, eta: Array, y: Array) -> Array:
        """Return the residuals whose mean square says by how much the fit overstates its precision.

        That is the slope of the loss over its standard deviation, and usually Pearson's residual.
        """
        return self.pearson(eta, y)

    def outside(self, eta: Array) -> Array:
        """Return the mask of predictors that are missing, or whose mean is not a valid one."""
        mu = self.mean(eta)
        inside = (mu >= self.family.lower) & (mu <= self.family.upper)
        return ~(inside & (eta >= 0) if self.link.positive else inside & ~np.isnan(eta))

    def start(self, mean: Array) -> Array:
        """Return a linear predictor for average responses, pulled inside the range."""
        lower, upper = self.family.lower, self.family.upper
        if self._ends()[0] or lower == 0:
            mean = np.where(mean > 0, mean, 1e-6)
        if upper == 1:
            mean = np.where(mean < 1, mean, 1 - 1e-6)
        return np.nan_to_num(self.inverse_mean(mean), nan=1.0, posinf=1.0, neginf=-1.0)

    def constant(self, y: Array) -> Array:
        """Return what `derivatives` leaves out of the half deviance."""
        return np.zeros(y.shape)

    def half_deviance(self, eta: Array, y: Array) -> Array:
        return self.derivatives(eta.copy(), y).value + self.constant(y)

    def residual_deviance(self, eta: Array, y: Array) -> Array:
        """Return the half deviance that residuals are made from: zero where y is the mean."""
        return self.half_deviance(eta, y)

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        return np.asarray(self.derivatives(eta.copy(), y, True).curvature)

    def expected_curvature(self, eta: Array, y: Array) -> Array:
        """Return the Fisher information; by default the observed one stands in for it."""
        return self.observed_curvature(eta, y)

    def _ends(self) -> tuple[float, float]:
        """Return the signs of the infinite predictors at means 0 and 1, or 0 where finite."""
        return self.link.ends[0], self.link.ends[1] if self.family.upper == 1 else 0.0

    @property
    def extremes(self) -> Array:
        """The two values of each response, (2, m), that can be `outward`."""
        return np.array([[0.0], [1.0]]) + np.zeros(self.width)

    def outward(self, y: Array) -> Array:
        """Return ±1 where the loss falls for ever as eta goes to ±infinity, else 0."""
        low, high = self._ends()
        return low * (y <= 0) + high * (y >= 1)

    def pull(self, eta: Array, y: Array) -> Array:
        """Return a size of the slope that vanishes only where a cell is fitted exactly."""
        return np.abs(self.derivatives(eta.copy(), y).gradient)

    def tails(self, eta: Array, y: Array, floor: Array) -> tuple[Array, Array]:
        """Return a slope and curvature under which each boundary cell asks for a unit step."""
        _, gradient, curvature = self.derivatives(eta.copy(), y, True)
        assert curvature is not None
        outward = self.outward(y)
        size = np.maximum(np.abs(gradient), floor)
        return np.where(outward, -outward * size, gradient), np.where(outward, size, curvature)

    def take(self, columns: Array) -> Loss:
        """Return the loss of some of the responses."""
        extra = {name: values[columns] for name, values in self.extra.items()}
        return replace(self, width=len(columns), extra=extra)

    @property
    def without_inflation(self) -> Loss:
        """The loss with no excess zeros. A tiny chance of one would still excuse any zero."""
        return self

    @property
    def groups(self) -> tuple[tuple[Any, Loss], ...]:
        """The single-family losses that make up this one, each with its columns."""
        return ((slice(None), self),)

    def started(self, total: Callable[..., Any]) -> Loss:
        """Return the loss for some rows: which extra parameters they call for, and their start.

        total(function) adds up function(y, weights) over pieces of this loss's responses.
        """
        return self

    def shifted(self, shift: Array) -> Loss:
        """Return the same loss for eta + shift, in the responses whose family has a `location`."""
        extra = {name: values.copy() for name, values in self.extra.items()}
        for columns, loss in self.groups:
            if loss.family.location:
                extra[loss.family.location][columns] += shift[columns, None]
        return self.with_extra(extra)

    def with_extra(self, extra: Mapping[str, Array]) -> Loss:
        """Return this loss with other values for the extra parameters that are estimated."""
        # Beside another family, a vector may have been padded to the longer of the two.
        new = {k: extra[k][tuple(map(slice, self.extra[k].shape))] for k in self.family.estimated}
        return replace(self, extra={**self.extra, **new})

    @property
    def free(self) -> Array:
        """The estimated extra parameters on an unconstrained scale: (width, K), NaN if unused."""
        return np.empty((self.width, 0))

    @property
    def free_counts(self) -> Array:
        return np.isfinite(self.free).sum(axis=1)

    def with_free(self, free: Array) -> Loss:
        raise NotImplementedError

    def free_bounds(self, mean: Array, unvarying: Array) -> tuple[Array | float, Array | float]:
        """Return limits for `free`, given each response's mean and whether it stays at an edge.

        The lower one is where a parameter drops out of the model, and so of the standard errors.
        """
        return -np.inf, np.inf

    def free_reference(self, mean: Array) -> Array:
        """Return what to measure `free` from, so that responses of different means are alike."""
        return np.zeros(self.free.shape)

    def free_derivatives(self, eta: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives in `free`: first (K, n, m), second (K, K, n, m), and with eta.

        Only `free_singly` and `free_sums` use it. A loss with a large K writes those instead.
        """
        raise NotImplementedError

    def free_singly(self, eta: Array, y: Array) -> Array:
        """Return the first and second derivative in each of `free` by itself, (2, K, n, m)."""
        first, second, _ = self.free_derivatives(eta, y)
        return np.array([first, np.einsum("kknm->knm", second)])

    def free_sums(
        self, eta: Array, y: Array, weigh: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        """Return those derivatives weighted, and the first two summed: (m, K) and (m, K, K)."""
        return summed(weigh, *self.free_derivatives(eta, y))

    def expansion(self, eta: Array, y: Array, weigh: Callable[[Array], Array]) -> Expansion:
        """Return all that a joint Newton step needs. Override it where the parts share work."""
        value, gradient, _ = self.derivatives(eta.copy(), y)
        curvature, sums = self.observed_curvature(eta, y), self.free_sums(eta, y, weigh)
        return Expansion(value + self.constant(y), gradient, curvature, *sums)

    def expected(
        self, eta: Array, variance: Array, y: Array, typical: Array, free: bool = False
    ) -> Expectation:
        """Average the loss over a normal linear predictor; with `free`, its derivatives in that.

        A normal distribution reaches past the edge of any domain, so near an edge the loss goes
        on as a parabola. `typical` is each response's average, which says what is near.
        """
        deviation = np.sqrt(variance + 1e-14 * eta * eta + 1e-200)
        nodes = inside = FITTING.spread(eta, deviation)
        if self.family.restricted:
            inside = np.clip(nodes, *self.edges(y, typical, _WALL))
        value, slope, _ = self.derivatives(inside.copy(), y)
        if inside is not nodes:
            steepest = self.expected_curvature(self.link(typical)[None], y) / _WALL
            push = (nodes - inside) * np.minimum(self.expected_curvature(inside, y), steepest)
            value, slope = value + (nodes - inside) * (slope + push / 2), slope + push
        found = FITTING.expectation(value + self.constant(y), slope, deviation)
        if not (free and self.family.estimated):
            return found
        tables = np.array([self.free_singly(node, y) for node in inside])
        return found._replace(free=FITTING.average(tables))

    def normalizer(self, y: Array, weights: Array, trials: Array) -> tuple[Array, Array | None]:
        """Return what the weighted `expected` lacks of minus the log-likelihood.

        With it come its derivatives, as in `Expectation`: in `free`, or in the log of a free
        scale, which `weights` have been divided by.
        """
        return -self.saturated(y, weights, trials, np.ones(1)), None

    def expected_mean(self, eta: Array, variance: Array, low: Array, high: Array) -> Array:
        """Average the mean over a normal linear predictor that is held between two limits."""
        return PREDICTING.mean_of(lambda node: self.mean(np.clip(node, low, high)), eta, variance)

    def edges(self, y: Array, typical: Array, share: float) -> tuple[Array, Array]:
        """Return limits of the linear predictor that stop short of its domain's edges, if any.

        The mean there is a `share` of the way from the edge to y or to `typical`, the nearer.
        """
        sign, size = np.sign(typical), np.abs(typical)
        y = y * sign
        means = [share * np.where(y > 0, np.minimum(y, size), size), np.maximum(y, size) / share]
        if self.family.upper == 1:
            means[1] = 1 - share * (1 - np.where(y < 1, np.maximum(y, size), size))
        middle, low, high = self.link(typical), np.array(-np.inf), np.array(np.inf)
        for mean in (sign * means[0], sign * means[1]):
            end = self.link(mean)
            # Far past an edge the mean is not valid, or has come back by way of a pole.
            beyond = middle + 1e3 * (end[0] - middle)
            onward = (self.mean(beyond) - mean[0]) * (mean[0] - typical) >= 0
            edge = self.outside(beyond) | ~onward
            low = np.where(edge & (end < middle), end, low)
            high = np.where(edge & (end > middle), end, high)
        return low, high


class VarianceLoss(Loss):
    """An exponential dispersion family with any link, given by functions of the mean."""

    def divergence(self, y: Array, mu: Array) -> Array:
        """Return half the unit deviance."""
        raise NotImplementedError

    def deviation(self, mu: Array) -> Array:
        """Return the root of the variance function, which itself overflows sooner."""
        raise NotImplementedError

    def variance_slope(self, mu: Array) -> Array:
        raise NotImplementedError

    def variance(self, eta: Array) -> Array:
        return self.deviation(self.mean(eta)) ** 2

    def pearson(self, eta: Array, y: Array) -> Array:
        mu = self.mean(eta)
        return (y - mu) / np.maximum(self.deviation(mu), TINY)

    def derivatives(self, eta: Array, y: Array, curvature: bool = False) -> Derivatives:
        mu, slope = self.mean(eta), self.mean_slope(eta)
        inside = mu >= self.family.lower
        mu = self._off_zero(mu)
        inside &= mu > self.family.lower
        if self.link.positive:
            inside &= eta > 0
        ratio = slope / self.deviation(mu) ** 2
        value = np.where(inside, self.divergence(y, mu), np.inf)
        return Derivatives(value, (mu - y) * ratio, slope * ratio if curvature else None)

    def _off_zero(self, mu: Array) -> Array:
        """At an end that the link only approaches, reaching it is rounding and not a violation."""
        return np.maximum(mu, self.family.lower + 1e-100) if self._ends()[0] else mu

    def expected_curvature(self, eta: Array, y: Array) -> Array:
        deviation = self.deviation(self._off_zero(self.mean(eta)))
        return (self.mean_slope(eta) / np.maximum(deviation, TINY)) ** 2

    def observed_curvature(self, eta: Array, y: Array) -> Array:
        mu, slope = self._off_zero(self.mean(eta)), self.mean_slope(eta)
        variance = self.deviation(mu) ** 2
        ratio = slope / variance
        hessian = self.link.hessian(eta) - slope * ratio * self.variance_slope(mu)
        return slope * ratio + (mu - y) * (hessian / variance)


class LogLink(VarianceLoss):
    """A kernel for the log link, whose working curvature is its second derivative."""

    observed_curvature = Loss.observed_curvature

    def mean(self, eta: Array) -> Array:
        return capped_exp(eta)

    mean_slope = mean

    def expected_mean(self, eta: Array, variance: Array, low: Array, high: Array) -> Array:
        deviation = np.sqrt(variance) + TINY
        room = (high - eta) / deviation
        below = capped_exp(eta + variance / 2 + special.log_ndtr(room - deviation))
        return below + capped_exp(high) * special.ndtr(-room)
