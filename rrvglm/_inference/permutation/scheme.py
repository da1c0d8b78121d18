"""What a permutation moves, and the permutations themselves."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from rrvglm import _policy as policy
from rrvglm._util.arrays import Array
from rrvglm._util.memory import check_fits


def codes(*columns: Array) -> Array:
    """Number the distinct rows of some columns, from 0 and in their sorted order."""
    table = np.column_stack(columns)
    order = np.lexsort(table.T[::-1])
    found = np.zeros(len(table), dtype=int)
    found[order[1:]] = np.cumsum((table[order[1:]] != table[order[:-1]]).any(axis=1))
    return found


def means(labels: Array, table: Array) -> Array:
    """Return the mean of the rows that have each label."""
    if not labels.any():
        return table.mean(axis=0, keepdims=True)
    shares = 1 / np.bincount(labels)[labels]
    return sparse.csr_array((shares, (labels, np.arange(len(labels))))) @ table


def _positions(labels: Array) -> Array:
    """Return how many earlier rows have the same label as each row."""
    order = np.argsort(labels, kind="stable")
    found = np.empty(len(labels), dtype=int)
    found[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return found


def _occasions(groups: Array, design: Array) -> tuple[Array, Array]:
    """Match the rows of one group with those of another; also say which columns did it.

    A column such as the week tells the occasion: most groups have each of its values, and
    matching on it leaves few rows without a partner. Rows that no column tells apart are matched
    in their order.
    """
    key, slots = np.zeros(len(groups), dtype=int), _positions(groups)
    most, used = 1.5 * (slots.max() + 1), np.zeros(design.shape[1], dtype=bool)
    for j, column in enumerate(design.T):
        values = codes(column)
        pairs = np.unique(groups * len(groups) + values)
        if values.any() and np.bincount(pairs % len(groups)).min() > (groups.max() + 1) / 2:
            finer = codes(key, values)
            matched = codes(finer, _positions(codes(groups, finer)))
            if matched.max() < most:
                key, slots, used[j] = finer, matched, True
    return slots, used


@dataclass(frozen=True, eq=False)
class Scheme:
    """Units, which are rows or groups of rows, change places within strata.

    Attributes
    ----------
    strata, units, slots : (n,) of int
        Each row's stratum, its unit, and its place in the unit.
    shared : (columns,) of bool
        The columns of the design that are alike in all groups.
    """

    strata: Array
    units: Array
    slots: Array
    shared: Array

    @classmethod
    def of(cls, design: Array, strata: Array | None, groups: Array | None) -> Scheme:
        n = len(design)
        strata = np.zeros(n, dtype=int) if strata is None else codes(strata)
        groups = None if groups is None else codes(groups)
        if groups is not None and codes(groups, strata).max() > groups.max():
            raise ValueError(
                "Each of the groups must lie in one of the strata, since groups move whole and "
                "only within their stratum. Give each group its own label, or pass one of the two."
            )
        if strata.max() == (n - 1 if groups is None else groups.max()):
            raise ValueError(
                "Nothing can be permuted, since no stratum holds two rows or two groups. strata "
                "labels the blocks to permute within, and groups the rows that move together."
            )
        if groups is None:
            return cls(strata, np.arange(n), np.zeros(n, int), np.zeros(design.shape[1], bool))
        return cls(strata, groups, *_occasions(groups, design))

    @property
    def unit_strata(self) -> Array:
        found = np.empty(self.units.max() + 1, dtype=int)
        found[self.units] = self.strata
        return found

    @property
    def unequal(self) -> bool:
        return bool(np.ptp(np.bincount(self.units)))

    def centre(self, table: Array) -> Array:
        """Subtract the means of the strata, about which permutations can say nothing."""
        return table - means(self.strata, table)[self.strata]

    def spread(self, columns: Array) -> Array:
        """Return a table (units, slots, columns); a group's mean stands in for a row it lacks."""
        shape = self.units.max() + 1, self.slots.max() + 1, columns.shape[1]
        check_fits(8.0 * math.prod(shape), "matching the groups", "split the largest groups")
        table = np.empty(shape)
        table[:] = means(self.units, columns)[:, None] if shape[1] > 1 else 0.0
        table[self.units, self.slots] = columns
        return table

    def rearranged(self, table: Array, orders: Array) -> Array:
        """Return the columns (permutations, columns, n) that permutations of the units give."""
        places = orders[:, self.units] * table.shape[1] + self.slots
        flat = table.reshape(-1, table.shape[2])
        return np.ascontiguousarray(np.take(flat, places, axis=0).transpose(0, 2, 1))

    def _kinds(self, table: Array) -> tuple[Array, float]:
        """Number the units that are not alike, and return the log of their arrangements.

        Units with the same values in `table` are alike, and exchanging them makes nothing new.
        """
        strata, flat = self.unit_strata, table.reshape(len(table), -1)
        kinds = codes(strata, np.round(flat / np.abs(flat).max(), 9))
        logs = [sum(map(math.lgamma, np.bincount(labels) + 1.0)) for labels in (strata, kinds)]
        return kinds, logs[0] - logs[1]

    def within(self, term: Array, written: Array, tested: Array) -> Scheme | None:
        """Return the scheme that keeps to the levels of a `term`, if it is a suitable factor.

        Its levels must hold whole units, and leave room to rearrange the `tested` columns. Those
        can vary by a trace where the columns as `written`, with nothing taken out, do not.
        """
        levels = codes(term)
        strata = codes(self.strata, levels)
        if levels.max() > term.shape[1] or codes(self.units, levels).max() > self.units.max():
            return None
        if codes(strata, self.slots, written).max() == codes(strata, self.slots).max():
            return None
        found = replace(self, strata=strata)
        enough = found._kinds(self.spread(tested))[1] >= math.log(policy.ARRANGEMENTS)
        return found if enough else None

    def permutations(
        self, table: Array, n_perm: int, seed: int, batch: int
    ) -> tuple[Iterator[Array], int | None]:
        """Return batches of permutations, the identity first, and their number if that is all."""
        strata, (kinds, log_count) = self.unit_strata, self._kinds(table)
        if log_count > math.log(n_perm + 0.5):
            return _random(strata, n_perm, seed, batch), None
        members = np.split(np.argsort(strata, kind="stable"), np.cumsum(np.bincount(strata))[:-1])
        choices = [_arrangements(units, kinds[units]) for units in members]
        orders = np.empty((math.prod(map(len, choices)), len(table)), dtype=int)
        orders[:, np.concatenate(members)] = [
            np.concatenate(c) for c in itertools.product(*choices)
        ]
        return (orders[i : i + batch] for i in range(0, len(orders), batch)), len(orders)


def _random(strata: Array, n_perm: int, seed: int, batch: int) -> Iterator[Array]:
    rng, places = np.random.default_rng(seed), np.argsort(strata, kind="stable")
    for start in range(0, n_perm + 1, batch):
        keys = rng.random((min(batch, n_perm + 1 - start), len(strata)))
        orders = np.empty(keys.shape, dtype=int)
        orders[:, places] = np.argsort(strata + keys, axis=1)
        if not start:
            orders[0] = np.arange(len(strata))
        yield orders


def _arrangements(units: Array, kinds: Array) -> list[Array]:
    """Return each distinct order of some units once, the given one first."""
    found = [np.full(len(units), -1)]
    for kind in np.unique(kinds):
        alike, earlier, found = units[kinds == kind], found, []
        for order in earlier:
            for places in itertools.combinations(np.flatnonzero(order < 0), len(alike)):
                found.append(order.copy())
                found[-1][list(places)] = alike
    return sorted(found, key=lambda order: not np.array_equal(order, units))
