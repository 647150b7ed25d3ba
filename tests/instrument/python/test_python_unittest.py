"""Projects that have no pytest: their tests run with `python -m unittest` or with Django's runner."""

import re
import subprocess
import time

import pytest

from faultloc_instrument.errors import CollectionError
from faultloc_instrument.experiments.python_bench import open_bench
from faultloc_instrument.request import Request
from support.pyprojects import DJANGO, PYTEST, VERSIONS, collect, interpreter_with, result, summary, write

pytestmark = pytest.mark.slow

CART = '''
    def total():
        """
        >>> total()
        1
        """
        return 1  #: total
    def stock():
        return 3  #: stock
'''
CASES = """
    import doctest, unittest
    import cart
    def load_tests(loader, tests, pattern):
        tests.addTests(doctest.DocTestSuite(cart))
        return tests
    class Shared(unittest.TestCase):
        @classmethod
        def setUpClass(cls): cls.stock = cart.stock()
        def test_passes(self): self.assertEqual(self.stock, 3)
        def test_fails(self): self.assertEqual(cart.total(), 2)
        def test_subtests(self):
            for n in range(3):
                with self.subTest(n=n): self.assertNotEqual(n, 1)
        def test_skipped_subtest(self):
            with self.subTest(): self.skipTest("no")
    class Odd(unittest.TestCase):
        @unittest.skip("no")
        def test_skipped(self): pass
        @unittest.expectedFailure
        def test_expected(self): 1 / 0
        @unittest.expectedFailure
        def test_unexpected(self): pass
        def test_own_suite(self):
            class Inner(unittest.TestCase):
                def test_inner(self): self.fail()
            inner = unittest.defaultTestLoader.loadTestsFromTestCase(Inner).run(unittest.TestResult())
            self.assertEqual(len(inner.failures), 1)
    class Broken(unittest.TestCase):
        @classmethod
        def setUpClass(cls): raise KeyError(cart.stock())
        def test_one(self): pass
        def test_two(self): pass
"""
SIMPLE = (
    "import unittest, cart\nclass T(unittest.TestCase):\n    def test_it(self): self.assertEqual(cart.total(), 2)\n"
)
SITE = {
    "manage.py": """
        import os, sys
        from django.core.management import execute_from_command_line
        os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
        execute_from_command_line(sys.argv)
    """,
    "settings.py": """
        SECRET_KEY = "x"
        INSTALLED_APPS = ["app"]
        DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}}
        TEMPLATES = [{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True}]
    """,
    "app/__init__.py": "",
    "app/models.py": """
        from django.db import models
        class Item(models.Model):
            price = models.IntegerField()
            def gross(self):
                if self.price > 100:
                    return self.price * 2  #: dear
                return self.price  #: cheap
    """,
    "app/templates/item.html": "{% if item.price > 100 %}\n#: luxury\n{% elif 1 %} #: elif\n#: plain\n{% endif %}",
    "app/tests.py": """
        from django.template.loader import render_to_string
        from django.test import TestCase
        from app.models import Item
        class T(TestCase):
            def test_small(self): self.assertEqual(Item.objects.create(price=1).gross(), Item.objects.count())
            def test_big(self): self.assertEqual(Item.objects.create(price=200).gross(), 200)
            def test_page(self): self.assertIn("luxury", render_to_string("item.html", {"item": Item(price=101)}))
    """,
}


def runs_alone(test, root):
    """Whether a failed test's command runs just that test, and it fails."""
    done = subprocess.run(test.command, shell=True, cwd=root, capture_output=True, text=True)
    return done.returncode == 1 and "Ran 1 test " in done.stderr


@pytest.mark.parametrize("version", VERSIONS)
def test_unittest_needs_no_pytest_on_any_python(tmp_path, version):
    files = {"cart.py": CART, "tests/__init__.py": "", "tests/test_cart.py": CASES}
    root = write(tmp_path, {**files, "tests/test_typo.py": "import cart\ncart.stock() + ''\n"})

    run = collect(root, interpreter_with(version=version))

    assert summary(run) == {
        "tests/test_typo.py": "import stock",
        "test_one": "error stock",
        "test_two": "error stock",
        "test_expected": "skipped",
        "test_own_suite": "passed",
        "test_skipped": "skipped",
        "test_unexpected": "assertion",
        "test_fails": "assertion stock total",
        "test_passes": "passed stock",
        "test_skipped_subtest": "passed stock",
        "test_subtests": "assertion stock",
        "cart.total": "passed total",
    }
    failed = result(run, "tests/test_cart.py::Shared::test_fails")
    assert (failed.path, failed.line, failed.message) == ("tests/test_cart.py", 10, "AssertionError: 1 != 2")
    assert [frame.path for frame in result(run, "test_typo.py").frames] == ["tests/test_typo.py"]
    assert [source.path for source in run.sources if not source.is_test] == ["cart.py"]
    assert (run.setup["runner"], run.warnings) == ("unittest", ())


@pytest.mark.parametrize(
    "files",
    [
        {"cart.py": CART, "tests.py": SIMPLE},
        {"cart.py": CART, "tests/test_cart.py": SIMPLE},
        {"cart.py": CART, "tests/unit/cart_test.py": SIMPLE},
        {"src/cart.py": CART, "src/checks/__init__.py": "", "src/checks/test_cart.py": SIMPLE},
        {"cart.py": CART, "tests/a/test_cart.py": SIMPLE, "tests/b/test_none.py": "import unittest\n"},
        {"cart.py": CART, "qa/go.py": SIMPLE, "Makefile": "test:\n\t$(PYTHON) -W error -m unittest qa.go\n"},
    ],
)
def test_tests_are_found_wherever_they_lie_and_can_be_run_again(tmp_path, files):
    root = write(tmp_path, files)

    run = collect(root, interpreter_with())

    assert summary(run) == {"test_it": "assertion total"}
    assert runs_alone(run.tests[0], root)


def test_tests_are_chosen_by_id_or_by_argument(tmp_path):
    files = {"cart.py": CART, "tests/test_cart.py": CASES, "tests/test_fatal.py": "import os, unittest\nos._exit(1)\n"}
    root, python = write(tmp_path, {**files, "tests/__init__.py": ""}), interpreter_with()
    wanted = "tests/test_cart.py::Shared::test_fails"

    assert summary(collect(root, python, only=(wanted,), trace=False, recheck=False)) == {"test_fails": "assertion"}
    assert [test.id for test in collect(root, python, test_args=(wanted,)).tests] == [wanted]
    assert len(collect(root, python, test_args=("tests.test_cart.Broken",)).tests) == 2
    with pytest.raises(CollectionError, match="no tests named"):
        collect(root, python, test_args=("tests.test_card",))


def test_a_crash_or_a_hang_does_not_stop_the_rest_and_flaky_tests_are_noticed(tmp_path):
    cases = """
        import ctypes, os, unittest, cart
        class T(unittest.TestCase):
            def test_a(self): ctypes.string_at(cart.total())
            def test_b(self):
                while cart.stock(): pass
            def test_c(self): self.assertEqual(os.getpid(), FIRST)
            def test_d(self): self.assertNotEqual(os.getpid(), FIRST)
        FIRST = os.getpid()
    """
    files = {"cart.py": CART, "test_all.py": cases, "test_exit.py": "import os, unittest\nos._exit(1)\n"}

    run = collect(write(tmp_path, files), interpreter_with(), timeout=0.5)

    assert summary(run) == {
        "test_exit.py": "crash",
        "test_a": "crash total",
        "test_b": "timeout stock",
        "test_c": "passed",
        "test_d": "assertion",
    }
    assert result(run, "test_d").flaky


def test_tests_that_only_pytest_can_run_are_not_passed_over_in_silence(tmp_path):
    root = write(tmp_path, {"cart.py": CART, "test_cart.py": SIMPLE, "test_plain.py": "def test_plain(): pass\n"})

    (warning,) = collect(root, interpreter_with()).warnings

    assert re.match(r"unittest cannot run the tests in test_plain\.py\. For those, run `.* pytest`", warning)


def test_two_jobs_share_the_tests_and_tear_each_class_down(tmp_path):
    case = f"""
        import unittest, cart
        def note(text):
            with open("{tmp_path}/log", "a") as log: log.write(text)
        class T(unittest.TestCase):
            setUpClass, tearDownClass = classmethod(lambda _: note("<")), classmethod(lambda _: note(">"))
            def test_a(self): note(".")
            def test_b(self): note(".")
    """
    root = write(tmp_path / "shop", {"cart.py": CART, **{f"test_{n}.py": case for n in range(4)}})

    run = collect(root, interpreter_with(), jobs=2)

    log = (tmp_path / "log").read_text()
    assert (len(run.having("passed")), log.count(".")) == (8, 8)
    assert log.count("<") == log.count(">") >= 4


def test_experiments_need_no_pytest(tmp_path):
    root, python = write(tmp_path, {"cart.py": CART, "test_cart.py": SIMPLE}), interpreter_with()
    run = collect(root, python)

    outcomes = []
    with open_bench(Request(root, python), run) as bench:
        for text in ("def total(): return 2", "def total(): return 3", "def total(: 1"):
            (root / "cart.py").write_text(text)
            (found,) = bench.run_afresh(["cart.py"], {run.tests[0].id: 10}, time.monotonic() + 60)
            outcomes.append(found.kind or found.outcome)

    assert outcomes == ["passed", "assertion", "import"]


@pytest.mark.parametrize(("folder", "packages"), [("", DJANGO), ("backend/", DJANGO + PYTEST)])
def test_django_runs_its_own_tests_and_templates_are_seen(tmp_path, folder, packages):
    root = write(tmp_path, {folder + name: text for name, text in SITE.items()})

    run = collect(root, interpreter_with(*packages))

    assert summary(run) == {
        "test_big": "assertion dear",
        "test_page": "passed elif luxury",
        "test_small": "passed cheap",
    }
    assert run.tests[0].id == f"{folder}app/tests.py::T::test_big"
    assert (run.warnings, run.blind_spots, run.setup["runner"]) == ((), (), "manage.py test")
    assert run.sources[run.index[f"{folder}manage.py"]].is_test
    assert not folder or runs_alone(run.tests[0], root)


def test_a_django_that_cannot_start_is_one_failure_until_it_is_mended(tmp_path):
    python = interpreter_with(*DJANGO)
    broken = SITE["app/models.py"].replace("IntegerField()", "DecimalField()  #: field")
    root = write(tmp_path, {**SITE, "app/models.py": broken})

    run = collect(root, python)

    assert summary(run) == {"manage.py": "import field"}
    assert "app.Item.price" in run.tests[0].message
    write(root, SITE)
    assert summary(collect(root, python, only=("manage.py",), trace=False, recheck=False)) == {"manage.py": "passed"}


def test_a_test_database_that_someone_kept_is_used_and_not_destroyed(tmp_path):
    kept = tmp_path / "kept.sqlite3"
    kept.touch()
    settings = SITE["settings.py"].replace('":memory:"', f'":memory:", "TEST": {{"NAME": "{kept}"}}')

    run = collect(write(tmp_path / "site", {**SITE, "settings.py": settings}), interpreter_with(*DJANGO))

    assert [test.outcome for test in run.tests] == ["failed", "passed", "passed"]
    assert kept.exists()
