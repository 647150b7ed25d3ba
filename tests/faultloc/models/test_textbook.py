import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[3]


@pytest.mark.slow
def test_ochiai_is_what_an_independent_script_makes_of_coverage_pys_data(tmp_path):
    pytest.importorskip("pytest_cov")
    project = shutil.copytree(ROOT / "corpora/faultloc_corpora/demos/python", tmp_path / "shop")
    command = [sys.executable, ROOT / "benchmarks/textbook.py", project, "--formula", "ochiai", "--own"]

    rows = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()

    assert [row.partition("agree, ")[2] for row in rows] == ["0 differ, 0 lines are missing"] * 2
