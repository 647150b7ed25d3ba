"""An example as the leaves of an RSPN see it: each object's attribute values, and the counts of its relations' atoms.

A relation's atoms are counted, not listed, so a closed-world relation costs only as much as its facts.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, row_keys
from faultloc_engine.core.formulas import Var, atom_name
from faultloc_engine.core.inputs import numbers_of, refused
from faultloc_engine.core.joins import Bindings, join
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.schema import Domain
from faultloc_engine.errors import ModelError, TooLargeError
from faultloc_engine.tractable.classes import PartClass, Relation
from faultloc_engine.tractable.edt import Counts
from faultloc_engine.tractable.example import Example

MAX_QUERY_ATOMS = 5_000_000

_OWNER, _FACT = Var("owner"), Var("fact")


class _Candidates(NamedTuple):
    """What can fill one argument: a constant, the object whose relation it is, and the part that it lies in."""

    constants: Ints
    owners: Ints
    branches: Ints


class Evidence:
    """An example, checked against the classes. Per-class arrays follow the order of `members`."""

    def __init__(self, classes: Mapping[str, PartClass], example: Example) -> None:
        if not isinstance(example, Example):
            raise refused(example, "An example", "an Example, which says what is a part of what")
        self.classes, self.example, self.forest = classes, example, example.forest
        self.codes = self.forest.symbols_in(list(classes))
        self.members = {name: np.flatnonzero(self.codes == code) for code, name in enumerate(classes)}
        self.rank = np.empty(len(self.forest), np.intp)
        """The place of each node among the members of its class."""
        for nodes in self.members.values():
            self.rank[nodes] = np.arange(len(nodes))
        self._check_example()
        self._names = Domain("objects")
        self._constants = self._names.encode(example.objects or range(len(self.forest)))
        self._check_parts()

        self.attributes: dict[tuple[str, str], Floats] = {}
        self.relations: dict[tuple[str, str], Counts] = {}
        self._unknown: dict[tuple[str, str], Bindings] = {}
        users: dict[str, list[tuple[str, Relation]]] = {}
        for name, declared in classes.items():
            for attribute in declared.attributes:
                if attribute in example.values:
                    self.attributes[name, attribute] = self._given(attribute)[self.members[name]]
                else:
                    users.setdefault(attribute, []).append((name, Relation(attribute, ("self",))))
            for relation in declared.relations:
                users.setdefault(relation.predicate, []).append((name, relation))
        for predicate, uses in users.items():
            self._read_facts(predicate, uses)

    def unknown_atoms(self, name: str, relation: Relation) -> tuple[Ints, list[str]]:
        """The unknown atoms of a class's relation: the rank of each one's object, and its name."""
        atoms = self._unknown[name, str(relation)]
        variables = [Var(f"argument{index}") for index in range(len(relation.arguments))]
        if self._is_open(relation.predicate):
            if (size := self.relations[name, str(relation)].unknown.sum()) > MAX_QUERY_ATOMS:
                raise TooLargeError(
                    f"{relation} has {size:,.0f} unknown atoms, and a result lists at most {MAX_QUERY_ATOMS:,}. "
                    "Give it facts, leave it out of `query`, and mark the atoms that you want as unknown."
                )
            atoms = self._place(name, relation, Bindings({}, 1))
            listed, values = self._facts(relation.predicate, len(variables))
            keys = row_keys(np.concatenate([atoms.matrix(variables), listed[~np.isnan(values)]]))
            atoms = atoms.take(np.flatnonzero(~np.isin(keys[: len(atoms)], keys[len(atoms) :])))
        rows = atoms.matrix(variables).tolist()
        names = [atom_name(relation.predicate, map(self._names.constants.__getitem__, row)) for row in rows]
        return self.rank[atoms.columns[_OWNER]], names

    def _is_open(self, predicate: str) -> bool:
        facts = self.example.facts
        return (
            predicate in self.example.query or predicate not in facts.predicates or not len(facts.facts(predicate).rows)
        )

    def _given(self, attribute: str) -> Floats:
        values = numbers_of(self.example.values[attribute], repr(attribute))
        if values.shape != (len(self.forest),):
            raise ModelError(f"{attribute!r} has shape {values.shape}. Give {len(self.forest)} values, one a node.")
        return values

    def _facts(self, predicate: str, arity: int) -> tuple[Ints, Floats]:
        """The listed atoms, with each constant as its number among the objects, or one past them if it is none."""
        facts, stranger = self.example.facts, len(self._names)
        if predicate not in facts.predicates:
            return np.empty((0, arity), np.int64), np.empty(0)
        facts.predicate(predicate).check_arity(arity)
        rows, values = facts.facts(predicate)
        if len(soft := rows[(values > 0) & (values < 1)]):
            raise ModelError(
                f"{facts.atom_names(predicate, soft[:1])[0]} has soft evidence. Make it true, false or unknown."
            )
        if len(rows) and not self.example.objects:
            raise ModelError("The example has facts but no `objects`. Give the constant that each node stands for.")
        numbers = [
            [self._names.index.get(c, stranger) for c in facts.domains[t]] for t in facts.predicate(predicate).types
        ]
        return np.column_stack([np.array(part, np.int64)[rows[:, at]] for at, part in enumerate(numbers)]), values

    def _read_facts(self, predicate: str, uses: list[tuple[str, Relation]]) -> None:
        placed = []
        for name, relation in uses:
            rows, values = self._facts(predicate, len(relation.arguments))
            columns = {Var(f"argument{index}"): column for index, column in enumerate(rows.T)}
            atoms = self._place(name, relation, Bindings(columns | {_FACT: np.arange(len(rows))}, len(rows)))
            placed.append(atoms.columns[_FACT])
            found, owners, size = values[placed[-1]], self.rank[atoms.columns[_OWNER]], len(self.members[name])
            true, false, unknown = (
                np.bincount(owners[mask], minlength=size).astype(np.float64)
                for mask in (found == 1, found == 0, np.isnan(found))
            )
            unlisted = self._count_atoms(name, relation) - true - false - unknown
            is_open = self._is_open(predicate)
            counts = Counts(true, false + unlisted * (not is_open), unknown + unlisted * is_open)
            if predicate not in self.classes[name].attributes:
                self.relations[name, str(relation)] = counts
                self._unknown[name, str(relation)] = atoms.take(np.flatnonzero(np.isnan(found)))
            elif len(rows) and self.classes[name].attributes[predicate] != "bernoulli":
                raise ModelError(f"{predicate} is not true-or-false, so facts cannot give it. Put it in `values`.")
            else:
                self.attributes[name, predicate] = np.where(counts.unknown > 0, np.nan, counts.true)

        times = np.bincount(np.concatenate(placed), minlength=len(values))
        problems = {
            "belongs to more than one object. Give each atom one place in the decomposition": times > 1,
            "is unknown, but no object of the decomposition has it. Declare a relation that covers it, or add its "
            "objects": (times == 0) & np.isnan(values),
        }
        for problem, wrong in problems.items():
            if wrong.any():
                facts = self.example.facts
                raise ModelError(f"{facts.atom_names(predicate, facts.facts(predicate).rows[wrong][:1])[0]} {problem}.")

    def _candidates(self, name: str, argument: str) -> _Candidates:
        part, _, inner = argument.partition(".")
        if part not in self.classes[name].parts:
            return _Candidates(self._constants[self.members[name]], self.members[name], self.members[name])
        parents, order = self.forest.parents, list(self.classes)
        nodes = self.members[inner or part]
        branches = parents[nodes] if inner else nodes
        found = [np.empty((3, 0), np.int64)]
        while len(nodes):
            has_owner = (branches >= 0) & (parents[branches] >= 0)
            nodes, branches = nodes[has_owner], branches[has_owner]
            fits = (self.codes[branches] == order.index(part)) & (self.codes[parents[branches]] == order.index(name))
            found.append(np.array([self._constants[nodes], parents[branches], branches])[:, fits])
            nodes, branches = nodes if inner else nodes[:0], parents[branches]
        return _Candidates(*np.concatenate(found, axis=1))

    def _place(self, name: str, relation: Relation, atoms: Bindings) -> Bindings:
        """Extend `atoms` with the objects of the class whose relation they belong to, and any arguments they lack."""
        branches = [Var(f"branch{index}") for index in range(len(relation.arguments))]
        for index, argument in enumerate(relation.arguments):
            constants, owners, within = self._candidates(name, argument)
            columns = {Var(f"argument{index}"): constants, _OWNER: owners, branches[index]: within}
            atoms = join(atoms, Bindings(columns, len(owners)))
        return (
            atoms.take(np.flatnonzero(np.ptp(atoms.matrix(branches), axis=1)))
            if self._runs_across(name, relation)
            else atoms
        )

    def _count_atoms(self, name: str, relation: Relation) -> Floats:
        size, candidates = len(self.forest), [self._candidates(name, argument) for argument in relation.arguments]
        total = math.prod((np.bincount(part.owners, minlength=size) for part in candidates), start=np.ones(size))
        if self._runs_across(name, relation):
            within = math.prod((np.bincount(part.branches, minlength=size) for part in candidates), start=np.ones(size))
            total -= np.bincount(self.forest.parents + 1, within, size + 1)[1:]
        return np.asarray(total[self.members[name]])

    def _runs_across(self, name: str, relation: Relation) -> bool:
        """Whether the atoms that lie within a single part are left to that part."""
        first, *rest = relation.arguments
        if rest and first in self.classes[name].parts and set(rest) == {first}:
            part = self.classes[first]
            return any(
                own.predicate == relation.predicate
                and set(own.arguments).isdisjoint(part.parts)
                and "." not in str(own)
                for own in part.relations
            )
        return bool(rest) and all("." in argument for argument in relation.arguments)

    def _check_example(self) -> None:
        example, classes = self.example, self.classes.values()
        if len(example.objects) not in (0, len(self.forest)):
            raise ModelError(f"There are {len(example.objects)} objects for {len(self.forest)} nodes. Give one a node.")
        attributes = [attribute for declared in classes for attribute in declared.attributes]
        predicates = attributes + [relation.predicate for declared in classes for relation in declared.relations]
        used = [self.forest.names[code] for code in np.unique(self.forest.symbols)]
        query = [example.query] if isinstance(example.query, str) else example.query
        for role, given, known in (
            ("class", used, self.classes),
            ("attribute", example.values, attributes),
            ("predicate", query, predicates),
        ):
            for word in given:
                if word not in known:
                    raise ModelError(f"The {role} {word} is not declared in the RSPN. {suggestion(word, known)}")

    def _check_parts(self) -> None:
        parents, order = self.forest.parents, list(self.classes)

        def called(node: int) -> str:
            return f"{order[self.codes[node]]} {self._names.constants[self._constants[node]]}"

        allowed = np.array([[part in declared.parts for part in order] for declared in self.classes.values()])
        for node in np.flatnonzero((parents >= 0) & ~allowed[self.codes[parents], self.codes])[:1]:
            raise ModelError(
                f"{called(node)} is a part of {called(parents[node])}, whose class has no such part. Declare it."
            )
        for name, declared in self.classes.items():
            for part in declared.unique:
                counts = np.bincount(parents[self.members[part]] + 1, minlength=len(parents) + 1)[1:]
                for node in self.members[name][counts[self.members[name]] != 1][:1]:
                    raise ModelError(
                        f"{called(node)} has {counts[node]} parts of class {part}, which is unique. Give one."
                    )
        keys = row_keys(np.column_stack([parents + 1, self.codes, self._constants]))
        _, first, repeats = np.unique(keys, return_index=True, return_counts=True)
        for node in first[repeats > 1][:1]:
            raise ModelError(f"{called(node)} is listed twice in one place. Give each object its own name.")
