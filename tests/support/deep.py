"""Tiny projects for the tests of experiments, reuse and seeding."""

import sys
import textwrap
from pathlib import Path

from faultloc_instrument.request import Request


def project(root, files, python=sys.executable, **options):
    """Write the files, and return a request to run their tests."""
    for name, text in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return Request(root.resolve(), Path(python), env={"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}, **options)


def marked(run, mark):
    """The path and number of each line that ends in the comment `# MARK`."""
    return [
        (source.path, number)
        for source in run.sources
        for number, line in enumerate(source.lines, 1)
        if line.endswith(f"# {mark}")
    ]


def snapshot(root):
    """The content of every file."""
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}
