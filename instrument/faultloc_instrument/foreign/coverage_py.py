"""coverage.py's data files."""

from __future__ import annotations

import re
import shutil
import sqlite3
import tempfile
from pathlib import Path

from coverage import CoverageData, CoverageException

from ..errors import InputError
from .spectra import Spectra

_PHASE = re.compile(r"\|(setup|run|teardown)$")


def read_coverage_data(path: Path, spectra: Spectra) -> None:
    """Enter a data file that has a context for each test. The phases that pytest-cov tells apart are one test."""
    try:
        with tempfile.TemporaryDirectory(prefix="faultloc-") as folder:  # coverage.py may write to what it opens
            data = CoverageData(shutil.copyfile(path, Path(folder, "data")))
            data.read()
            contexts = data.measured_contexts()
            for file in data.measured_files():
                for line, names in data.contexts_by_lineno(file).items():
                    for name in names if line > 0 else ():
                        (spectra.tests[(_PHASE.sub("", name),)] if name else spectra.startup)[file].add(line)
            data.close()
    except (CoverageException, sqlite3.Error, OSError, TypeError, ValueError) as error:
        reason = re.sub(r"^Couldn't use data file '.*?': ", "", str(error))
        raise InputError(
            f"{path} is damaged, or is no data file of coverage.py ({reason[:200]}). Run the tests again.",
            "bad-coverage-data",
        ) from error
    if not any(contexts) and not path.name.startswith(".coverage."):  # one process of several may have run no test
        raise InputError(
            f"{path} has no contexts, so it does not say which test ran which line. Gather it with "
            "`pytest --cov --cov-context=test`, or with `dynamic_context = test_function` in coverage.py's settings; "
            "on Python 3.14 and later also set COVERAGE_CORE=ctrace.",
            "no-contexts",
        )
