"""faultloc agrees with plain pytest, whatever runs the tests. `benchmarks/plugins.py` tries the published plugins."""

import os
import subprocess
from textwrap import dedent

import pytest

from faultloc_instrument.runs.run import Frame
from support.pyprojects import PYTEST, collect, interpreter, make_environment, result, summary, write
from support.reruns import UNHURRIED

pytestmark = pytest.mark.slow

SHIP = """
    def fee(weight):
        if weight > 10:
            return weight.extra  #: heavy
        return 5  #: light
"""
FAULT = Frame("ship.py", 3, "fee")

# Each does to a marked test what a kind of published plugin does.
PLUGINS = """
    import marshal, os
    import pytest
    from _pytest.runner import runtestprotocol

    def pytest_configure(config):
        for name in "rerun forked together early elsewhere".split():
            config.addinivalue_line("markers", name)

    def pytest_addoption(parser):
        parser.addoption("--testmon", action="store_true")

    def pytest_collection_modifyitems(config, items):
        if config.option.testmon:
            items.clear()

    def pytest_runtest_protocol(item, nextitem):
        if item.get_closest_marker("rerun"):
            for last in (False, True):
                reports = runtestprotocol(item, nextitem=nextitem, log=False)
                for report in reports:
                    if report.failed and not last:
                        report.outcome = "rerun"
                    item.ihook.pytest_runtest_logreport(report=report)
            return True
        if item.get_closest_marker("forked"):
            reading, writing = os.pipe()
            if not os.fork():
                reports = runtestprotocol(item, log=False)
                os.write(writing, marshal.dumps([report._to_json() for report in reports]))
                os._exit(0)
            os.wait()
            for data in marshal.loads(os.read(reading, 2**16)):
                item.ihook.pytest_runtest_logreport(report=pytest.TestReport._from_json(data))
            item.session._setupstate.teardown_exact(nextitem)
            return True

    def pytest_runtestloop(session):
        def having(name):
            return [item for item in session.items if item.get_closest_marker(name)]
        def attempt(item):
            return pytest.CallInfo.from_call(item.obj, "call")
        def log(item, call):
            item.ihook.pytest_runtest_logreport(report=item.ihook.pytest_runtest_makereport(item=item, call=call))

        for item in having("together"):
            item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        for item, call in [(item, attempt(item)) for item in having("together")]:
            log(item, call)
        for item in having("together")[1:]:
            log(item, pytest.CallInfo.from_call(lambda: None, "teardown"))
        for item, call in [(item, attempt(item)) for item in having("early")]:
            item.runtest = lambda call=call: call.excinfo and throw(call.excinfo.value)
        reporter = session.config.pluginmanager.get_plugin("terminalreporter")
        for item in having("elsewhere"):
            text = 'File "ship.py", line 3, in fee'
            reporter.pytest_runtest_logreport(pytest.TestReport(item.nodeid, item.location, {}, "failed", text, "call"))
        rest = [item for item in session.items if item not in having("together") + having("elsewhere")]
        for item, following in zip(rest, [*rest[1:], None]):
            item.ihook.pytest_runtest_protocol(item=item, nextitem=following)
        return True

    def throw(error):
        raise error
"""


def test_plugins_that_rerun_fork_deselect_or_mingle_tests(tmp_path):
    pairs = "".join(
        f"@pytest.mark.{mark}\ndef test_{mark}_{name}(): assert ship.fee({weight}) == 5\n"
        for mark in ("rerun", "forked", "together", "early")
        for name, weight in (("light", 1), ("heavy", 12))
    )
    tests = f"""import pytest, ship
weights = [12, 1]
@pytest.mark.rerun
def test_settles(): assert weights.pop(0) == 1
@pytest.mark.elsewhere
def test_elsewhere(): pass
{pairs}"""
    root = write(tmp_path, {"ship.py": SHIP, "conftest.py": UNHURRIED + dedent(PLUGINS), "test_ship.py": tests})

    run = collect(root, interpreter("3.12"), test_args=("--testmon",))

    assert summary(run) == {
        "test_settles": "passed",
        "test_elsewhere": "assertion",
        **{f"test_{mark}_light": "passed light" for mark in ("rerun", "forked", "together", "early")},
        **{f"test_{mark}_heavy": "error heavy" for mark in ("rerun", "forked", "together", "early")},
    }
    assert {run.tests[test].frames[-1] for test in run.having("failed")} == {FAULT}
    assert not any(test.flaky for test in run.tests) and run.unrun == 0
    unrecorded, overruled = run.warnings
    assert "test_elsewhere where their lines could not be recorded" in unrecorded
    assert "--testmon would have plain pytest leave some out" in overruled


def test_tests_that_pytest_never_ran_and_an_unexplained_status_are_told(tmp_path):
    conftest = """
        import pytest
        def pytest_runtestloop(session):
            if (first := session.items[0]).name == "test_a":
                first.ihook.pytest_runtest_protocol(item=first, nextitem=None)
            pytest.exit("the database is down", returncode=7)
    """
    tests = "import ship\ndef test_a(): ship.fee(1)\ndef test_b(): ship.fee(12)\n"

    run = collect(write(tmp_path, {"ship.py": SHIP, "conftest.py": conftest, "test_ship.py": tests}))

    assert summary(run) == {"test_a": "passed light"} and run.unrun == 1
    assert any("status 7" in warning for warning in run.warnings)


def test_a_green_suite_stays_green_twice(tmp_path):
    files = {
        "ship.py": SHIP,
        "old.py": "x = 1\ny = x is 1\n",
        "pytest.ini": "[pytest]\nfilterwarnings = error\n",
        "test_ship.py": """
            import importlib, os, subprocess, sys
            import pytest, ship

            def test_flags():
                assert not sys.dont_write_bytecode and "PYTHONDONTWRITEBYTECODE" not in os.environ

            def test_cached(tmp_path, monkeypatch):
                (tmp_path / "plug.py").write_text("x = 1", "ascii")
                monkeypatch.syspath_prepend(tmp_path)
                assert os.path.exists(importlib.import_module("plug").__spec__.cached)

            def test_cached_by_a_child(tmp_path):
                (tmp_path / "plug.py").write_text("x = 1", "ascii")
                subprocess.run([sys.executable, "-c", "import plug"], cwd=tmp_path, check=True)
                assert (tmp_path / "__pycache__").is_dir()
                subprocess.run([sys.executable, "-c", "import ship"], check=True)

            def test_warns():
                with pytest.warns(SyntaxWarning):
                    import old
        """,
    }
    root = write(tmp_path, files)

    for _ in range(2):
        run = collect(root, env={"PYTHONDEVMODE": "1", "PYTHONWARNINGS": "error"})

        assert [test.message or test.outcome for test in run.tests] == ["passed"] * 4
        assert run.warnings == ()


def test_reruns_work_under_gevent(tmp_path):
    pytest.importorskip("gevent")
    files = {
        "ship.py": SHIP,
        "conftest.py": "from gevent import monkey\nmonkey.patch_all()\n" + UNHURRIED,
        "test_ship.py": """
            import os, pathlib, subprocess, time
            import gevent, ship

            def test_child(): subprocess.run(["true"], check=True)
            def test_heavy(): gevent.spawn(time.sleep, 0.01).join(), ship.fee(12)
            def test_cold():
                mark = pathlib.Path(os.environ["MARK"])
                seen = mark.exists()
                mark.touch(), time.sleep(0.01)
                assert seen
        """,
    }
    python = make_environment(
        tmp_path / "env", packages=(*PYTEST, "gevent", "greenlet", "zope.event", "zope.interface")
    )

    run = collect(write(tmp_path / "project", files), python, env={"MARK": str(tmp_path / "mark")})

    assert [(test.outcome, test.flaky) for test in run.tests] == [
        ("passed", False),
        ("failed", False),
        ("failed", True),
    ]


def test_reruns_give_up_on_a_thread_that_the_fork_lost(tmp_path):
    files = {
        "ship.py": SHIP,
        "worker.py": """
            import concurrent.futures
            pool = concurrent.futures.ThreadPoolExecutor(1)
            pool.submit(int).result()
            def ask(*call):
                try:
                    return pool.submit(*call).result(timeout=5)
                except TimeoutError:
                    return open(__import__("os").environ["MARK"], "w")  #: waited
        """,
        "test_ship.py": "import ship, worker\ndef test_heavy(): worker.ask(ship.fee, 12)\n",
    }

    run = collect(write(tmp_path / "project", files), env={"MARK": str(tmp_path / "mark")})

    assert summary(run) == {"test_heavy": "error heavy"} and run.warnings == ()
    assert not (tmp_path / "mark").exists()


def test_a_failing_test_comes_with_a_command_that_runs_it_alone(tmp_path):
    files = {
        "src/ship.py": SHIP,
        "checks/pytest.ini": "[pytest]\n",
        "checks/test_ship.py": """
            import pytest, ship
            @pytest.mark.parametrize("weight", [1, 12, 13], ids=["a", "it's $heavy", "13"])
            def test_fee(weight): ship.fee(weight)
        """,
    }
    root = write(tmp_path / "my project", files)

    run = collect(root, test_args=("-k", "not 13", "--strict-markers", "checks"), recheck=False)

    command = result(run, "heavy]").command
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    again = subprocess.run(command, shell=True, cwd=root, env=environment, capture_output=True, text=True)
    assert "AttributeError" in again.stdout and " 1 failed in " in again.stdout
    assert "--strict-markers" in command and "faultloc_guest" not in command and " -k " not in command
    assert result(run, "[a]").command == ""
