"""The models that both the engine's tests and its benchmarks use."""

import itertools

import numpy as np

from faultloc_engine import GraphBuilder
from faultloc_engine.core.factor_graph import ANY

# Singla and Domingos (2008)
FRIENDS_AND_SMOKERS = """
Smokes(person)
Cancer(person)
Friends(person, person)
1.4 !Smokes(x)
2.3 !Cancer(x)
4.6 !Friends(x, y)
1.5 Smokes(x) => Cancer(x)
1.1 Smokes(x) ^ Friends(x, y) => Smokes(y)
"""
# Jha, Gogate, Meliou and Suciu (2010), Table 1
ASTHMA = """
Smokes(person)
Asthma(person)
Friends(person, person)
1.4 !Smokes(x)
2.3 !Asthma(x)
4.6 !Friends(x, y)
1.5 Asthma(x) => !Smokes(x)
1.1 Asthma(x) ^ Friends(x, y) => !Smokes(y)
"""
# Nath (2015), section 3.7.1
MARKETING = """
Buys(person)
Trusts(person, person)
action MarketTo(person)
-2 Buys(x)
0.6 Buys(y) ^ Trusts(x, y) => Buys(x)
0.8 MarketTo(x) => Buys(x)
utility 20 Buys(x)
utility -1 MarketTo(x)
"""
COMMUNITIES = """
class Network:
    exchangeable part Network
    exchangeable part Person
    relation Friends(Person, Person)
    relation Friends(Network.Person, Network.Person)
"""
TRANSITIVE = "Same(thing, thing)\nSame(x, y)\nSame(x, y) ^ Same(y, z) => Same(x, z)\n"
LOOPY_FAMILIES = ("attractive", "frustrated", "grid", "labels", "clauses", "hard clauses")


def loopy_graph(seed):
    """A graph with many loops that a junction tree can still solve. Its couplings range from weak to strong."""
    rng, family = np.random.default_rng(seed), LOOPY_FAMILIES[seed % len(LOOPY_FAMILIES)]
    strength = rng.choice([0.3, 0.7, 1.5, 3.0])
    size, labels = {"grid": (64, 2), "labels": (9, 4)}.get(family, (16, 2))
    builder = GraphBuilder([labels] * size)
    builder.field[:] = rng.normal(0, rng.choice([0.05, 0.5]), len(builder.field))
    if "clauses" in family:
        scopes = np.array([rng.choice(size, 3, replace=False) for _ in range(3 * size)])
        states, weights = rng.integers(2, size=scopes.shape), 2 * strength * rng.random(len(scopes))
        if family == "hard clauses":  # those that one hidden world satisfies, so that some world is possible
            kept = (rng.integers(2, size=size)[scopes] == states).any(axis=1)
            weights[kept & (rng.random(len(scopes)) < strength / 3)] = np.inf
        builder.add_literals(ANY, scopes, states, weights)
        return builder.build()
    pairs = np.array([pair for pair in itertools.combinations(range(size), 2) if rng.random() < 0.5])
    if family == "grid":
        pairs = grid_pairs(8)
    weights = rng.normal(0, 1, len(pairs)) if family in ("frustrated", "grid") else rng.random(len(pairs))
    builder.add_tables(pairs, np.eye(labels), strength * weights)
    return builder.build()


def grid_pairs(side):
    """The neighbouring cells of a square grid: all those across, then all those down."""
    cells = np.arange(side * side).reshape(side, side)
    across, down = np.c_[cells[:, :-1].ravel(), cells[:, 1:].ravel()], np.c_[cells[:-1].ravel(), cells[1:].ravel()]
    return np.concatenate([across, down])
