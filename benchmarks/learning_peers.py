"""The peers of `learning.py`. It runs this file with an interpreter that has srlearn and pgmpy, and reads the JSON."""

import json
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any


def cpu_seconds() -> float:
    """Of this process and of the Java processes that it has waited for."""
    return sum(os.times()[:4])


def srlboost(target: str, background: str, train: str, test: str) -> dict[str, Any]:
    """srlearn's defaults: 10 trees, 2 literals a node, depth 3, 2 negative examples for each positive one."""
    from srlearn import Background, Database
    from srlearn.rdn import BoostedRDNClassifier

    class OnAllNegatives(BoostedRDNClassifier):
        def _call_shell_command(self, command: str) -> None:
            super()._call_shell_command(command.replace(" -i ", " -i -testNegPosRatio -1 "))

        def _check_initialized(self) -> None:
            """srlearn's own check fails under scikit-learn 1.7."""

    def database(folder: str) -> Any:
        return Database.from_files(*(f"{folder}/{role}.txt" for role in ("pos", "neg", "facts")))

    modes = Path(background).read_text().split()
    model = OnAllNegatives(background=Background(modes=modes), target=target, solver="SRLBoost")
    start = cpu_seconds()
    model.fit(database(train))
    fitted = cpu_seconds()
    model._run_inference(database(test))  # predict_proba cannot parse the results under NumPy 2
    seconds = {"fit": fitted - start, "total": cpu_seconds() - start}
    lines = Path(model.file_system.files.TEST_DIR, f"results_{target}.db").read_text().splitlines()
    answers = [(not line.startswith("!"), float(line.split()[-1])) for line in lines]
    return seconds | {
        "truth": [true for true, _ in answers],
        "predicted": [p if true else 1 - p for true, p in answers],
    }


def pgmpy(*tables: str) -> list[dict[str, Any]]:
    """Hill climbing on BIC, with pgmpy's defaults."""
    import pandas as pd
    from pgmpy.causal_discovery import HillClimbSearch

    results = []
    for table in tables:
        data = pd.read_csv(table, dtype="category")
        start = time.process_time()
        graph = HillClimbSearch(scoring_method="bic-d", return_type="dag", show_progress=False).fit(data).causal_graph_
        seconds = time.process_time() - start
        results.append({"seconds": seconds, "parents": {name: list(graph.predecessors(name)) for name in graph}})
    return results


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer: Any = {"srlboost": srlboost, "pgmpy": pgmpy}[sys.argv[1]]
    print(json.dumps(peer(*sys.argv[2:])))
