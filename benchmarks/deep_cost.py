"""What does `rank --deep` cost beside a plain `rank`?

    python benchmarks/deep_cost.py REPOSITORIES CORPORA [--python EXE] [--bugs N] [--budget SECONDS]

CORPORA holds corpora from `faultloc mine`, and REPOSITORIES a clone of the same name for each.
"""

from __future__ import annotations

import argparse
import json
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path

from timing import Timing, process

from faultloc_corpora.checkout import Checkout, checkout
from faultloc_corpora.corpus import Bug, Corpus
from faultloc_instrument.request import Request


def rank(copy: Checkout, *flags: str) -> Timing:
    request = copy.request
    command = [sys.executable, "-P", "-m", "faultloc", "rank", str(request.root), "--format", "json", "--no-isolate"]
    options = ["--python", str(request.python), "--timeout", "10"]
    return process([*command, *options, *flags], env={**request.env, "PYTHONHASHSEED": "0"})()


def faulty_checkouts(arguments: argparse.Namespace) -> Iterator[tuple[Bug, Checkout]]:
    """The newest bugs of each project, each put back into a checkout."""
    for folder in sorted(arguments.corpora.iterdir()):
        request = Request((arguments.repositories / folder.name).resolve(), arguments.python)
        for bug in Corpus(folder).bugs()[-arguments.bugs :]:
            with checkout(request, bug.commit) as copy:
                copy.overwrite(bug.load().sources)
                yield bug, copy


def deep(arguments: argparse.Namespace) -> None:
    """A first `rank` warms the caches for both."""
    pairs, budget = [], ("--budget", arguments.budget) if arguments.budget else ()
    for bug, copy in faulty_checkouts(arguments):
        if json.loads(rank(copy).result)["tests"]["failed"]:
            plain, tried = rank(copy), rank(copy, "--deep", *budget)
            pairs.append((plain, tried))
            print(f"{bug.name:40}{plain.cpu:6.1f} CPU s plain{tried.cpu:6.1f} deep{tried.cpu / plain.cpu:6.2f}x")
    summarise(pairs)


def summarise(pairs: list[tuple[Timing, Timing]]) -> None:
    for clock in ("cpu", "wall"):
        ratios = [getattr(other, clock) / getattr(plain, clock) for plain, other in pairs]
        print(f"{clock}: median {statistics.median(ratios):.2f}x, {min(ratios):.2f} to {max(ratios):.2f}")
    extra = statistics.median(other.cpu - plain.cpu for plain, other in pairs)
    print(f"median difference {extra:+.2f} CPU s, over {len(pairs)} bugs")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("repositories", type=Path)
    parser.add_argument("corpora", type=Path)
    parser.add_argument("--python", type=Path)
    parser.add_argument("--bugs", type=int, default=1, help="of each project")
    parser.add_argument("--budget", help="for --deep; raise it on a busy machine, where the default hides the cost")
    deep(parser.parse_args())


if __name__ == "__main__":
    main()
