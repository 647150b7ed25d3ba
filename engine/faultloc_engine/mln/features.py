"""Turn a formula and a table of its groundings into factors, many groundings at a time.

A short formula becomes one factor for each grounding: its truth table with the evidence filled in, which is kept as a
clause or a conjunction where it is one. A long or quantified formula becomes a clause; a part of it that is no
disjunction gets a helper variable, tied to that part by a hard gate. Helpers are functions of the atoms, so they
change neither the marginals nor Z, and the factors stay linear in the size of the ground formula.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints, groups, row_keys
from faultloc_engine.core.factor_graph import ALL, ANY, GATE, TABLE
from faultloc_engine.core.formulas import And, Atom, Equals, Exists, ForAll, Formula, Iff, Not, Or, Var, subformulas
from faultloc_engine.core.joins import Bindings, JoinTooLargeError
from faultloc_engine.core.rewriting import negation
from faultloc_engine.mln.evidence import Evidence, is_known
from faultloc_engine.mln.pruning import Candidates, leaf_values

MAX_TABLE_ATOMS = 8
NO_RULE = -1

# Arrays of *codes* say what a formula comes to in each grounding: 0 false, 1 true, or 2 * (id + 1) + state for
# "the atom or helper with this id is in this state". Negation is `^ 1` in all three cases.
_UNDECIDED = 2
_PARENT = Var("#parent")
_EQUIVALENCE = (np.indices((2, 2, 2)).sum(axis=0) % 2).astype(np.float64)  # first = (second == third)


class Batch(NamedTuple):
    """Factors of one kind from one rule, over atom ids."""

    kind: int
    rule: int
    lengths: Ints
    ids: Ints
    states: Ints
    weights: Floats
    counts: Floats
    table: Floats | None = None


class Groundings(NamedTuple):
    """Rows of substitutions, with how many groundings each stands for and its weight."""

    table: Bindings
    counts: Floats
    weights: Floats


class FeatureBuilder:
    """Collects the factors of one ground network. `room` is how many more rows quantifiers may expand to."""

    def __init__(self, evidence: Evidence, room: int) -> None:
        self.evidence, self.room = evidence, room
        self.batches: list[Batch] = []
        self.helper_counts: list[Floats] = []
        self.n_ids = evidence.n_ids
        self._types: Mapping[Var, str] = {}

    def add(self, rule: int, formula: Formula, types: Mapping[Var, str], rows: Groundings) -> Ints:
        """Add the factors of a simplified formula. Gives 0 or 1 for the rows that the evidence decides, else 2."""
        self._types = types
        leaves = list(dict.fromkeys(part for part in subformulas(formula) if isinstance(part, Atom | Equals)))
        if len(leaves) <= MAX_TABLE_ATOMS and not is_quantified(formula):
            return self._add_tables(rule, formula, list(leaves), rows)
        if isinstance(formula, Iff):
            return self._add_tables(rule, formula, [formula.left, formula.right], rows)
        flip = int(isinstance(formula, And | ForAll))
        outcome, lengths, codes = self._clause(negation(formula) if flip else formula, rows.table, rows.counts)
        kept = outcome == _UNDECIDED
        self.add_literals(ALL if flip else ANY, rule, lengths, codes ^ flip, rows.weights[kept], rows.counts[kept])
        return np.where(kept, outcome, outcome ^ flip)

    def add_literals(self, kind: int, rule: int, lengths: Ints, codes: Ints, weights: Floats, counts: Floats) -> None:
        self.batches.append(Batch(kind, rule, lengths, (codes >> 1) - 1, codes & 1, weights, counts))

    def _add_tables(self, rule: int, formula: Formula, leaves: list[Formula], rows: Groundings) -> Ints:
        codes = [self._codes(leaf, rows.table, rows.counts) for leaf in leaves]
        # Rows share a table if they agree on which leaves are true, false, or the same atom as an earlier leaf.
        patterns = np.empty((len(leaves), len(rows.table)), np.int8)
        for at, code in enumerate(codes):
            slot = np.full(len(code), at + 1, np.int8)
            for before in reversed(range(at)):
                slot[code ^ codes[before] <= 1] = before + 1
            patterns[at] = np.where(code < _UNDECIDED, code, 2 * slot + (code & 1))

        outcome = np.full(len(rows.table), _UNDECIDED, np.int8)
        for same in groups(row_keys(patterns.T)):
            slots, truth = truth_table(formula, leaves, patterns[:, same[0]].tolist())
            if not slots:
                outcome[same] = truth
                continue
            ids = np.stack([(codes[slot][same] >> 1) - 1 for slot in slots], axis=1).ravel()
            kind, states = TABLE, np.zeros(len(slots), np.int64)
            if truth.sum() == truth.size - 1:
                kind, states = ANY, 1 - np.argwhere(~truth)[0]
            elif truth.sum() == 1:
                kind, states = ALL, np.argwhere(truth)[0]
            lengths, states = np.full(len(same), len(slots)), np.tile(states.astype(np.int8), len(same))
            table = truth.astype(np.float64) if kind == TABLE else None
            self.batches.append(Batch(kind, rule, lengths, ids, states, rows.weights[same], rows.counts[same], table))
        return outcome

    def _codes(self, formula: Formula, table: Bindings, counts: Floats) -> Ints:
        match formula:
            case Not(operand):
                return self._codes(operand, table, counts) ^ 1
            case Equals():
                return leaf_values(self.evidence, self._types, formula, table).astype(np.int64)
            case Atom(predicate, _):
                rows = table.rows_of(formula, self.evidence.database)
                values = self.evidence.values(predicate, rows)
                return np.where(is_known(values), values == 1, literal_codes(self.evidence.ids(predicate, rows)))
            case Iff(left, right):
                return self._equivalence(self._codes(left, table, counts), self._codes(right, table, counts), counts)
            case And() | ForAll():
                return self._codes(negation(formula), table, counts) ^ 1
        outcome, lengths, codes = self._clause(formula, table, counts)
        rows, first = np.flatnonzero(outcome == _UNDECIDED), np.cumsum(lengths) - lengths
        outcome[rows] = codes[first]
        long = lengths > 1
        outcome[rows[long]] = heads = self._helpers(counts[rows[long]])
        members = np.insert(codes[np.repeat(long, lengths)], np.cumsum(lengths[long]) - lengths[long], heads)
        self.add_literals(GATE, NO_RULE, lengths[long] + 1, members, np.full(len(heads), np.inf), counts[rows[long]])
        return outcome

    def _equivalence(self, left: Ints, right: Ints, counts: Floats) -> Ints:
        result = left ^ right ^ 1  # right whenever a side is decided or both are one atom
        tied = np.flatnonzero((left >= _UNDECIDED) & (right >= _UNDECIDED) & (result >= _UNDECIDED))
        heads = self._helpers(counts[tied])
        ids = (np.stack([heads, left[tied], right[tied]], axis=1).ravel() >> 1) - 1
        lengths, hard = np.full(len(tied), 3), np.full(len(tied), np.inf)
        self.batches.append(Batch(TABLE, NO_RULE, lengths, ids, ids * 0, hard, counts[tied], _EQUIVALENCE))
        result[tied] = heads ^ ((left[tied] ^ right[tied]) & 1)
        return result

    def _helpers(self, counts: Floats) -> Ints:
        self.helper_counts.append(counts)
        self.n_ids += len(counts)
        return literal_codes(np.arange(self.n_ids - len(counts), self.n_ids))

    def _clause(self, formula: Formula, table: Bindings, counts: Floats) -> tuple[Ints, Ints, Ints]:
        """The formula as a clause in each row: the outcomes, then the undecided rows' lengths and distinct codes."""
        satisfied, rows, codes = self._disjuncts(formula, table, counts)
        first = np.unique(row_keys(np.stack([rows, codes], axis=1)), return_index=True)[1]
        rows, codes = rows[first], codes[first]
        satisfied[rows[1:][(np.diff(rows) == 0) & (codes[1:] ^ codes[:-1] == 1)]] = True  # a literal and its negation
        kept = ~satisfied[rows]
        lengths = np.bincount(rows[kept], minlength=len(table))
        return np.where(lengths > 0, _UNDECIDED, satisfied), lengths[lengths > 0], codes[kept]

    def _disjuncts(self, formula: Formula, table: Bindings, counts: Floats) -> tuple[Bools, Ints, Ints]:
        """Which rows the evidence satisfies, and (row, code) pairs for the undecided disjuncts."""
        if not isinstance(formula, Or | Exists):
            codes = self._codes(formula, table, counts)
            return codes == 1, np.flatnonzero(codes >= _UNDECIDED), codes[codes >= _UNDECIDED]
        satisfied = np.zeros(len(table), np.bool_)
        all_rows, all_codes = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for part in sorted(formula.operands, key=is_quantified) if isinstance(formula, Or) else [formula.body]:
            parent = np.flatnonzero(~satisfied)
            inner = table.take(parent)
            if isinstance(formula, Exists):
                inner = self._extend(Bindings(inner.columns | {_PARENT: parent}, len(parent)), formula)
                parent = inner[_PARENT]
            true, rows, codes = self._disjuncts(part, inner, counts[parent])
            satisfied[parent[true]] = True
            all_rows.append(parent[rows])
            all_codes.append(codes)
        return satisfied, np.concatenate(all_rows), np.concatenate(all_codes)

    def _extend(self, table: Bindings, formula: Exists) -> Bindings:
        candidates = Candidates(self.evidence, self._types, formula.body, [formula.variable], self.room, table)
        if candidates.size > self.room:
            raise JoinTooLargeError(candidates.size, self.room)
        self.room -= candidates.size
        return candidates.table()


def literal_codes(ids: Ints) -> Ints:
    """The codes that say that these atoms are true."""
    return 2 * ids + 3


def is_quantified(formula: Formula) -> bool:
    return any(isinstance(part, Exists | ForAll) for part in subformulas(formula))


def truth_table(formula: Formula, leaves: list[Formula], pattern: list[int]) -> tuple[list[int], Bools]:
    """The leaves on which the formula still depends under a pattern, and its truth table over their atoms."""
    slots = sorted({digit // 2 - 1 for digit in pattern if digit >= _UNDECIDED})
    states = dict(zip(slots, np.indices((2,) * len(slots)), strict=True))
    values = {
        leaf: np.asarray(digit == 1 if digit < _UNDECIDED else states[digit // 2 - 1] == digit & 1)
        for leaf, digit in zip(leaves, pattern, strict=True)
    }

    def evaluate(part: Formula) -> Bools:
        if part in values:
            return values[part]
        if isinstance(part, Iff):
            return np.asarray(evaluate(part.left) == evaluate(part.right))
        if isinstance(part, Not):
            return ~evaluate(part.operand)
        assert isinstance(part, And | Or)
        result = np.asarray(isinstance(part, And))
        for operand in part.operands:
            result = result & evaluate(operand) if isinstance(part, And) else result | evaluate(operand)
        return result

    truth = np.broadcast_to(evaluate(formula), (2,) * len(slots))
    for axis in reversed(range(len(slots))):
        if np.array_equal(truth.take(0, axis), truth.take(1, axis)):
            truth = np.asarray(truth.take(0, axis))
            del slots[axis]
    return slots, truth
