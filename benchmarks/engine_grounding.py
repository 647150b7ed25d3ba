"""Ground the viral marketing model (Nath 2015, section 3.7.1) on the Epinions web of trust.

    python benchmarks/engine_grounding.py DATA

DATA holds epinions/soc-Epinions1.txt.gz, SNAP's edge list. CPU time; the memory is the process's peak so far.
"""

import argparse
import resource
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from faultloc_engine import infer, parse_mln, read_table
from faultloc_engine.inference.bp import belief_propagation
from faultloc_engine.mln.grounding import ground

MODEL = """
person = {0, ..., 75887}
Trusts(person, person)
Buys(person)
action MarketTo(person)
-2 Buys(x)
0.6 Buys(y) ^ Trusts(x, y) => Buys(x)
0.8 MarketTo(x) => Buys(x)
"""


@contextmanager
def stage(name: str) -> Iterator[None]:
    start = time.process_time()
    yield
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"| {name} | {time.process_time() - start:.2f} s | {megabytes:.0f} MB |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    edges = parser.parse_args().data / "epinions" / "soc-Epinions1.txt.gz"
    model = parse_mln(MODEL)
    infer(model, "Trusts(1, 2)", "Buys", method="bp")
    print("| Stage | Time | Peak memory |\n|---|---|---|")
    with stage("Read the edge list"):
        database = read_table(edges, model, "Trusts")
    with stage("Ground"):
        graph = ground(model, database, ["Buys"]).graph
    with stage("BP to convergence"):
        beliefs = belief_propagation(graph)
    print(f"\n{graph.n_variables:,} variables, {graph.n_factors:,} factors, {beliefs.iterations} iterations")
    print(
        f"Converged: {beliefs.converged}. At 20 a sale, the buyers are worth {20 * beliefs.marginals[1::2].sum():,.0f}."
    )


if __name__ == "__main__":
    main()
