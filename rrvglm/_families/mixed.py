"""The loss of responses that have different families."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from rrvglm._families.losses import Derivatives, Loss
from rrvglm._util.arrays import Array


def _by_group(method: str, dtype: type = float) -> Any:
    """Return a method that applies each group's own to the group's columns of each table."""

    def each(self: Mixed, *tables: Array) -> Array:
        tables = tuple(np.broadcast_arrays(*tables))
        out: Array = np.empty(tables[0].shape, dtype)
        for columns, loss in self.members:
            out[..., columns] = getattr(loss, method)(*(table[..., columns] for table in tables))
        return out

    each.__name__ = method  # by which a bound method is pickled
    return each


class Mixed(Loss):
    """A loss per group of columns."""

    def __init__(self, members: tuple[tuple[Array, Loss], ...]) -> None:
        self.members = members
        self._estimating = [(held, loss) for held, loss in members if loss.family.estimated]

    mean = _by_group("mean")
    mean_slope = _by_group("mean_slope")
    variance = _by_group("variance")
    complement = _by_group("complement")
    residual = _by_group("residual")
    pearson = _by_group("pearson")
    misfit = _by_group("misfit")
    outside = _by_group("outside", bool)
    inverse_mean = _by_group("inverse_mean")
    unseen = _by_group("unseen", bool)
    start = _by_group("start")
    constant = _by_group("constant")
    half_deviance = _by_group("half_deviance")
    residual_deviance = _by_group("residual_deviance")
    saturated = _by_group("saturated")
    expected_curvature = _by_group("expected_curvature")
    observed_curvature = _by_group("observed_curvature")
    outward = _by_group("outward")
    pull = _by_group("pull")

    @property
    def width(self) -> int:
        return sum(loss.width for _, loss in self.members)

    @property
    def groups(self) -> tuple[tuple[Any, Loss], ...]:
        return self.members

    @property
    def without_inflation(self) -> Loss:
        return Mixed(tuple((held, loss.without_inflation) for held, loss in self.members))

    @property
    def curvature_bound(self) -> float | None:  # type: ignore[override]
        bounds = [loss.curvature_bound or np.inf for _, loss in self.members]
        return max(bounds) if np.isfinite(bounds).all() else None

    @property
    def orthogonal(self) -> bool:  # type: ignore[override]
        return all(loss.orthogonal for _, loss in self._estimating)

    @property
    def extremes(self) -> Array:
        return self._gather([(held, loss.extremes.T) for held, loss in self.members]).T

    def started(self, total: Callable[..., Any]) -> Loss:
        return Mixed(
            tuple((held, loss.started(partial(total, columns=held))) for held, loss in self.members)
        )

    def derivatives(self, eta: Array, y: Array, curvature: bool = False) -> Derivatives:
        out = np.empty((3 if curvature else 2, *eta.shape))
        for columns, loss in self.members:
            pieces = loss.derivatives(eta[:, columns], y[:, columns], curvature)
            for table, piece in zip(out, pieces, strict=False):
                table[:, columns] = piece
        return Derivatives(out[0], out[1], out[2] if curvature else None)

    def take(self, columns: Array) -> Loss:
        members = []
        for held, loss in self.members:
            places = np.flatnonzero(np.isin(columns, held))
            if len(places):
                members.append((places, loss.take(np.searchsorted(held, columns[places]))))
        return Mixed(tuple(members))

    def _gather(self, pieces: list[tuple[Array, Array]]) -> Array:
        """Put the groups' values in a row per response, with NaN where a group has none."""
        shape = max((values.shape[1:] for _, values in pieces), default=(0,))
        out: Any = np.full((self.width, *shape), np.nan)
        for held, values in pieces:
            out[(held, *map(slice, values.shape[1:]))] = values
        return out

    @property
    def extra(self) -> Mapping[str, Array]:
        names = dict.fromkeys(name for _, loss in self.members for name in loss.extra)
        return {
            k: self._gather(
                [(held, loss.extra[k]) for held, loss in self.members if k in loss.extra]
            )
            for k in names
        }

    def with_extra(self, extra: Mapping[str, Array]) -> Loss:
        members = (
            (held, loss.with_extra({name: values[held] for name, values in extra.items()}))
            for held, loss in self.members
        )
        return Mixed(tuple(members))

    @property
    def free(self) -> Array:
        return self._gather([(held, loss.free) for held, loss in self._estimating])

    def with_free(self, free: Array) -> Loss:
        members = (
            (held, loss.with_free(free[held, :size]) if (size := loss.free.shape[1]) else loss)
            for held, loss in self.members
        )
        return Mixed(tuple(members))

    def free_bounds(self, mean: Array, unvarying: Array) -> tuple[Array, Array]:
        lower, upper = self.free, self.free
        for held, loss in self._estimating:
            at = held, slice(loss.free.shape[1])
            lower[at], upper[at] = loss.free_bounds(mean[held], unvarying[held])
        return lower, upper

    def free_reference(self, mean: Array) -> Array:
        return self._gather([(at, loss.free_reference(mean[at])) for at, loss in self._estimating])

    def free_singly(self, eta: Array, y: Array) -> Array:
        tables = np.zeros((2, self.free.shape[1], *eta.shape))
        for held, loss in self._estimating:
            pieces = loss.free_singly(eta[:, held], y[:, held])
            tables[:, : pieces.shape[1], :, held] = pieces
        return tables

    def free_sums(
        self, eta: Array, y: Array, weigh: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        (m, size), weights = self.free.shape, weigh(np.ones(eta.shape))
        first, second = np.zeros((m, size)), np.zeros((m, size, size))
        cross = np.zeros((size, *eta.shape))
        for held, loss in self._estimating:
            sums = loss.free_sums(eta[:, held], y[:, held], partial(_weigh, weights[:, held]))
            k = len(sums[2])
            first[held, :k], second[held, :k, :k], cross[:k, :, held] = sums
        return first, second, cross


def _weigh(weights: Array, table: Array) -> Array:
    return np.where(weights > 0, table * weights, 0.0)
