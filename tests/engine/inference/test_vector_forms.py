"""The fast forms of BP, and its form in plain Python, give what the general kernel gives."""

import os
import subprocess
import sys

import numpy as np
import pytest

from faultloc_engine import GraphBuilder, infer
from faultloc_engine.core import compiled
from faultloc_engine.core.factor_graph import ALL, ANY
from faultloc_engine.inference import bp
from faultloc_engine.inference.gibbs import Gibbs
from support.models import grid_pairs
from support.worlds import flat_marginals, joint_scores, random_graph, seeded


def grid(kind):
    rng, pairs = np.random.default_rng(0), grid_pairs(6)
    labels = np.where(np.indices((6, 6)).sum(axis=0).ravel() % 2, 3, 5 if kind == "mixed" else 3)
    builder = GraphBuilder([2] * 36 if kind in ("triples", "binary") else labels)
    builder.field[:] = np.where(np.arange(len(builder.field)) % 17 == 0, -np.inf, rng.normal(size=len(builder.field)))
    triples = np.array([rng.choice(36, 3, replace=False) for _ in range(30)])
    if kind == "triples":
        builder.add_tables(triples[:10], rng.normal(size=(10, 2, 2, 2)))
        builder.add_literals(ANY, triples[10:20], rng.integers(2, size=(10, 3)), rng.normal(0, 30, 10))
        builder.add_literals(ALL, triples[20:], rng.integers(2, size=(10, 3)), rng.normal(size=10))
    elif kind == "mixed":
        for pair in pairs:
            builder.add_tables([pair], rng.normal(size=labels[pair]))
    else:
        table = {"potts": np.eye(3), "binary": np.eye(2)}.get(kind, rng.normal(size=(3, 3)))
        builder.add_tables(pairs, table, 0.7 if kind == "shared" else rng.normal(size=len(pairs)))
    return builder.build()


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("kind", ["shared", "weighted", "potts", "mixed", "binary", "triples"])
def test_vector_updates_are_the_general_ones(kind, maximize, monkeypatch):
    graph, settings = grid(kind), {"maximize": maximize, "damping": 0.3, "max_iterations": 8}
    fast = bp.belief_propagation(graph, **settings)
    others = bp._vector_blocks(graph, bp.passing.arrays_of(graph), fast.messages, maximize)[1]
    assert len(others) < graph.n_factors / 4 or (kind == "triples" and maximize)
    monkeypatch.setattr(bp, "_vector_blocks", lambda *_: ([], np.arange(graph.n_factors)))
    general = bp.belief_propagation(graph, **settings)
    np.testing.assert_allclose(fast.marginals, general.marginals, atol=1e-9)
    assert fast.log_z == pytest.approx(general.log_z)


@seeded(25)
def test_kernels_give_the_same_as_plain_python(rng):
    graph, tables = (
        random_graph(rng, tree=True) if rng.random() < 0.8 else (grid(rng.choice(["potts", "triples"])), None)
    )
    if tables and joint_scores(graph, tables).max() == -np.inf:
        return
    for settings in ({"method": "lifted-bp"}, {"method": "bp", "most_probable": True}):
        expected = infer(graph, max_iterations=4 if tables is None else 30, **settings)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(compiled._interpreter, "running", True)
            with np.errstate(all="ignore"):
                plain = infer(graph, max_iterations=expected.iterations or 30, **settings)
        assert plain.marginals == pytest.approx(expected.marginals) and plain.log_z == pytest.approx(expected.log_z)


@pytest.mark.slow
def test_a_small_model_needs_no_compiler_and_compiling_is_announced(tmp_path):
    code = """
import sys, numpy as np
from faultloc_engine import infer
from faultloc_engine.inference.binary_factors import damp
for method in ("auto", "bp", "lifted-bp"):
    infer("t = {A, B, C}\\nP(t)\\n0.2 P(x) ^ P(y)", method=method)
assert "numba" not in sys.modules
print("small", file=sys.stderr)
damp(np.zeros(99_999), np.zeros(99_999), 0.0, 0.0)
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert run.stderr.splitlines() == ["small", compiled.NOTICE]


@pytest.mark.slow
@pytest.mark.parametrize("temperatures", [1, 6])
@seeded(30)
def test_gibbs_sampling_matches_enumeration(temperatures, rng):
    graph, tables = random_graph(rng, zeros=0.1 * (temperatures > 1))
    scores = joint_scores(graph, tables)
    if scores.max() > -np.inf and (estimate := Gibbs(graph, 0, temperatures).sample(1500)):
        assert (np.abs(estimate.marginals - flat_marginals(scores)) < 0.025 + 4 * estimate.error).all()
        assert temperatures == 1 or estimate.error.max() < 0.03
