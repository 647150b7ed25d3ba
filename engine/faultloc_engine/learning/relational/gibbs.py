"""Gibbs sampling in a relational dependency network.

The joins are done once, with every unknown atom taken as possible. That reduces each test, for each variable, to a list
of *terms*: conjunctions of unknown atoms. The chain then only counts the terms that hold.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, find, offsets, row_keys
from faultloc_engine.core.compiled import kernel
from faultloc_engine.core.joins import Bindings, JoinTooLargeError
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.errors import TooLargeError
from faultloc_engine.learning.relational.examples import Target
from faultloc_engine.learning.relational.literals import Body
from faultloc_engine.learning.relational.model import Unknowns
from faultloc_engine.learning.relational.tree import Node
from faultloc_engine.learning.relational.trees import TreeModel
from faultloc_engine.learning.relational.worlds import EXAMPLE, Worlds

CHAINS = 4
BURN_IN = 0.1  # as a share of the sweeps that count
AGREEMENT = 0.05  # the largest standard error between chains that counts as converged
MAX_TERMS = 20_000_000
_BATCH = 1 << 16  # updates in one call of compiled code
_TRUE, _UNUSED = 0, 1  # atoms that stand for "always true" and for the false state of a Boolean


class _Forest(NamedTuple):
    """The trees of all targets in flat arrays. A node's queries are numbered within its target."""

    root_start: Ints  # (targets + 1,)
    roots: Ints
    logistic: Ints  # (targets,)
    branches: Ints  # (nodes, 2); -1 in a leaf
    values: Floats  # (nodes, widest)
    bound: Floats  # (nodes,)
    row_start: Ints  # (nodes + 1,): the inequalities of a node
    entry_start: Ints  # (rows + 1,): the coefficients of an inequality
    query: Ints
    coefficient: Floats


class _Network(NamedTuple):
    """The variables. Query q of variable v has the slot first_slot[v] + q."""

    target: Ints
    states: Ints  # (variables, widest): the atom that is true in each state, or -1 if the state is impossible
    first_slot: Ints
    sure: Floats  # (slots,): the terms that hold whatever is sampled
    term_start: Ints  # (slots + 1,)
    terms: Ints  # (terms, longest): 2 * atom + negated


def gibbs(
    worlds: Worlds,
    models: Sequence[TreeModel],
    unknowns: Sequence[Unknowns],
    sweeps: int,
    seed: int,
    progress: Progress = silent,
) -> tuple[list[Floats], int, bool]:
    """Each target's (variables, width) marginals, the sweeps taken, and whether the chains agree.

    The estimate averages the conditionals, not the samples. If no test depends on an unknown atom, it is exact, and
    the sweeps are given as 0.
    """
    forest, queries = _flatten(models)
    targets = [model.targets_[0] for model in models]
    try:
        network = _ground(worlds, targets, queries, unknowns, forest.values.shape[1])
    except JoinTooLargeError as error:
        raise TooLargeError(
            f"A test of the network joins the unknown atoms in {error.rows:,} or more ways, too many to hold. "
            "Give more evidence, or split the database."
        ) from None
    each = -(-sweeps // CHAINS) if len(network.terms) else 1
    n_atoms = 2 + sum(len(part.atoms) for part in unknowns)
    rng = np.random.default_rng(seed)
    means = []
    for done in range(CHAINS):
        progress("Gibbs sampling", done, CHAINS)
        means.append(_chain(forest, network, n_atoms, int(BURN_IN * each * CHAINS), each, rng))
    chains = np.array(means)
    parts = np.split(chains.mean(axis=0), np.cumsum([len(part.table) for part in unknowns])[:-1])
    converged = bool(chains.std(axis=0, ddof=1).max(initial=0) <= AGREEMENT * CHAINS**0.5)
    estimates = [part[:, : target.width] for part, target in zip(parts, targets, strict=True)]
    return estimates, each * CHAINS if len(network.terms) else 0, converged


def _chain(
    forest: _Forest, network: _Network, n_atoms: int, burn_in: int, sweeps: int, rng: np.random.Generator
) -> Floats:
    size, widest = network.states.shape
    on = np.zeros(n_atoms, np.int64)
    on[_TRUE] = 1
    # Each chain starts with a leaning of its own, so that chains which are stuck in different modes disagree.
    leaning = np.where(network.states < 0, -np.inf, rng.gumbel(size=(size, widest)) + rng.normal(0, 3, widest))
    on[np.maximum(network.states[np.arange(size), leaning.argmax(axis=1)], _UNUSED)] = 1
    batch = max(1, _BATCH // max(size, 1))
    for length in (1 + burn_in, sweeps):
        total = np.zeros((size, widest))
        for done in range(0, length, batch):
            order = rng.permuted(np.tile(np.arange(size), (min(batch, length - done), 1)), axis=1).ravel()
            _update(forest, network, on, order, rng.random(len(order)), np.zeros(widest), total)
    return total / sweeps


def _flatten(models: Sequence[TreeModel]) -> tuple[_Forest, list[list[Body]]]:
    walked = [(at, node, path) for at, model in enumerate(models) for t in model.trees_ for node, _, path in t.walk()]
    number: dict[Node, int] = {node: at for at, (_, node, _) in enumerate(walked)}
    values = np.zeros((len(walked), max(model.targets_[0].width for model in models)))
    branches, bound = np.full((len(walked), 2), -1), np.zeros(len(walked))
    queries: list[dict[Body, int]] = [{} for _ in models]
    n_rows, rows = np.zeros(len(walked), np.int64), []
    for at, (owner, node, path) in enumerate(walked):
        values[at, : len(node.value)] = node.value
        if node.split:
            branches[at] = [number[branch] for branch in node.branches]
            known = queries[owner]
            own = [known.setdefault(body, len(known)) for body in node.split.queries(path, models[owner].targets_[0])]
            matrix, bound[at] = node.split.inequalities()
            n_rows[at] = len(matrix)
            rows += [[(query, weight) for query, weight in zip(own, row, strict=True) if weight] for row in matrix]
    forest = _Forest(
        offsets(np.array([len(model.trees_) for model in models])),
        np.array([number[tree] for model in models for tree in model.trees_], np.int64),
        np.array([model.LOGISTIC for model in models], np.int64),
        branches,
        values,
        bound,
        offsets(n_rows),
        offsets(np.array(list(map(len, rows)), np.int64)),
        np.array([query for row in rows for query, _ in row], np.int64),
        np.array([weight for row in rows for _, weight in row], np.float64),
    )
    return forest, list(map(list, queries))


def _ground(
    worlds: Worlds, targets: Sequence[Target], queries: Sequence[list[Body]], unknowns: Sequence[Unknowns], widest: int
) -> _Network:
    first_atom = 2 + offsets(np.array([len(part.atoms) for part in unknowns]))
    open_atoms = {t.name: (int(first), u.atoms) for t, first, u in zip(targets, first_atom, unknowns, strict=False)}
    possible = worlds.assuming({n: np.concatenate([worlds.true_rows(n), rows]) for n, (_, rows) in open_atoms.items()})
    longest = max((len(body) for bodies in queries for body in bodies), default=1)
    sizes = np.array([len(part.table) for part in unknowns])
    owner = np.repeat(np.arange(len(targets)), sizes)
    first_slot = offsets(np.array(list(map(len, queries)))[owner])
    states = np.full((len(owner), widest), -1)
    slots, terms = [np.empty(0, np.int64)], [np.empty((0, longest), np.int32)]
    sure = np.zeros(first_slot[-1])
    for target, bodies, part, start in zip(targets, queries, unknowns, offsets(sizes), strict=False):
        seen = np.flatnonzero(part.state >= 0)
        states[start + part.variable[seen], part.state[seen]] = open_atoms[target.name][0] + seen
        if target.boolean:
            states[start : start + len(part.table), 0] = _UNUSED
        views = [view.hiding(target.name, target.keys) for view in (worlds, possible)]
        for query, body in enumerate(bodies):
            table = Bindings(part.table.columns | {EXAMPLE: start + np.arange(len(part.table))}, len(part.table))
            types = target.types | worlds.types(body)
            for literal in body:  # a negation can hold unless its atom is surely true
                table = views[not literal.negated].extend(table, literal, types, MAX_TERMS - sum(map(len, terms)))
            codes = np.full((len(table), longest), 2 * _TRUE, np.int32)
            for at, literal in enumerate(body):
                if literal.predicate in open_atoms:
                    first, rows = open_atoms[literal.predicate]
                    keys = row_keys(np.concatenate([rows[:, 1:], table.rows_of(literal.atom, worlds.schema)]))
                    found = find(keys[: len(rows)], keys[len(rows) :])
                    codes[:, at] = np.where(found < 0, 2 * _TRUE, 2 * (first + found) + literal.negated)
            slot, depends = first_slot[table[EXAMPLE]] + query, codes.any(axis=1)
            np.add.at(sure, slot[~depends], 1)
            slots.append(slot[depends])
            terms.append(codes[depends])
    slot = np.concatenate(slots)
    term_start = offsets(np.bincount(slot, minlength=len(sure)))
    return _Network(owner, states, first_slot, sure, term_start, np.concatenate(terms)[np.argsort(slot, kind="stable")])


@kernel
def _passes(forest: _Forest, network: _Network, on: Ints, node: int, first_slot: int) -> bool:
    for row in range(forest.row_start[node], forest.row_start[node + 1]):
        total = 0.0
        for entry in range(forest.entry_start[row], forest.entry_start[row + 1]):
            slot = first_slot + forest.query[entry]
            count = network.sure[slot]
            for term in range(network.term_start[slot], network.term_start[slot + 1]):
                holds = 1
                for at in range(network.terms.shape[1]):
                    code = network.terms[term, at]
                    holds &= on[code >> 1] ^ (code & 1)
                count += holds
            total += forest.coefficient[entry] * count
        if total <= forest.bound[node]:
            return False
    return True


@kernel
def _update(forest: _Forest, network: _Network, on: Ints, order: Ints, draws: Floats, p: Floats, total: Floats) -> None:
    """Resample the variables of `order` in turn, and add each conditional to `total`. `p` is scratch space."""
    for step in range(len(order)):
        variable = order[step]
        target, states = network.target[variable], network.states[variable]
        for state in range(len(p)):
            p[state] = 0.0
        for tree in range(forest.root_start[target], forest.root_start[target + 1]):
            node = forest.roots[tree]
            while forest.branches[node, 0] >= 0:
                passed = _passes(forest, network, on, node, network.first_slot[variable])
                node = forest.branches[node, 0 if passed else 1]
            for state in range(len(p)):
                p[state] += forest.values[node, state]
        top, mass = -np.inf, 0.0
        for state in range(len(p)):
            if states[state] >= 0:
                top = max(top, p[state])
        for state in range(len(p)):
            weight = np.exp(p[state] - top) if forest.logistic[target] else p[state] + 1e-300
            p[state] = weight if states[state] >= 0 else 0.0
            mass += p[state]
        left = draws[step] * mass
        for state in range(len(p)):
            if states[state] >= 0:
                on[states[state]] = 0 <= left < p[state]
                left -= p[state]
                total[variable, state] += p[state] / mass
