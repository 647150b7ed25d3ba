"""RDN-Boost against SRLBoost, and the recovery of Bayesian networks, with every setting at its default.

    python benchmarks/learning.py DATA [uwcse webkb cora recovery] [--peers PYTHON] [--folds N]

DATA holds `srlearn/NAME/foldK` from srlearn's data sets, and `bif/asia.bif` and `bif/alarm.bif`. PYTHON has srlearn
installed, and Java must be on the path. All times are CPU seconds.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import average_precision_score, roc_auc_score
from timing import call

from faultloc_engine.core.text import read_text
from faultloc_engine.formats.bif import read_bif
from faultloc_engine.learning.graphical import BayesianNetwork, Samples, read_structure
from faultloc_engine.learning.relational import RDNBoost, read_srlearn

TARGETS = {"uwcse": "advisedby", "webkb": "faculty", "cora": "sameauthor"}
PARTS = [*TARGETS, "recovery"]


def run_peer(python: str, *arguments: object) -> Any:
    command = [python, str(Path(__file__).with_name("learning_peers.py")), *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()[-1])


def boost(fold: Path, background: Path, target: str) -> dict[str, Any]:
    """Reading the files counts on both sides, as SRLBoost's times include it."""

    def fit() -> RDNBoost:
        train = read_srlearn(fold / "train", background, [target])
        return RDNBoost(target, modes=train.modes).fit(train.database)

    fitting = call(fit)()
    testing = call(lambda: fitting.result.evaluate(read_srlearn(fold / "test", background, [target]).database))()
    return {"fit": fitting.cpu, "total": fitting.cpu + testing.cpu} | testing.result._asdict()


def srlboost(python: str, fold: Path, background: Path, target: str) -> Any:
    with tempfile.TemporaryDirectory() as scratch:
        for part in ("train", "test"):
            Path(scratch, part).mkdir()
            for role in ("facts", "pos", "neg"):
                lines = read_text(next((fold / part).glob(f"*{role}.txt*"))).splitlines()
                kept = (line for line in lines if role == "facts" or line.startswith(target + "("))
                Path(scratch, part, f"{role}.txt").write_text("\n".join(kept) + "\n")
        return run_peer(python, target, background, Path(scratch, "train"), Path(scratch, "test"))


def relational(folder: Path, python: str | None, n_folds: int | None) -> None:
    target, background = TARGETS[folder.name], folder / "background.txt"
    print(f"\n{folder.name}: {target}\nfold   learner    examples  AUC-ROC  av. precision  fit s  fit and test s")
    rows: dict[str, list[list[float]]] = {}
    for fold in sorted(folder.glob("fold*"))[:n_folds]:
        results = {"RDNBoost": boost(fold, background, target)}
        if python:
            results["SRLBoost"] = srlboost(python, fold, background, target)
        for name, result in results.items():
            scores = [
                metric(result["truth"], result["predicted"]) for metric in (roc_auc_score, average_precision_score)
            ]
            rows.setdefault(name, []).append([len(result["truth"]), *scores, result["fit"], result["total"]])
            show(fold.name, name, rows[name][-1])
    means = {name: np.mean(table, axis=0) for name, table in rows.items()}
    for name, mean in means.items():
        show("mean", name, mean.tolist())
    if python:
        fit, total = (means["SRLBoost"] / means["RDNBoost"])[-2:]
        print(f"RDNBoost is {fit:.1f} times as fast to fit, and {total:.1f} times with the test.")


def show(fold: str, learner: str, row: list[float]) -> None:
    print("{:6} {:9} {:9.0f} {:8.3f} {:14.3f} {:6.2f} {:15.2f}".format(fold, learner, *row), flush=True)


def recovery(folder: Path) -> None:
    print("\nnetwork  learner        KL from the true network  never falls  iterations  seconds")
    for name in ("asia", "alarm"):
        graph, parents = read_bif(folder / f"{name}.bif"), read_structure(folder / f"{name}.bif").parents
        rows, test = Samples.draw(graph, 5000), Samples.draw(graph, 20_000, seed=1)
        true = sum(graph.log_table(f)[tuple(test.codes[:, graph.scope(f)].T)] for f in range(graph.n_factors))
        missing = np.random.default_rng(2).random(rows.codes.shape) < 0.2
        gaps = Samples(rows.states, np.where(missing, -1, rows.codes), rows.weights)
        for label, data, model in (
            ("mle", rows, BayesianNetwork(parents)),
            ("em", gaps, BayesianNetwork(parents)),
            ("hill-climb", rows, BayesianNetwork(search=True)),
            ("structural-em", gaps, BayesianNetwork(search=True)),
        ):
            seconds, rising = call(model.fit, data)().cpu, bool((np.diff(model.history_) > -1e-12).all())
            divergence = np.mean(true - model.log_likelihood(test))
            print(
                f"{name:8} {label:14} {divergence:24.4f} {rising!s:>12} {model.n_iter_:11} {seconds:8.2f}", flush=True
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="*", default=PARTS)
    parser.add_argument("--peers", metavar="PYTHON")
    parser.add_argument("--folds", type=int)
    options = parser.parse_args()
    for part in options.parts:
        if part in TARGETS:
            relational(options.data / "srlearn" / part, options.peers, options.folds)
        elif part == "recovery":
            recovery(options.data / "bif")
        else:
            parser.error(f"{part} is not one of {', '.join(PARTS)}")


if __name__ == "__main__":
    main()
