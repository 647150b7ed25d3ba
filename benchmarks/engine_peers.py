"""Reading BIF files and hill climbing, beside pyAgrum in one process (`pip install pyagrum pandas`).

    python benchmarks/engine_peers.py DATA

DATA holds bif/alarm.bif and bif/{munin1,link,diabetes}.bif.gz, and perhaps bif/hepar2.bif. Both learners start from a
DataFrame of 10,000 sampled rows and climb on BIC with their defaults; one scorer rates both graphs. CPU times, medians
of alternating rounds.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
import pyagrum
from timing import call, interleaved, median, ratio

from faultloc_engine import read_model
from faultloc_engine.core.text import read_text
from faultloc_engine.learning.graphical import BayesianNetwork, Samples


def pyagrum_arcs(frame: pd.DataFrame) -> list[tuple[str, str]]:
    learner = pyagrum.BNLearner(frame)
    learner.useGreedyHillClimbing()
    learner.useScoreBIC()
    learner.useSmoothingPrior(1)
    learner.setNumberOfThreads(1)
    network = learner.learnBN()
    return [(network.variable(parent).name(), network.variable(child).name()) for parent, child in network.arcs()]


def row(work: str, rounds: dict, note: str = "") -> None:
    ours, theirs = rounds.values()
    times = f"{median(ours, 'cpu'):.2f} | {median(theirs, 'cpu'):.2f} | {ratio(ours, theirs, 'cpu'):.2f}"
    print(f"| {work} | {times} | {note} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    folder = parser.parse_args().data / "bif"
    print("| Work | The engine (s) | pyAgrum (s) | Ratio | BIC of both |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("munin1", "link", "diabetes"):
            (plain := Path(scratch, f"{name}.bif")).write_text(read_text(folder / f"{name}.bif.gz"))
            row(
                f"Read {name}",
                interleaved({"ours": call(read_model, plain), "theirs": call(pyagrum.loadBN, str(plain))}),
            )
    for path in (path for name in ("alarm", "hepar2") if (path := folder / f"{name}.bif").exists()):
        samples = Samples.draw(read_model(path), 10_000)
        columns = zip(samples.states.items(), samples.codes.T, strict=True)
        frame = pd.DataFrame({name: [f"s{at}" for at in codes] for (name, _), codes in columns})
        rounds = interleaved(
            {"ours": call(BayesianNetwork(search=True).fit, frame), "theirs": call(pyagrum_arcs, frame)}
        )
        scores = rounds["ours"][0].result.score_, BayesianNetwork(rounds["theirs"][0].result).fit(frame).score_
        row(f"Structure of {path.stem}", rounds, f"{scores[0]:,.0f}; {scores[1]:,.0f}")


if __name__ == "__main__":
    main()
