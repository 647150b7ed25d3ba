"""coverage.py's data files.

A context there reads `STATIC|TEST|PHASE`. The first part is the `context` setting, such as `py313`, and the last is
pytest-cov's. Any of the three may be missing, and a test's parameters may hold a `|` too.
"""

from __future__ import annotations

import re
import shutil
import sqlite3
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from coverage import CoverageData, CoverageException

from ..errors import InputError
from .spectra import FileLines, Spectra, no_lines

_PHASE = re.compile(r"\|(setup|run|teardown)$")
_STATIC = re.compile(r"((?:(?!::)[^\[])*)\|")


def read_coverage_data(paths: Sequence[Path], spectra: Spectra) -> None:
    """Enter data files that have a context for each test. The phases that pytest-cov tells apart are one test."""
    contexts: dict[str, FileLines] = defaultdict(no_lines)
    for path in paths:
        _read(path, contexts)
    statics = {static[1] for name in contexts if (static := _STATIC.match(_PHASE.sub("", name)))}
    spectra.contexts = True
    for context, files in contexts.items():
        name = _PHASE.sub("", context)
        name = name[static.end() :] if (static := _STATIC.match(name)) else name
        tables = [spectra.tests[(name,)] if name and context not in statics else spectra.startup]
        if name and _PHASE.search(context):
            setup = spectra.setups[(name,)]
            tables += [setup] * context.endswith("|setup")
        for table in tables:
            for file, lines in files.items():
                table[file] |= lines


def _read(path: Path, contexts: dict[str, FileLines]) -> None:
    try:
        with tempfile.TemporaryDirectory(prefix="faultloc-") as folder:  # coverage.py may write to what it opens
            data = CoverageData(shutil.copyfile(path, Path(folder, "data")))
            try:
                data.read()
                for file in data.measured_files():
                    for line, names in data.contexts_by_lineno(file).items():
                        for name in names if line > 0 else ():
                            contexts[name][file].add(line)
            finally:
                if hasattr(data, "close"):  # from 7.10.4 on
                    data.close()
    except (CoverageException, sqlite3.Error, OSError, TypeError, ValueError) as error:
        reason = re.sub(r"^Couldn't use data file '.*?': ", "", str(error))
        raise InputError(
            f"{path} is damaged, or is no data file of coverage.py ({reason[:200]}). Run the tests again.",
            "bad-coverage-data",
        ) from error
