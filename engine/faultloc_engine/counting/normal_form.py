"""Turn a Markov logic network and its evidence into a normal counting program (Jha et al. 2010, section 4.1).

Each type is cut into its sets of interchangeable constants, which takes care of the evidence and of the constants in
formulas. A *block* of a predicate is a choice of one set for each argument, and of which arguments are equal. The
evidence is the same throughout a block, and each unknown block becomes a relation of the program.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from faultloc_engine.core.formulas import (
    FALSE,
    TRUE,
    Atom,
    Equals,
    Formula,
    Not,
    Var,
    atoms,
    free_variables,
    subformulas,
    terms,
)
from faultloc_engine.core.rewriting import disjunction, expand_quantifiers, simplify
from faultloc_engine.core.schema import Predicate
from faultloc_engine.counting.program import Links, Program, Size, Term, groundings, too_many_cases
from faultloc_engine.errors import NotLiftableError
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.grounding import features_of
from faultloc_engine.mln.model import HARD, MLN, Rule
from faultloc_engine.mln.symmetry import Symmetry

MAX_EXPANDED = 12  # constants in a type that a quantifier or an exclusive argument is written out over

Place = tuple[str | int, int | Var]  # an argument of a predicate, or a variable of a numbered formula
Block = tuple[str, tuple[tuple[int, int], ...]]  # a predicate, and each argument's set and first equal argument


class NormalForm:
    """`program`, with the values of its symbols in `sizes` and of its sources in `weights`.

    Source i is `rules[i]`, whose first entries are the model's. A hard rule's source counts its false groundings.
    Each unknown block has a source of weight 0 that counts its true atoms, in `tallies`.
    """

    def __init__(self, model: MLN, evidence: Evidence, budget: int) -> None:
        self._evidence, self._database, self._budget = evidence, evidence.database, budget
        self._named = [named for rule in model.rules for named in model.constants_in(rule.formula)]
        exclusive = [p for p in model.predicates.values() if p.exclusive]
        self.rules = [*model.rules, *(rule for predicate in exclusive for rule in self._exactly_one(predicate))]
        self.weights = [-math.inf if rule.hard else rule.weight or 0.0 for rule in self.rules]
        self.program = Program()
        self.sizes: dict[int, float] = {}
        self.tallies: dict[Block, tuple[int, float]] = {}  # the source, and the block's number of atoms
        self._symbols: dict[tuple[Place, int], int] = {}
        self._relations: dict[Block, str | Formula] = {}

        formulas = [(source, *part) for source, rule in enumerate(self.rules) for part in self._unquantified(rule)]
        self.symmetry = Symmetry(evidence, self._named)
        self._links = self._unify([formula for _, formula, _ in formulas])
        for number, (source, formula, types) in enumerate(formulas):
            places = {variable: (self._links.root((number, variable)), kind) for variable, kind in types.items()}
            hard = self.rules[source].hard
            self._add(Not(formula) if hard else formula, places, Term(source, forbidden=hard))
        for name in evidence.first_id:  # atoms that no formula mentions count too
            predicate = self._database.predicates[name]
            for row in self._representatives(
                [(self._links.root((name, at)), k) for at, k in enumerate(predicate.types)]
            ):
                self._relation(name, row)

    def types(self, predicate: str) -> tuple[str, ...]:
        return self._database.predicates[predicate].types

    def block(self, predicate: str, row: Sequence[int]) -> Block:
        partitions = [self.symmetry.partitions[kind] for kind in self._database.predicates[predicate].types]
        values = [(self._links.root((predicate, at)), constant) for at, constant in enumerate(row)]
        return predicate, tuple((int(p.set_of[v[1]]), values.index(v)) for p, v in zip(partitions, values, strict=True))

    def _unquantified(self, rule: Rule) -> Iterator[tuple[Formula, dict[Var, str]]]:
        types = self._database.variable_types(rule.formula)
        sizes = {variable: len(self._database.domains[kind]) for variable, kind in types.items()}
        for formula, variables in features_of(rule, sizes):
            bound = {t for part in subformulas(formula) for t in terms(part) if isinstance(t, Var)} - set(variables)
            constants = {v: self._single_out(types[v], f"{rule.describe()} has a quantifier") for v in bound}
            self._spend(math.prod(map(len, constants.values())))
            yield (
                simplify(expand_quantifiers(formula, constants)),
                {variable: types[variable] for variable in variables},
            )

    def _exactly_one(self, predicate: Predicate) -> Iterator[Rule]:
        reason = f"{predicate} has an exclusive argument"
        options: list[Sequence[Var | str]] = [
            self._single_out(kind, reason) if at in predicate.exclusive else [Var(f"x{at}")]
            for at, kind in enumerate(predicate.types)
        ]
        self._spend(math.prod(map(len, options)) ** 2)
        choices = [Atom(predicate.name, args) for args in itertools.product(*options)]
        others = [size for at, size in enumerate(self._database.shape(predicate.name)) if at not in predicate.exclusive]
        if all(others):
            yield Rule(disjunction(choices), HARD)
            yield from (Rule(~first | ~second, HARD) for first, second in itertools.combinations(choices, 2))

    def _single_out(self, kind: str, reason: str) -> list[str]:
        constants = self._database.domains[kind].constants
        if len(constants) > MAX_EXPANDED:
            raise NotLiftableError(
                f"{reason} over the {len(constants):,} constants of {kind}. The counting rules cover that only for up "
                f"to {MAX_EXPANDED} constants."
            )
        self._named += [(kind, constant) for constant in constants]
        return constants

    def _unify(self, formulas: list[Formula]) -> Links[Place]:
        """The paper's Unify classes. Variables of different classes never meet, and need not be compared."""
        links = Links[Place]()
        for number, formula in enumerate(formulas):
            for atom in atoms(formula):
                for at, arg in enumerate(atom.args):
                    if isinstance(arg, Var):
                        links.join([(atom.predicate, at), (number, arg)])
            for part in subformulas(formula):
                if isinstance(part, Equals):
                    links.join((number, variable) for variable in free_variables(part))
        for name, predicate in self._database.predicates.items():
            rows = self._evidence.exceptions(name).rows
            for first, second in itertools.combinations(range(predicate.arity), 2):
                if predicate.types[first] == predicate.types[second] and (rows[:, first] == rows[:, second]).any():
                    links.join([(name, first), (name, second)])  # the evidence sets the diagonal apart
        return links

    def _representatives(self, places: list[tuple[Place, str]]) -> list[tuple[int, ...]]:
        """One tuple of constants for each choice of sets and of equalities within a class."""
        partitions = [self.symmetry.partitions[kind] for _, kind in places]
        self._spend(math.prod(len(partition.sizes) for partition in partitions))
        rows: list[tuple[int, ...]] = [()]
        for at, partition in enumerate(partitions):
            sets = [members[: at + 1].tolist() for members in np.split(partition.members, partition.start[1:-1])]
            longer = []
            for row in rows:
                taken = {constant for constant, place in zip(row, places, strict=False) if place == places[at]}
                for members in sets:
                    longer += [(*row, constant) for constant in members[: len(taken.intersection(members)) + 1]]
            rows = longer
            self._spend(len(rows))
        return rows

    def _variable(self, place: Place, kind: str, constant: int) -> tuple[Var, Size] | None:
        """The variable that a representative stands for, and its domain. A set of one constant needs none."""
        partition = self.symmetry.partitions[kind]
        own = int(partition.set_of[constant])
        if (size := int(partition.start[own + 1] - partition.start[own])) == 1:
            return None
        symbol = self._symbols.setdefault((place, own), len(self._symbols) + 1)
        self.sizes[symbol] = size
        return Var(f"{symbol}.{constant}"), Size(symbol)

    def _arguments(self, predicate: str, row: Sequence[int]) -> dict[Var, Size]:
        types = self._database.predicates[predicate].types
        found = (self._variable(self._links.root((predicate, at)), types[at], c) for at, c in enumerate(row))
        return dict(filter(None, found))

    def _relation(self, predicate: str, row: Sequence[int]) -> Formula:
        """What stands for a representative atom: TRUE, FALSE, or an atom of its block's relation."""
        block, domains = self.block(predicate, row), self._arguments(predicate, row)
        if block not in self._relations:
            value = float(self._evidence.values(predicate, np.array([row], np.int64))[0])
            self._relations[block] = {0.0: FALSE, 1.0: TRUE}.get(value, f"{len(self._relations)}:")
            if isinstance(name := self._relations[block], str):
                atom = Atom(name, tuple(domains))
                size = math.prod(self.sizes[symbol] - less for symbol, less in groundings(domains.values()))
                self.tallies[block] = len(self.weights), size
                soft = [] if math.isnan(value) else [(atom, math.log(value)), (~atom, math.log1p(-value))]
                for literal, weight in [(atom, 0.0), *soft]:
                    self.program.add(literal, domains, [Term(len(self.weights))])
                    self.weights.append(weight)
        relation = self._relations[block]
        return Atom(relation, tuple(domains)) if isinstance(relation, str) else relation

    def _add(self, formula: Formula, places: dict[Var, tuple[Place, str]], term: Term) -> None:
        for row in self._representatives(list(places.values())):
            values = dict(zip(places, row, strict=True))
            found = (self._variable(*places[variable], constant) for variable, constant in values.items())
            self.program.add(self._instance(formula, places, values), dict(filter(None, found)), [term])

    def _instance(self, formula: Formula, places: dict[Var, tuple[Place, str]], values: dict[Var, int]) -> Formula:
        def change(leaf: Formula) -> Formula:
            if isinstance(leaf, Atom):
                types = self._database.predicates[leaf.predicate].types
            else:
                types = (places[free_variables(leaf)[0]][1],) * 2
            row = [
                values[arg] if isinstance(arg, Var) else self._database.domains[kind].index[arg]
                for arg, kind in zip(terms(leaf), types, strict=True)
            ]
            return (
                self._relation(leaf.predicate, row) if isinstance(leaf, Atom) else TRUE if row[0] == row[1] else FALSE
            )

        return simplify(formula, change)

    def _spend(self, features: int) -> None:
        self._budget -= features
        if self._budget < 0:
            raise too_many_cases()
