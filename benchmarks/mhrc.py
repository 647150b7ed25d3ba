"""MHRC on Animals, Nations, Kinship and UMLS: ten-fold cross-validation over the atoms (Nath 2015, section 6.4).

    python benchmarks/mhrc.py DATA [--datasets umls ...] [--folds N] [--single] [--validation]

DATA holds Kemp et al.'s MATLAB files: animals/50animalbindat.mat, nations/dnations.mat, kinship/alyawarradata.mat and
umls/uml.mat. A fold's atoms are made unknown and predicted from the rest. AUC-PR is average precision.
"""

import argparse
import itertools
import sys
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from sklearn.metrics import average_precision_score
from timing import call

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.database import Database
from faultloc_engine.learning.mhrc import MHRC

FILES = {
    "animals": ("animals/50animalbindat.mat", ["data"]),
    "nations": ("nations/dnations.mat", ["R", "A"]),
    "kinship": ("kinship/alyawarradata.mat", ["Rs"]),
    "umls": ("umls/uml.mat", ["Rs"]),
}


def load(data: Path, name: str) -> list[Floats]:
    """One array for each predicate, NaN where the source does not know."""
    path, keys = FILES[name]
    matrices = loadmat(data / path)
    tables = [table for key in keys for table in np.moveaxis(matrices[key], -1, 0).astype(np.float64)]
    if name == "umls":
        # The published experiments have 46 relations and 6,529 true atoms: the file without its diagonal.
        tables = [table for whole in tables if (table := whole * (1 - np.eye(len(whole)))).any()]
    if name == "kinship":
        tables = [table * (1 - np.eye(len(table))) for table in tables]  # Likewise 10,686 true atoms.
    return tables


def run_fold(model: MHRC, tables: list[Floats], fold: int, *, validation: bool = False) -> tuple[float, float, float]:
    """AUC-PR, mean log-likelihood and CPU seconds. `validation` scores the next fold, and leaves `fold` unseen."""
    order = np.random.default_rng(0).permutation(sum(table.size for table in tables)) % 10
    folds = np.split(order, np.cumsum([table.size for table in tables])[:-1])
    scored = (fold + validation) % 10
    database, queries = Database(), []
    database.domain("thing", range(len(tables[0])))
    for index, (table, part) in enumerate(zip(tables, folds, strict=True)):
        name, part = f"P{index}", part.reshape(table.shape)
        visible = np.where((part == fold) | (part == scored), np.nan, table)
        database.declare(name, *["thing"] * table.ndim)
        database.add_rows(name, np.argwhere(visible != 0), visible[visible != 0])
        asked = (part == scored) & ~np.isnan(table)
        queries.append((name, np.argwhere(asked), table[asked]))

    seconds = call(model.fit, database)().cpu
    predicted = np.concatenate([model.predict_proba(name, rows) for name, rows, _ in queries])
    truth = np.concatenate([values for _, _, values in queries])
    likelihood = np.log(np.where(truth == 1, predicted, 1 - predicted)).mean()
    return average_precision_score(truth, predicted), likelihood, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--datasets", nargs="+", choices=FILES, default=list(FILES))
    parser.add_argument("--folds", type=int, default=10, help="how many of the ten folds to run")
    parser.add_argument("--single", action="store_true", help="one hierarchy and no averaging, as in the dissertation")
    parser.add_argument("--validation", action="store_true", help="score a ninth of the training atoms, not the fold")
    options = parser.parse_args()
    model = MHRC(n_samples=1, max_cuts=0) if options.single else MHRC()
    run_fold(MHRC(n_samples=1), [np.eye(8)] * 2, 0)  # Compile before timing.
    tables = {name: load(options.data, name) for name in options.datasets}
    found: dict[str, list[tuple[float, float, float]]] = {name: [] for name in tables}
    for fold, name in itertools.product(range(options.folds), tables):
        found[name].append(run_fold(model, tables[name], fold, validation=options.validation))
        print(f"fold {fold} {name}", *np.round(found[name][-1], 4), file=sys.stderr, flush=True)
    print("dataset   AUC-PR  (s.e.)     CLL  CPU s a fold")
    for name in tables:
        results = np.array(found[name])
        (area, likelihood, seconds), error = results.mean(axis=0), results[:, 0].std() / max(len(results) - 1, 1) ** 0.5
        print(f"{name:8}{area:8.3f} ({error:.3f}){likelihood:8.4f}{seconds:14.1f}", flush=True)


if __name__ == "__main__":
    main()
