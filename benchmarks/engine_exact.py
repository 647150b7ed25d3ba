"""The junction tree and BP against the published marginals of the UAI 2014 competition.

    python benchmarks/engine_exact.py DATA

DATA holds uai/NAME.uai, each with its .uai.evid and .uai.MAR. CPU time, reading included.
"""

import argparse
import time
from pathlib import Path

import numpy as np

from faultloc_engine import Result, infer, read_model
from faultloc_engine.errors import TooLargeError


def largest_error(result: Result, path: Path) -> float:
    """A .MAR file lists, for each variable, its number of states and their probabilities."""
    numbers = iter(path.read_text().split()[2:])
    published = [float(next(numbers)) for count in numbers for _ in range(int(count))]
    return float(np.abs(np.array(list(result.marginals.values())) - published).max())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    print("| Model | Exact: seconds | Exact: largest error | BP: largest error |\n|---|---|---|---|")
    for path in sorted((parser.parse_args().data / "uai").glob("*.uai")):
        start = time.process_time()
        graph, solution = read_model(path), Path(f"{path}.MAR")
        question = graph, f"{path}.evid", [f"X{at}" for at in range(int(solution.read_text().split()[1]))]
        try:
            result = infer(*question, method="exact")
            exact = f"{time.process_time() - start:.2f} | {largest_error(result, solution):.0e}"
        except TooLargeError:
            exact = "refused | "
        loopy = infer(*question, method="bp")
        note = "" if loopy.converged else " (not converged)"
        print(f"| {path.stem} | {exact} | {largest_error(loopy, solution):.2f}{note} |")


if __name__ == "__main__":
    main()
