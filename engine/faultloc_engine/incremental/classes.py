"""Items grouped by a 64-bit signature, regrouped in time linear in the number whose signature changed."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from faultloc_engine.core.arrays import Ints
from faultloc_engine.core.compiled import kernel, subroutine

Hashes = NDArray[np.uint64]

COLOUR, NEXT, PREVIOUS = range(3)  # the columns of `items`
SIZE, FIRST, CHAIN = range(3)  # the columns of `colours`
USED, FREE, LIVE = range(3)  # the entries of `counters`


class Classes(NamedTuple):
    """A colour is a class's number. Its members form a linked list, and a hash table leads from its key to it."""

    signatures: Hashes  # (items,): write here, then call `regroup`
    items: Ints
    keys: Hashes  # the signature of each colour's members
    colours: Ints
    buckets: Ints  # the first colour of each chain, plus 1
    free: Ints  # a stack of colours to use again
    counters: Ints

    @classmethod
    def empty(cls, size: int) -> "Classes":
        """No item has a colour yet. Memory that only many colours need stays untouched until they do."""
        return cls(
            np.zeros(size, np.uint64),
            np.full((size, 3), -1, np.int32),
            np.zeros(2 * size, np.uint64),
            np.zeros((2 * size, 3), np.int32),
            np.zeros(1 << size.bit_length(), np.int32),
            np.zeros(2 * size, np.int32),
            np.zeros(3, np.int64),
        )

    def live(self) -> Ints:
        """The colours that have members, ascending."""
        return np.flatnonzero(self.colours[: self.counters[USED], SIZE])


@kernel
def regroup(c: Classes, items: Ints, count: int, former: Ints) -> int:
    """Move the first `count` of `items`, all distinct, to the classes of their signatures.

    Those whose colour changed end up first in `items`, with their old colours in `former`; gives their number. When
    all members of a class leave, the first that needs a new class takes the colour with it. Whatever depends on
    colours then has nothing to redo, which is what stops a change at a hub that is alone in its class.
    """
    leaving = 0
    for item in items[:count]:
        old = c.items[item, COLOUR]
        if old < 0 or c.keys[old] != c.signatures[item]:
            items[leaving], former[leaving], leaving = item, old, leaving + 1
            if old >= 0:
                _unlink(c, item, old)
    for at in range(leaving):
        signature = c.signatures[items[at]]
        bucket = np.int64(signature >> np.uint64(1)) & (len(c.buckets) - 1)
        colour = c.buckets[bucket] - 1
        while colour >= 0 and c.keys[colour] != signature:
            colour = c.colours[colour, CHAIN]
        if colour < 0:
            if former[at] >= 0 and c.colours[former[at], SIZE] == 0:
                _release(c, former[at])
            if c.counters[FREE]:
                c.counters[FREE] -= 1
                colour = c.free[c.counters[FREE]]
            else:
                colour = c.counters[USED]
                c.counters[USED] += 1
            c.keys[colour], c.colours[colour, FIRST], c.colours[colour, CHAIN] = signature, -1, c.buckets[bucket] - 1
            c.buckets[bucket] = colour + 1
            c.counters[LIVE] += 1
        _link(c, items[at], colour)
    moved = 0
    for at in range(leaving):
        old = former[at]
        if old >= 0 and c.colours[old, SIZE] == 0 and c.colours[old, FIRST] == -1:
            _release(c, old)
        if old != c.items[items[at], COLOUR]:
            items[moved], former[moved], moved = items[at], old, moved + 1
    return moved


@subroutine
def _link(c: Classes, item: int, colour: int) -> None:
    first = c.colours[colour, FIRST]
    c.items[item, COLOUR], c.items[item, NEXT], c.items[item, PREVIOUS] = colour, first, -1
    if first >= 0:
        c.items[first, PREVIOUS] = item
    c.colours[colour, FIRST] = item
    c.colours[colour, SIZE] += 1


@subroutine
def _unlink(c: Classes, item: int, colour: int) -> None:
    following, previous = c.items[item, NEXT], c.items[item, PREVIOUS]
    if previous >= 0:
        c.items[previous, NEXT] = following
    else:
        c.colours[colour, FIRST] = following
    if following >= 0:
        c.items[following, PREVIOUS] = previous
    c.colours[colour, SIZE] -= 1


@subroutine
def _release(c: Classes, colour: int) -> None:
    """Take an empty class out of the table, and put its colour on top of the free ones. FIRST becomes -2."""
    bucket = np.int64(c.keys[colour] >> np.uint64(1)) & (len(c.buckets) - 1)
    before = c.buckets[bucket] - 1
    if before == colour:
        c.buckets[bucket] = c.colours[colour, CHAIN] + 1
    else:
        while c.colours[before, CHAIN] != colour:
            before = c.colours[before, CHAIN]
        c.colours[before, CHAIN] = c.colours[colour, CHAIN]
    c.free[c.counters[FREE]], c.colours[colour, FIRST] = colour, -2
    c.counters[FREE] += 1
    c.counters[LIVE] -= 1
