"""Ground the viral marketing model (Nath 2015, section 3.7.1) on the Epinions web of trust.

    python benchmarks/engine_grounding.py DATA

DATA holds epinions/soc-Epinions1.txt.gz, SNAP's edge list. CPU time; the memory is the process's peak so far.
"""

import argparse
from pathlib import Path
from typing import Any

from engine_shared import models
from timing import Timed, call

from faultloc_engine import infer, parse_mln, read_table
from faultloc_engine.inference.bp import belief_propagation
from faultloc_engine.mln.grounding import ground

MODEL = "person = {0, ..., 75887}" + models.MARKETING


def stage(name: str, timed: Timed) -> Any:
    timing = timed()
    print(f"| {name} | {timing.cpu:.2f} s | {timing.megabytes:.0f} MB |")
    return timing.result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    edges = parser.parse_args().data / "epinions" / "soc-Epinions1.txt.gz"
    model = parse_mln(MODEL)
    infer(model, [f"Trusts({a}, {a + 1})" for a in range(5000)], "Buys", method="bp")  # loads the compiled code
    print("| Stage | Time | Peak memory |\n|---|---|---|")
    database = stage("Read the edge list", call(read_table, edges, model, "Trusts"))
    graph = stage("Ground", call(ground, model, database, ["Buys"])).graph
    beliefs = stage("BP to convergence", call(belief_propagation, graph))
    result = stage("Ground, BP and its check, as `auto` does", call(infer, model, database, "Buys"))
    print(f"\n{result.summary()}", *result.warnings)
    print(f"\n{graph.n_variables:,} variables, {graph.n_factors:,} factors, {beliefs.iterations} iterations")
    print(
        f"Converged: {beliefs.converged}. At 20 a sale, the buyers are worth {20 * beliefs.marginals[1::2].sum():,.0f}."
    )


if __name__ == "__main__":
    main()
