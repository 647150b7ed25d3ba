"""Noise-tolerant hypercubes and the bound of Theorem 6 (Nath 2015, section 4.5), on generated evidence with blocks.

    python benchmarks/hypercubes.py [--people 1000] [--strays 40]

People form five clubs of friends, and `strays` random friendships are added or taken away. Of a tenth of the people we
know whether they smoke. Errors are those of P(Smokes) against ground BP. CPU times, without the bounds.
"""

import argparse
from functools import partial

import numpy as np
from engine_shared import cpu_seconds

from faultloc_engine import Database, infer, parse_mln

MODEL = """
Smokes(person)
Cancer(person)
Friends(person, person)
-1 Smokes(x)
1.5 Smokes(x) => Cancer(x)
0.004 Friends(x, y) => (Smokes(x) <=> Smokes(y))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=1000)
    parser.add_argument("--strays", type=int, default=40)
    arguments = parser.parse_args()
    people, rng, model = arguments.people, np.random.default_rng(0), parse_mln(MODEL)
    model.domain("person", range(people))
    database, club = Database(model), rng.integers(5, size=people)
    friends = (club[:, np.newaxis] == club) ^ np.eye(people, dtype=bool)
    friends[tuple(rng.integers(people, size=(2, arguments.strays)))] ^= True
    database.add_rows("Friends", np.argwhere(friends))
    known = rng.choice(people, people // 10, replace=False)
    database.add_rows("Smokes", known, rng.random(len(known)) < 0.3)

    ask = partial(infer, model, database, "Smokes")
    expected = ask(method="bp")
    print("| Method | Time (s) | Largest error | Median width | Inside | Note |\n|---|---|---|---|---|---|")
    for method in ("bp", "lifted-bp"):
        print(f"| {method} | {cpu_seconds(partial(ask, method=method), 2):.2f} | | | | |")
    for noise in (0, 3, 30):
        seconds, result = cpu_seconds(partial(ask, noise=noise), 1), ask(noise=noise, bounds=True)
        assert result.lower and result.upper
        true, estimate, lower, upper = (
            np.array([value for _, value in side.items()])
            for side in (expected.marginals, result.marginals, result.lower, result.upper)
        )
        print(
            f"| noise {noise} | {seconds:.2f} | {np.abs(estimate - true).max():.1e} | {np.median(upper - lower):.1e} "
            f"| {((lower <= true) & (true <= upper)).sum()} of {len(true)} | {' '.join(result.warnings)} |"
        )


if __name__ == "__main__":
    main()
