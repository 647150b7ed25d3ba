"""Pseudo-likelihood for a transitive rule, whose groundings are too many to list.

    python benchmarks/engine_weights.py [--constants 1000] [--clusters 250 4]

The constants fall into equal clusters, and one fact in twenty within them is missing. CPU time and peak memory of the
whole command.
"""

import argparse
import random
import sys
import tempfile
from pathlib import Path

from engine_shared import models
from timing import process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--constants", type=int, default=1000)
    parser.add_argument("--clusters", type=int, nargs="+", default=[250, 4])
    options, rng = parser.parse_args(), random.Random(0)
    size = options.constants
    for clusters in options.clusters:
        pairs = ((a, b) for a in range(size) for b in range(a % clusters, size, clusters))
        facts = [f"Same(T{a}, T{b})\n" for a, b in pairs if a == b or rng.random() > 0.05]
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "same.mln").write_text(models.TRANSITIVE)
            Path(folder, "same.db").write_text("".join(facts))
            words = [
                "engine",
                "learn",
                "same.mln",
                "--data",
                "same.db",
                "--method",
                "pseudo-likelihood",
                "--output",
                "learned.mln",
            ]
            timing = process([sys.executable, "-m", "faultloc", *words], cwd=Path(folder))()
        print(f"{len(facts):,} facts, {size**3:,} groundings: {timing.cpu:.1f} s, {timing.megabytes:.0f} MB")


if __name__ == "__main__":
    main()
