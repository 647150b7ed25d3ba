"""The peer of `learning.py`. It runs this file with an interpreter that has srlearn, and reads the JSON."""

import json
import sys
import warnings
from pathlib import Path
from typing import Any

from timing import call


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
    fitting = call(lambda: model.fit(database(train)))()  # the CPU time includes Java's
    testing = call(lambda: model._run_inference(database(test)))()  # predict_proba cannot parse under NumPy 2
    seconds = {"fit": fitting.cpu, "total": fitting.cpu + testing.cpu}
    lines = Path(model.file_system.files.TEST_DIR, f"results_{target}.db").read_text().splitlines()
    answers = [(not line.startswith("!"), float(line.split()[-1])) for line in lines]
    return seconds | {
        "truth": [true for true, _ in answers],
        "predicted": [p if true else 1 - p for true, p in answers],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(srlboost(*sys.argv[1:])))
