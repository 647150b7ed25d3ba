"""Viral marketing on the Epinions web of trust: decisions, EFBP, ΔLNC and early stopping (Nath 2015, chapters 3 to 5).

    python benchmarks/epinions.py DATA [--parts decide flips lifted updates levels]

DATA holds epinions/soc-Epinions1.txt.gz, SNAP's edge list. Times are CPU times, with the compiled code cached.
"""

import argparse
import itertools
import json
import sys
import tempfile
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from engine_grounding import MODEL
from engine_shared import cpu_seconds
from timing import call, process

from faultloc_engine import Database, FactorGraph, infer, parse_mln, read_table
from faultloc_engine.core.arrays import Ints
from faultloc_engine.decisions import DecisionNetwork, decide
from faultloc_engine.incremental import EFBP, LiftedNetwork
from faultloc_engine.inference.bp import belief_propagation
from faultloc_engine.inference.colour_passing import compress, refinements
from faultloc_engine.mln.grounding import ground

FLIPS = 2000


def marketing_graph(database: Database) -> tuple[FactorGraph, Ints, Ints]:
    """The ground graph with its actions open, their variables, and a sample of them to flip."""
    network = ground(parse_mln(MODEL), database, ["Buys", "MarketTo"])
    actions = network.atoms("MarketTo")[0]
    return network.graph, actions, np.random.default_rng(0).choice(actions, FLIPS, replace=False)


def seconds_per_flip(follower: EFBP | LiftedNetwork, flips: Ints) -> float:
    """The mean CPU time of an update that markets to one more person, or takes that back."""

    def there_and_back(variables: Ints) -> None:
        for variable in variables:
            follower.update({variable: 1})
            follower.update({variable: 0})

    there_and_back(flips[:1])
    return cpu_seconds(partial(there_and_back, flips)) / (2 * len(flips))


def command(edges: Path) -> None:
    decide(MODEL.replace("75887", "20"), "Trusts(1, 2)")  # fills the cache of compiled code
    with tempfile.TemporaryDirectory() as folder:
        (model := Path(folder, "marketing.mln")).write_text(MODEL)
        words = ["engine", "decide", str(model), "--evidence", f"Trusts={edges}", "--format", "json"]
        timing = process([sys.executable, "-m", "faultloc", *words])()
    decision = json.loads(timing.result)
    print(
        f"faultloc engine decide: {decision['expected_utility']:,.0f} from {len(decision['actions']):,} actions, "
        f"{decision['evaluations']:,} flips, {timing.cpu:.0f} s, {timing.megabytes:.0f} MB"
    )


def flips(database: Database) -> None:
    graph, actions, sample = marketing_graph(database)
    print("| Influence | Marketing | BP run (ms) | EFBP flip (µs) | Ratio | Largest error of a marginal |")
    print("|---|---|---|---|---|---|")
    for influence, marketing in ((0.2, 0.8), (0.6, 0.8), (1.0, 0.8), (0.6, 0.2), (0.6, 1.0)):
        weighted = replace(graph, weight=np.where(graph.weight == 0.6, influence, marketing))
        efbp = EFBP(weighted, (actions, 0), threshold=1e-3)
        run = cpu_seconds(partial(belief_propagation, efbp.graph(), tolerance=1e-4), 2)
        flip = seconds_per_flip(efbp, sample)
        for variable in sample:
            efbp.update({variable: 1})
        error = np.abs(efbp.marginals() - belief_propagation(efbp.graph()).marginals).max()
        print(f"| {influence} | {marketing} | {run * 1e3:.0f} | {flip * 1e6:.0f} | {run / flip:,.0f} | {error:.1e} |")


def lifted(database: Database) -> None:
    network = DecisionNetwork(parse_mln(MODEL), database)
    print(f"Marketing to no one is worth {network.expected_utility():,.0f}.")
    for name in ("efbp", "lifted-bp"):
        timing = call(network.decide, search="lifted", inference=name, threshold=1e-3)()
        decision = timing.result
        print(
            f"Lifted search, level 1, {name}: {decision.expected_utility:,.0f} in {decision.evaluations:,} moves and "
            f"{timing.cpu:.0f} s"
        )


def rebuild(graph: FactorGraph, levels: int | None) -> FactorGraph:
    *_, colouring = itertools.islice(refinements(graph), None if levels is None else levels + 1)
    return compress(graph, colouring)


def updates(database: Database) -> None:
    graph, actions, sample = marketing_graph(database)
    print("| Levels | Supernodes | Superfeatures | Rebuild (ms) | ΔLNC flip (µs) | Ratio |")
    print("|---|---|---|---|---|---|")
    for levels in (1, 2, None):
        network = LiftedNetwork(graph, (actions, 0), levels=levels)
        anew, flip = cpu_seconds(partial(rebuild, network.graph(), levels), 2), seconds_per_flip(network, sample[:500])
        print(
            f"| {levels or 'exact'} | {network.n_supernodes:,} | {network.n_superfeatures:,} | {anew * 1e3:.0f} "
            f"| {flip * 1e6:.0f} | {anew / flip:,.0f} |"
        )


def levels(database: Database) -> None:
    ask = partial(infer, parse_mln(MODEL), database, "Buys")
    expected = ask(method="bp").array("Buys")
    print(f"Ground BP: {cpu_seconds(partial(ask, method='bp'), 1):.2f} s\n")
    print("| Levels | Time (s) | Mean error | Largest error | Median width | Inside |\n|---|---|---|---|---|---|")
    for count in (0, 1, 2, 3):
        seconds, result = cpu_seconds(partial(ask, levels=count), 1), ask(levels=count, bounds=True)
        assert result.lower and result.upper
        lower, upper = (np.array([value for _, value in side.items()]) for side in (result.lower, result.upper))
        errors, inside = np.abs(result.array("Buys") - expected), (lower <= expected) & (expected <= upper)
        print(
            f"| {count} | {seconds:.2f} | {errors.mean():.1e} | {errors.max():.1e} | {np.median(upper - lower):.3f} "
            f"| {inside.sum():,} of {len(inside):,} |"
        )


def main() -> None:
    parts: dict[str, Callable[[Database], None]] = {part.__name__: part for part in (flips, lifted, updates, levels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=["decide", *parts], default=["decide", *parts])
    arguments = parser.parse_args()
    edges = arguments.data / "epinions" / "soc-Epinions1.txt.gz"
    if "decide" in arguments.parts:
        command(edges)
    database = read_table(edges, parse_mln(MODEL), "Trusts")
    for name in (name for name in arguments.parts if name in parts):
        print()
        parts[name](database)


if __name__ == "__main__":
    main()
