"""All marginals of a TFLM on a 4,000-line program, against a plain recursive version; and EM on a million nodes.

    python benchmarks/tflm_speed.py [SOURCE.py]

The program is the first 4,000 statements of SOURCE, or by default of the standard library's modules in name order.
Attribute values are drawn at random. Times are CPU times, the least of several runs.
"""

import argparse
import ast
import math
import sysconfig
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from engine_shared import cpu_seconds

from faultloc_engine.core.arrays import Floats
from faultloc_engine.tractable import TFLM, Forest

LINES = 4000


def statement_tree(paths: Iterable[Path]) -> tuple[list[int], list[str]]:
    """Parents and symbols of one tree, with a node for each statement."""
    parents, symbols = [-1], ["Module"]
    for path in paths:
        stack: list[tuple[ast.AST, int]] = [(ast.parse(path.read_bytes()), 0)]
        while stack:
            node, parent = stack.pop()
            if isinstance(node, ast.stmt):
                if len(parents) > LINES:
                    return parents, symbols
                parents.append(parent)
                symbols.append(type(node).__name__)
                parent = len(parents) - 1
            stack += [(child, parent) for child in reversed(list(ast.iter_child_nodes(node)))]
    return parents, symbols


def log_sum_exp(terms: list[float]) -> float:
    peak = max(terms)
    return peak + math.log(sum(math.exp(term - peak) for term in terms))


def recursive_marginals(
    grammar: dict[str, Any], parents: list[int], symbols: list[str], scores: list[float]
) -> list[float]:
    """P(buggy) for each node by the same two linear passes, in plain Python, a node at a time."""
    codes = [grammar["symbols"].index(symbol) for symbol in symbols]
    tables = dict(zip(map(tuple, grammar["pairs"]), np.log(grammar["transitions"]).tolist(), strict=True))
    gaussian, bernoulli = grammar["leaves"]["suspiciousness"], grammar["leaves"]["buggy"]
    subclasses = range(len(grammar["priors"][0]))
    children: list[list[int]] = [[] for _ in parents]
    for node, parent in enumerate(parents[1:], 1):
        children[parent].append(node)
    inside: dict[int, list[float]] = {}
    reports: dict[int, list[float]] = {}
    buggy = [0.0] * len(parents)

    def up(node: int) -> None:
        moments = zip(gaussian["mean"][codes[node]], gaussian["variance"][codes[node]], strict=True)
        inside[node] = [-0.5 * (math.log(2 * math.pi * v) + (scores[node] - mean) ** 2 / v) for mean, v in moments]
        for child in children[node]:
            up(child)
            table = tables[codes[node], codes[child]]
            reports[child] = [log_sum_exp([table[j][k] + inside[child][k] for k in subclasses]) for j in subclasses]
            inside[node] = [inside[node][j] + reports[child][j] for j in subclasses]

    def down(node: int, outside: list[float]) -> None:
        joint = [outside[k] + inside[node][k] for k in subclasses]
        total = log_sum_exp(joint)
        buggy[node] = sum(math.exp(joint[k] - total) * bernoulli["p"][codes[node]][k] for k in subclasses)
        for child in children[node]:
            table, rest = tables[codes[node], codes[child]], [joint[j] - reports[child][j] for j in subclasses]
            down(child, [log_sum_exp([rest[j] + table[j][k] for j in subclasses]) for k in subclasses])

    up(0)
    down(0, [math.log(p) for p in grammar["priors"][codes[0]]])
    return buggy


def from_arrays(model: TFLM, tree: Forest, scores: Floats) -> Floats:
    return model.marginals(Forest(tree.parents, tree.symbols, tree.names), {"suspiciousness": scores}).values["buggy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", nargs="?", type=Path)
    source = parser.parse_args().source
    parents, symbols = statement_tree([source] if source else sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")))
    tree, rng = Forest(parents, symbols), np.random.default_rng(0)
    scores = rng.random(len(tree))
    print(f"{len(tree)} nodes, {len(tree.names)} symbols, depth {tree.depths.max()}")
    print("subclasses  recursive ms  vectorised ms  ratio  with building the Forest ms  ratio")
    for count in (2, 3, 4):
        model = TFLM({"suspiciousness": "gaussian", "buggy": "bernoulli"}, n_subclasses=count, max_iter=10, tol=0)
        model.fit(tree, {"suspiciousness": scores, "buggy": rng.random(len(tree)) < 0.1 * scores})
        plain = partial(recursive_marginals, model.to_dict()["grammar"], parents, symbols, scores.tolist())
        np.testing.assert_allclose(from_arrays(model, tree, scores), plain(), rtol=1e-8)
        slow = cpu_seconds(plain, 10)
        fast = cpu_seconds(partial(model.marginals, tree, {"suspiciousness": scores}), 50)
        whole = cpu_seconds(partial(from_arrays, model, tree, scores), 50)
        print(f"{count:10}{slow * 1e3:14.1f}{fast * 1e3:15.2f}{slow / fast:7.0f}{whole * 1e3:29.2f}{slow / whole:7.0f}")

    forest = Forest.concatenate([tree] * (1_000_000 // len(tree) + 1))
    values = {f"g{i}": rng.normal(size=len(forest)) for i in range(4)}
    values |= {f"b{i}": rng.integers(2, size=len(forest)).astype(float) for i in range(2)}
    families = {name: "gaussian" if name[0] == "g" else "bernoulli" for name in values}
    for em in ("soft", "hard"):
        model = TFLM(families, n_subclasses=4, em=em, max_iter=20, tol=0)
        seconds = cpu_seconds(partial(model.fit, forest, values), 1)
        print(
            f"{em} EM, {len(forest):,} nodes, 4 subclasses, 6 attributes, {model.n_iter_} iterations: {seconds:.1f} s"
        )


if __name__ == "__main__":
    main()
