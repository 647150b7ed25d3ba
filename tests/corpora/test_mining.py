import os
import signal
import subprocess
import sys
import time

import pytest

from faultloc_corpora.corpus import Corpus
from support.repos import commit, faultloc, git, write

TESTS = "from calc import *\ndef test_always_broken(): assert one() == 2\ndef test_one(): assert one() == 1\n"
CODE = "def one():\n    return 1\ndef double(x):\n    return x + 2\ndef head(xs):\n    return xs[0]\n"


@pytest.fixture(scope="module")
def repo(tmp_path_factory):
    root = tmp_path_factory.mktemp("mining") / "my calc"
    code, tests = CODE, TESTS
    commit(root, "Start", {"src/calc.py": code, "tests/test_calc.py": tests})
    for message, old, new, test in [
        ("Fix double", "x + 2", "x * 2", "def test_double(): assert double(5) == 10\n"),
        (
            "Handle empty lists",
            "    return xs",
            "    if not xs:\n        return None\n    return xs",
            "def test_e(): head([])\n",
        ),
        ("Fix nothing that a test sees", "x * 2", "2 * x", "def test_zero(): assert double(0) == 0\n"),
        ("Speed up double", "2 * x", "x + x", ""),
    ]:
        code, tests = code.replace(old, new), tests + test
        commit(root, message, {"src/calc.py": code, "tests/test_calc.py": tests})
    write(root, {"src/calc.py": code + "# staged\n", "notes.txt": "mine"})
    git(root, "add", "src")
    return root


def snapshot(root):
    return {path: path.read_bytes() for path in root.rglob("*") if path.is_file()}


def contents(folder):
    return [
        (bug.name, bug.faults, bug.omission, [(t.id, t.outcome) for t in run.tests], [c.tolist() for c in run.covered])
        for bug in Corpus(folder).bugs()
        for run in [bug.load()]
    ]


@pytest.fixture(scope="module")
def mined(repo):
    before = snapshot(repo)
    done = faultloc(repo, "mine", "--output", repo.parent / "corpus", "--jobs", 2, "--python", sys.executable)
    assert snapshot(repo) == before
    return repo.parent / "corpus", done.stdout


def test_fixes_become_labelled_bugs(mined):
    bugs = {bug.omission: bug for bug in Corpus(mined[0]).bugs()}

    assert {omission: bug.faults for omission, bug in bugs.items()} == {
        False: {"src/calc.py": (4,)},
        True: {"src/calc.py": (5, 6)},
    }
    outcomes = {test.id.rpartition(":")[2]: test.outcome for test in bugs[False].load().tests}
    assert outcomes == {"test_one": "passed", "test_double": "failed"}


def test_skipped_commits_get_their_reason(mined):
    assert "2 bugs" in mined[1]
    assert "1  the same tests fail after the fix" in mined[1]
    assert "1  does not read as a bug fix" in mined[1]


def test_history_stops_before_the_fix(mined):
    run = next(bug for bug in Corpus(mined[0]).bugs() if not bug.omission).load()
    start, stop = run.offsets[run.index["src/calc.py"] :][:2]

    assert (run.history.depth, set(run.history.age[start:stop].tolist())) == (1, {1})


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def test_a_killed_run_resumes(repo, mined, tmp_path):
    words = ["mine", "--output", tmp_path / "c", "--jobs", "1", "--python", sys.executable]
    process = subprocess.Popen(
        [sys.executable, "-m", "faultloc", *words], cwd=repo, env={**os.environ, "TMPDIR": str(tmp_path)}
    )
    wait_for(lambda: any((tmp_path / "c").glob("*.json")))
    process.kill()
    process.wait()
    first = {path: path.stat().st_mtime_ns for path in (tmp_path / "c").glob("*.json")}

    faultloc(repo, *words)

    assert {path: path.stat().st_mtime_ns for path in first} == first
    assert contents(tmp_path / "c") == contents(mined[0])


def test_a_cluster_that_loses_a_worker_gives_the_same_corpus_and_figures(repo, mined, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options) as cluster:
        address = cluster.scheduler_address
        words = ["mine", "--output", tmp_path / "c", "--python", sys.executable, "--scheduler", address]
        process = subprocess.Popen([sys.executable, "-m", "faultloc", *words], cwd=repo)
        wait_for(lambda: all(worker.processing for worker in list(cluster.scheduler.workers.values())))
        os.kill(cluster.workers[0].pid, signal.SIGKILL)

        assert process.wait(180) == 0
        assert contents(tmp_path / "c") == contents(mined[0])
        spread = faultloc(repo, "eval", tmp_path / "c", "--scheduler", address).stdout
    assert spread == faultloc(repo, "eval", mined[0], "--jobs", 1).stdout


def test_a_folder_without_git_is_refused(tmp_path):
    assert "not in a git repository" in faultloc(tmp_path, "mine", "--output", "c", status=2).stderr
