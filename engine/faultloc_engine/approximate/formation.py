"""Cover a relation with hypercubes that each hold one value, or nearly (Nath 2015, Algorithm 3 and section 4.5)."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from faultloc_engine.approximate.cubes import Budget, Cube, Kinds, bits, members, merged, outside, size
from faultloc_engine.core.arrays import Ints
from faultloc_engine.errors import EngineError

UNLISTED = -1
_STEPS_PER_SPLIT = 100
_CLEAR_GAIN, _NEARLY_FULL = 1.1, 0.75  # a part's density over the whole's; a density that one block would have


def form(
    rows: Ints, labels: Ints, shape: Sequence[int], kinds: Kinds, noise: int, budget: Budget
) -> dict[int, list[Cube]]:
    """Disjoint hypercubes that cover all tuples, by label. The distinct `rows` have `labels`; others are UNLISTED.

    A hypercube is split until at most `noise` of its tuples differ from the majority, whose label it then takes. A tie
    goes to UNLISTED.
    """
    if isinstance(noise, bool) or not isinstance(noise, int | np.integer) or noise < 0:
        raise EngineError(f"The noise is {noise}. Give a whole number of tuples for each hypercube, from 0 up.")
    everything = tuple((1 << length) - 1 for length in shape)
    found: defaultdict[int, list[Cube]] = defaultdict(list)
    bounding = tuple(map(bits, rows.T)) if len(rows) else everything
    waiting = [(cube, np.empty(0, np.int64)) for cube in outside(everything, bounding)]
    waiting.append((bounding, np.arange(len(rows))))
    while waiting:
        cube, inside = waiting.pop()
        total, counts = size(cube, kinds), np.bincount(labels[inside], minlength=1)
        commonest, unlisted = int(counts.argmax()), total - len(inside)
        if total - max(unlisted, int(counts[commonest])) <= noise:
            found[commonest if int(counts[commonest]) > unlisted else UNLISTED] += [cube] * bool(total)
            continue
        budget.spend(_STEPS_PER_SPLIT + sum(constants.bit_length() for constants in cube) // 200)
        axis, dense = _best_split(cube, kinds, rows[inside[labels[inside] == commonest]])
        within, part = np.isin(rows[inside, axis], dense), bits(dense)
        for constants, kept in ((part, within), (cube[axis] & ~part, ~within)):
            waiting.append(((*cube[:axis], constants, *cube[axis + 1 :]), inside[kept]))
    return {label: merged(cubes) for label, cubes in found.items() if cubes}


def _best_split(cube: Cube, kinds: Kinds, rows: Ints) -> tuple[int, Ints]:
    """The axis, and its constants with more than their share of the rows, that give the densest part."""
    widths = [constants.bit_count() for constants in cube]
    best: tuple[float, int, Ints] | None = None
    for axis, width in enumerate(widths):
        constants, counts = np.unique(rows[:, axis], return_counts=True)
        if (above := counts * width > len(rows)).any():
            gain = counts[above].mean() * width / len(rows)
            best = (gain, axis, constants[above]) if best is None or gain > best[0] else best
    if best and (best[0] > _CLEAR_GAIN or len(rows) > _NEARLY_FULL * math.prod(widths)):
        return best[1:]
    # With blocks of about one size every constant has about its share, and that rule would split off nothing, or just
    # the noise. The constants that complete one row in other ways are likely to be a block.
    for axis, width in enumerate(widths):
        others = np.delete(rows, axis, axis=1)
        own = [
            c for c, kind in zip(rows[0].tolist(), kinds, strict=True) if kind == kinds[axis] and cube[axis] >> c & 1
        ]
        if len(partners := np.union1d(rows[(others == others[0]).all(axis=1), axis], own)) < width:
            return axis, partners
    axis = int(np.argmax(widths))
    return best[1:] if best else (axis, members(cube[axis])[: widths[axis] // 2])
