"""The quick second run, against a full run of the edited project."""

import re
import shutil
import sys
from dataclasses import replace

import pytest

from faultloc_instrument.collect import collect
from faultloc_instrument.fingerprint import Fingerprint
from faultloc_instrument.python.edits import Unsure, compare, syntax_of
from faultloc_instrument.python.shared_state import lasting_writes
from faultloc_instrument.reuse import collect_again, collect_reusable
from faultloc_instrument.run import Source
from support.deep import committed, project

SHOP = {
    "shop.py": """
        import functools

        RATE = 2

        def price(n):
            return n * RATE

        def label(name):
            if not name:
                return "?"
            return (name
                    .title())

        def tax():
            return 1

        @functools.lru_cache(maxsize=None)
        def table():
            return {"tax": tax()}

        def build():
            return 3

        SIZE = build()
        """,
    "data.txt": "1",
    "test_shop.py": """
        import os
        import pytest
        import shop

        @pytest.fixture(autouse=True)
        def log(request):
            with open("../log", "a") as stream:
                print(request.node.name, file=stream)

        def test_price():
            assert shop.price(2) == 4
        def test_free():
            assert shop.price(0) == 0
        def test_label():
            assert shop.label("a") == "A"
        def test_blank():
            assert shop.label("") == ""
        def test_fill():
            assert shop.table()
        def test_read():
            assert shop.table()["tax"] == 1
        """,
}


class Shop:
    """The project after its first run."""

    def __init__(self, folder, files=SHOP):
        self.request, self.log = committed(project(folder / "shop", files)), folder / "log"
        self.run = collect_reusable(self.request)

    def edit(self, path, old, new):
        file = self.request.root / path
        assert old in file.read_text()
        file.write_text(file.read_text().replace(old, new))

    def again(self):
        """Run again, check the result against a full run, and return the tests that really ran."""
        self.log.write_text("")
        self.run = collect_again(self.request, self.run)
        ran = set(self.log.read_text().split())
        assert essence(self.run) == essence(collect(self.request))
        return ran


def essence(run):
    tests = [replace(test, seconds=0, message=re.sub(r"0x\w+", "", test.message)) for test in run.tests]
    arrays = (*run.covered, run.startup, run.history.age, run.history.changes)
    return run.sources, tests, [array.tolist() for array in arrays]


def test_one_edit_after_another_reruns_only_what_each_touches(tmp_path):
    shop = Shop(tmp_path)
    shop.edit("shop.py", "    return n * RATE", "    total = n * RATE\n\n    return total + bool(n)")
    assert shop.again() == {"test_price", "test_free", "test_blank"}
    assert shop.run.warnings[0].startswith("Reused the last run: ran 3 of 6 tests")
    shop.edit("shop.py", "RATE = 2", "# The rate.\n\nRATE = 2  # in cents")
    shop.edit("test_shop.py", '== "A"', '== "A"\n    assert shop.label("b")')
    assert shop.again() == {"test_price", "test_label", "test_blank"}


def test_a_test_that_reads_a_cached_result_of_the_edit_is_run_too(tmp_path):
    shop = Shop(tmp_path)
    shop.edit("shop.py", "return 1", "return 5")
    assert {"test_fill", "test_read"} <= shop.again()
    assert shop.run.tests[-1].outcome == "failed"


def test_a_test_that_now_fills_a_cache_causes_a_full_run(tmp_path):
    files = dict(SHOP)
    files["shop.py"] = SHOP["shop.py"].replace("@functools.lru_cache(maxsize=None)", "@keep")
    files["shop.py"] = files["shop.py"].replace("import functools", "from functools import cache as keep")
    files["test_shop.py"] += """
        def test_both():
            assert shop.table() and shop.price(1)
        def test_wrong():
            assert shop.tax() == 0
        """
    shop = Shop(tmp_path, files)
    shop.edit("shop.py", "n * RATE", "RATE * n")
    shop.again()
    assert "test_both ran more code than before" in shop.run.warnings[0]


def test_a_cache_whose_function_also_ran_on_import_is_not_filled_by_the_wrong_test(tmp_path):
    files = dict(SHOP)
    files["shop.py"] += """
        from functools import cache as keep

        @keep
        def scale(n):
            return 10 * n

        TEN = scale(1)
        """
    files["test_shop.py"] += """
        def test_first():
            assert shop.scale(2)
        def test_second():
            assert shop.scale(2) and shop.price(1)
        def test_wrong():
            assert shop.TEN == 0
        """
    shop = Shop(tmp_path, files)
    shop.edit("shop.py", "n * RATE", "RATE * n")
    shop.again()
    assert "test_second ran more code than before" in shop.run.warnings[0]


@pytest.mark.parametrize(("slow", "said"), [("test_price", "take nearly all the time"), ("test_label", "ran 3 of 6")])
def test_a_long_suite_is_run_in_part_only_if_that_saves_time(tmp_path, slow, said):
    shop = Shop(tmp_path)
    shop.run = replace(shop.run, tests=tuple(replace(t, seconds=60 * t.id.endswith(slow)) for t in shop.run.tests))
    shop.edit("shop.py", "n * RATE", "RATE * n")
    shop.again()
    assert said in shop.run.warnings[0]


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (("shop.py", "RATE = 2", "RATE = 3"), "code in shop.py that runs on import changed"),
        (("shop.py", "return 3", "return 4"), "edited at shop.py:22 runs on import"),
        (("data.txt", "1", "2"), "data.txt is new or changed"),
    ],
)
def test_in_doubt_all_tests_run(tmp_path, edit, cause):
    shop = Shop(tmp_path)
    shop.edit(*edit)
    shop.log.write_text("")
    run = collect_again(shop.request, shop.run)
    assert len(set(shop.log.read_text().split())) == 6
    assert run.warnings[0].startswith("Ran all tests, because") and cause in run.warnings[0]


def test_the_fingerprint_notices_all_but_sources_and_caches(tmp_path):
    request = project(tmp_path / "shop", SHOP)
    library = tmp_path / "library"
    project(library, {"helper.py": ""})
    request = replace(request, env={"PYTHONPATH": str(library)})
    setup = Fingerprint.of(request).record({"shop.py"})

    def difference(**changes):
        return Fingerprint.of(replace(request, **changes)).difference(setup, {"shop.py"})

    project(request.root, {"shop.py": "", ".pytest_cache/x": "", ".shop.py.swp": "", "__pycache__/x": ""})
    assert difference() == ""
    assert "arguments" in difference(test_args=("-k", "price"))
    assert "environment" in difference(env={**request.env, "MODE": "fast"})
    (tmp_path / "python").symlink_to(sys.executable)
    assert "interpreter" in difference(python=tmp_path / "python")
    shutil.copy2(request.root / "data.txt", request.root / "test_new.py")
    assert difference() == "test_new.py is new or changed"
    (request.root / "test_new.py").unlink()
    (request.root / "data.txt").unlink()
    assert difference() != ""
    (library / "helper.py").write_text("x = 1")
    assert "packages" in difference()
    assert "not saved" in Fingerprint.of(request).difference({}, ())


def test_a_source_that_changes_during_the_run_leaves_no_fingerprint(tmp_path):
    fingerprint = Fingerprint.of(project(tmp_path, SHOP))
    (tmp_path / "shop.py").write_text("")
    assert fingerprint.record({"shop.py"}) == {}


@pytest.mark.parametrize(
    "new",
    [
        "def f(a=2):\n    'Doc.'\n    return a\n",
        "def f(a=True):\n    'Doc.'\n    return a\n",
        "def f(a=1):\n    'Other.'\n    return a\n",
        "def f(a=1):\n    'Doc.'\n    yield a\n",
        "def f(a=1):\n    'Doc.'\n    return a\ndef test_new():\n    pass\n",
        "def f(a=1):\n    'Doc.'\n    break\n",
        "def f(\n    a=1):\n    'Doc.'\n    return a\n",
    ],
)
def test_edits_that_reach_beyond_a_body_are_doubted(new):
    with pytest.raises(Unsure):
        compare(Source("m.py", "def f(a=1):\n    'Doc.'\n    return a\n"), new)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("def f():\n global x\n x = 1", {"x"}),
        ("def f(k):\n SEEN[k] = 1\n mod.items.append(k)", {"SEEN", "items"}),
        ("def f(k, seen={}):\n seen[k] = 1", {"seen"}),
        ("class A:\n def f(cls):\n  cls.one = 1", {"one"}),
        ("class A:\n def f(self):\n  if self.t is None:\n   self.t = 1", {"t"}),
        ("def slow():\n pass\nfast = lru_cache()(slow)", {"fast"}),
        ("def deco(f):\n kept = {}\n def g(k):\n  kept[k] = f(k)", {"kept"}),
        ("\n\ndef f():\n out = []\n def g():\n  out.append(1)", set()),
        ("def f(self):\n for cls in type(self).__mro__:\n  cls = cls.base", set()),
        ("def f(self, k):\n out = {}\n out[k] = self.n = 1", set()),
    ],
)
def test_lasting_state_is_recognised(text, names):
    assert {write.name for write in lasting_writes(syntax_of("m.py", text), {2})} == names
