"""Confirm a separation against the unconstrained fit, and size the ridge that mends it."""

from __future__ import annotations

import numpy as np

from rrvglm._arrays import Array
from rrvglm._likelihood.basis import Factors
from rrvglm._solvers.full_rank import fit_full_rank, newton_cost
from rrvglm._solvers.separation import pull_left, runaway, saturated
from rrvglm._solvers.workspace import Options, Workspace


def rescue_ridge(space: Workspace) -> float:
    """Return 0.001, or less where small weights or unscaled predictors would make that large."""
    columns, totals = space.basis.columns, space.problem.totals
    squares = columns.norms[columns.norms > 0] ** 2 / totals.frequency
    return 1e-3 * min(1.0, float(f"{squares.min(initial=1.0):.1g}"))


def _unconstrained(space: Workspace, wanted: Array) -> tuple[Array, Factors] | None:
    """Return which of some responses the whole design separates, and their full-rank fits.

    None means that this is too costly to find out, or that the answer is all of them.
    """
    basis = space.basis
    wide = basis.q + basis.k >= space.problem.totals.rows
    if not wanted.any() or wide or space.loss.coupled or newton_cost(space) > 1e9:
        return None
    origin = space.origin
    own = np.hstack([origin.g, origin.v @ origin.a.T])
    known, own = space.cache.get("separable", (np.full(space.m, -1), own))
    new = wanted & (known < 0)
    if new.any():
        fit = fit_full_rank(space, np.zeros(space.m), Options(), origin, only=new)
        known = np.where(new, fit.separated | runaway(space, fit.factors, shared=False), known)
        reached = np.hstack([fit.factors.g, fit.factors.v @ fit.factors.a.T])
        # A fit that was left on its way out is carried the rest of the way.
        own = np.where(new[:, None], reached * np.where(fit.separated, 1e6, 1.0)[:, None], own)
        space.cache["separable"] = known, own
    return wanted & (known == 1), Factors(np.eye(basis.q), own)


def separable(space: Workspace, suspects: Array) -> Array:
    """Keep the suspects that the whole design separates; no other can run off at any rank."""
    found = _unconstrained(space, suspects)
    return suspects if found is None else found[0]


def barely_held(space: Workspace, factors: Factors) -> Array:
    """Return the responses that are separated in effect, although the rank keeps them finite.

    A species absent from a group often ends so: with a spare component, its means there fall to
    1e-5 or less and stop only because the component also serves the other responses a little.
    """
    found = _unconstrained(space, saturated(space, factors, np.full(space.m, 1e-3)))
    if found is None or not found[0].any():
        return np.zeros(space.m, dtype=bool)
    apart = found[0] & (pull_left(space, factors, found[1]) < 0.01)
    return (
        apart & runaway(space, factors, shared=True, gap=1.0, force=1e-4) if apart.any() else apart
    )
