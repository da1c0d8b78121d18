"""The fit without a rank limit: batched Newton while that is cheap, and L-BFGS beyond."""

from __future__ import annotations

from functools import partial

import numpy as np

from rrvglm._arrays import Array
from rrvglm._likelihood.basis import Factors
from rrvglm._likelihood.information import add_own, stable_inverse
from rrvglm._likelihood.sums import Curvature, full_gradient
from rrvglm._solvers.factored import centre, solve_own
from rrvglm._solvers.glm import fit_batch
from rrvglm._solvers.lbfgs import Descent
from rrvglm._solvers.separation import sorted_out
from rrvglm._solvers.workspace import Options, Solution, Workspace


def newton_cost(space: Workspace) -> float:
    """Rough nanoseconds for one Newton step; infinite where its blocks would not fit."""
    size, groups = space.basis.k + space.basis.q, space.m
    if space.loss.coupled:
        size, groups = size * groups, 1
    if groups * size**2 > 5e7:
        return np.inf
    return groups * size**2 * (space.problem.totals.rows + size) / 30


class _Unfactored:
    """The objective in all slopes (q×m) and g, with a Kronecker preconditioner."""

    def __init__(self, space: Workspace, ridges: Array) -> None:
        self.space, self.ridges = space, ridges
        self.floor, self.noise = space.floor, space.noise
        self.curvature: Curvature | None = None

    def unpack(self, x: Array) -> tuple[Array, Array]:
        split, m = self.space.basis.q * self.space.m, self.space.m
        return x[:split].reshape(-1, m), x[split:].reshape(m, self.space.basis.k)

    def evaluate(self, x: Array, refresh: bool) -> tuple[float, Array]:
        space, (slopes, g) = self.space, self.unpack(x)
        found = full_gradient(space.basis, space.loss, (slopes, g), refresh)
        self.curvature = found.curvature or self.curvature
        pull = self.ridges * slopes
        value = found.value + space.constant.sum() + space.anchor_value(g)
        value += 0.5 * np.vdot(pull, slopes)
        parts = found.slopes + pull, found.g + space.anchor[:, None] * g
        return float(value), np.concatenate([part.ravel() for part in parts])

    def refresh(self, x: Array, iteration: int) -> int:
        assert self.curvature is not None
        space, bend = self.space, self.curvature.responses
        anchors = space.anchor[:, None, None] * np.eye(space.basis.k)
        self.own_inverse = stable_inverse(add_own(self.curvature.own, anchors, space.m))
        self.turn = None
        if bend.ndim == 2:
            bend, self.turn = np.linalg.eigh(bend + np.trace(bend) / bend.size)
        bend = np.maximum(bend, 1e-200) / space.basis.columns.total
        self.diagonal = np.outer(space.basis.d**2, bend) + self.ridges
        return max(4, iteration // 5) if iteration else 2

    def precondition(self, gradient: Array) -> Array:
        slopes, g = self.unpack(gradient)
        g = solve_own(self.own_inverse, g)
        if self.turn is None:
            slopes = slopes / self.diagonal
        else:
            slopes, g = centre(self.turn @ (slopes @ self.turn / self.diagonal).T).T, centre(g)
        return np.concatenate([slopes.ravel(), g.ravel()])


def fit_full_rank(
    space: Workspace, ridges: Array, options: Options, start: Factors, only: Array | None = None
) -> Solution:
    """Fit every response with its own ridge. Those outside `only` are at their optimum already.

    Responses marked as separated were proved to be so, and were left on their way out.
    The factors have an identity matrix on one side; `Workspace.trim` finds their rank.
    """
    problem, basis = space.problem, space.basis
    slopes, g = start.a @ start.v.T, start.g
    ratio = newton_cost(space) / problem.evaluation_cost(space.m, basis)
    history: dict[str, list[float]] = {"objective": [], "gap": []}
    if ratio > 3 and newton_cost(space) > 5e7:
        objective = _Unfactored(space, ridges)
        # Like a factored run, this gives way to Newton once it has spent what that would cost.
        limit = options.maxiter or int(min(5000, 20 + 5 * ratio))
        run = Descent(objective, np.concatenate([slopes.ravel(), g.ravel()]))
        run.run(space.tolerance(options), limit)
        slopes, g = objective.unpack(run.x)
        history = {"objective": run.objectives, "gap": run.gaps}
        if run.converged or options.maxiter or not np.isfinite(ratio):
            factors = Factors.of(slopes, g, np.eye(space.m))
            return Solution(
                space,
                factors,
                run.value,
                run.converged,
                history,
                "L-BFGS",
                separated=np.zeros(space.m, dtype=bool),
            )
        only = None

    identity = np.eye(basis.q)
    batch, own = space.batch(identity, ridges[:, None]), np.hstack([g, slopes.T])
    solve = partial(fit_batch, batch, tol=options.tol or 1e-18, maxiter=options.maxiter or 200)
    # A binary response with this little deviance left is most likely separated, and can stop.
    binary = problem.settings.where("binary") & (ridges == 0)
    enough = np.where(binary, 0.5 * space.weight / np.maximum(problem.totals.observed, 1), -np.inf)
    fit = solve(own, only=only, enough=enough if binary.any() else -np.inf)
    apart = ~fit.converged & (fit.values < enough)
    if apart.any():
        proved = sorted_out(space, Factors(identity, fit.own))
        if (apart & ~proved).any():
            fit = solve(own, only=only)
        apart &= proved
    factors = Factors(identity, fit.own)
    value, rest = float(fit.values.sum()), 0.0
    if only is not None:
        value = space.value(factors) + 0.5 * float(ridges @ (factors.v**2).sum(axis=1))
        rest = value - fit.objectives[-1]
    history["objective"] += [part + rest for part in fit.objectives]
    history["gap"] += fit.gaps
    return Solution(
        space,
        factors,
        value,
        bool((fit.converged | apart).all()),
        history,
        "Newton",
        separated=apart,
    )
