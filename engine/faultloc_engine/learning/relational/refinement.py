"""The literals that can come next in a body, each with the rows of substitutions that it keeps."""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, groups, row_keys
from faultloc_engine.core.formulas import Var
from faultloc_engine.core.joins import Bindings, JoinTooLargeError, join_rows
from faultloc_engine.errors import TooLargeError
from faultloc_engine.learning.relational.examples import Target
from faultloc_engine.learning.relational.literals import AT_MOST, EQUALS, Body, Literal, connected, variables_of
from faultloc_engine.learning.relational.modes import Mode, checked_modes, derive_modes
from faultloc_engine.learning.relational.worlds import MAX_JOIN, Worlds

MAX_TEMPLATES = 20_000
MAX_CONSTANTS = 200  # for one `#` argument; the most frequent are tried
MAX_THRESHOLDS = 24
MAX_DETERMINATE = 64

Types = Mapping[Var, str]


class Refinement(NamedTuple):
    literal: Literal
    rows: Ints  # ascending: the rows of the table that the literal keeps
    counts: Ints  # in how many ways each of them extends


class Refiner:
    """The search space that FOIL and all the trees share.

    The target is used in bodies only if `recursive`. New variables are named u1, u2, ... by their place in the table.
    """

    def __init__(self, worlds: Worlds, target: Target, modes: Sequence[str] | None, recursive: bool = False) -> None:
        self.worlds, self.target = worlds, target
        schema = worlds.schema
        # Numbers that stand first in a fact name objects, and their order means nothing.
        objects = {p.types[0] for p in schema.predicates.values() if p.types and p != target.predicate}
        self.numeric = {
            kind
            for kind, domain in schema.domains.items()
            if kind not in objects and len(domain) and not np.isnan(worlds.numbers(kind)).any()
        }
        exclusive = {p.types[at] for p in schema.predicates.values() for at in p.exclusive}
        self.values = self.numeric | (exclusive - objects)  # the types of attributes, which link nothing
        if modes is None:
            self.modes = derive_modes(schema, list(target.types.values()), self.numeric)
        else:
            self.modes = checked_modes(modes, schema)
        self.modes = [
            mode
            for mode in self.modes
            if (recursive or mode.predicate != target.name) and len(worlds.true_rows(mode.predicate))
        ]

    def refinements(
        self, table: Bindings, types: Types, focus: Collection[Var] = (), *, negation: bool = False
    ) -> Iterator[Refinement]:
        """Each literal that keeps some row. With a `focus`, only those that use one of its variables.

        With `negation`, atoms that bind nothing new are also tried negated.
        """
        for template in self.templates(types, focus):
            try:
                found = list(self._instances(table, template, types))
            except JoinTooLargeError:
                continue
            yield from found
            for literal, rows, _ in found if negation else ():
                if all(variable in types for variable in variables_of([literal])):
                    absent = ~self.worlds.is_hidden(table, literal)
                    absent[rows] = False
                    yield from _kept(literal._replace(negated=True), absent.astype(np.int64))
        for literal in self._comparisons(table, types, focus):
            yield from _kept(literal, self.worlds.matches(table, literal, types))

    def templates(self, types: Types, focus: Collection[Var] = ()) -> list[Literal]:
        """The atoms that the modes allow, with a variable named #0, #1, ... where a constant is to go."""
        found: dict[Literal, None] = {}
        for mode in self.modes:
            for literal in self._templates(mode, types):
                if not focus or any(arg in focus for arg in literal.args):
                    found[literal] = None
        return list(found)

    def determinate(self, table: Bindings) -> tuple[Bindings, Body]:
        """Bind the variables that have exactly one value for each example, such as a paper's title or a person's age.

        Alone, such a literal separates nothing, so a greedy search would never pass through it (Quinlan 1991).
        """
        body: list[Literal] = []
        head = self.target.types
        for template in self.templates(head, head) if head else ():
            new = [variable for variable in variables_of([template]) if variable not in head]
            if not new or any(v.name.startswith("#") for v in new) or template.predicate == self.target.name:
                continue
            if len(body) < MAX_DETERMINATE and (self.worlds.matches(table, template, head) == 1).all():
                literal = template.renamed({v: Var(f"d{len(body)}_{at}") for at, v in enumerate(new)})
                wider = self.worlds.extend(table, literal, head, len(table))
                kinds = self.worlds.types([literal])
                # A literal such as SamePerson(x, new) only gives a second name to a variable of the head.
                if not all(any(head[h] == kinds[v] and (wider[v] == wider[h]).all() for h in head) for v in kinds):
                    table = wider
                    body.append(literal)
        return table, tuple(body)

    def introduce(self, determinate: Body, before: Body, added: Body) -> Body:
        """Some literals, led by the determinate ones that bind their variables and are not `before` them yet."""
        needed = connected(determinate, added, self.target.types)
        return (*(literal for literal in needed if literal not in before), *added)

    def _templates(self, mode: Mode, types: Types) -> Iterator[Literal]:
        choices: list[list[Var | None]] = []
        for at, (sign, kind) in enumerate(zip(mode.signs, mode.types, strict=True)):
            bound: list[Var | None] = [variable for variable, its in types.items() if its == kind]
            choices.append([Var(f"#{at}")] if sign == "#" else bound if sign == "+" else [*bound, None])
        if (size := math.prod(map(len, choices))) > MAX_TEMPLATES:
            raise TooLargeError(
                f"{mode.predicate} can take its variables in {size:,} ways, too many to try. "
                "Give modes with fewer `-` arguments, or split the relation."
            )
        for choice in itertools.product(*choices):
            fresh = (Var(f"u{number}") for number in itertools.count(len(types) + 1))
            yield Literal(mode.predicate, tuple(variable or next(fresh) for variable in choice))

    def _instances(self, table: Bindings, template: Literal, types: Types) -> Iterator[Refinement]:
        slots = [variable for variable in variables_of([template]) if variable.name.startswith("#")]
        if not slots:
            yield from _kept(template, self.worlds.matches(table, template, types))
            return
        # One join finds the rows of all the constants.
        relation = self.worlds.relation(template)
        left, right = join_rows(table, relation, MAX_JOIN)
        if self.worlds.hides(template):
            joined = Bindings(relation.take(right).columns | table.take(left).columns, len(left))
            visible = ~self.worlds.is_hidden(joined, template)
            left, right = left[visible], right[visible]
        kinds = self.worlds.types([template])
        found = groups(row_keys(relation.matrix(slots))[right])
        for members in sorted(found, key=len, reverse=True)[:MAX_CONSTANTS]:
            fact = right[members[0]]
            constants = {v: self.worlds.schema.domains[kinds[v]].constants[relation[v][fact]] for v in slots}
            rows = left[members]
            first = np.flatnonzero(np.diff(rows, prepend=-1))
            yield Refinement(template.renamed(constants), rows[first], np.diff(first, append=len(rows)))

    def _comparisons(self, table: Bindings, types: Types, focus: Collection[Var]) -> Iterator[Literal]:
        tests: list[Literal] = []
        for first, second in itertools.combinations(types, 2):
            if types[first] == types[second] and (not focus or first in focus or second in focus):
                tests.append(Literal(EQUALS, (first, second)))
                if types[first] in self.numeric:
                    tests += [Literal(AT_MOST, (first, second)), Literal(AT_MOST, (second, first))]
        for variable, kind in types.items():
            if kind in self.numeric and (not focus or variable in focus):
                cuts = thresholds(self.worlds.numbers(kind)[table[variable]])
                tests += [Literal(AT_MOST, (variable, cut)) for cut in cuts]
        for test in tests:
            yield from (test, test._replace(negated=True))


def thresholds(values: Floats, most: int = MAX_THRESHOLDS) -> list[str]:
    """Short numbers that fall between neighbouring values: between all, or at evenly spaced quantiles."""
    levels, counts = np.unique(values, return_counts=True)
    gaps = np.arange(len(levels) - 1)
    if len(gaps) > most:
        at = np.searchsorted(np.cumsum(counts), np.linspace(0, len(values), most + 2)[1:-1])
        gaps = np.unique(np.minimum(at, len(levels) - 2))
    cuts = []
    for low, high in zip(levels[gaps].tolist(), levels[gaps + 1].tolist(), strict=True):
        rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
        cut = next((cut for cut in rounded if low + (high - low) / 4 < cut < high - (high - low) / 4), low)
        cuts.append(repr(cut).removesuffix(".0"))
    return cuts


def _kept(literal: Literal, counts: Ints) -> Iterator[Refinement]:
    if len(rows := np.flatnonzero(counts)):
        yield Refinement(literal, rows, counts[rows])
