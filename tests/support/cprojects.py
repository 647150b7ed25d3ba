"""Tiny C projects, and what their runs show."""

import shutil
from pathlib import Path
from textwrap import dedent

import pytest

from faultloc_instrument.collect import run_tests
from faultloc_instrument.request import Request


def needs(*things):
    """Skip without these programs, or headers (`*.h`)."""
    missing = [
        x for x in things if not (Path("/usr/include", x).exists() if x.endswith((".h", ".hpp")) else shutil.which(x))
    ]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")


COMPILERS = [pytest.param("gcc", marks=needs("gcc")), pytest.param("clang", marks=needs("clang", "llvm-cov"))]

LIBRARY = """\
    int sign(int n) {
        if (n < 0)
            return 1; /* fault */
        return n > 0;
    }
    """
# Exits with 0 if sign(first argument) is the second.
DRIVER = """\
    #include <stdlib.h>
    int sign(int);
    int main(int argc, char **argv) { return sign(atoi(argv[1])) != atoi(argv[2]); }
    """


def write(root, files):
    for name, text in files.items():
        path = root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(dedent(text))
        if name.endswith(".sh"):
            path.chmod(0o755)
    return root


def request_for(root, tests=None, env=None, **settings):
    """A request whose workspace lies beside the project, and so goes away with it."""
    if tests is not None:
        settings["test_list"] = root.parent / "tests.txt"
        settings["test_list"].write_text("\n".join(tests))
    return Request(root, env={"XDG_CACHE_HOME": str(root.parent / "cache"), **(env or {})}, **settings)


def collect(root, tests=None, **settings):
    return run_tests(request_for(root, tests, **settings))


def outcomes(run):
    return {test.id: test.outcome for test in run.tests}


def result(run, name):
    return next(test for test in run.tests if test.id == name)


def lines(run, name, path):
    """The lines of a file that a test ran."""
    position = [test.id for test in run.tests].index(name)
    return set(map(int, run.by_path(run.covered[position]).get(path, ())))


def marked(run, path, mark):
    """The lines of a file that have `/* mark */`."""
    return {n for n, text in enumerate(run.sources[run.index[path]].lines, 1) if f"/* {mark} */" in text}


def snapshot(root):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in root.rglob("*") if path.is_file()}
