"""`--quick`, `--jobs`, provisional answers and Ctrl-C, on real runs of pytest."""

import json
import os
import pty
import select
import signal
import subprocess
import sys
import time

import pytest

from faultloc import state
from faultloc_instrument.runs.runfile import load_run
from faultloc_instrument.system.processes import is_running
from support import pyprojects
from support.repos import commit, faultloc, ranking_json, write

pytestmark = pytest.mark.slow

SHOP = "def total(price, count):\n    if count > 9:\n        return price * count - 1\n    return price * count\n"
MENDED = SHOP.replace(" - 1", "")
LOGGING = """
    import os, pytest
    def note(text):
        with open(os.environ["LOG"], "a") as log:
            log.write(text + "\\n")
    def pytest_collectreport(report):
        if report.nodeid.endswith(".py") and report.result:
            note(f"load {report.nodeid}")
    @pytest.fixture(autouse=True)
    def each(request, shared):
        note(f"run {request.node.nodeid} {os.getpid()}")
    @pytest.fixture(scope="session")
    def shared():
        note("open shared")
        yield
        note("close shared")
"""
PASSING = (
    "import pytest, shop\n@pytest.mark.parametrize('n', range(5))\ndef test_few(n): assert shop.total(1, n) == n\n"
)
BULK = "import shop\ndef test_one(): assert shop.total(2, 1) == 2\ndef test_ten(): assert shop.total(2, 10) == 20\n"
TEN = "test_z.py::test_ten"


@pytest.fixture
def log(tmp_path, monkeypatch):
    """What the tests did since it was last asked: for a kind of event, the words that follow."""
    monkeypatch.setenv("LOG", str(tmp_path / "log"))

    def read():
        rows = [row.split() for row in (tmp_path / "log").read_text().splitlines()]
        (tmp_path / "log").unlink()
        return {kind: [row[1] for row in rows if row[0] == kind] for kind in ("load", "run", "open", "close")}

    return read


def project(tmp_path, files=(), others=0):
    many = {f"test_{number:02}.py": PASSING for number in range(others)}
    base = {"shop.py": SHOP, "conftest.py": LOGGING, "test_z.py": BULK}
    return write(tmp_path / "project", {**base, **many, **dict(files)})


def remember(root, *failed):
    write(root, {".pytest_cache/v/cache/lastfailed": json.dumps(dict.fromkeys(failed, True))})


def rank(root, *words):
    return ranking_json(root, "--python", pyprojects.interpreter(), *words)


def failures(document):
    return [failure["test"] for failure in document["failures"]]


def test_quick_runs_what_pytest_saw_fail_and_a_sample_and_goes_on_once_that_passes(tmp_path, log):
    root = project(tmp_path, others=24)
    subprocess.run([pyprojects.interpreter(), "-B", "-m", "pytest"], cwd=root, capture_output=True)
    assert len(log()["run"]) == 122

    document, did = rank(root, "--quick"), log()

    assert (did["run"][0], failures(document)) == (TEN, [TEN])
    assert [(line["failed"], line["passed"]) for line in document["lines"] if line["line"] == 3] == [(1, 0)]
    assert len(did["load"]) <= 9
    assert 6 <= document["tests"]["passed"] == len(set(did["run"])) - 1 <= 41
    assert (document["extent"], document["unrun"]) == ("sampled", 121 - document["tests"]["passed"])

    write(root, {"shop.py": MENDED})
    document = rank(root, "--quick")

    assert (document["extent"], document["tests"]) == ("whole", {"passed": 122, "failed": 0, "skipped": 0})
    assert [warning for warning in document["warnings"] if "pass now" in warning and TEN in warning]


def test_with_nothing_known_the_tests_nearest_to_the_change_come_first_and_the_edit_is_named(tmp_path, log):
    root = project(tmp_path, others=24)
    commit(root, "Start", {"shop.py": MENDED, "test_shop.py": BULK, "test_z.py": ""})
    write(root, {"shop.py": SHOP})

    document, did = rank(root, "--quick", "--deep"), log()

    assert did["run"][:2] == ["test_shop.py::test_one", "test_shop.py::test_ten"]
    assert document["extent"] == "sampled"
    assert len(set(did["run"])) < 50
    assert [(change["path"], change["line"]) for change in document["changes"]] == [("shop.py", 3)]
    assert load_run(state.run_file(root)).extent == "sampled"


def test_failing_names_the_tests_to_start_with(tmp_path, log):
    root = project(tmp_path, others=12)

    assert failures(rank(root, "--quick", "--failing", "test_ten")) == log()["run"][:1] == [TEN]
    words = ("rank", "--quick", "--failing", "nothing", "--python", pyprojects.interpreter())
    assert "No test matches" in faultloc(root, *words, status=2).stderr


def test_a_sample_drops_slow_tests_survives_a_crash_and_clears_tests_that_need_earlier_ones(tmp_path, log):
    files = {
        "test_slow.py": "import time\ndef test_slow(): time.sleep(50)\n",
        "test_steps.py": "seen = []\n"
        + "".join(f"def test_{n}(): seen.append({n}); assert len(seen) == {n + 1}\n" for n in range(8)),
        "test_crash.py": "import os, shop\ndef test_crash(): shop.total(1, 10); os.abort()\n",
    }
    root = project(tmp_path, files)
    remember(root, TEN, "test_crash.py::test_crash", "test_gone.py::test_gone")

    document = rank(root, "--quick")

    assert failures(document) == ["test_crash.py::test_crash", TEN]
    assert document["tests"]["passed"] + document["unrun"] == 10
    assert "test_slow.py::test_slow" in log()["run"]
    assert not document["warnings"]


def test_a_known_failure_that_needs_the_other_tests_is_not_called_mended(tmp_path, log):
    files = {"test_a.py": "import shop\ndef test_patch(): shop.total = max\n", "shop.py": MENDED}
    root = project(tmp_path, files)
    remember(root, TEN)

    document = rank(root, "--quick")

    assert TEN in failures(document)
    assert not [warning for warning in document["warnings"] if "pass now" in warning]


@pytest.mark.parametrize(("known", "check"), [(True, "assert hasattr(shop, 'extra')"), (False, "shop.extra")])
def test_a_test_that_needs_another_file_to_be_imported_is_not_called_failed(tmp_path, log, known, check):
    needy = f"import pytest, shop\n@pytest.mark.parametrize('n', range(30))\ndef test_needy(n): {check}\n"
    files = {"test_shop.py": needy + BULK, "test_z.py": "", "test_23.py": "import shop\nshop.extra = 1\n" + PASSING}
    root = project(tmp_path, files, others=24)
    commit(root, "Start", {"shop.py": MENDED})
    write(root, {"shop.py": SHOP})
    remember(root, *["test_shop.py::test_ten"] * known)

    document, did = rank(root, "--quick"), log()

    assert did["load"].index("test_23.py") > did["load"].index("test_shop.py")  # only for the check
    assert (failures(document), document["lines"][0]["line"]) == (["test_shop.py::test_ten"], 3)


MEETING = """
    import os, pathlib, time
    def meet():
        folder = pathlib.Path(os.environ["LOG"]).parent
        (folder / f"here-{os.getpid()}").touch()
        while len(list(folder.glob("here-*"))) < 2 and os.environ.get("MEET"):
            time.sleep(0.01)
"""


def test_jobs_share_the_tests_of_one_file_and_rank_as_one_process_does(tmp_path, log, monkeypatch):
    waits = "import pytest, helper\n@pytest.mark.parametrize('n', range(8))\ndef test_wait(n): helper.meet()\n"
    root = project(tmp_path, {"tests/helper.py": MEETING, "tests/test_wait.py": waits})
    alone = rank(root, "--jobs", 1)
    for mark in tmp_path.glob("here-*"):
        mark.unlink()
    log()
    monkeypatch.setenv("MEET", "1")  # now no test of that file ends until two processes are in it

    shared = rank(root, "--jobs", 2, "--timeout", 20)

    assert [shared[key] for key in ("tests", "lines", "warnings")] == [
        alone[key] for key in ("tests", "lines", "warnings")
    ]
    assert len(list(tmp_path.glob("here-*"))) >= 2


def test_tests_that_fail_only_side_by_side_count_as_passing(tmp_path, log):
    clash = """
        import os, pathlib, time
        def test_port():
            port = pathlib.Path(os.environ["LOG"] + ".port")
            try:
                port.mkdir()
            finally:
                pathlib.Path(os.environ["LOG"] + f".{__name__}").touch()
            while len(list(port.parent.glob("log.test_*"))) < 2:
                time.sleep(0.01)
            port.rmdir()
    """

    document = rank(project(tmp_path, {"test_a.py": clash, "test_b.py": clash}), "--jobs", 2, "--timeout", 20)

    assert (failures(document), document["tests"]["passed"]) == ([TEN], 3)
    assert [warning for warning in document["warnings"] if "--jobs" in warning and "test_port" in warning]


def test_a_project_that_uses_xdist_keeps_it(tmp_path, log):
    test = "def test_it(request): assert request.config.workerinput['workercount'] == 2\n"
    root = project(tmp_path, {"pytest.ini": "[pytest]\naddopts = -n 1\n", "test_a.py": test})

    document = ranking_json(root, "--python", pyprojects.interpreter(plugins=True), "--jobs", 2)

    assert (failures(document), document["tests"]["passed"]) == ([TEN], 2)


HANGS = """
    import os, subprocess, sys, time
    def test_long():
        child = subprocess.Popen(["sleep", "100"], start_new_session=True)
        with open(os.environ["LOG"] + ".pids", "w") as pids:
            pids.write(f"{os.getpid()} {child.pid}")
        time.sleep(100)
    def test_later(): pass
"""


@pytest.mark.parametrize(("on_terminal", "ending"), [(True, signal.SIGINT), (False, signal.SIGTERM)])
def test_a_provisional_answer_comes_early_and_ctrl_c_ranks_what_there_is(tmp_path, log, on_terminal, ending):
    root = project(tmp_path, {"test_zz.py": HANGS})
    commit(root, "Start", {"shop.py": MENDED})
    write(root, {"shop.py": SHOP})
    ours, theirs = pty.openpty() if on_terminal else os.pipe()
    command = [sys.executable, "-P", "-m", "faultloc", "rank", "--format", "json", "--python", pyprojects.interpreter()]
    heard, deadline = b"", time.monotonic() + 50
    env = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(
        command,
        cwd=root,
        env=env,
        stdout=subprocess.PIPE,
        stderr=theirs,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while not (b"shop.py:3" in heard and (tmp_path / "log.pids").exists()) and time.monotonic() < deadline:
                heard += os.read(ours, 2**16) if select.select([ours], [], [], 0.05)[0] else b""
            early = state.load_ranking(root)
        finally:
            process.send_signal(ending)
        while process.poll() is None:
            heard += os.read(ours, 2**16) if select.select([ours], [], [], 0.05)[0] else b""
        output = process.stdout.read()
    os.close(ours)
    os.close(theirs)

    assert b"Provisional" in heard
    assert (early.extent, len(early.failures), early.unrun) == ("provisional", 1, 2)
    assert (early.lines[0].line, early.lines[0].why[0]) == (3, "changed since the last commit")
    assert log()["run"][:3] == ["test_z.py::test_one", TEN, "test_zz.py::test_long"]
    assert (process.returncode, state.load_ranking(root).extent) == (128 + ending, "interrupted")
    assert not any(is_running(int(pid)) for pid in (tmp_path / "log.pids").read_text().split())
    if ending == signal.SIGINT:
        document = json.loads(output)
        assert (document["extent"], document["unrun"], failures(document)) == ("interrupted", 2, [TEN])
        assert document["tests"]["passed"] == 1
        assert (document["lines"][0]["line"], document["base"]["chosen_by"]) == (3, "HEAD, the last commit")


def test_a_flaky_failure_does_not_end_the_search(tmp_path, log):
    flaky = """
        import os, shop
        def test_once():
            shop.total(1, 1)
            seen = os.path.exists(mark := os.environ["LOG"] + ".seen")
            open(mark, "w").close()
            assert seen
    """
    root = project(tmp_path, {"test_0.py": flaky}, others=24)
    remember(root, "test_0.py::test_once")

    assert TEN in failures(rank(root, "--quick"))


def test_quick_with_jobs_sees_a_shared_fixture_that_fails_at_the_very_end(tmp_path, log):
    root = project(tmp_path, {"shop.py": MENDED, "conftest.py": LOGGING + "        assert False\n"}, others=3)

    document, did = rank(root, "--quick", "--jobs", 2), log()

    assert len(set(did["run"])) == 17
    assert document["failures"]
