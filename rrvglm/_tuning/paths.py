"""Fits along a grid of ranks or of lam, at one ridge, and the default grids."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from rrvglm._solvers.fitter import Ladder, Penalized, spectral_for, tisp
from rrvglm._solvers.penalized import first_step
from rrvglm._solvers.recipe import Recipe
from rrvglm._solvers.tisp import initial_rho, step_size
from rrvglm._solvers.workspace import Options, Solution, Workspace
from rrvglm.penalties import Frobenius, Penalty, Rank

# A fit that leaves less than this share of the null deviance has saturated.
_SATURATED = 1e-3
_MOST_HALVINGS = 14


@dataclass(frozen=True)
class Route:
    """What all the fits of a path have in common; without a penalty it runs over ranks."""

    penalty: Penalty | None
    method: str
    options: Options


class Stop(NamedTuple):
    recipe: Recipe
    fit: Solution


class Walk:
    """The fits at one ridge. Ask for them from simple to complex, so that warm starts help."""

    def __init__(self, space: Workspace, route: Route, ridge: float) -> None:
        self.space, self.route, self.ridge = space, route, ridge
        self.ladder = Ladder(space, ridge, route.options)
        self.below: Solution | None = None
        if route.penalty is not None:
            self.penalized = Penalized(space, route.penalty, ridge, route.method, route.options)

    def at(self, value: float) -> Stop:
        """Fit a rank or a lam."""
        route, ridge = self.route, self.ridge
        if route.penalty is None:
            rank = int(value)
            fit = self._iterate(rank) if route.method == "tisp" else self.ladder.at(rank)
            return Stop(Recipe(rank, None, None, ridge, route.method), fit)
        fit = self.space.null_solution(ridge) if np.isinf(value) else self.penalized.at(value)
        return Stop(Recipe(None, route.penalty, value, ridge, route.method), fit)

    def _iterate(self, rank: int) -> Solution:
        """Run the paper's iteration from zero, or from the rank below if that ends higher."""
        arguments = self.space, rank, self.ridge, None, self.route.options
        fit, below = tisp(*arguments), self.below
        if below is not None and below.factors.rank <= rank and fit.objective > below.objective:
            fit = tisp(*arguments, self.space.basis.export(below.factors))
        self.below = fit
        return fit

    def _first_lam(self) -> float:
        """Return the smallest lam that gives rank 0; a ridge never does, and starts near it."""
        space, penalty, ridge = self.space, self.route.penalty, self.ridge
        assert penalty is not None
        if isinstance(penalty, Frobenius):
            return 100 * space.largest_curvature
        pull = max(float(np.linalg.norm(space.score.slopes, 2)), 1e-150)

        def survives(lam: float) -> bool:
            spectral = spectral_for(space, penalty, lam, ridge)
            if self.route.method == "tisp":
                step = step_size(initial_rho(space), spectral)
            else:
                step = first_step(space, spectral)
            return bool(spectral.threshold(np.array([step * pull]), step)[0] > 1e-12 * step * pull)

        low = high = pull
        while survives(high) and high < 1e12 * pull:
            high *= 10
        while not survives(low) and low > 1e-12 * pull:
            low /= 10
        while high > low * (1 + 1e-8):
            middle = np.sqrt(low * high)
            low, high = (middle, high) if survives(middle) else (low, middle)
        return float(high)

    def _rank_prices(self, most: int) -> tuple[float, float]:
        """Return the rank penalty's lams for rank 0 and for the given one, from the fits' gains."""
        ladder = self.penalized.ladder
        values = [ladder.at(0).objective]
        for rank in range(1, most + 1):
            values.append(ladder.at(rank).objective)
            if self.exhausted(ladder.at(rank), most) or ladder.at(rank).factors.rank < rank:
                break
        ranks = np.arange(1, len(values))
        highest = max(((values[0] - np.array(values[1:])) / ranks).max(), 1e-300)
        lowest = ((np.array(values[:-1]) - values[-1]) / ranks[::-1]).min()
        prices = np.array([(1 + 1e-6) * highest, max(0.98 * lowest, 1e-9 * highest)])
        first, last = np.sqrt(2 * (1 + self.ridge) * prices)
        return float(first), float(last)

    def exhausted(self, fit: Solution, rank: int) -> bool:
        """Say whether a fit has reached a rank, or has no deviance left to explain."""
        if not isinstance(self.route.penalty, Frobenius) and fit.factors.rank >= rank:
            return True
        return fit.space.value(fit.factors) <= _SATURATED * self.space.null_values.sum()

    def default_lams(self, count: int, rank: int) -> list[float]:
        """Return a geometric grid from rank 0 down to the given rank, or to saturation."""
        space, route = self.space, self.route
        if not space.max_rank:
            return [0.0]
        if isinstance(route.penalty, Rank) and route.method == "auto":
            return np.geomspace(*self._rank_prices(min(rank, space.max_rank)), count).tolist()
        first = self._first_lam() * (1 + 1e-6)
        if isinstance(route.penalty, Frobenius):
            least = space.basis.d.min() ** 2 * space.mean_curvature.mean() / 100
            return np.geomspace(first, max(least, 1e-8 * first), count).tolist()
        # A rough walk finds the other end.
        rough = replace(route.options, tol=1e-6, maxiter=300)
        scout = Walk(space, replace(route, options=rough), self.ridge)
        # A penalty that is not convex can hold a component that it would not let in from zero.
        low = first
        while scout.at(first).fit.factors.rank and first < 1e6 * low:
            first *= 2
        low = max(low, first / 2)
        while first > 1.005 * low:
            middle = float(np.sqrt(low * first))
            low, first = (middle, first) if scout.at(middle).fit.factors.rank else (low, middle)
        last = first
        for _ in range(_MOST_HALVINGS):
            last /= 2
            if self.exhausted(scout.at(last).fit, min(rank, space.max_rank)):
                break
        return np.geomspace(first, last, count).tolist()
