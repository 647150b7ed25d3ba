"""The candidate tests of a first-order logical tree: short conjunctions that extend the path to a node.

Which examples pass a test depends only on the part of the path that shares variables with it, and not on the labels.
So the tests of each such part are joined once and kept as a sparse matrix, and from then on any node of any tree of an
ensemble scores them all with one matrix product.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from faultloc_engine.core.arrays import Ints, offsets
from faultloc_engine.core.formulas import Term, Var
from faultloc_engine.core.joins import Bindings, JoinTooLargeError
from faultloc_engine.learning.relational.literals import Body, connected, variables_of
from faultloc_engine.learning.relational.refinement import Refiner, Types
from faultloc_engine.learning.relational.tree import Split
from faultloc_engine.learning.relational.worlds import EXAMPLE

ROWS_PER_EXAMPLE = 40  # tests are not sought beyond a join that multiplies the examples by more
MIN_ROWS = 200_000
MAX_CACHED = 50_000_000  # entries of the matrices


class Candidates(NamedTuple):
    covers: sparse.csr_array  # (tests, examples): 1 where the example passes
    split: Callable[[int], Split]


def cover_matrix(covered: list[Ints], n_examples: int) -> sparse.csr_array:
    columns = np.concatenate([np.empty(0, np.int32), *covered], dtype=np.int32, casting="unsafe")
    starts = offsets(np.array(list(map(len, covered)), np.int64)).astype(np.int32)
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(covered), n_examples))


class Conjunctions:
    """Tests of up to `lookahead` literals, each after the first using a variable that the one before it brought in."""

    def __init__(self, refiner: Refiner, examples: Bindings, lookahead: int) -> None:
        self.refiner, self.lookahead = refiner, lookahead
        numbered = Bindings(examples.columns | {EXAMPLE: np.arange(len(examples))}, len(examples))
        self.table, self.determinate = refiner.determinate(numbered)
        self.types = refiner.target.types | refiner.worlds.types(self.determinate)
        self.limit = max(MIN_ROWS, ROWS_PER_EXAMPLE * len(examples))
        self._cache: dict[Body, tuple[list[Body], sparse.csr_array]] = {}

    def __call__(self, path: Body) -> Iterator[Candidates]:
        for part in dict.fromkeys([(), *(connected(path, [literal], self.types) for literal in path)]):
            yield self._candidates(path, part)

    def _candidates(self, path: Body, part: Body) -> Candidates:
        own = [variable for variable in variables_of(part) if variable not in self.types]
        standard = {variable: Var(f"u{number}") for number, variable in enumerate(own, len(self.types) + 1)}
        context = tuple(literal.renamed(standard) for literal in part)
        if context not in self._cache:
            while len(self._cache) > 1 and sum(covers.nnz for _, covers in self._cache.values()) > MAX_CACHED:
                del self._cache[next(key for key in self._cache if key)]
            self._cache[context] = self._search(context)
        bodies, covers = self._cache[context]

        def split(at: int) -> Split:
            names: dict[Var, Term] = {new: old for old, new in standard.items()}
            fresh = (Var(f"w{number}") for number in itertools.count(len(variables_of(path))))
            names |= {v: next(fresh) for v in variables_of(bodies[at]) if v not in names and v not in self.types}
            body = tuple(literal.renamed(names) for literal in bodies[at])
            return Split("exists", self.refiner.introduce(self.determinate, path, body))

        return Candidates(covers, split)

    def _search(self, context: Body) -> tuple[list[Body], sparse.csr_array]:
        """The simplest test for each set of examples that some test picks out."""
        types = self.types | self.refiner.worlds.types(context)
        table = self.table
        best: dict[bytes, tuple[int, Body]] = {}
        try:
            for literal in context:
                table = self.refiner.worlds.extend(table, literal, types, self.limit)
        except JoinTooLargeError:
            return [], cover_matrix([], len(self.table))
        for body, rows in self._explore(table, types, [variable for variable in types if variable not in self.types]):
            key, cost = rows.astype(np.int32).tobytes(), self._cost(body)
            if key not in best or cost < best[key][0]:
                best[key] = (cost, body)
        order = sorted(best, key=lambda key: best[key][0])
        covered: list[Ints] = [np.frombuffer(key, np.int32) for key in order]
        return [best[key][1] for key in order], cover_matrix(covered, len(self.table))

    def _explore(
        self, table: Bindings, types: Types, focus: list[Var], prefix: Body = ()
    ) -> Iterator[tuple[Body, Ints]]:
        # A negation about the head alone is needless: the false branch says the same.
        for literal, rows, counts in self.refiner.refinements(table, types, focus, negation=bool(focus)):
            examples = table[EXAMPLE][rows]
            yield (*prefix, literal), examples[np.diff(examples, prepend=-1) > 0]
            new = [variable for variable in variables_of([literal]) if variable not in types]
            if new and len(prefix) + 1 < self.lookahead and counts.sum() <= self.limit:
                wider = self.refiner.worlds.extend(table, literal, types, 2 * self.limit)
                yield from self._explore(
                    wider, {**types, **self.refiner.worlds.types([literal])}, new, (*prefix, literal)
                )

    def _cost(self, body: Body) -> int:
        """Among tests that agree on the examples, fewer literals win, then fewer constants and negations."""
        constants = sum(isinstance(arg, str) for literal in body for arg in literal.args)
        whole = self.refiner.introduce(self.determinate, (), body)
        return 100 * len(whole) + 2 * constants + sum(literal.negated for literal in body)
