"""FOIL's search for one clause after another."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from faultloc_engine.core.arrays import Bools, Ints, row_keys
from faultloc_engine.core.formulas import Var
from faultloc_engine.core.joins import Bindings, JoinTooLargeError
from faultloc_engine.learning.relational.examples import Examples, Target
from faultloc_engine.learning.relational.literals import (
    Body,
    Literal,
    body_text,
    is_safe,
    short_names,
    variables_of,
)
from faultloc_engine.learning.relational.refinement import Refinement, Refiner, Types
from faultloc_engine.learning.relational.worlds import EXAMPLE, WORLD

MAX_SUBSTITUTIONS = 2_000_000
MAX_WEAK = 2  # literals in a row that gain nothing
_DOUBT = 10  # imaginary negative examples, so that a body of two lucky ones does not count as precise
_WEAK_GAIN = 1e-6  # of a literal that only brings in variables


class Clause(NamedTuple):
    body: Body
    label: int
    positives: int  # the training examples that it covers and no earlier clause does
    negatives: int

    def text(self, target: Target) -> str:
        body = body_text(self.body, short_names(self.body, target.types))
        return f"{body}{' => ' * bool(body)}{target.head(target.classes[self.label] if target.classes else '')}"


class Settings(Protocol):
    max_literals: int
    min_precision: float
    min_support: int
    beam: int
    negation: bool
    length_cutoff: bool


class _State(NamedTuple):
    """A body under construction and its substitutions: the "extended examples"."""

    body: Body
    table: Bindings
    types: Types
    weak: int = 0


class _Step(NamedTuple):
    """A literal that could extend a body, and the examples that the two would cover."""

    state: _State
    literal: Literal
    gain: float
    covered: Bools


class ClauseSearch:
    """Gives one clause after another, and remembers their recursive calls."""

    def __init__(self, refiner: Refiner, examples: Examples, settings: Settings) -> None:
        self.refiner, self.settings = refiner, settings
        self.worlds, self.target = refiner.worlds, refiner.target
        self.examples, self.labels, self.weights = examples.table, examples.labels, examples.weights
        numbered = Bindings(self.examples.columns | {EXAMPLE: np.arange(len(self.examples))}, len(self.examples))
        self.table, self.determinate = refiner.determinate(numbered)
        self.calls = np.empty((0, 2, 1 + self.target.predicate.arity), np.int64)  # (caller, callee) of kept clauses
        self.has_clause = False
        self.best_merit = 0.0
        # For the class in hand: the examples still to cover, those to avoid, and all of the class.
        self.positive = self.negative = self.explains = self.labels < 0

    def best_clause(self, labels: list[int], pool: Bools) -> tuple[Clause, Bools] | None:
        """The best acceptable clause for one of some classes on the examples of `pool`, and those that it covers."""
        best, self.best_merit = None, 0.0
        types = self.target.types | self.worlds.types(self.determinate)
        for label in labels:
            self.positive, self.negative = pool & (self.labels == label), pool & (self.labels != label)
            self.explains = self.labels == label
            if not self.positive.any():
                continue
            for finished in self._finished(_State((), self.table.take(pool | self.explains), types)):
                body = self._pruned(finished)
                covered, bits = self._covered(body), self._bits(body)
                if (merit := self._information(covered) / bits) > self.best_merit:
                    right, wrong = (round(self.weights @ (covered & side)) for side in (self.positive, self.negative))
                    best, self.best_merit = (Clause(body, label, right, wrong), covered), merit
        if best:
            self.has_clause = True
            self.calls = np.concatenate([self.calls, self._calls_of(best[0].body)])
        return best

    def _finished(self, start: _State) -> Iterator[Body]:
        """Specialise a beam of bodies, and give those that are precise enough and can go no further."""
        beam, seen = [start], set()
        while beam:
            successors = []
            for state in beam:
                covered = self._mask(state.table[EXAMPLE])
                right, wrong = (self.weights @ (covered & side) for side in (self.positive, self.negative))
                options = self._options(state) if wrong and len(state.body) < self.settings.max_literals else []
                stuck = all(gain <= _WEAK_GAIN for _, gain, _ in options)
                if stuck and state.body and right >= self.settings.min_precision * (right + wrong):
                    yield self.refiner.introduce(self.determinate, (), state.body)
                for literal, gain, kept in options:
                    if (key := frozenset((*state.body, literal))) not in seen:
                        seen.add(key)
                        successors.append(_Step(state, literal, gain, kept))
            beam = [self._extended(step.state, step.literal, step.gain) for step in self._survivors(successors)]

    def _survivors(self, steps: list[_Step]) -> list[_Step]:
        """The steps of most information, and the most precise one, since broad bodies may never get precise enough.

        A body that covers no negative example is finished, and takes no place from the others.
        """

        def rank(step: _Step) -> tuple[float, int]:
            return round(self._information(step.covered), 9), int((step.covered & self.explains).sum())

        def precision(step: _Step) -> float:
            right, wrong = (self.weights @ (step.covered & side) for side in (self.positive, self.negative))
            return float(right / (right + wrong + _DOUBT))

        finished: list[_Step] = []
        open_ended: list[_Step] = []
        for step in sorted(steps, key=rank, reverse=True):
            (open_ended if (step.covered & self.negative).any() else finished).append(step)
        width = self.settings.beam
        return [*finished[:width], *open_ended[:width], *sorted(open_ended[width:], key=precision)[-1:]]

    def _is_promising(self, body: Body, covered: Bools) -> bool:
        """Whether a body is within the length cut-off, and could beat the best clause if it shed every negative."""
        bits = self._bits(self.refiner.introduce(self.determinate, (), body))
        if self.settings.length_cutoff and bits > self.weights @ (covered & self.explains) * self._atom_bits():
            return False
        return self._information(covered & self.positive) / bits > self.best_merit

    def _extended(self, state: _State, literal: Literal, gain: float) -> _State:
        table = self.worlds.extend(state.table, literal, state.types)
        weak = state.weak + 1 if gain <= _WEAK_GAIN else 0
        return _State((*state.body, literal), table, {**state.types, **self.worlds.types([literal])}, weak)

    def _mask(self, owners: Ints) -> Bools:
        return np.bincount(owners, minlength=len(self.examples)) > 0

    def _information(self, covered: Bools) -> float:
        """The gain of a whole body over the empty one, counted in examples."""
        right, wrong = self.weights @ (covered & self.positive), self.weights @ (covered & self.negative)
        before = self.weights @ self.positive / (self.weights @ (self.positive | self.negative))
        return float(right * math.log2(right / (right + wrong) / before))

    def _options(self, state: _State) -> list[tuple[Literal, float, Bools]]:
        """The literals of highest gain, then the best of the rest that bring in variables, with what each covers."""
        owner = state.table[EXAMPLE]
        good, weights = self.positive[owner], (self.weights * (self.positive | self.negative))[owner]
        before = math.log2(weights[good].sum() / weights.sum())
        scored: list[tuple[float, int, int, Literal, bool, Ints]] = []
        for literal, rows, counts in self._candidates(state):
            kept = good[rows]
            support = np.count_nonzero(np.diff(owner[rows[kept]], prepend=-1))
            if support < self.settings.min_support or counts.sum() > MAX_SUBSTITUTIONS or literal in state.body:
                continue
            mass = weights[rows] * counts
            gain = weights[rows[kept]].sum() * (math.log2(mass[kept].sum() / mass.sum()) - before)
            binds = any(variable not in state.types for variable in variables_of([literal]))
            if gain <= _WEAK_GAIN and binds and state.weak < MAX_WEAK:
                gain = _WEAK_GAIN * kept.sum() / good.sum()
            elif gain <= _WEAK_GAIN:
                continue
            plainness = literal.negated + sum(isinstance(arg, str) for arg in literal.args) - binds
            scored.append((-float(f"{gain:.9g}"), plainness, len(scored), literal, binds, rows))
        chosen: list[tuple[Literal, float, Bools]] = []
        for loss, _, _, literal, binds, rows in sorted(scored):
            if len(chosen) < self.settings.beam * (1 + binds):
                covered = self._mask(owner[rows])
                allowed = literal.predicate != self.target.name or self._may_recurse(state.body, literal)
                if allowed and self._is_promising((*state.body, literal), covered):
                    chosen.append((literal, -loss, covered))
        return chosen

    def _may_recurse(self, body: Body, literal: Literal) -> bool:
        """A recursive call needs an earlier clause to end on, and must lead nowhere in a circle."""
        try:
            return self.has_clause and self._terminates((*body, literal))
        except JoinTooLargeError:
            return False

    def _candidates(self, state: _State) -> Iterator[Refinement]:
        for found in self.refiner.refinements(state.table, state.types, negation=self.settings.negation):
            literal = found.literal
            if literal.negated and literal.predicate == self.target.name:
                continue
            yield found
            new = [variable for variable in variables_of([literal]) if variable not in state.types]
            if new and self.settings.negation and literal.predicate != self.target.name:
                rows = np.delete(np.arange(len(state.table)), found.rows)
                nobody = literal.renamed({variable: Var(f"_{at}") for at, variable in enumerate(new)})
                yield Refinement(nobody._replace(negated=True), rows, np.ones(len(rows), np.int64))

    def _pruned(self, body: Body) -> Body:
        """Drop, last first, each literal without which no more negative examples are covered."""
        wrong = (self._covered(body) & self.negative).sum()
        at = len(body)
        while (at := at - 1) >= 0:
            shorter = body[:at] + body[at + 1 :]
            if not is_safe(shorter, self.target.types) or not _is_linked(shorter, self.target):
                continue
            if (self._covered(shorter) & self.negative).sum() <= wrong and self._terminates(shorter):
                body, at = shorter, len(shorter)
        return body

    def _covered(self, body: Body) -> Bools:
        return self.worlds.count(self.examples, body, self.target.types, exists=True) > 0

    def _atom_bits(self) -> float:
        """What it takes to list one example."""
        schema = self.worlds.schema
        return math.log2(
            len(schema.predicates) * len(self.worlds.databases) * math.prod(schema.shape(self.target.name))
        )

    def _bits(self, body: Body) -> float:
        """What it takes to write a body, whose literals may come in any order."""
        schema = self.worlds.schema
        types, bits = dict(self.target.types), -math.log2(math.factorial(len(body)))
        for literal in body:
            compared = [types[variable] for variable in variables_of([literal])[:1] * 2 if not literal.is_atom]
            for arg, kind in zip(literal.args, compared or schema.predicates[literal.predicate].types, strict=True):
                variables = list(types.values()).count(kind) + (arg not in types)
                bits += math.log2(max(len(schema.domains[kind]) if isinstance(arg, str) else variables, 1))
            bits += math.log2(len(schema.predicates)) + literal.negated
            types |= self.worlds.types([literal])
        return max(bits, 1.0)

    def _terminates(self, body: Body) -> bool:
        """Whether the recursive calls on the positive examples, with those of earlier clauses, form no cycle."""
        calls = self._calls_of(self.refiner.introduce(self.determinate, body, body))
        if not len(calls):
            return True
        rows = np.concatenate([self.calls, calls]).reshape(-1, calls.shape[2])
        atoms, ends = np.unique(row_keys(rows), return_inverse=True)
        caller, callee = ends[::2], ends[1::2]
        graph = sparse.csr_array((np.ones(len(caller)), (caller, callee)), shape=(len(atoms), len(atoms)))
        return bool((caller != callee).all() and connected_components(graph, connection="strong")[0] == len(atoms))

    def _calls_of(self, body: Body) -> Ints:
        recursive = [literal for literal in body if literal.predicate == self.target.name]
        table, types = self.examples.take(self.labels == 1), self.target.types | self.worlds.types(body)
        for literal in body if recursive else ():
            table = self.worlds.extend(table, literal, types)
        calls = [self.calls[:0]]
        for literal in recursive:
            callee = np.column_stack([table[WORLD], table.rows_of(literal.atom, self.worlds.schema)])
            calls.append(np.stack([self.target.rows(table), callee], axis=1))
        return np.concatenate(calls)


def _is_linked(body: Body, target: Target) -> bool:
    """Whether each atom shares a variable with the head or an earlier atom, so that no join is a cross product."""
    seen = set(target.types)
    for literal in body:
        if target.types and seen.isdisjoint(literal.args):
            return False
        seen.update(variables_of([literal]))
    return True
