"""Tiny projects, git histories and runs, and the real command line."""

import json
import os
import subprocess
import sys
import textwrap

from faultloc_instrument.runs.run import Source, TestResult, build_run

_IDENTITY = {f"GIT_{who}_{what}": "t@example.org" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return root


def git(root, *words):
    env = {**os.environ, **_IDENTITY, "GIT_CONFIG_GLOBAL": os.devnull}
    return subprocess.run(["git", *words], cwd=root, env=env, check=True, capture_output=True, text=True).stdout


def commit(root, message, files):
    write(root, files)
    if not (root / ".git").exists():
        git(root, "init", "-q")
    git(root, "add", "-A")
    git(root, "commit", "-qm", message)
    return git(root, "rev-parse", "HEAD").strip()


def partial_clone(origin, clone):
    """A clone that holds the files of its newest commit only."""
    git(origin, "config", "uploadpack.allowFilter", "true")
    git(origin, "clone", "-q", "--filter=blob:none", origin.as_uri(), str(clone))
    return clone


def faultloc(folder, *words, status=0):
    done = subprocess.run(
        [sys.executable, "-P", "-m", "faultloc", *map(str, words)], cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def ranking_json(folder, *words):
    return json.loads(faultloc(folder, "rank", "--format", "json", *words).stdout)


def make_run(files, tests, startup=None):
    """`tests` maps an id to the lines that it ran; ids that begin with `fail` failed. A key may be a TestResult."""
    sources = [
        Source(path, textwrap.dedent(text).lstrip("\n"), path.startswith("test")) for path, text in files.items()
    ]
    results = [
        test if isinstance(test, TestResult) else TestResult(test, "failed" if test.startswith("fail") else "passed")
        for test in tests
    ]
    return build_run(sources, zip(results, tests.values(), strict=True), startup)
