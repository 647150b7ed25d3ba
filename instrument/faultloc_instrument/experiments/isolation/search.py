"""Finding few items that are enough, when each question costs a run of the tests.

This is delta debugging (Zeller 1999, *Yesterday, my program worked. Today, it does not. Why?*), changed to profit
from an order: the items come likeliest first. One item at position k takes about 2 log k questions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import TypeVar

Item = TypeVar("Item")
Enough = Callable[[Sequence[Item]], bool]
_TRIED_ALONE = 3
_EXHAUSTED = 4


def fewest(items: Sequence[Item], enough: Enough[Item]) -> list[Item]:
    """A part of `items` that is enough, given that all of them are. No one item can be dropped from it.

    More items need not be better: half of a rename is worse than none of it. Whatever is returned was found enough,
    so an `enough` that has run out of time may just answer no.
    """
    if len(items) == 1:
        return list(items)
    for item in items[:_TRIED_ALONE]:
        if enough([item]):
            return [item]
    needed: list[Item] = []
    rest = list(items)
    while rest and not (needed and enough(needed)):
        length = _shortest_prefix(len(rest), lambda count: enough([*rest[:count], *needed]))  # noqa: B023
        needed, rest = [rest[length - 1], *needed], rest[: length - 1]
    return _pruned(needed, enough)


def _shortest_prefix(size: int, enough: Callable[[int], bool]) -> int:
    """A length that is enough while one less is not, given that `size` is enough."""
    low, high = 0, 1
    while high < size and not enough(high):
        low, high = high, 2 * high
    high = min(high, size)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle, high)
    return high


def _pruned(items: list[Item], enough: Enough[Item]) -> list[Item]:
    """Drop the items that only came in because a likelier one cannot go without them."""
    if len(items) > _EXHAUSTED:
        for item in items:
            if enough([item]):
                return [item]
    while len(items) > _EXHAUSTED:
        fewer = next((part for n in reversed(range(len(items))) if enough(part := items[:n] + items[n + 1 :])), None)
        if fewer is None:
            return items
        items = fewer
    parts = (list(part) for size in range(1, len(items)) for part in combinations(items, size))
    return next(filter(enough, parts), items)
