"""Which lines each test is credited with, on every supported interpreter."""

import pytest

from support.pyprojects import (
    OWN_VERSION,
    PYTEST,
    VERSIONS,
    collect,
    interpreter,
    make_environment,
    result,
    summary,
    tags,
    write,
)

SHOP = """
    import ctypes, functools, os, sys, time

    LIMIT = 3  #: constant

    def one():
        return 1  #: one

    def two():
        return 2  #: two

    def three():
        return 3  #: three

    def count():
        yield 1  #: first
        yield 2  #: second

    @functools.lru_cache(maxsize=None)
    def cached():
        return 5  #: cached

    class Thing:
        def __repr__(self):
            return "Thing"  #: repr

    def recurse():
        return recurse()  #: recurse

    def hang():
        while True:
            time.sleep(0.01)  #: hang

    def hang_in_c():
        ctypes.PyDLL(None).system(b"sleep 600")  #: hang_in_c

    def segfault():
        ctypes.string_at(0)  #: segfault
        return 1  #: unreached

    def leave():
        os._exit(0)  #: leave

    def serve():
        for line in sys.stdin:
            print(globals()[line.strip()](), flush=True)
"""


pytestmark = pytest.mark.slow


@pytest.mark.parametrize("version", sorted({*VERSIONS, "3.14", "3.15"}))
def test_each_test_gets_the_lines_that_ran_for_it(tmp_path, version):
    root = write(
        tmp_path / "mon projet é",
        {
            "src/shop/__init__.py": SHOP,
            "src/shop/lazy.py": "import shop\nclass A:\n    x = shop.two()  #: lazy\ndef f():\n    return 1  #: f\n",
            "src/shop/broken.py": "x = 1  #: before\ny = 1 / 0  #: broken\n",
            "src/shop/__main__.py": "import shop\nshop.three()  #: main\n",
            "pytest.ini": """
                [pytest]
                addopts = -x --cov=shop --cov-report html --tb=native --junitxml=report.xml
                filterwarnings = error
            """,
            "tests/test_shop.py": """
                import multiprocessing, os, subprocess, sys, threading, unittest
                from unittest import mock
                import pytest, shop

                @pytest.fixture(scope="session")
                def base():
                    return shop.one()

                @pytest.fixture(scope="module")
                def shared(request):
                    return request.getfixturevalue("base") + shop.two()

                @pytest.fixture(scope="module")
                def tidied():
                    yield
                    shop.three()

                @pytest.fixture(scope="module")
                def server():
                    command = [sys.executable, "-c", "import shop; shop.serve()"]
                    with subprocess.Popen(command, stdin=-1, stdout=-1, text=True, bufsize=1) as process:
                        yield lambda name: (process.stdin.write(name + "\\n"), process.stdout.readline())

                @pytest.fixture(scope="module")
                def pool():
                    with multiprocessing.get_context("fork").Pool(1) as pool:
                        yield pool

                numbers = shop.count()

                def test_arguments(): assert sys.argv[1:] == []
                def test_fixture(shared): pass
                def test_fixture_again(shared): pass
                def test_fixture_on_demand(request): request.getfixturevalue("base")
                def test_fixture_teardown(tidied): pass
                def test_generator(): next(numbers)
                def test_generator_resumed(): next(numbers)
                def test_cache(): shop.cached()
                def test_cache_hides(): shop.cached()
                def test_cache_hides_from_failure(): assert shop.cached() == 6
                def test_repr_for_message(): assert [shop.Thing()] == [shop.one()]
                def test_repr_itself(): assert repr(shop.Thing()) == ""
                def test_lazy_import():
                    from shop import lazy
                    lazy.f()
                def test_failed_import():
                    import shop.broken
                def test_recursion(): shop.recurse()
                def test_tracer_removed(): sys.settrace(None)
                def test_patched_system():
                    with mock.patch("time.monotonic"), mock.patch("os.open"), mock.patch("builtins.open"):
                        shop.one()
                def test_thread():
                    thread = threading.Thread(target=shop.two)
                    thread.start(), thread.join()
                def test_subprocess(): subprocess.run([sys.executable, "-m", "shop"], check=True)
                def test_subprocess_with_own_environment():
                    script = "import os, shop; shop.one(); assert not [n for n in os.environ if 'FAULTLOC' in n]"
                    subprocess.run([sys.executable, "-c", script], env={"PYTHONPATH": "src"}, check=True)
                def test_spawn():
                    process = multiprocessing.get_context("spawn").Process(target=shop.two)
                    process.start(), process.join()
                def test_server(server): server("one")
                def test_server_again(server): server("one"), server("two")
                def test_pool(pool): pool.apply(shop.one)
                def test_pool_again(pool): pool.apply(shop.one), pool.apply(shop.three)

                class Case(unittest.TestCase):
                    @classmethod
                    def setUpClass(cls): shop.two()
                    def test_class(self): pass
                    def test_class_repr(self): self.assertEqual(shop.Thing(), 1)
            """,
        },
    )

    run = collect(root, interpreter(version))

    assert summary(run) == {
        "test_arguments": "passed",
        "test_fixture": "passed one two",
        "test_fixture_again": "passed one two",
        "test_fixture_on_demand": "passed one",
        "test_fixture_teardown": "passed three",
        "test_generator": "passed first",
        "test_generator_resumed": "passed second",
        "test_cache": "passed cached",
        "test_cache_hides": "passed",
        "test_cache_hides_from_failure": "assertion cached",
        "test_repr_for_message": "assertion one",
        "test_repr_itself": "assertion repr",
        "test_lazy_import": "passed f",
        "test_failed_import": "error before broken",
        "test_recursion": "error recurse",
        "test_tracer_removed": "passed",
        "test_patched_system": "passed one",
        "test_thread": "passed two",
        "test_subprocess": "passed main three",
        "test_subprocess_with_own_environment": "passed one",
        "test_spawn": "passed two",
        "test_server": "passed one",
        "test_server_again": "passed one two",
        "test_pool": "passed one",
        "test_pool_again": "passed one three",
        "test_class": "passed two",
        "test_class_repr": "assertion two",
    }
    assert tags(run, run.startup) == {"constant", "lazy", "two"}
    assert [source.path for source in run.sources if source.is_test] == ["tests/test_shop.py"]
    assert run.warnings == ()
    assert len(result(run, "test_recursion").frames) == 150
    assert run.setup["version"].startswith(version + ".")
    assert run.setup["python"] == str(interpreter(version))
    older = "coverage.py" if version == OWN_VERSION else "sys.settrace"
    assert run.setup["tracer"] == ("sys.monitoring" if int(version[2:]) >= 12 else older)


@pytest.mark.parametrize("version", ["3.9", "3.11", "3.13", "3.14"])
def test_a_test_that_hangs_or_dies_fails_with_its_lines_and_the_rest_run(tmp_path, version):
    root = write(
        tmp_path / "é",
        {
            "shop.py": SHOP,
            "test_import.py": "import shop\nshop.segfault()\n",
            "test_shop.py": """
                import pytest, shop

                @pytest.fixture(scope="session")
                def shared():
                    return shop.three()

                def test_before(shared): assert shop.one() == 0
                def test_hang(): shop.hang()
                def test_segfault(shared): shop.one(), shop.segfault()
                def test_hang_in_c(): shop.hang_in_c()
                def test_exit_pytest(): shop.one(), pytest.exit("enough")
                def test_after(): shop.two()
                def test_leave(): shop.leave()
            """,
        },
    )

    run = collect(root, interpreter(version), timeout=3, recheck=False)

    assert summary(run) == {
        "test_import.py": "crash constant segfault",
        "test_before": "assertion one three",
        "test_hang": "timeout hang",
        "test_segfault": "crash one segfault three",
        "test_hang_in_c": "timeout hang_in_c",
        "test_exit_pytest": "error one",
        "test_after": "passed two",
        "test_leave": "crash leave",
    }
    for name in ("hang", "segfault", "hang_in_c", "leave"):
        inside = [frame.function for frame in result(run, f"test_{name}").frames if not frame.path.startswith("/")]
        assert inside == [f"test_{name}", name]
    assert "SIGSEGV" in result(run, "test_segfault").message
    assert "--timeout" in run.warnings[0]


@pytest.mark.parametrize("version", ["3.11", "3.12"])
def test_xdist_and_pytest_cov_in_the_settings(tmp_path, version):
    root = write(
        tmp_path,
        {
            "shop.py": SHOP,
            "pyproject.toml": """
                [tool.pytest.ini_options]
                addopts = "-n 2 -x --cov=shop --cov-fail-under=100 --cov-report=html"
                filterwarnings = ["error"]
                asyncio_default_fixture_loop_scope = "function"
                [tool.coverage.run]
                dynamic_context = "test_function"
            """,
            "test_missing.py": "import nowhere\n",
            "test_shop.py": """
                import asyncio, subprocess, sys
                import pytest, shop

                def test_one(worker_id): assert shop.one() and worker_id != "master"
                def test_two(): assert shop.two() == 0
                def test_leave(): shop.leave()
                def test_hang(): shop.hang()
                def test_child(): subprocess.run([sys.executable, "-c", "import shop; shop.three()"], check=True)

                @pytest.mark.asyncio
                async def test_async():
                    await asyncio.sleep(0)
                    assert shop.three() == 0
            """,
        },
    )

    run = collect(root, interpreter(version, plugins=True), timeout=5)

    assert summary(run) == {
        "test_missing.py": "import",
        "test_one": "passed one",
        "test_two": "assertion two",
        "test_leave": "crash leave",
        "test_hang": "timeout hang",
        "test_child": "passed three",
        "test_async": "assertion three",
    }
    assert not any(test.flaky for test in run.tests)


@pytest.mark.parametrize("imported", ["import greenlet", ""], ids=["at the top", "in a test"])
def test_lines_are_kept_across_switches_between_greenlets(tmp_path, imported):
    pytest.importorskip("greenlet")
    files = {
        "inner.py": "def work(back):\n    back.switch()  #: entered\n    return 1  #: resumed\n",
        "outer.py": """
            import inner
            def run(finish):
                import greenlet
                other = greenlet.greenlet(inner.work)
                other.switch(greenlet.getcurrent())
                if finish:  #: back
                    return other.switch()  #: finish
        """,
        "test_it.py": f"""
            {imported}
            import outer
            def test_whole(): assert outer.run(True) == 2
            def test_half(): assert outer.run(False) is None
        """,
    }
    python = make_environment(tmp_path / "env", packages=(*PYTEST, "greenlet"))

    run = collect(write(tmp_path / "project", files), python, recheck=False)

    assert summary(run) == {"test_whole": "assertion back entered finish resumed", "test_half": "passed back entered"}
