import importlib
import subprocess
import sys

import pytest

import faultloc_engine


def test_every_public_name_loads():
    assert all(callable(getattr(faultloc_engine, name)) for name in faultloc_engine.__all__)
    with pytest.raises(AttributeError):
        faultloc_engine.ground  # noqa: B018


@pytest.mark.parametrize(
    ("code", "allowed"),
    [
        ("import faultloc_engine.tractable, faultloc.cli.engine", []),
        ("from faultloc_engine import infer; infer('t = {A}\\nP(t)\\n1 P(x)')", ["lark"]),
    ],
)
def test_heavy_libraries_load_only_when_needed(code, allowed):
    report = "import sys; print(*sorted({'lark', 'numba', 'scipy', 'sklearn'} & sys.modules.keys()))"
    run = subprocess.run([sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True, check=True)
    assert run.stdout.split() == allowed


RELEASED = {
    "approximate": "Hypercubes bound_marginals",
    "core.database": "Database",
    "decisions": "Decision DecisionNetwork decide",
    "errors": "ContradictionError FormatError ModelError NotLiftableError TooLargeError",
    "formats.bif": "write_bif",
    "formats.db": "parse_db read_db",
    "formats.uai": "write_uai",
    "incremental": "EFBP LiftedNetwork ground_changeable",
    "learning.graphical": "BayesianNetwork MarkovNetwork Samples",
    "learning.mhrc": "MHRC",
    "learning.relational": "FOIL DecisionTree DependencyNetwork ProbabilityTree RDNBoost RegressionTree read_srlearn",
    "learning.weights": "WeightLearner",
    "tractable": "RSPN SPN TFLM Example Forest Leaf Part PartClass PoissonEDT Product Sum g_test read_classes",
}


@pytest.mark.parametrize("module", RELEASED)
def test_import_paths_of_the_first_release_still_work(module):
    loaded = importlib.import_module(f"faultloc_engine.{module}")
    assert [name for name in RELEASED[module].split() if not hasattr(loaded, name)] == []
