"""Is `auto` right, and does it warn when it is not?

    python benchmarks/engine_auto.py DATA [--parts uai random networks map fresh] [--models 300]

DATA holds uai/NAME.uai, each with its .uai.evid and .uai.MAR, bif/{munin1,link}.bif.gz and uw-cse/tuffy-cse*. An answer
is wrong if some marginal is off by more than 0.1. The random models are small enough to solve exactly, so `auto` gets
max_entries=1, which leaves it only its approximate methods. CPU times.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from engine_shared import models
from timing import call, process

from faultloc_engine import Result, infer, read_model


def largest_error(result: Result, truth: list[float]) -> float:
    return float(np.abs(np.array(list(result.marginals.values())) - truth).max())


def uai(options: argparse.Namespace) -> None:
    print("| Model | Method | Seconds | Largest error | Warns | BP's largest error |\n|---|---|---|---|---|---|")
    for path in sorted((options.data / "uai").glob("*.uai")):
        _, count, *listed = Path(f"{path}.MAR").read_text().split()
        numbers = iter(listed)  # for each variable, its number of states and their probabilities
        truth = [float(next(numbers)) for states in numbers for _ in range(int(states))]
        question = read_model(path), f"{path}.evid", range(int(count))
        timing, loopy = call(infer, *question)(), infer(*question, method="bp", max_iterations=300)
        errors = [f"{largest_error(result, truth):.1g}" for result in (timing.result, loopy)]
        cells = [
            path.stem,
            timing.result.method,
            f"{timing.cpu:.1f}",
            errors[0],
            bool(timing.result.warnings),
            errors[1],
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def random(options: argparse.Namespace) -> None:
    tally: Counter[str] = Counter()
    for seed in range(options.first, options.first + options.models):
        graph = models.loopy_graph(seed)
        truth = list(infer(graph, method="exact").marginals.values())
        for name, settings in (("bp", {"method": "bp"}), ("auto", {"max_entries": 1})):
            result = infer(graph, **settings)
            wrong = largest_error(result, truth) > 0.1
            tally[f"{name}: {'wrong' if wrong else 'right'}, {'warned' if result.warnings else 'no warning'}"] += 1
        tally[f"auto took {result.method}"] += 1
    print(*(f"{name}: {count}" for name, count in sorted(tally.items())), sep="\n")


def networks(options: argparse.Namespace) -> None:
    for name in ("munin1", "link"):
        timing = call(infer, read_model(options.data / "bif" / f"{name}.bif.gz"))()
        print(f"{name}, all marginals: {timing.cpu:.1f} s. {timing.result.summary()}")


def most_probable(options: argparse.Namespace) -> None:
    files = [options.data / "uw-cse" / f"tuffy-cse{end}" for end in (".mln", "-evidence.db")]
    timing = process(
        [sys.executable, "-m", "faultloc", "engine", "infer", files[0], "-e", files[1], "-q", "advisedBy", "--map"]
    )()
    print(f"UW-CSE, the whole command: {timing.cpu:.1f} s. {timing.result.splitlines()[-1]}")


def fresh(options: argparse.Namespace) -> None:
    """A whole process, with nothing in Numba's cache."""
    model = "person = {Ana, Bo, Cy}" + models.FRIENDS_AND_SMOKERS
    for method in ("auto", "bp", "lifted-bp"):
        with tempfile.TemporaryDirectory() as cache:
            code = f"from faultloc_engine import infer; infer({model!r}, method={method!r})"
            print(
                f"First {method}: {process([sys.executable, '-c', code], env={'NUMBA_CACHE_DIR': cache})().cpu:.2f} s"
            )


def main() -> None:
    parts = {"uai": uai, "random": random, "networks": networks, "map": most_probable, "fresh": fresh}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--models", type=int, default=300)
    parser.add_argument("--first", type=int, default=1000, help="the first seed; the tests use those below 1000")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
