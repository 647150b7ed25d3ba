"""Lifted against ground BP on Friends & Smokers (Singla and Domingos 2008).

    python benchmarks/engine_lifting.py [--people 1000] [--known 0 0.1]

Of a `known` share of the people we know whether they smoke and ten of their friends; all other atoms are unknown and
queried. Each method runs to convergence in a process of its own. Its CPU time covers grounding, lifting and BP, once
the compiled code is loaded; its memory is the whole process's peak.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from engine_shared import models
from timing import call

from faultloc_engine import MLN, Database, infer, parse_mln
from faultloc_engine.core.arrays import Floats
from faultloc_engine.queries.methods import Method

MODEL = models.FRIENDS_AND_SMOKERS


def society(people: int, known: float) -> tuple[MLN, Database]:
    model, rng = parse_mln(MODEL), np.random.default_rng(0)
    model.domain("person", range(people))
    database = Database(model)
    for person in rng.choice(people, round(known * people), replace=False):
        database.add("Smokes", person, value=rng.random() < 0.5)
        for friend in rng.choice(people, 10, replace=False):
            database.add("Friends", person, friend)
    return model, database


def measure(method: Method, people: int, known: float) -> tuple[float, float, int | None, Floats]:
    query = ["Smokes", "Cancer", "Friends"]
    infer(*society(20, 0.1), query, method=method)
    model, database = society(people, known)
    timing = call(infer, model, database, query, method=method)()
    seconds, megabytes, result = timing.cpu, timing.megabytes, timing.result
    assert result.converged
    return seconds, megabytes, result.iterations, np.concatenate([result.array(name).ravel() for name in query])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=1000)
    parser.add_argument("--known", type=float, nargs="+", default=[0, 0.1])
    options = parser.parse_args()
    print("| Known | Iterations | Ground BP | Lifted BP | Ratio | Largest difference |\n|---|---|---|---|---|---|")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for known in options.known:
            ground = pool.submit(measure, "bp", options.people, known).result()
            lifted = pool.submit(measure, "lifted-bp", options.people, known).result()
            costs = " | ".join(f"{seconds:.3f} s, {megabytes:.0f} MB" for seconds, megabytes, *_ in (ground, lifted))
            difference = np.abs(ground[3] - lifted[3]).max()
            print(f"| {known:.0%} | {lifted[2]} | {costs} | {ground[0] / lifted[0]:.0f}× | {difference:.0e} |")


if __name__ == "__main__":
    main()
