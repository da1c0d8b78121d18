"""Rows that stay on Dask workers. Only arguments and sums travel.

Partitions are persisted with their task graph, so those of a lost worker are rebuilt.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from rrvglm._likelihood.rows import Block, LocalRows, Rows, add
from rrvglm._threads import numerics

_FAN_IN = 16


@dataclass(frozen=True)
class RandomFold:
    """One side of one fold, drawn by each partition for itself so that no labels travel."""

    seed: int
    count: int
    fold: int
    held_out: bool

    def positions(self, partition: int, n: int) -> Any:
        labels = np.random.default_rng([self.seed, partition]).permutation(n) + partition
        return np.flatnonzero((labels % self.count == self.fold) == self.held_out)


class _Call:
    """A function and its arguments, opaque so that Dask neither walks nor hashes them."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args


@numerics()
def _sum(block: Block, call: _Call) -> Any:
    return add(call.function(piece, *call.args) for piece in LocalRows(block).blocks if len(piece))


@numerics()
def _map(block: Any, call: _Call) -> Block:
    return call.function(block, *call.args)


def _take(block: Block, fold: RandomFold, partition: int) -> Block:
    return block.take(fold.positions(partition, len(block)))


def _add(*parts: Any) -> Any:
    return add(parts)


class DaskRows:
    """One delayed `Block` per partition."""

    local = False

    def __init__(self, parts: Sequence[Any]) -> None:
        self._lazy = tuple(parts)

    @cached_property
    def _parts(self) -> tuple[Any, ...]:
        import dask

        return tuple(dask.persist(*self._lazy))

    def _apply(self, worker: Callable[..., Any], call: _Call, parts: Sequence[Any]) -> list[Any]:
        import dask

        shared = dask.delayed(call, pure=False, traverse=False)
        return [dask.delayed(worker, pure=False)(part, shared) for part in parts]

    def sum(self, function: Callable[..., Any], *args: Any) -> Any:
        import dask

        sums = self._apply(_sum, _Call(function, args), self._parts)
        while len(sums) > 1:
            batches = (sums[i : i + _FAN_IN] for i in range(0, len(sums), _FAN_IN))
            sums = [dask.delayed(_add, pure=False)(*batch) for batch in batches]
        return sums[0].compute()

    def _source(self) -> tuple[Any, ...]:
        # Rows that are only a step on the way to others are never held in memory.
        return self.__dict__.get("_parts", self._lazy)

    def map(self, function: Callable[..., Block], *args: Any) -> Rows:
        return DaskRows(self._apply(_map, _Call(function, args), self._source()))

    def take(self, selection: RandomFold) -> Rows:
        import dask

        takers = (partial(_take, fold=selection, partition=i) for i in range(len(self._lazy)))
        pairs = zip(takers, self._source(), strict=True)
        return DaskRows([dask.delayed(take, pure=False)(part) for take, part in pairs])
