"""Exact lifted counting on the model of Table 1 in Jha et al. (2010).

    python benchmarks/engine_counting.py

Evidence fixes a random share of the Smokes and the Asthma atoms, each true or false with equal chance. The CPU time
covers the normal form, the rules, log Z and the marginals of all three predicates.
"""

import numpy as np
from engine_shared import models
from timing import call

from faultloc_engine import MLN, Database, infer, parse_mln

MODEL = models.ASTHMA


def log_z(model: MLN, database: Database) -> float | None:
    result = infer(model, database, list(model.predicates), method="count")
    result.array("Smokes")
    return result.log_z


def main() -> None:
    infer("person = {A, B}" + MODEL, method="count")
    print("| People | Evidence | Seconds | log Z |\n|---|---|---|---|")
    for people, share in ((100, 0.3), (300, 0.3), (100, 0.0), (10_000, 0.0), (1_000_000, 0.0)):
        model, rng = parse_mln(MODEL), np.random.default_rng(0)
        model.domain("person", range(people))
        database = Database(model)
        for predicate in ("Smokes", "Asthma"):
            chosen = rng.choice(people, round(share * people), replace=False)
            database.add_rows(predicate, chosen, rng.random(len(chosen)) < 0.5)
        timing = call(log_z, model, database)()
        print(f"| {people:,} | {share:.0%} | {timing.cpu:.3f} | {timing.result:.12g} |")


if __name__ == "__main__":
    main()
