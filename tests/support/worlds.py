"""Random small models, and their answers by listing every world. Shares no inference code with the engine."""

import itertools
import math
import random

import numpy as np
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

from faultloc_engine import MLN, Database, GraphBuilder
from faultloc_engine.core import factor_graph as kinds
from faultloc_engine.core.formulas import And, Atom, Equals, Exists, ForAll, Iff, Implies, Not, Or, Var


def seeded(examples):
    """Run a test on a fixed series of random generators, which it takes as `rng`."""
    options = settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
        phases=[Phase.generate],  # a smaller seed is no simpler a case
    )
    return lambda test: options(given(rng=st.integers(0, 2**32).map(random.Random))(test))


def random_formula(rng, model, depth, quantifiers=True):
    def term(kind):
        if rng.random() < 0.08:
            return rng.choice(model.domains[kind].constants)
        return Var(kind[0] + rng.choice("112"))

    def atom():
        predicate = rng.choice(list(model.predicates.values()))
        return Atom(predicate.name, tuple(term(kind) for kind in predicate.types))

    def build(depth):
        if depth == 0 or rng.random() < 0.15:
            return atom() if rng.random() < 0.6 else Not(atom())
        left, right = build(depth - 1), build(depth - 1)
        free = sorted(_free(left), key=str)
        choice = rng.random()
        if choice < 0.1 and free:
            same = rng.choice(free)
            other = term({"p": "person", "t": "topic"}[same.name[0]])
            return rng.choice([And, Or])((left, rng.choice([Not, lambda f: f])(Equals(same, other))))
        if choice < 0.35 and free and quantifiers:
            body = rng.choice([left, And((left, right)), Or((left, right))])
            return rng.choice([Exists, ForAll])(rng.choice(free), body)
        return rng.choice(
            [And((left, right)), Or((left, right)), Implies(left, right), Iff(left, right), Not(And((left, right)))]
        )

    return build(depth)


def random_problem(rng, people=(1, 3), max_unknown=13, quantifiers=True, facts=(0, 0.15, 0.4), exclusive=True):
    """A model, a database and a query, with at most `max_unknown` unknown atoms."""
    while True:
        model = MLN()
        model.domain("person", [f"P{at}" for at in range(rng.randint(*people))])
        model.domain("topic", ["T0", "T1", "T2"][: rng.randint(1, 3)])
        choices = [("A", "person"), ("B", "person"), ("F", "person", "person"), ("G", "person", "person")]
        choices += [("H", "topic"), ("L", "person", "topic"), ("R",)] + [("C", "person", "topic!")] * exclusive
        for declaration in rng.sample(choices, rng.randint(2, 4)):
            model.declare(*declaration)
        for _ in range(rng.randint(1, 3)):
            weight = math.inf if rng.random() < 0.15 else round(rng.gauss(0, 1.2), 2)
            model.add(random_formula(rng, model, rng.randint(0, 3), quantifiers), weight)
        database = Database(model)
        for name, predicate in model.predicates.items():
            share = rng.choice(facts)
            for constants in itertools.product(*(model.domains[kind] for kind in predicate.types)):
                if rng.random() < share:
                    database.add(name, *constants, value=rng.choice([True, True, True, False, False, None, 0.3]))
        query = [name for name in model.predicates if rng.random() < 0.6] or [next(iter(model.predicates))]
        if max_unknown is None or len(_atoms(model, database, query)[1]) <= max_unknown:
            return model, database, query


class Worlds:
    """Every world of a Markov logic network that agrees with the evidence."""

    def __init__(self, model, database, query):
        known, unknown, soft = _atoms(model, database, query)
        self.names = [f"{name}({','.join(constants)})" for name, constants in unknown]
        self.queried = [at for at, (name, _) in enumerate(unknown) if name in query]
        self.states = np.array(list(itertools.product([False, True], repeat=len(unknown))), bool)
        self._values = known | dict(zip(unknown, self.states.T, strict=True))
        self._domains = database.domains
        self.scores = np.zeros(len(self.states))
        self.counts = []
        for rule in model.rules:
            self._types = model.variable_types(rule.formula)
            free = list(_free(rule.formula))
            groundings = list(itertools.product(*(self._domains[self._types[variable]] for variable in free)))
            count = np.zeros(len(self.states))
            for constants in groundings:
                count += self._holds(rule.formula, dict(zip(free, constants, strict=True)))
            self.counts.append(count)
            self.scores += np.where(count == len(groundings), 0, -np.inf) if rule.hard else (rule.weight or 0) * count
        for atom, probability in soft.items():
            self.scores += np.log(np.where(self._values[atom], probability, 1 - probability))
        for name, predicate in model.predicates.items():
            blocks = {}
            for constants in itertools.product(*(self._domains[kind] for kind in predicate.types)):
                block = tuple(c for at, c in enumerate(constants) if at not in predicate.exclusive)
                blocks[block] = blocks.get(block, 0) + 1 * self._values[name, constants]
            for count in blocks.values() if predicate.exclusive else ():
                self.scores += np.where(count == 1, 0, -np.inf)
        self.possible = self.scores.max() > -np.inf
        if self.possible:
            self.log_z = logsumexp(self.scores)
            self.probabilities = np.exp(self.scores - self.log_z)
            self.marginals = {self.names[at]: self.probabilities @ self.states[:, at] for at in self.queried}

    def _holds(self, formula, values):
        match formula:
            case Atom(name, args):
                return np.asarray(self._values[name, tuple(values.get(arg, arg) for arg in args)])
            case Equals(left, right):
                return np.asarray(values.get(left, left) == values.get(right, right))
            case Not(operand):
                return ~self._holds(operand, values)
            case Implies(left, right):
                return ~self._holds(left, values) | self._holds(right, values)
            case Iff(left, right):
                return self._holds(left, values) == self._holds(right, values)
            case And(operands) | Or(operands):
                parts = [self._holds(operand, values) for operand in operands]
            case Exists(variable, body) | ForAll(variable, body):
                parts = [self._holds(body, values | {variable: c}) for c in self._domains[self._types[variable]]]
        true = sum((1 * part for part in parts), np.asarray(0))
        return np.asarray(true == len(parts) if isinstance(formula, And | ForAll) else true > 0)


def assert_answers(result, worlds, tolerance=1e-9):
    for name, expected in worlds.marginals.items():
        assert abs(result[name] - expected) <= tolerance, (name, result[name], expected)
    assert set(result.marginals) <= set(worlds.marginals)
    if result.log_z is not None:
        assert math.isclose(result.log_z, worlds.log_z, rel_tol=1e-9, abs_tol=tolerance)


def _free(formula):
    match formula:
        case Atom(_, args):
            return {arg for arg in args if isinstance(arg, Var)}
        case Equals(left, right):
            return {arg for arg in (left, right) if isinstance(arg, Var)}
        case Not(operand):
            return _free(operand)
        case Implies(left, right) | Iff(left, right):
            return _free(left) | _free(right)
        case And(operands) | Or(operands):
            return set().union(*map(_free, operands))
    return _free(formula.body) - {formula.variable}


def _atoms(model, database, query):
    listed = {(atom.predicate, atom.args): value for atom, value in database}
    known, unknown, soft = {}, [], {}
    for name, predicate in model.predicates.items():
        closed = name not in query and not predicate.exclusive and any(key[0] == name for key in listed)
        for constants in itertools.product(*(database.domains[kind] for kind in predicate.types)):
            value = listed.get((name, constants), 0 if closed else math.nan)
            if value in (0, 1):
                known[name, constants] = bool(value)
                continue
            unknown.append((name, constants))
            # Soft evidence on an atom that a true rival has already made false says nothing.
            rivals = [c for (other, c), v in listed.items() if other == name and v == 1 and c[:1] == constants[:1]]
            if not math.isnan(value) and not (predicate.exclusive and rivals):
                soft[name, constants] = value
    return known, unknown, soft


def random_graph(rng, tree=False, scale=1.0, zeros=0.1, max_variables=8):
    """A factor graph with every kind of factor, and the list of (scope, log table) that it was made from."""
    draw = np.random.default_rng(rng.randrange(2**32))
    cardinality = [rng.choice([2, 2, 2, 2, 3, 1]) for _ in range(rng.randint(1, max_variables))]
    builder, tables = GraphBuilder(cardinality), []
    builder.field[:] = draw.normal(0, scale, len(builder.field))
    for variable, start in enumerate(np.cumsum(cardinality) - cardinality):
        tables.append(([variable], builder.field[start : start + cardinality[variable]].copy()))
    component = list(range(len(cardinality)))
    for _ in range(rng.randint(0, 8)):
        scope = rng.sample(range(len(cardinality)), min(len(cardinality), rng.choice([1, 2, 2, 2, 3, 4])))
        if tree:
            scope = list({component[variable]: variable for variable in scope}.values())
            merged = {component[variable] for variable in scope}
            component = [min(merged) if part in merged else part for part in component]
        shape = [cardinality[variable] for variable in scope]
        kind = rng.choice([kinds.TABLE, kinds.TABLE, kinds.ANY, kinds.ANY, kinds.ALL, kinds.ONE, kinds.GATE])
        if kind == kinds.TABLE or set(shape) != {2}:
            table = np.where(draw.random(shape) < zeros, -np.inf, draw.normal(0, scale, shape))
            builder.add_tables([scope], table)
        else:
            states = [rng.randint(0, 1) for _ in scope]
            weight = math.inf if kind in (kinds.ONE, kinds.GATE) or rng.random() < zeros else rng.gauss(0, scale)
            builder.add_literals(kind, [scope], states, weight)
            table = literal_log_table(kind, states, weight)
        tables.append((scope, table))
    return builder.build(), tables


def literal_log_table(kind, states, weight):
    table = np.empty((2,) * len(states))
    for world in np.ndindex(table.shape):
        holds = [a == b for a, b in zip(world, states, strict=True)]
        by_kind = {kinds.ANY: any(holds), kinds.ALL: all(holds), kinds.ONE: sum(holds) == 1}
        feature = by_kind.get(kind, holds[0] == any(holds[1:]))
        table[world] = (0 if feature else -np.inf) if weight == math.inf else weight * feature
    return table


def joint_scores(graph, tables):
    """The log potential of every world, with one axis for each variable."""
    worlds = np.indices(graph.cardinality.tolist())
    return sum(table[tuple(worlds[variable] for variable in scope)] for scope, table in tables)


def flat_marginals(scores):
    joint = np.exp(scores - logsumexp(scores))
    return np.concatenate([np.moveaxis(joint, at, 0).reshape(n, -1).sum(axis=1) for at, n in enumerate(joint.shape)])
