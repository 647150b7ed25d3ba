"""The flat search, compiled: moving items, splitting and merging clusters, and adjusting the priors.

The moves come down to one step. The counts that an item or a cluster contributes are lifted out of the table as a
*profile*; the profile is priced against each cluster that it might join; and it is added to one of them. An item being
moved waits in a spare cluster, so that an atom that mentions it twice needs no special case.
"""

import math
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats
from faultloc_engine.core.compiled import kernel
from faultloc_engine.core.parts import Indices
from faultloc_engine.learning.mhrc.atoms import Incidence

TABLE_SIZE = 4096
_LEAST_PRIOR, _GREATEST_PRIOR = 0.01, 20.0  # One cell, or only pure ones, would send a and b to a limit.
_PRIOR_STEP = 1.35
_BASE, _STEP, _TRUE, _FALSE, _TENSOR = range(5)
"""The columns of a profile. With the profile in cluster c, a row belongs to the cell `base + step * c`."""


class State(NamedTuple):
    """A flat clustering with the true and false counts of every cell, that is, every cluster combination."""

    labels: Indices
    kind_of: Indices
    members: Indices
    """(kinds, clusters): how many items each cluster has."""
    spare: Indices
    """Each kind's spare cluster, which is also how many real ones it may have."""
    axes: Indices
    starts: Indices
    strides: Indices
    counts: Indices
    """(cells, 2)"""
    priors: Floats
    """(tensors, 2): a and b of the Beta prior on a cell's probability."""
    concentrations: Floats
    """For each kind, of the Chinese restaurant process."""
    log_gammas: Floats
    """(tensors, 3, TABLE_SIZE): log Γ(a + n), log Γ(b + n) and log Γ(a + b + n)."""
    table_size: int
    """How much of `log_gammas` is kept up to date: a small block needs little of it."""
    listed: Incidence
    truth: Bools
    profile: Indices
    """Working space, as is `queue`."""
    queue: Indices


@kernel
def _list_cells(state: State, kind: int, cluster: int) -> int:
    """Write each cell that involves `cluster` to the profile, once, as if all its atoms were false."""
    profile, members, axes = state.profile, state.members, state.axes
    end = 0
    for tensor in range(len(axes)):
        for first in range(axes.shape[1]):  # The first axis on which the cluster stands.
            if axes[tensor, first] != kind:
                continue
            begin, length = end, 1
            profile[begin, _BASE], profile[begin, _STEP] = state.starts[tensor], 0
            profile[begin, _FALSE] = 1
            for axis in range(axes.shape[1]):
                other, stride = axes[tensor, axis], state.strides[tensor, axis]
                if other < 0:
                    break
                # Extend the partial cells by one axis. They are copied out of the way, to the end of the buffer.
                source = len(profile) - length
                for row in range(length):
                    for column in range(4):
                        profile[source + row, column] = profile[begin + row, column]
                end = begin
                for choice in range(state.spare[other] + 1):
                    own = other == kind and choice == cluster
                    if members[other, choice] == 0 or (axis < first and own) or (axis == first and not own):
                        continue
                    for row in range(source, source + length):
                        profile[end, _BASE] = profile[row, _BASE] + (0 if own else stride * choice)
                        profile[end, _STEP] = profile[row, _STEP] + (stride if own else 0)
                        profile[end, _FALSE] = profile[row, _FALSE] * members[other, choice]
                        profile[end, _TENSOR] = tensor
                        end += 1
                length = end - begin
    return end


@kernel
def _lift(state: State, cluster: int, length: int) -> None:
    """Move the counts of the listed cells from the table into the profile."""
    profile, counts = state.profile, state.counts
    for row in range(length):
        cell = profile[row, _BASE] + profile[row, _STEP] * cluster
        profile[row, _TRUE], profile[row, _FALSE] = counts[cell, 0], counts[cell, 1]
        counts[cell, 0] = counts[cell, 1] = 0


@kernel
def _add(state: State, cluster: int, length: int, sign: float) -> None:
    profile, counts = state.profile, state.counts
    for row in range(length):
        cell = profile[row, _BASE] + profile[row, _STEP] * cluster
        counts[cell, 0] += int(sign) * profile[row, _TRUE]
        counts[cell, 1] += int(sign) * profile[row, _FALSE]


@kernel
def _price(state: State, cluster: int, length: int) -> float:
    """What adding the profile to `cluster` would add to the log marginal likelihood."""
    profile, counts, tables, priors = state.profile, state.counts, state.log_gammas, state.priors
    gain = 0.0
    for row in range(length):
        cell, tensor = profile[row, _BASE] + profile[row, _STEP] * cluster, profile[row, _TENSOR]
        true, false = counts[cell, 0], counts[cell, 1]
        new_true, new_false = true + profile[row, _TRUE], false + profile[row, _FALSE]
        # Several rows can fall on one cell, so each is really added, and all are taken back below.
        counts[cell, 0], counts[cell, 1] = new_true, new_false
        if new_true + new_false < state.table_size:
            gain += tables[tensor, 0, new_true] + tables[tensor, 1, new_false] - tables[tensor, 2, new_true + new_false]
            gain -= tables[tensor, 0, true] + tables[tensor, 1, false] - tables[tensor, 2, true + false]
        else:
            a, b = priors[tensor, 0], priors[tensor, 1]
            gain += math.lgamma(b + new_false) - math.lgamma(a + b + new_true + new_false)
            gain -= math.lgamma(b + false) - math.lgamma(a + b + true + false)
            if new_true > true:
                gain += math.lgamma(a + new_true) - math.lgamma(a + true)
    _add(state, cluster, length, -1.0)
    return gain


@kernel
def _detach(state: State, item: int) -> int:
    """Take `item` out of the clustering and leave its profile; return the profile's length."""
    labels, profile, counts, strides = state.labels, state.profile, state.counts, state.strides
    listed, truth, items = state.listed, state.truth, state.listed.items
    kind, home = state.kind_of[item], labels[item]
    spare = state.spare[kind]
    state.members[kind, home] -= 1
    labels[item], state.members[kind, spare] = spare, 1
    length = _list_cells(state, kind, spare)
    for row in range(length):
        counts[profile[row, _BASE] + profile[row, _STEP] * spare, 1] = profile[row, _FALSE]
    for atom in listed.rows[listed.starts[item] : listed.starts[item + 1]]:
        tensor = listed.tensor[atom]
        cell = state.starts[tensor]
        for axis in range(items.shape[1]):
            if items[atom, axis] >= 0:
                cell += strides[tensor, axis] * labels[items[atom, axis]]
        counts[cell, 0] += truth[atom]
        counts[cell, 1] -= 1
    _lift(state, spare, length)
    labels[item], state.members[kind, spare] = -1, 0
    _add(state, home, length, -1.0)
    return length


@kernel
def _attach(state: State, item: int, cluster: int, length: int) -> None:
    """Put the item that was last detached in `cluster`."""
    _add(state, cluster, length, 1.0)
    state.labels[item] = cluster
    state.members[state.kind_of[item], cluster] += 1


@kernel
def _gumbel() -> float:
    """Adding this to each log-probability and taking the largest is a draw from them."""
    return -math.log(-math.log(np.random.random() + 1e-300))


@kernel
def _shuffled(state: State, kind: int, cluster: int) -> int:
    """Queue the items of a cluster in random order, or with `cluster` -1 all items; return how many there are."""
    count = 0
    for item in range(len(state.labels)):
        if cluster < 0 or (state.kind_of[item] == kind and state.labels[item] == cluster):
            place = int(np.random.random() * (count + 1))
            state.queue[count] = state.queue[place]
            state.queue[place] = item
            count += 1
    return count


@kernel
def _move(state: State, item: int) -> None:
    """Draw the cluster of `item` from its posterior given all the others: one that exists, or a new one."""
    kind, length = state.kind_of[item], _detach(state, item)
    best, best_gain, new_offered = -1, -math.inf, False
    for cluster in range(state.spare[kind]):
        size = state.members[kind, cluster]
        if size or not new_offered:
            gain = _price(state, cluster, length) + math.log(size if size else state.concentrations[kind]) + _gumbel()
            new_offered |= size == 0
            if gain > best_gain:
                best, best_gain = cluster, gain
    _attach(state, item, best, length)


@kernel
def _merge(state: State, kind: int, source: int, first: int, last: int) -> None:
    """Merge `source` into the cluster from `first` to `last` that raises the posterior most, if any does."""
    length = _list_cells(state, kind, source)
    _lift(state, source, length)
    size = state.members[kind, source]
    best, best_gain = source, _price(state, source, length) + math.lgamma(size) + math.log(state.concentrations[kind])
    for target in range(first, last + 1):
        other = state.members[kind, target]
        if other and target != source:
            gain = _price(state, target, length) + math.lgamma(size + other) - math.lgamma(other)
            if gain > best_gain:
                best, best_gain = target, gain
    _add(state, best, length, 1.0)
    state.members[kind, source] = 0
    state.members[kind, best] += size
    for item in range(len(state.labels)):
        if state.kind_of[item] == kind and state.labels[item] == source:
            state.labels[item] = best


@kernel
def _split(state: State, kind: int, old: int, new: int) -> None:
    """Try dividing the cluster `old` between itself and the empty one `new`.

    Two random items seed the halves, and the rest choose between them twice. The halves are merged again unless the
    posterior has risen.
    """
    count, items = _shuffled(state, kind, old), state.queue
    _attach(state, items[0], new, _detach(state, items[0]))
    for turn in range(2):
        for item in items[2:count]:
            length = _detach(state, item)
            gain = _price(state, new, length) - _price(state, old, length) + _gumbel() - _gumbel()
            if turn:  # At first the prior would keep everything in the larger half.
                gain += math.log(state.members[kind, new] / state.members[kind, old])
            _attach(state, item, new if gain > 0 else old, length)
    _merge(state, kind, new, old, old)


@kernel
def _reshape(state: State, kind: int) -> None:
    """Try merging each cluster of a kind, and then splitting each."""
    members, limit = state.members[kind], state.spare[kind]
    for cluster in range(limit):
        if members[cluster]:
            # Numba compiles a function again for each literal argument, hence the casts here and in `sweep`.
            _merge(state, kind, cluster, np.intp(0), limit - 1)  # type: ignore[arg-type]
    empty = 0
    for cluster in range(limit):
        while empty < limit and members[empty]:
            empty += 1
        if members[cluster] > 1 and empty < limit:
            _split(state, kind, cluster, empty)


@kernel
def evidence(state: State, tensor: int, a: float, b: float) -> float:
    """The log marginal likelihood of a tensor's cells under the prior Beta(a, b)."""
    total, of_a, of_b, of_both = 0.0, math.lgamma(a), math.lgamma(b), math.lgamma(a + b)
    for cell in range(state.starts[tensor], state.starts[tensor + 1]):
        true, false = state.counts[cell, 0], state.counts[cell, 1]
        if true:
            total += math.lgamma(a + true) - of_a
        if false:
            total += math.lgamma(b + false) - of_b
        if true or false:
            total -= math.lgamma(a + b + true + false) - of_both
    return total


@kernel
def _tabulate(state: State, tensor: int) -> None:
    a, b = state.priors[tensor, 0], state.priors[tensor, 1]
    for row, prior in enumerate((a, b, a + b)):
        table = state.log_gammas[tensor, row]
        table[0] = math.lgamma(prior)
        for count in range(1, state.table_size):
            table[count] = table[count - 1] + math.log(prior + count - 1)


@kernel
def _adjust_prior(state: State, tensor: int) -> None:
    """Take the best step from the present a and b, changing one of them or both together."""
    a, b = state.priors[tensor, 0], state.priors[tensor, 1]
    best = evidence(state, tensor, a, b)
    for steps_a, steps_b in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1)):
        new_a = min(max(a * _PRIOR_STEP ** float(steps_a), _LEAST_PRIOR), _GREATEST_PRIOR)
        new_b = min(max(b * _PRIOR_STEP ** float(steps_b), _LEAST_PRIOR), _GREATEST_PRIOR)
        found = evidence(state, tensor, new_a, new_b)
        if found > best:
            best, state.priors[tensor, 0], state.priors[tensor, 1] = found, new_a, new_b


@kernel
def _adjust_concentration(state: State, kind: int) -> None:
    """Step towards the concentration that expects as many clusters as there are, from 1 to √items."""
    items = clusters = 0
    for size in state.members[kind]:
        items += size
        clusters += size > 0
    expected = 0.0
    for seated in range(items):
        expected += 1 / (state.concentrations[kind] + seated)
    state.concentrations[kind] = min(max(clusters / expected, 1.0), math.sqrt(items))


@kernel
def sweep(state: State, reshape: bool, seed: int) -> None:
    """Draw each item's cluster once. With `reshape`, first try merges and splits, and afterwards adjust the priors."""
    np.random.seed(seed)  # Numba's own generator, not NumPy's global one.
    for tensor in range(len(state.axes)):
        _tabulate(state, tensor)
    for kind in range(len(state.spare)):
        _adjust_concentration(state, kind)
        if reshape:
            _reshape(state, kind)
    for item in state.queue[: _shuffled(state, np.intp(0), np.intp(-1))]:  # type: ignore[arg-type]
        _move(state, item)
    for tensor in range(len(state.axes) if reshape else 0):
        _adjust_prior(state, tensor)
