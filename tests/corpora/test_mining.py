import os
import signal
import subprocess
import sys
import time

import pytest

from faultloc_corpora.checkout import INCOMPLETE
from faultloc_corpora.corpus import Corpus
from faultloc_corpora.mining import is_mended, mine
from faultloc_corpora.parallel import Workers
from faultloc_corpora.rebuild import rebuild, write_list
from faultloc_instrument.errors import InputError
from faultloc_instrument.request import Request
from faultloc_instrument.runs.run import TestResult
from support.pyprojects import interpreter
from support.repos import commit, faultloc, git, partial_clone, write

pytestmark = pytest.mark.slow

TESTS = """\
from collections import Mapping  # gone since Python 3.10
from calc import *
def test_always_broken(): assert one() == 2
def test_one(): assert one() == 1
"""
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
    done = faultloc(repo, "mine", "--output", repo.parent / "corpus", "--jobs", 2, "--python", interpreter())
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
    words = ["mine", "--output", tmp_path / "c", "--jobs", "1", "--python", str(interpreter())]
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
        words = ["mine", "--output", tmp_path / "c", "--python", str(interpreter()), "--scheduler", address]
        process = subprocess.Popen([sys.executable, "-m", "faultloc", *words], cwd=repo)
        wait_for(lambda: all(worker.processing for worker in list(cluster.scheduler.workers.values())))
        os.kill(cluster.workers[0].pid, signal.SIGKILL)

        assert process.wait(180) == 0
        assert contents(tmp_path / "c") == contents(mined[0])
        spread = faultloc(repo, "eval", tmp_path / "c", "--scheduler", address).stdout
    assert spread == faultloc(repo, "eval", mined[0], "--jobs", 1).stdout


def test_a_folder_without_git_is_refused(tmp_path):
    assert "not in a git repository" in faultloc(tmp_path, "mine", "--output", "c", status=2).stderr


def request_for(root):
    return Request(root, python=interpreter())


def test_a_listed_corpus_is_rebuilt_and_then_relabelled_without_running_tests(repo, mined, tmp_path):
    listing, clones = tmp_path / "bugs.tsv", tmp_path / "clones"
    write_list(listing, Corpus(mined[0]).bugs())
    listing.write_text(listing.read_text() + f"my_calc\t{'0' * 40}\tmined\ta.py:1\nother\tabc\tmined\ta.py:1\n")
    git(repo, "clone", "-q", ".", str(clones / "my_calc"))

    summaries = rebuild(listing, clones, tmp_path, request_for(clones), Workers(1))

    assert contents(tmp_path / "my_calc") == contents(mined[0])
    assert [dict(summary.skipped) for summary in summaries.values()] == [
        {"is not in the clone": 1},
        {"has no clone": 1},
    ]
    for label in (tmp_path / "my_calc").glob("*.json"):
        label.unlink()
    rebuild(listing, clones, tmp_path, Request(clones, python=tmp_path / "no python"), Workers(1), ["my_calc"])
    assert contents(tmp_path / "my_calc") == contents(mined[0])
    with pytest.raises(InputError, match="lists no project calc"):
        rebuild(listing, clones, tmp_path, request_for(clones), Workers(1), ["calc"])


def test_a_partial_clone_is_named_as_the_cause_and_nothing_is_fetched(tmp_path):
    commit(tmp_path / "origin", "Start", {"calc.py": CODE, "data.txt": "old"})
    commit(tmp_path / "origin", "Fix one", {"calc.py": CODE.replace("1", "2")})
    commit(tmp_path / "origin", "Fix double", {"calc.py": CODE.replace("1", "2").replace("+", "*")})
    commit(tmp_path / "origin", "More data", {"data.txt": "new"})
    clone = partial_clone(tmp_path / "origin", tmp_path / "clone")
    git(clone, "show", "HEAD~2:calc.py")  # so that the second fix can be labelled, but not checked out
    before = snapshot(clone)

    summary = mine(request_for(clone), Corpus(tmp_path / "c"), 0, Workers(1))

    assert summary.skipped[INCOMPLETE] == 2 and "partial clone" in summary.examples[INCOMPLETE]
    assert snapshot(clone) == before and not (tmp_path / "c").exists()


def test_submodules_are_checked_out_as_the_fix_had_them_or_named_as_the_cause(tmp_path):
    data, root = tmp_path / "data", tmp_path / "calc"
    commit(data, "Start", {"ten": "none yet"})
    test = "from calc import *\ndef test_double(): assert double(5) == int(open('data/ten').read())\n"
    commit(root, "Start", {"calc.py": CODE})
    git(root, "-c", "protocol.file.allow=always", "submodule", "add", "-q", str(data), "data")
    commit(root, "Data", {})
    commit(root / "data", "Ten", {"ten": "10"})
    commit(root, "Fix double", {"calc.py": CODE.replace("+", "*"), "test_calc.py": test})
    git(root, "clone", "-q", ".", str(without := tmp_path / "without"))

    summary = mine(request_for(without), Corpus(tmp_path / "none"), 0, Workers(1))

    assert "git submodule update" in summary.examples["needs a submodule's commit that this clone lacks"]
    assert mine(request_for(root), Corpus(tmp_path / "c"), 0, Workers(1)).kept == 1


def test_a_test_that_was_only_slow_is_not_mended_by_a_fix():
    stopped = TestResult("t", "failed", "timeout", seconds=20.0)

    assert is_mended(stopped, TestResult("t", "passed", seconds=0.1))
    assert not is_mended(stopped, TestResult("t", "passed", seconds=8.0))


def test_a_fix_whose_tests_lack_a_package_is_tried_again_next_time(tmp_path):
    code = f"import not_installed\n{CODE}"
    other = {"more.py": "def f(): pass", "test_more.py": "import more\ndef test_f(): more.f()"}
    commit(root := tmp_path / "calc", "Start", {"calc.py": code, "test_calc.py": TESTS, **other})
    commit(root, "Fix double", {"calc.py": code.replace("+", "*")})

    summary = mine(request_for(root), Corpus(tmp_path / "c"), 0, Workers(1))

    assert "not_installed" in summary.examples["its tests could not be imported"] and not (tmp_path / "c").exists()


def test_a_remedy_names_the_repository_and_not_the_checkout(tmp_path):
    files = {"pyproject.toml": "[project]\nname = 'calc'\n", "test_calc.py": TESTS}
    code = f"import importlib.metadata\nimportlib.metadata.version('calc')\n{CODE}"
    commit(root := tmp_path / "calc", "Start", {"calc.py": code, **files})
    commit(root, "Fix double", {"calc.py": code.replace("+", "*")})

    summary = mine(request_for(root), Corpus(tmp_path / "c"), 0, Workers(1))

    assert f"-e {root}`" in summary.examples["its tests could not be run"]
