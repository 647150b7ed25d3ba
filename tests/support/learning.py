"""Small data sets for the tests of learning, and a slow, obvious prover to check the joins against."""

import itertools
import os
from pathlib import Path

import numpy as np
import pytest

from faultloc_engine import Database, parse_mln
from faultloc_engine.core.formulas import Var
from faultloc_engine.formats.db import parse_dbs

DATA = Path(os.environ.get("FAULTLOC_DATA", Path(__file__).parents[3] / "shared" / "data"))
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason=f"the public data sets are not in {DATA}")

COUPLES = {
    ("George", "Mum"): ["Elizabeth", "Margaret"],
    ("Spencer", "Kydd"): ["Diana"],
    ("Philip", "Elizabeth"): ["Charles", "Anne", "Andrew", "Edward"],
    ("Charles", "Diana"): ["William", "Harry"],
    ("Mark", "Anne"): ["Peter", "Zara"],
    ("Andrew", "Sarah"): ["Beatrice", "Eugenie"],
}
PARENTS = {(parent, child) for couple, children in COUPLES.items() for parent in couple for child in children}
GRANDPARENTS = {(a, c) for a, b in PARENTS for other, c in PARENTS if b == other}


def family(*, with_parent=True, **targets):
    """The twenty people of the textbook's royal family tree."""
    database = Database()
    relations = {
        "Father": [(father, child) for (father, _), children in COUPLES.items() for child in children],
        "Mother": [(mother, child) for (_, mother), children in COUPLES.items() for child in children],
        "Married": [*COUPLES, *(couple[::-1] for couple in COUPLES)],
        **({"Parent": PARENTS} if with_parent else {}),
        **targets,
    }
    for name, rows in relations.items():
        rows = sorted(rows)
        database.declare(name, *["person"] * len(rows[0]))
        database.add_all(name, rows)
    return database


MACHINE_DECLARATIONS = "Worn(part)\nReplaceable(part)\nNotReplaceable(part)\nClass(action!)\n"
PARTS = "Replaceable(Gear)\nReplaceable(Chain)\nNotReplaceable(Engine)\nNotReplaceable(Wheel)\n"
MACHINES = "---\n".join(
    PARTS + machine
    for machine in (
        "Class(Fix)\nWorn(Gear)\nWorn(Chain)\n",
        "Class(Sendback)\nWorn(Engine)\nWorn(Chain)\n",
        "Class(Sendback)\nWorn(Wheel)\n",
        "Class(Ok)\n",
    )
)


def machines():
    return parse_dbs(MACHINES, parse_mln(MACHINE_DECLARATIONS))


def town(seed, size=60, friends=3):
    """People with friends, an age, a job and a habit, all at random."""
    rng = np.random.default_rng(seed)
    database = Database(parse_mln("Friends(person, person)\nSmokes(person)\nAge(person, years!)\nJob(person, job!)"))
    people = [f"P{at}" for at in range(size)]
    database.domain("person", people)
    for person in people:
        database.add("Age", person, rng.integers(10, 80))
        database.add("Job", person, rng.choice(["Cook", "Nurse", "Pilot"]))
        if rng.random() < 0.4:
            database.add("Smokes", person)
        for other in rng.choice(people, rng.integers(0, 2 * friends + 1), replace=False):
            database.add("Friends", person, other)
    return database


def true_atoms(database):
    return {(atom.predicate, atom.args) for atom, value in database if value == 1}


def labelled(database, name, holds):
    """A copy with a new predicate of one person, true where `holds(person, true atoms)`."""
    database, atoms = database.copy(), true_atoms(database)
    database.declare(name, "person")
    database.add_all(name, [person for person in database.domains["person"] if holds(person, atoms)])
    return database


def related(atoms, predicate, first):
    return [args[1] for name, args in atoms if name == predicate and args[0] == first]


def solutions(database, atoms, body, given, hidden=lambda predicate, args: False):
    """Count the substitutions that satisfy a body, by trying every one."""
    if not body:
        return 1
    (predicate, args, negated), rest = body[0], body[1:]
    if predicate in ("=", "<="):
        left, right = (given.get(arg, arg) for arg in args)
        holds = left == right if predicate == "=" else float(left) <= float(right)
        return solutions(database, atoms, rest, given, hidden) if holds != negated else 0
    kinds = dict(zip(args, database.predicates[predicate].types, strict=True))
    new = [arg for arg in kinds if isinstance(arg, Var) and arg not in given]
    found = []
    for values in itertools.product(*(database.domains[kinds[variable]] for variable in new)):
        wider = given | dict(zip(new, values, strict=True))
        ground = tuple(wider.get(arg, arg) for arg in args)
        if hidden(predicate, ground) and negated:
            return 0
        if (predicate, ground) in atoms and not hidden(predicate, ground):
            found.append(wider)
    if negated:
        return 0 if found else solutions(database, atoms, rest, given, hidden)
    return sum(solutions(database, atoms, rest, wider, hidden) for wider in found)


def leaf_value(node, database, atoms, given, hidden=lambda predicate, args: False, path=()):
    """Walk a tree by the definitions of its tests, with the whole path in every query."""
    if not node.split:
        return node.value
    split = node.split

    def count(body):
        return solutions(database, atoms, body, given, hidden)

    if split.kind == "exists":
        if count(path + split.body):
            return leaf_value(node.branches[0], database, atoms, given, hidden, path + split.body)
        passed = False
    else:
        matching, degree = count(split.body + split.attribute), count(split.body)
        passed = {
            "degree": degree > split.threshold,
            "count": matching > split.threshold,
            "proportion": degree > 0 and matching / degree > split.threshold + 1e-12,
            "mode": all(matching > count(split.body + rival) for rival in split.rivals),
        }[split.kind]
    return leaf_value(node.branches[not passed], database, atoms, given, hidden, path)
