"""An RSPN grounded on an example (Nath 2015, section 7.2.2), and inference in it.

The ground SPN has a copy of a class SPN for every object. The copies are never made: all the objects of one class at
one depth go through the class's circuit together, within the passes that the TFLM also uses.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, groups, runs
from faultloc_engine.core.distributions import Categorical
from faultloc_engine.core.formulas import atom_name
from faultloc_engine.errors import ContradictionError, ModelError, TooLargeError
from faultloc_engine.tractable.circuit import Circuit
from faultloc_engine.tractable.classes import PartClass
from faultloc_engine.tractable.edt import EDT, Counts
from faultloc_engine.tractable.nodes import Leaf, Node, Part, scopes
from faultloc_engine.tractable.passes import downward, upward
from faultloc_engine.tractable.rspn_evidence import Evidence

MAX_GROUND_NODES = 100_000_000


class Inferred(NamedTuple):
    """The answer to a query: probabilities from `marginals`, and zeros and ones from `most_probable` and `sample`."""

    atoms: dict[str, float]
    """Each unknown atom, by name: `{"Supports(Ana,Junta)": 0.7}`. Empty if the example names no objects."""
    values: dict[str, Floats]
    """Each attribute, completed, with one entry a node; NaN for a node whose class lacks it."""
    log_probability: float
    """Of the evidence; from `most_probable`, of the whole state found."""


class ClassCircuit:
    """All the class SPNs of one class, checked and compiled together."""

    def __init__(self, declared: PartClass, spns: Mapping[str, Node]) -> None:
        for name, scope in zip(spns, scopes(list(spns.values())), strict=True):
            if odd := scope ^ set(declared.variables):
                raise ModelError(
                    f"The class SPN {name} and its class differ in {min(map(str, odd))}. "
                    f"It must cover exactly: {', '.join(declared.variables) or 'nothing'}."
                )
        self.circuit = Circuit(list(spns.values()))
        self.roots = dict(zip(spns, self.circuit.roots.tolist(), strict=True))
        self.attributes = {name: self.circuit.univariates(name) for name in declared.attributes}
        self.relations: dict[str, list[tuple[int, EDT]]] = {str(relation): [] for relation in declared.relations}
        self.contexts: list[tuple[int, Part]] = []
        """The part leaves, with their rows."""
        for variable in [*self.relations, *declared.parts]:
            for row, leaf in self.circuit.leaves[variable]:
                if isinstance(leaf, Part):
                    self.contexts.append((row, leaf))
                elif isinstance(leaf, Leaf) and isinstance(leaf.distribution, EDT) and variable in self.relations:
                    self.relations[variable].append((row, leaf.distribution))
                else:
                    raise ModelError(f"{variable} has the wrong leaf. A relation takes an EDT, and a part a Part.")
        self.context_rows = np.array([row for row, _ in self.contexts], np.intp)


class Grounding:
    """The ground SPN after its upward pass. With `maximise`, sums are maxima."""

    def __init__(self, circuits: Mapping[str, ClassCircuit], evidence: Evidence, *, maximise: bool = False) -> None:
        self._circuits, self._evidence, self._maximise = circuits, evidence, maximise
        forest, self._order = evidence.forest, list(circuits)
        self._width = max(1, *(len(compiled.contexts) for compiled in circuits.values()))
        size = sum(circuits[name].circuit.size * len(nodes) for name, nodes in evidence.members.items())
        if (size := size + self._width * len(forest)) > MAX_GROUND_NODES:
            raise TooLargeError(
                f"The ground SPN needs {size:,} values, too many to hold. "
                "Query one tree at a time, or learn a smaller RSPN with a higher min_instances or lower max_depth."
            )
        self._values = {name: self._leaf_values(name) for name in circuits}
        self.categories: dict[str, Floats] = {}
        """After `infer`: the distribution of each categorical attribute where it is unknown, as (nodes, values)."""
        self._links: dict[tuple[int, str], tuple[Ints, Ints]] = {}
        self._parent_codes = np.where(forest.parents < 0, -1, evidence.codes[forest.parents])
        reports = upward(forest.schedule, np.zeros((self._width, len(forest))), self._report)
        self.log_probability = float(reports[0].sum())

    def infer(self, *, choose: bool = False, rng: np.random.Generator | None = None) -> Inferred:
        """The downward pass: marginals or, with `choose`, one state. That is a draw if `rng` is given."""
        if self.log_probability == -np.inf:
            raise ContradictionError("The evidence has probability 0. Make some of it unknown, or smooth the leaves.")
        evidence, schedule = self._evidence, self._evidence.forest.schedule
        flows = {name: np.zeros_like(values) for name, values in self._values.items()}

        def descend(span: slice, above: Floats) -> Floats:
            states = np.zeros_like(above)
            for name, columns, ranks in self._classes_at(span):
                compiled = self._circuits[name]
                local = np.zeros((compiled.circuit.size, len(columns)))
                for among, contexts, roots in self._parents_at(span, name, columns):
                    np.add.at(local, np.ix_(roots, among), above[np.ix_(contexts, columns[among])])
                flows[name][:, ranks] = compiled.circuit.downward(
                    self._values[name][:, ranks], local, choose=choose, rng=rng
                )
                states[: len(compiled.contexts), columns] = local[compiled.context_rows]
            return states

        downward(schedule, np.ones((self._width, len(evidence.forest.roots))), descend)

        result, objects = Inferred({}, {}, self.log_probability), evidence.example.objects
        for name, compiled in self._circuits.items():
            nodes = evidence.members[name]
            for attribute, leaves in compiled.attributes.items():
                known = evidence.attributes[name, attribute]
                found = leaves.chosen(known, flows[name], rng) if choose else leaves.expected(known, flows[name])
                result.values.setdefault(attribute, np.full(len(evidence.forest), np.nan))[nodes] = found
                if isinstance(table := leaves.table, Categorical):
                    shares = (
                        np.eye(table.p.shape[1])[found.astype(int)] if choose else flows[name][leaves.rows].T @ table.p
                    )
                    earlier = self.categories.get(attribute, np.zeros((len(evidence.forest), 0)))
                    self.categories[attribute] = np.pad(
                        earlier, ((0, 0), (0, max(shares.shape[1] - earlier.shape[1], 0)))
                    )
                    self.categories[attribute][nodes, : shares.shape[1]] = shares
                if objects and leaves.table.FAMILY == "bernoulli":
                    for rank in np.flatnonzero(np.isnan(known)):
                        result.atoms[atom_name(attribute, [str(objects[nodes[rank]])])] = float(found[rank])
            for relation in evidence.classes[name].relations if objects else ():
                owners, atoms = evidence.unknown_atoms(name, relation)
                counts, templates = evidence.relations[name, str(relation)], compiled.relations[str(relation)]
                if choose:
                    found = _chosen_atoms(templates, counts, flows[name], owners, rng)
                else:
                    found = np.sum([flows[name][row] * edt.marginal(counts) for row, edt in templates], axis=0)[owners]
                result.atoms.update(zip(atoms, found.tolist(), strict=True))
        return result

    def _leaf_values(self, name: str) -> Floats:
        compiled, evidence = self._circuits[name], self._evidence
        values = np.zeros((compiled.circuit.size, len(evidence.members[name])))
        for attribute, leaves in compiled.attributes.items():
            leaves.table.check(evidence.attributes[name, attribute], attribute)
            values[leaves.rows] = leaves.log_values(evidence.attributes[name, attribute], maximise=self._maximise)
        for relation, templates in compiled.relations.items():
            counts = evidence.relations[name, relation]
            for row, edt in templates:
                values[row] = edt.mode(counts)[1] if self._maximise else edt.log_evidence(counts)
        return values

    def _report(self, span: slice, gathered: Floats) -> Floats:
        reports = np.zeros_like(gathered)
        for name, columns, ranks in self._classes_at(span):
            compiled, values = self._circuits[name], self._values[name][:, ranks]
            values[compiled.context_rows] = gathered[: len(compiled.contexts), columns]
            self._values[name][:, ranks] = compiled.circuit.upward(values, maximise=self._maximise)
            for among, contexts, roots in self._parents_at(span, name, columns):
                reports[np.ix_(contexts, columns[among])] = values[np.ix_(roots, among)]
        return reports

    def _classes_at(self, span: slice) -> Iterator[tuple[str, Ints, Ints]]:
        """Each class in a level, with its objects' places in the level and among the class's members."""
        nodes = self._evidence.forest.schedule.order[span]
        codes = self._evidence.codes[nodes]
        for columns in groups(codes):
            yield self._order[codes[columns[0]]], columns, self._evidence.rank[nodes[columns]]

    def _parents_at(self, span: slice, name: str, columns: Ints) -> Iterator[tuple[Ints, Ints, Ints]]:
        """The objects `columns` by their parent's class, with its contexts for them and the roots that these use."""
        codes = self._parent_codes[self._evidence.forest.schedule.order[span][columns]]
        roots = self._circuits[name].roots
        for among in groups(codes):
            code = int(codes[among[0]])
            if (code, name) not in self._links:
                # Above a root there is one context, which uses the class SPN named after the class.
                parts = [Part(name)] if code < 0 else [part for _, part in self._circuits[self._order[code]].contexts]
                pairs = [(context, roots[part.spn]) for context, part in enumerate(parts) if part.variable == name]
                self._links[code, name] = np.array(pairs)[:, 0], np.array(pairs)[:, 1]
            yield among, *self._links[code, name]


def _chosen_atoms(
    templates: list[tuple[int, EDT]], counts: Counts, flows: Floats, owners: Ints, rng: np.random.Generator | None
) -> Floats:
    """0 or 1 for each unknown atom. The selected template says how many of an object's are true; any will do."""
    true = np.zeros(flows.shape[1])
    for row, edt in templates:
        here = flows[row] > 0
        true[here] = edt.sample(counts.take(here), rng) if rng else edt.mode(counts.take(here))[0]
    order = np.lexsort((rng.random(len(owners)), owners)) if rng else np.argsort(owners)
    places = np.empty(len(owners), np.int64)
    places[order] = runs(np.bincount(owners))[1]
    return (places < true[owners]).astype(np.float64)
