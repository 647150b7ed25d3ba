"""The pseudo-likelihood of a Markov logic network (Besag 1975; Richardson and Domingos 2006, section 6).

    log PL = Σ_variables log P(variable = its value | all other atoms)

A variable is an atom, or a block of atoms of which a `!` makes exactly one true. Each of its other values is a *change*
to the database, and all that the objective needs is by how much each change alters each formula's count. Those
differences are found once, so the search itself does no inference. They come from joins (see `flips`), and from the
ground network only for formulas that are long or quantified, or that a change to a block touches twice.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from faultloc_engine.core.arrays import Floats, Ints, row_keys, runs
from faultloc_engine.core.database import Database, all_rows
from faultloc_engine.core.factor_graph import ALL, TABLE, FactorGraph
from faultloc_engine.core.formulas import atoms
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.errors import EngineError
from faultloc_engine.learning.weights.flips import Polynomial
from faultloc_engine.learning.weights.worlds import opened
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.features import NO_RULE
from faultloc_engine.mln.ground_network import GroundNetwork
from faultloc_engine.mln.grounding import ground
from faultloc_engine.mln.model import MLN


class PseudoLikelihood:
    """The objective over some weighted databases, for the variables of the target predicates."""

    def __init__(
        self, model: MLN, databases: Sequence[tuple[Database, int]], targets: Sequence[str], progress: Progress = silent
    ) -> None:
        parts, owners, copies = [sparse.csr_array((0, len(model.rules)))], [np.empty(0, np.int64)], [np.empty(0)]
        for database, count in databases:
            _check_complete(model, database)
            for done, name in enumerate(targets):
                progress("Counting", done, len(targets))
                differences, variable = _differences(model, database, name)
                parts.append(differences)
                owners.append(variable + sum(map(len, copies)))
                copies.append(np.full(variable.max(initial=-1) + 1, float(count)))
        hard = np.array([rule.hard for rule in model.rules], np.float64)
        everything = sparse.vstack(parts, format="csr")
        allowed = np.flatnonzero(everything @ hard == 0)  # the data break no hard formula, so a change can only lose
        self.differences, self.variable = everything[allowed], np.concatenate(owners)[allowed]
        self.copies = np.concatenate(copies)
        self.curvature: Floats = self.differences.power(2).T @ self.copies[self.variable] / 4

    def __call__(self, weights: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        gains = self.differences @ weights
        top = np.zeros(len(self.copies))
        np.maximum.at(top, self.variable, gains)
        odds = np.exp(gains - top[self.variable])
        totals = np.exp(-top) + np.bincount(self.variable, odds, len(top))
        shares = odds * (self.copies / totals)[self.variable]
        return -float(self.copies @ (top + np.log(totals))), -(self.differences.T @ shares)


def _check_complete(model: MLN, database: Database) -> None:
    """Grounding on full evidence also finds a hard formula that the data break."""
    closed, facts = opened(model, database, ())
    evidence = Evidence(closed, facts)
    for name in (name for name in model.predicates if evidence.n_unknown(name)):
        atom = evidence.database.atom_names(name, evidence.unknown_rows(name)[:1])[0]
        raise EngineError(
            f"The value of {atom} is not known, and pseudo-likelihood needs complete data. Give it, or use the method "
            "likelihood."
        )
    hard = [rule for rule in model.rules if rule.hard]
    kept = [r for r in hard if Polynomial.fits(r.formula) and Polynomial(r.formula, evidence.database).always_true()]
    ground(closed, evidence, rules=[rule for rule in hard if rule not in kept])


def _differences(model: MLN, database: Database, name: str) -> tuple[sparse.csr_array, Ints]:
    """For each change to a variable of one predicate: the change in each rule's count, and the variable's number."""
    values, exclusive = database.dense(name).ravel(), model.predicates[name].exclusive
    flipped = change = owner = np.arange(len(values))
    if exclusive:
        rows, true = all_rows(database.shape(name)), values == 1
        block = np.unique(row_keys(np.delete(rows, exclusive, axis=1)), return_inverse=True)[1]
        chosen = np.empty(true.sum(), np.int64)
        chosen[block[true]] = flipped[true]
        owner = block[~true]
        flipped, change = np.concatenate([flipped[~true], chosen[owner]]), np.tile(np.arange(len(owner)), 2)
    members = sparse.csr_array((np.ones(len(flipped)), (change, flipped)), shape=(len(owner), len(values)))

    entries, grounded = [(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))], []
    for at, rule in enumerate(model.rules):
        uses = sum(atom.predicate == name for atom in atoms(rule.formula))
        if uses and Polynomial.fits(rule.formula) and (uses == 1 or not exclusive):
            positions, changes = Polynomial(rule.formula, database).changes(name, values)
            entries.append((changes, positions, np.full(len(positions), at)))
        elif uses:
            grounded.append(at)
    data, *where = map(np.concatenate, zip(*entries, strict=True))
    differences = members @ sparse.csr_array((data, tuple(where)), shape=(len(values), len(model.rules)))
    if grounded:
        differences += _on_ground_network(model, database, name, grounded, members)
    return differences, owner


def _on_ground_network(
    model: MLN, database: Database, name: str, used: list[int], members: sparse.csr_array
) -> sparse.csr_array:
    """The differences for some rules. `members` is (changes, atoms): which of the predicate's atoms a change flips."""
    view, evidence = opened(model, database, [name])
    network = ground(view, evidence, [name], rules=[model.rules[at] for at in used], fold_units=False)
    variables, rows = network.atoms(name)
    state = np.zeros(network.graph.n_variables)
    state[variables] = database.lookup(name, rows)
    change, atom = members.nonzero()
    shape = (len(state), members.shape[0])
    flips = sparse.csr_array((1 - 2 * state[variables[atom]], (variables[atom], change)), shape=shape)
    features = _feature_changes(network, state, flips).tocoo()
    grounds = network.factor_rule[features.row] != NO_RULE
    rule = np.array(used, np.int64)[network.factor_rule[features.row[grounds]]]
    return sparse.csr_array((features.data[grounds], (features.col[grounds], rule)), shape=(shape[1], len(model.rules)))


def _feature_changes(network: GroundNetwork, state: Floats, flips: sparse.csr_array) -> sparse.csr_array:
    """(factors, changes): how each feature moves when the atoms move by a column of `flips`.

    Every feature is a function of one linear form of its variables: the number of literals that hold, or the index
    into its table. So one sparse product gives the forms under all changes. The helper variables of quantified formulas
    are functions of the atoms, and follow level by level until nothing more moves.
    """
    graph = network.graph
    defining = np.flatnonzero(network.factor_rule == NO_RULE)  # each sets the first variable of its scope
    forms, base = _linear_forms(graph, defining)
    heads = sparse.csr_array(
        (np.ones(len(defining)), (graph.edge_variable[graph.edge_start[defining]], defining)),
        shape=(graph.n_variables, graph.n_factors),
    )
    everyone, given = np.arange(graph.n_factors), state
    while True:
        sums = base + forms @ state
        values = _features(graph, everyone, sums)
        if np.array_equal(state, state := given + heads @ values):
            break
    moves = flips
    while True:
        shift = (forms @ moves).tocoo()
        moved = _features(graph, shift.row, sums[shift.row] + shift.data) - values[shift.row]
        changes = sparse.csr_array((moved, (shift.row, shift.col)), shape=shift.shape)
        changes.eliminate_zeros()
        if not (moves != (moves := flips + heads @ changes)).nnz:
            return changes


def _linear_forms(graph: FactorGraph, defining: Ints) -> tuple[sparse.csr_array, Floats]:
    """The coefficients and constants of the factors' forms. A defining factor's form says whether its head is true."""
    lengths = np.diff(graph.edge_start)
    factor, position = runs(lengths)
    tabled = graph.kind[factor] == TABLE
    coefficient = np.where(tabled, 2.0 ** np.where(tabled, lengths[factor] - 1 - position, 0), 2 * graph.edge_state - 1)
    constant = np.where(tabled, 0.0, 1 - graph.edge_state)
    head = graph.edge_start[defining]
    constant[head], coefficient[head] = np.where(tabled[head], coefficient[head], 0), 0
    forms = sparse.csr_array((coefficient, (factor, graph.edge_variable)), shape=(graph.n_factors, graph.n_variables))
    return forms, np.bincount(factor, constant, graph.n_factors).astype(np.float64)


def _features(graph: FactorGraph, factors: Ints, sums: Floats) -> Floats:
    kind = graph.kind[factors]
    values = np.where(kind == ALL, sums == np.diff(graph.edge_start)[factors], sums > 0).astype(np.float64)
    values[kind == TABLE] = graph.tables[graph.table_start[factors[kind == TABLE]] + sums[kind == TABLE].astype(int)]
    return values
