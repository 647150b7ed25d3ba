"""Array types and the few index manipulations that the relational code shares."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.signedinteger[Any]]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]


def offsets(lengths: Ints) -> Ints:
    """Where each of some consecutive runs starts, followed by where the last one ends."""
    starts = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=starts[1:])
    return starts


def runs(lengths: Ints) -> tuple[Ints, Ints]:
    """For each element of some consecutive runs, its run and its position in that run.

    >>> runs(np.array([2, 0, 1]))
    (array([0, 0, 2]), array([0, 1, 0]))
    """
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - offsets(lengths)[run]


def row_keys(rows: Ints) -> Ints:
    """One integer for each row of non-negative integers, ordered and equal as the rows are."""
    keys = np.zeros(len(rows), np.int64)
    span = 1
    for column in rows.T:
        size = int(column.max(initial=0)) + 1
        if span * size >= 2**62:
            keys, column = np.unique(keys, return_inverse=True)[1], np.unique(column, return_inverse=True)[1]
            span = size = len(rows)
        keys = keys * size + column
        span *= size
    return keys


def find(sorted_keys: Ints, keys: Ints) -> Ints:
    """The position of each key in an ascending array, or -1 where it is absent."""
    if not len(sorted_keys):
        return np.full(len(keys), -1)
    at = np.minimum(np.searchsorted(sorted_keys, keys), len(sorted_keys) - 1)
    return np.where(sorted_keys[at] == keys, at, -1)


def groups(keys: Ints) -> list[Ints]:
    """The positions that hold each distinct key, by ascending key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def distinct(values: Ints, bound: int) -> tuple[Ints, Ints]:
    """The ascending distinct values, all from 0 to `bound`, and each value's position among them."""
    if bound > 8 * len(values) + 1024:
        return np.unique(values, return_inverse=True)
    seen = np.zeros(bound, np.bool_)
    seen[values] = True
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[values]


def scramble(values: NDArray[Any]) -> NDArray[np.uint64]:
    """A 64-bit hash of each 64-bit value (the SplitMix64 finalizer). Sums of such hashes identify multisets."""
    mixed = values.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    hashed: NDArray[np.uint64] = mixed ^ (mixed >> np.uint64(31))
    return hashed
