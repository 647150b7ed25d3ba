"""The candidate tests of a relational probability tree: aggregates over the objects that an example is linked to.

Neville, Jensen, Friedland and Hay (2003), "Learning Relational Probability Trees".
"""

from collections.abc import Iterator

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.formulas import Var
from faultloc_engine.core.joins import Bindings
from faultloc_engine.learning.relational.conjunctions import MIN_ROWS, ROWS_PER_EXAMPLE, Candidates, cover_matrix
from faultloc_engine.learning.relational.literals import EQUALS, Body, Literal, variables_of
from faultloc_engine.learning.relational.refinement import Refiner, Types, thresholds
from faultloc_engine.learning.relational.tree import Split
from faultloc_engine.learning.relational.worlds import EXAMPLE

MAX_CUTS = 12


class Aggregates:
    """The example's own attributes, and the degree, count, proportion and mode along links of up to `max_links` atoms.

    No variable is shared between nodes, so every node has the same candidates. Each distinct one is an attribute
    for the correction of the significance level: counting a predicate once, with all its thresholds, lets noise in.
    """

    def __init__(self, refiner: Refiner, examples: Bindings, max_links: int) -> None:
        self.refiner, self.size, self.max_links = refiner, len(examples), max_links
        self.limit = max(MIN_ROWS, ROWS_PER_EXAMPLE * len(examples))
        table = Bindings(examples.columns | {EXAMPLE: np.arange(len(examples))}, len(examples))
        best: dict[bytes, Split] = {}
        for split, counts in self._explore((), table, refiner.target.types, []):
            key = np.flatnonzero(split.passes(counts)).astype(np.int32).tobytes()
            if 0 < len(key) < 4 * self.size and (key not in best or _length(split) < _length(best[key])):
                best[key] = split
        order = sorted(best, key=lambda key: _length(best[key]))
        splits = [best[key] for key in order]
        self.n_attributes = max(1, len(splits))
        covers = cover_matrix([np.frombuffer(key, np.int32) for key in order], self.size)
        self._candidates = Candidates(covers, splits.__getitem__)

    def __call__(self, path: Body) -> Iterator[Candidates]:
        # A test of an own attribute binds variables that are not meant to be shared, so later ones get other names.
        def split(at: int) -> Split:
            found = self._candidates.split(at)
            own = [v for v in variables_of(found.body + found.attribute) if v not in self.refiner.target.types]
            names = {variable: Var(f"{variable.name}_{len(path)}_{at}") for variable in own}
            body, attribute, *rivals = (
                tuple(literal.renamed(names) for literal in part)
                for part in (found.body, found.attribute, *found.rivals)
            )
            return found._replace(body=body, attribute=attribute, rivals=tuple(rivals))

        yield Candidates(self._candidates.covers, split)

    def _explore(
        self, link: Body, table: Bindings, types: Types, focus: list[Var]
    ) -> Iterator[tuple[Split, list[Ints]]]:
        degree = np.bincount(table[EXAMPLE], minlength=self.size)
        for cut in _cuts(degree.astype(np.float64)) if link else ():
            yield Split("degree" if cut >= 1 else "exists", link, (), int(cut)), [degree]
        # The values of one attribute compete for the mode: its constants, or else true and false.
        families: dict[tuple[object, ...], list[tuple[Body, Ints]]] = {}
        for attribute, count in self._attributes(table, types, focus):
            if not link:
                yield Split("exists", attribute), [count]
            elif degree.max() == 1:
                yield Split("exists", link + attribute), [count]
            else:
                yield from _counting(link, attribute, count, degree)
                if len(attribute) == 1 and attribute[0].is_atom:
                    shape = tuple(arg if isinstance(arg, Var) else None for arg in attribute[0].args)
                    if not (attribute[0].negated and None in shape):
                        families.setdefault((attribute[0].predicate, shape), []).append((attribute, count))
        for family in families.values():
            for at, (attribute, count) in enumerate(family) if len(family) > 1 else ():
                rivals = family[:at] + family[at + 1 :]
                split = Split("mode", link, attribute, 0.0, tuple(rival for rival, _ in rivals))
                yield split, [count, *(their for _, their in rivals)]
        for literal, wider, more, new in self._links(table, types, focus) if len(link) < self.max_links else ():
            yield from self._explore((*link, literal), wider, more, new)

    def _attributes(self, table: Bindings, types: Types, focus: list[Var]) -> Iterator[tuple[Body, Ints]]:
        """Tests of the linked object, and how many substitutions of each example pass them."""
        for literal, rows, _ in self.refiner.refinements(table, types, focus, negation=bool(focus)):
            if all(variable in types for variable in variables_of([literal])):
                yield (literal,), np.bincount(table[EXAMPLE][rows], minlength=self.size)
        for literal, wider, more, new in self._links(table, types, focus, values=True):
            for test, rows, _ in self.refiner.refinements(wider, more, new):
                if not test.is_atom and test.predicate != EQUALS:
                    yield (literal, test), np.bincount(wider[EXAMPLE][rows], minlength=self.size)

    def _links(
        self, table: Bindings, types: Types, focus: list[Var], values: bool = False
    ) -> Iterator[tuple[Literal, Bindings, Types, list[Var]]]:
        """The atoms that lead to new objects or, with `values`, to numbers."""
        worlds = self.refiner.worlds
        for literal in self.refiner.templates(types, focus):
            more = {**types, **worlds.types([literal])}
            new = [variable for variable in more if variable not in types]
            kinds = {more[variable] for variable in new}
            fits = kinds <= self.refiner.numeric if values else not kinds <= self.refiner.values
            wanted = new and fits and not any(variable.name.startswith("#") for variable in new)
            if wanted and 0 < worlds.matches(table, literal, types).sum() <= self.limit:
                yield literal, worlds.extend(table, literal, types, 2 * self.limit), more, new


def _counting(link: Body, attribute: Body, count: Ints, degree: Ints) -> Iterator[tuple[Split, list[Ints]]]:
    for cut in _cuts(count.astype(np.float64)):
        yield Split("count", link, attribute, int(cut)), [count]
    for cut in _cuts(count / np.maximum(degree, 1)):
        yield Split("proportion", link, attribute, cut), [count, degree]


def _cuts(values: Floats) -> list[float]:
    return list(map(float, thresholds(values, MAX_CUTS)))


def _length(split: Split) -> int:
    return len(split.body) + len(split.attribute)
