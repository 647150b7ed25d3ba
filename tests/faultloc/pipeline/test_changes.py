"""From a change that breaks a test to the edit on the screen, with real git and real test runs."""

import os
import shutil
import subprocess
import sys
import sysconfig
import time
from pathlib import Path

import numpy as np
import pytest

from faultloc.evidence.change_signals import ELSEWHERE, FEATURES
from faultloc.models.changes import ChangeModel, Example
from faultloc.reports.caveats import blind_spot_notes
from faultloc_instrument.collect import collect
from faultloc_instrument.experiments.isolation import Isolator
from faultloc_instrument.experiments.isolation import isolator as isolator_module
from faultloc_instrument.request import Request
from support.changes import SHOP, TESTS, at_base, cures, edit, places, rank, start
from support.cprojects import needs
from support.pyprojects import interpreter, make_environment, site_packages, snapshot
from support.repos import commit, faultloc, git, ranking_json, write

pytestmark = pytest.mark.slow


@pytest.fixture
def root(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith(("GITHUB_", "CI_MERGE_"))]:
        monkeypatch.delenv(name)
    return start(tmp_path / "shop", {"shop.py": SHOP, "test_shop.py": TESTS})


def test_a_slip_on_a_branch_is_named_with_its_commit_and_not_the_print_after_it(root):
    base = git(root, "rev-parse", "--short", "HEAD").strip()
    git(root, "checkout", "-qb", "work")
    slip = edit(root, "shop.py", "count >= 10", "count > 10", "RATE = 10", "RATE = 5 + 5", subject="Tidy <b>up")
    edit(root, "shop.py", "name.upper()", "str(name).upper()", subject="Take any name")
    edit(root, "shop.py", "    gross -=", "    print(gross)\n    gross -=")
    answer = ranking_json(root, "--python", interpreter())
    assert answer["base"] == {"commit": base, "chosen_by": "merge base with main"}
    assert answer["changes"] == [
        {"path": "shop.py", "line": 5, "end_line": 5, "commit": slip, "subject": "Tidy <b>up",
         "tests": ["test_shop.py::test_ten"], "diff": "-    if count >= 10:\n+    if count > 10:\n"}
    ]  # fmt: skip
    assert (answer["failures"][0]["at_base"], answer["lines"][0]["focus"]) == ("passed", 5)
    assert answer["lines"][0]["score"] > 0.9

    plain = ranking_json(root, "--python", interpreter(), "--no-isolate", "--since", "HEAD~2")
    assert (plain["changes"], plain["failures"][0]["at_base"]) == ([], "unknown")
    assert plain["base"] == {"commit": base, "chosen_by": "--since HEAD~2"}
    assert plain["lines"][0]["line"] in (1, 5)
    assert "no such commit" in faultloc(root, "rank", "--since", "nowhere", status=2).stderr


def test_on_main_each_test_finds_the_newest_commit_where_it_passed(root):
    subjects = [f"harmless {n}" for n in range(9)]
    subjects[2], subjects[6] = "label", "ten"
    slips = {"label": ("upper", "lower"), "ten": (">= 10", "> 10")}
    for number, subject in enumerate(subjects):
        edit(root, "shop.py", *slips.get(subject, ("    return 0", f"    return 0  # {number}")), subject=subject)
    ranking = rank(root)
    assert ranking.base.chosen_by.startswith("HEAD~7")
    assert {(change.line, change.subject) for change in ranking.changes} == {(5, "ten"), (17, "label")}
    assert sorted(places(ranking, 2)) == ["shop.py:17", "shop.py:5"]
    assert all(0.4 < suspect.score < 0.6 for suspect in ranking.lines[:2])


def test_a_deletion_is_found_and_an_old_failure_does_not_dilute_it(root):
    edit(root, "shop.py", "upper", "lower", subject="long ago")
    git(root, "checkout", "-qb", "work")
    edit(root, "shop.py", "    gross -= discount(count)\n", "", "RATE = 10", "RATE = 10  # percent")
    commit(root, "drop", {})
    ranking = rank(root)
    assert at_base(ranking) == {"test_ten": "passed", "test_label": "failed"}
    assert [(change.line, change.diff) for change in ranking.changes] == [(12, "-    gross -= discount(count)\n")]
    assert places(ranking) == ["shop.py:12"]
    assert ranking.lines[0].score > 0.9


def test_changes_are_not_blamed_for_a_test_that_fails_just_as_it_did(tmp_path):
    root = start(tmp_path, {"shop.py": SHOP.replace(">= 10", "> 10"), "test_shop.py": TESTS})
    edit(root, "shop.py", "price * count", "count * price")
    ranking = rank(root)
    assert (at_base(ranking), ranking.changes) == ({"test_ten": "failed"}, ())
    assert not any("changed" in reason for suspect in ranking.lines for reason in suspect.why[:1])


def test_one_line_of_a_rewritten_table_and_of_a_data_file(tmp_path):
    def table(form, wrong=None):
        return "WORDS = {\n" + "".join(form.format(n, n + (n == wrong)) for n in range(300)) + "}\n"

    tests = """
        import json, words
        def test_word(): assert words.WORDS["w200"] == 200
        def test_rate(): assert words.rate() == 20
    """
    code = "def rate():\n    return __import__('json').load(open('rates.json'))['vat']\n"
    rates = '{\n"a": 1,\n"vat": 20\n}\n'
    root = start(tmp_path, {"words.py": table(" 'w{}': {},\n") + code, "rates.json": rates, "test_words.py": tests})
    write(root, {"words.py": table('    "w{}": {},\n', 200) + code, "rates.json": '{\n"a": 2,\n"vat": 2\n}\n'})
    write(root, {".env": "KEY=private\n"})
    ranking = rank(root)
    assert cures(ranking) == {"words.py:202": ["test_word"], "rates.json:3": ["test_rate"]}
    assert sorted(places(ranking, 2)) == ["rates.json:3", "words.py:202"]
    assert all(0.35 < suspect.score < 0.5 for suspect in ranking.lines[:2])
    assert '"vat": 2' in ranking.sources["rates.json"]
    assert "private" not in repr(ranking)


def test_a_slip_inside_a_rename_whose_hunks_only_work_together(root):
    callers = "".join(f"def total{n}(count):\n    return discount(count) + {n}\n\n\n" for n in range(12))
    edit(root, "shop.py", "def label", callers + "def label", subject="more")
    edit(root, "shop.py", "discount", "rebate", "-= rebate", "+= rebate")
    ranking = rank(root)
    assert "shop.py:12" in cures(ranking)
    assert places(ranking) == ["shop.py:12"]
    assert ranking.changes[0].line == 12


def test_undoing_a_call_leads_to_the_new_function_that_it_calls(root):
    helper = "def times(a, b):\n    product = a + b\n    return product\n"
    write(root, {"sums.py": helper})
    edit(root, "shop.py", "RATE = 10", "from sums import times\nRATE = 10", "price * count", "times(price, count)")
    ranking = rank(root)
    assert list(cures(ranking)) == ["shop.py:12"]
    assert "sums.py:2" in places(ranking, 3)
    assert sum(suspect.score for suspect in ranking.lines if suspect.path == "sums.py") > 0.3


def test_an_edited_test_is_the_cause_if_only_it_is(root):
    edit(root, "test_shop.py", "== 40", "== 41")
    edit(root, "shop.py", "name.upper()", "str(name).upper()")
    ranking = rank(root)
    assert (cures(ranking), places(ranking)) == ({"test_shop.py:3": ["test_ten"]}, ["test_shop.py:3"])
    assert ranking.lines[0].score < 0.9


def test_a_deleted_module_and_a_broken_import(root):
    commit(root, "names", {"names.py": "N = 1\n", "shop.py": SHOP + "import names\n"})
    (root / "names.py").unlink()
    assert cures(rank(root)) == {"names.py:1": ["test_shop.py"]}


def test_a_new_test_of_new_code_makes_the_change_a_prior(root):
    edit(root, "shop.py", "def label", "def half(n):\n    print(n)\n    return total(n, 1) // 3\n\n\ndef label")
    write(root, {"test_new.py": "from shop import half\ndef test_half(): assert half(10) == 5\n"})
    ranking = rank(root)
    assert (at_base(ranking), ranking.changes, places(ranking)) == ({"test_half": "new"}, (), ["shop.py:18"])
    assert next(suspect.score for suspect in ranking.lines if suspect.line == 17) < 0.1


def test_a_new_test_that_passes_on_the_old_code_is_isolated_too(root):
    edit(root, "shop.py", ">= 10", "== 10", "price * count", "count * price")
    write(root, {"test_new.py": "from shop import total\ndef test_more(): assert total(1, 20) == 10\n"})
    ranking = rank(root)
    assert (at_base(ranking), cures(ranking)) == ({"test_more": "new"}, {"shop.py:5": ["test_more"]})


@pytest.mark.parametrize("how", ["path", "finder"])
def test_the_copy_is_run_although_the_tree_is_installed_as_editable(tmp_path, how):
    root = start(tmp_path / "shop", {"code/here/shop.py": SHOP, "test_shop.py": TESTS})
    python = make_environment(tmp_path / "env")
    finder = f"""
        import sys, importlib.util
        class Finder:
            def find_spec(name, path=None, target=None):
                if name == "shop":
                    return importlib.util.spec_from_file_location(name, "{root}/code/here/shop.py")
        sys.meta_path.append(Finder)
    """
    write(
        site_packages(python), {"hook.py": finder, "shop.pth": f"{root}/code/here" if how == "path" else "import hook"}
    )
    edit(root, "code/here/shop.py", ">= 10", "> 10")
    assert cures(rank(root, python=python)) == {"code/here/shop.py:5": ["test_ten"]}


def test_a_file_read_by_its_full_path_is_not_said_to_have_failed_before(tmp_path):
    code = f"def rate():\n    return int(open({str(tmp_path.resolve() / 'rate.txt')!r}).read())\n"
    root = start(
        tmp_path,
        {"tax.py": code, "rate.txt": "20\n", "test_tax.py": "import tax\ndef test_it(): assert tax.rate() == 20"},
    )
    write(root, {"rate.txt": "2\n"})
    ranking = rank(root)
    assert (at_base(ranking), ranking.changes) == ({"test_it": "unknown"}, ())
    assert any("rate.txt by its full path" in warning for warning in ranking.warnings)
    assert "rate.txt:1" in places(ranking, 2)


def test_nothing_is_trusted_if_the_failure_does_not_come_back_in_the_copy(root):
    edit(root, "shop.py", "return 0", "return int(__import__('os').path.isdir('.git'))")
    ranking = rank(root)
    assert (at_base(ranking), ranking.changes) == ({"test_one": "unknown"}, ())
    assert any("did not fail in the same way" in warning for warning in ranking.warnings)
    assert places(ranking) == ["shop.py:7"]


def test_a_failure_that_needs_an_earlier_test_and_one_that_hangs(root):
    edit(root, "shop.py", "    gross = price", "    global RATE\n    RATE += count == 1\n    gross = price")
    assert cures(rank(root, recheck=False)) == {"shop.py:12": ["test_ten"]}
    write(root, {"shop.py": SHOP.replace("    return name", "    while name: pass\n    return name")})
    assert cures(rank(root, timeout=1)) == {"shop.py:17": ["test_label"]}


def test_a_test_that_crashes_does_not_hide_the_next(root):
    edit(
        root,
        "test_shop.py",
        "def test_label",
        "def test_more(): assert total(5, 11) == 45\ndef test_label",
        subject="more",
    )
    edit(root, "shop.py", "        return RATE", "        __import__('os').abort()")
    assert cures(rank(root)) == {"shop.py:6": ["test_ten", "test_more"]}


def test_a_test_that_passes_by_luck_proves_nothing(root, tmp_path):
    """It fails in the run and in the copy, passes once at the base, and then fails again."""
    flaky = f"""
        import pathlib, shop
        def test_luck():
            shop.label("a")
            with open({str(tmp_path / "count")!r}, "a") as count:
                count.write("x")
                assert count.tell() == 3
    """
    commit(root, "luck", {"test_luck.py": flaky})
    edit(root, "shop.py", "name.upper()", "str(name).upper()")
    ranking = rank(root, recheck=False)
    assert (ranking.changes, ranking.failures[0].flaky) == ((), True)


def test_pytests_own_settings_can_be_the_cause(root):
    commit(
        root,
        "warn",
        {
            "pytest.ini": "[pytest]\n",
            "shop.py": SHOP.replace("    return name", "    __import__('warnings').warn('x')\n    return name"),
        },
    )
    write(root, {"pytest.ini": "[pytest]\nfilterwarnings = error::UserWarning\n"})
    assert cures(rank(root)) == {"pytest.ini:2": ["test_label"]}


def test_the_budget_costs_only_the_isolation(root):
    edit(root, "shop.py", ">= 10", "> 10")
    ranking = rank(root, budget=1e-6)
    assert (ranking.changes, places(ranking)) == ((), ["shop.py:5"])
    assert any("--budget" in warning for warning in ranking.warnings)


def test_a_kill_in_the_middle_leaves_the_tree_and_the_repository_as_they_were(root, tmp_path):
    mark = tmp_path / "in-the-copy"
    pause = f"import os, time\nif not os.path.isdir('.git') and '>=' in open('shop.py').read():\n    open({str(mark)!r}, 'w').write(str(os.getpid()))\n    time.sleep(600)\n"  # noqa: E501
    commit(root, "pause", {"conftest.py": pause})
    edit(root, "shop.py", ">= 10", "> 10")
    before = snapshot(root)
    with subprocess.Popen(
        [sys.executable, "-P", "-m", "faultloc", "rank", "--python", interpreter()], cwd=root
    ) as process:
        while not (mark.exists() and mark.read_text()):
            assert process.poll() is None
            time.sleep(0.02)
        process.kill()
    shutil.rmtree(root / ".faultloc", ignore_errors=True)
    assert snapshot(root) == before
    for _ in range(500):
        if not Path(f"/proc/{mark.read_text()}/cwd").exists():
            break
        time.sleep(0.02)
    else:
        pytest.fail("the experiment outlived faultloc")


@pytest.mark.skipif(not (shutil.which("cmake") and shutil.which("cc")), reason="needs CMake and a C compiler")
def test_a_header_in_c_among_hunks_that_do_not_build_apart(tmp_path):
    build = """
        cmake_minimum_required(VERSION 3.10)
        project(p C)
        enable_testing()
        add_executable(t tests/t.c lib.c)
        add_test(NAME small COMMAND t)
        add_test(NAME big COMMAND t big)
    """
    files = {
        "CMakeLists.txt": build,
        "lib.h": "#define LIMIT 10\n\nint clip(int n);\n",
        "lib.c": '#include "lib.h"\nstatic int least(int a, int b) {\n  return a < b ? a : b;\n}\n\n'
        "int clip(int n) {\n  return least(n, LIMIT);\n}\n",
        "tests/t.c": '#include "../lib.h"\n'
        "int main(int n, char **v) { return n > 1 ? clip(20) != 10 : clip(1) != 1; }\n",
    }
    root = start(tmp_path, files)
    edit(root, "lib.h", "10", "11")
    edit(root, "lib.c", "least", "smaller")
    ranking = rank(root, python=None)
    assert (cures(ranking), places(ranking), at_base(ranking)) == ({"lib.h:1": ["big"]}, ["lib.h:1"], {"big": "passed"})
    edit(root, "lib.h", "11", "10")
    assert rank(root, python=None).failures == ()


@needs("cmake", "ninja", "make")
@pytest.mark.parametrize("generator", ["Ninja", "Unix Makefiles"])
def test_experiments_in_c_build_tools_but_not_the_programs_of_other_tests(tmp_path, generator):
    log = tmp_path / "linked"
    build = f"""
        cmake_minimum_required(VERSION 3.10)
        project(p C)
        enable_testing()
        add_executable(tool tool.c)
        add_test(NAME tool COMMAND tool)
        foreach(name failing other)
          add_executable(${{name}} tests/${{name}}.c)
          add_test(NAME ${{name}} COMMAND ${{name}})
        endforeach()
        add_custom_command(TARGET other POST_BUILD COMMAND sh -c "echo >> {log}" VERBATIM)
    """
    files = {
        "CMakeLists.txt": build,
        "lib.h": "#define LIMIT 10\n",
        "tool.c": '#include "lib.h"\nint main(int n, char **v) { return n > 1 && LIMIT != 10; }\n',
        "tests/failing.c": '#include <stdlib.h>\nint main(void) { return system("./tool check") != 0; }\n',
        "tests/other.c": '#include "../lib.h"\nint main(void) { return LIMIT < 0; }\n',
    }
    root = start(tmp_path / "p", files)
    edit(root, "lib.h", "10", "11")
    options = {"python": None, "env": {"CMAKE_GENERATOR": generator}}
    assert cures(rank(root, **options)) == {"lib.h:1": ["failing"]}
    assert log.read_text() == "\n"
    edit(root, "lib.h", "11", "-1")
    assert set(at_base(rank(root, **options))) == {"failing", "other"}


def test_fitting_recovers_the_weights_that_made_the_data():
    rng = np.random.default_rng(0)
    bounded = {"inert": -3.2, "copied": 3.2, "never_read": 3.2, "renested": 3.2}
    truth = np.array([bounded.get(name, rng.normal() / 2) for name in FEATURES])
    is_of_lines = np.array([name not in ELSEWHERE for name in FEATURES])

    def example():
        rows = rng.normal(size=(7, len(FEATURES))) / 2 * np.array([*[is_of_lines] * 6, ~is_of_lines * 2])
        *lines, elsewhere = np.exp(rows @ truth)
        chances = np.array([*np.divide(lines, sum(lines)), elsewhere]) / (1 + elsewhere)
        return Example(rows, np.arange(7) == rng.choice(7, p=chances), 50)

    np.testing.assert_allclose(ChangeModel.fit([example() for _ in range(3000)]).weights, truth, atol=0.4)


def test_doubt_takes_certainty_from_the_leader_but_keeps_the_order():
    rows = np.zeros((4, len(FEATURES)))
    rows[:3, 0] = 6, 0, 2
    shares = ChangeModel(np.ones(len(FEATURES))).shares(rows)
    assert (shares.sum(), shares[-1]) == pytest.approx((1, 0.5))
    assert shares[1] < shares[2] < shares[0] < 0.5 * np.exp(6) / np.exp([6, 0, 2]).sum() - 0.01


def test_on_main_a_stray_file_does_not_hide_the_commit_that_added_the_test(root):
    write(root, {"test_new.py": "from shop import half\ndef test_half(): assert half(10) == 5\n"})
    edit(root, "shop.py", "def label", "def half(n):\n    return total(n, 1) // 3\n\n\ndef label", subject="halve")
    write(root, {"notes.txt": "look at half\n"})
    ranking = rank(root)
    assert ranking.base.chosen_by == "HEAD~1, from before the test was written"
    assert (at_base(ranking), places(ranking)) == ({"test_half": "new"}, ["shop.py:17"])


def test_old_code_cannot_write_to_the_users_tree_by_its_full_path(root):
    old = SHOP + f"open({str(root / 'test_shop.py')!r}, 'a').write('# old')\n"
    commit(root, "writes", {"shop.py": old})
    write(root, {"shop.py": SHOP.replace(">= 10", "> 10")})
    assert places(rank(root)) == ["shop.py:5"]  # `rank` compares the tree


@pytest.mark.parametrize("layout", ["unittest", "member"])
def test_without_pytest_and_from_the_member_of_a_workspace(tmp_path, layout):
    tests = (
        "import unittest, shop\nclass T(unittest.TestCase):\n    def test_ten(self): assert shop.total(5, 10) == 40\n"
    )
    if layout == "unittest":
        root, code = start(tmp_path / "p", {"shop.py": SHOP, "test_shop.py": tests}), "shop.py"
        python, folder = make_environment(tmp_path / "env", packages=()), root
    else:
        files = {f"{name}/pyproject.toml": f"[project]\nname = '{name}'\n" for name in ("app", "core")}
        root, code = start(tmp_path / "p", files | {"core/shop.py": SHOP, "app/test_shop.py": tests}), "core/shop.py"
        python, folder = make_environment(tmp_path / "env"), root / "app"
        write(site_packages(python), {"core.pth": str(root / "core")})
    edit(root, code, ">= 10", "> 10", "price * count", "count * price")
    assert [(change["path"], change["line"]) for change in ranking_json(folder, "--python", python)["changes"]] == [
        (code, 5)
    ]


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_an_edit_to_a_compiled_extension_is_not_cleared_by_experiments(tmp_path):
    source = """\
#include <Python.h>
static PyObject *twice(PyObject *self, PyObject *n) {
    return PyLong_FromLong(2 * PyLong_AsLong(n));
}
static PyMethodDef methods[] = {{"twice", twice, METH_O}, {0}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "fast", 0, -1, methods};
PyMODINIT_FUNC PyInit_fast(void) { return PyModule_Create(&module); }
"""
    files = {"fast.c": source, "calc.py": "import fast\ndef double(n):\n    return fast.twice(n)\n", "setup.py": ""}
    root = start(
        tmp_path,
        files | {"test_calc.py": "import calc\ndef test_it(): assert calc.double(2) == 4\n", ".gitignore": "*.so"},
    )
    edit(root, "fast.c", "2 *", "3 *")
    subprocess.run(
        ["cc", "-shared", "-fPIC", f"-I{sysconfig.get_path('include')}", "fast.c", "-o", "fast.so"],
        cwd=root,
        check=True,
    )
    ranking = rank(root)
    assert (at_base(ranking), places(ranking)) == ({"test_it": "unknown"}, ["fast.c:3"])
    assert any("fast.c cannot be undone" in warning for warning in ranking.warnings)


def test_a_check_or_a_test_that_was_added_to_show_an_old_bug_is_not_blamed(root):
    edit(root, "shop.py", "name.upper()", "str(name).upper()", subject="unrelated")
    write(root, {"test_shop.py": TESTS + "def test_more():\n    assert total(1, 20) > 0\n"})
    commit(root, "more", {})
    edit(root, "test_shop.py", "> 0\n", "> 0\n    assert discount(20) == 20\n")
    write(root, {"test_new.py": "import shop\ndef test_new(): assert shop.discount(30) == 30\n"})
    ranking = rank(root)
    assert (ranking.changes, ranking.base.chosen_by) == ((), "HEAD, the last commit")
    assert ranking.lines[0].path == "shop.py"


def test_half_an_old_line_that_only_offsets_the_slip_is_no_cure(tmp_path):
    calls = " + ".join(f"steps.step{n}(1)" for n in range(12))
    old = "".join(f"def step{n}(x):\n    return x + {n}\n" for n in range(12))
    root = start(tmp_path, {"steps.py": old, "test_steps.py": f"import steps\ndef test_sum(): assert {calls} == 78\n"})
    write(root, {"steps.py": "".join(f"def step{n}(x):\n    return {n + (n == 9)} + x\n" for n in range(12))})
    assert cures(rank(root)) == {"steps.py:20": ["test_sum"]}


def test_a_syntax_error_at_the_base_in_a_file_that_no_test_imports_is_no_obstacle(root):
    commit(root, "script", {"script.py": "print 'old'\n"})
    write(root, {"script.py": "print('new')\n"})
    edit(root, "shop.py", ">= 10", "> 10")
    assert cures(rank(root)) == {"shop.py:5": ["test_ten"]}


def test_the_line_that_should_have_set_a_missing_attribute_comes_before_those_that_read_it(root):
    cart = """
        class Cart:
            def __init__(self):
                self._count = 0
                self._itemz = []

            def add(self, item):
                self._items.append(item)
                self._count += 1
                return len(self._items)
    """
    write(root, {"cart.py": cart, "test_cart.py": "import cart\ndef test_add(): assert cart.Cart().add(1) == 1\n"})
    first, second = rank(root).lines[:2]
    assert "nothing else in its class uses `_itemz`" in first.why
    assert "nothing has set `_items`, which it reads" in second.why


def test_without_experiments_a_deletion_stands_at_its_gap_though_no_test_ran_that_line(root):
    edit(root, "shop.py", "    return 0\n", "")
    ranking = rank(root, isolate=False)
    assert places(ranking) == ["shop.py:6"]
    assert ranking.lines[0].why[0].startswith("lines were deleted here")


def test_a_changed_function_that_only_an_import_calls_is_a_suspect(tmp_path):
    code = "def fill():\n    RATES.update(vat=20)\n\n\nRATES = {}\nfill()\n"
    root = start(tmp_path, {"tax.py": code, "test_tax.py": "import tax\ndef test_it(): assert tax.RATES['vat'] == 20"})
    edit(root, "tax.py", "20", "2")
    assert places(rank(root, isolate=False)) == ["tax.py:2"]


def chain(count, first):
    """Each step takes what the one before gives, so no step of one chain works in another."""
    steps = "".join(f"def step{n}(x):\n    return {{{first + n}: {first + n + 1}}}[x]\n\n\n" for n in range(count))
    calls = "".join(f"    x = step{n}(x)\n" for n in range(count))
    return {"steps.py": f"{steps}def run():\n    x = {first}\n{calls}    return x == {first + count}\n"}


CHAIN_TEST = {"test_steps.py": "import steps\ndef test_it(): assert steps.run()\n"}


def test_many_hunks_that_only_work_together_are_not_parted_one_by_one(tmp_path):
    root = start(tmp_path, chain(52, 100) | CHAIN_TEST)
    write(root, chain(52, 200))
    edit(root, "steps.py", ": 252", ": 253", subject="Rework")
    ranking = rank(root)
    assert int(ranking.setup["experiments"]) < 85
    assert 206 in [change.line for change in ranking.changes]
    assert {change.subject for change in ranking.changes} == {"Rework"}


def test_on_a_branch_the_commits_part_what_hunks_cannot(tmp_path):
    root = start(tmp_path, chain(12, 100) | CHAIN_TEST)
    git(root, "checkout", "-qb", "work")
    commit(root, "Rework", chain(12, 200))
    edit(root, "steps.py", ": 212", ": 213", subject="Slip")
    for number in range(3):
        commit(root, "Later", {f"other{number}.py": "X = 1\n"})
    ranking = rank(root)
    assert ranking.base.chosen_by == "merge base with main"
    assert [(change.line, change.end_line, change.subject) for change in ranking.changes] == [(46, 46, "Slip")]
    assert (places(ranking), at_base(ranking)) == (["steps.py:46"], {"test_it": "passed"})


def test_what_only_an_old_failure_could_not_be_seen_to_use_is_not_mentioned(tmp_path):
    code = SHOP + "def rates():\n    return open('rates.json').read()\n"
    tests = TESTS + "def test_rates(): assert rates()\ndef test_own(): assert open('{}.txt'.format('tests/a')).read()\n"
    root = start(tmp_path, {"shop.py": code, "test_shop.py": tests, "rates.json": "", "b.txt": "", "tests/a.txt": ""})
    assert [spot.what for spot in rank(root).blind_spots] == ["the data file rates.json"]
    edit(root, "shop.py", ">= 10", "> 10")
    assert rank(root).blind_spots == ()


@pytest.mark.parametrize(
    ("at_import", "slip", "most_imports"),
    [
        ("LEAST = 10", ("shop.py", ">= heavy", "> heavy"), 3),
        ("LEAST = int(open('least.txt').read())", ("least.txt", "10", "11"), None),
        ("import settings; LEAST = settings.LEAST", ("settings.py", "10", "11"), None),
        ("LEAST = int(os.environ.get('LEAST', 11))", ("conftest.py", "'10'", "'11'"), None),
        ("LEAST = int(os.environ.get('LEAST', 11))", ("conftest.py", "os.environ['LEAST'] = '10'\n", ""), None),
    ],
)
def test_an_installed_package_is_imported_once_unless_the_project_has_a_say_in_it(
    tmp_path, at_import, slip, most_imports
):
    python, log = make_environment(tmp_path / "env"), tmp_path / "imports"
    parts = {f"heavy/part{n}.py": "" for n in range(25)}
    package = f"import os\nopen({str(log)!r}, 'a').write('.')\nsum(range(10**6))\n{at_import}\n"
    package += "".join(f"from . import part{n}\n" for n in range(25))
    write(site_packages(python), {"heavy/__init__.py": package, **parts})
    files = {"shop.py": "import heavy\n" + SHOP.replace(">= 10", ">= heavy.LEAST"), "test_shop.py": TESTS}
    files |= {"least.txt": "10\n", "settings.py": "LEAST = 10\n"}
    files["conftest.py"] = "import os\n" + "os.environ['LEAST'] = '10'\n" * (slip[0] == "conftest.py")
    root = start(tmp_path / "shop", files)
    edit(root, *slip)
    edit(root, "shop.py", "price * count", "count * price")
    ranking = rank(root, python=python)
    assert at_base(ranking) == {"test_ten": "passed"}
    assert [change.path for change in ranking.changes] == [slip[0]]
    if most_imports:  # for the suite, the first experiment, and all the others
        assert len(log.read_text()) == most_imports < int(ranking.setup["experiments"])


def test_the_copy_that_is_made_while_tests_run_is_not_trusted_once_a_file_has_changed(root):
    edit(root, "shop.py", ">= 10", "> 10")
    request = Request(root, python=interpreter(), isolate=True)
    run = collect(request)
    with Isolator(request, 600) as isolator:
        edit(root, "test_shop.py", "== 40", "== 41")  # as a test may do for a moment
        isolator.prepare(run)
        edit(root, "test_shop.py", "== 41", "== 40")
        found = isolator.with_changes(run, 0)
    assert [(change.line, change.tests) for change in found.edits] == [(5, ("test_shop.py::test_ten",))]


def test_an_edit_is_proven_though_the_base_needs_a_package_that_is_gone(tmp_path):
    root = start(tmp_path, {"shop.py": "import long_gone\n" + SHOP, "test_shop.py": TESTS})
    edit(root, "shop.py", "import long_gone\n", "", "    gross -= d", "    gross -= 1\n    gross -= d")
    ranking = rank(root)
    assert (cures(ranking), at_base(ranking)) == (
        {"shop.py:12": ["test_one", "test_ten"]},
        dict.fromkeys(["test_one", "test_ten"], "unknown"),
    )


def test_the_copys_pytest_starts_before_any_failure_only_where_a_copy_exists(root, monkeypatch):
    opened, real = [], isolator_module.open_mixtures
    monkeypatch.setattr(isolator_module, "open_mixtures", lambda *given: opened.append(given) or real(*given))
    edit(root, "shop.py", ">= 10", "> 10")
    request = Request(root, python=interpreter(), isolate=True)
    run = collect(request)
    for before, after in ((0, 1), (2, 2)):
        with Isolator(request, 600) as isolator:
            isolator.anticipate()
            assert len(opened) == before
            assert [change.line for change in isolator.with_changes(run, 0).edits if change.tests] == [5]
        assert len(opened) == after


def test_a_test_that_needs_the_one_before_it_is_not_said_to_have_failed_already(tmp_path):
    steps = """
        import shop
        SEEN = {}
        def test_first(): SEEN["due"] = shop.total(5, 10)
        def test_then(): assert SEEN.get("due") == 40, "wrong sum" if SEEN else "nothing noted"
    """
    root = start(tmp_path, {"shop.py": SHOP, "test_shop.py": TESTS, "test_steps.py": steps})
    edit(root, "shop.py", ">= 10", "> 10")
    ranking = rank(root)
    assert (at_base(ranking), places(ranking)) == ({"test_ten": "passed", "test_then": "unknown"}, ["shop.py:5"])


def test_a_data_file_is_no_blind_spot_once_undoing_an_edit_explains_every_failure(tmp_path):
    code = "import json\ndef rate():\n    return json.load(open('rates.json'))['vat']\n"
    tests = "import shop\ndef test_rate(): assert shop.rate() == 20\n"
    root = start(tmp_path, {"shop.py": code, "test_shop.py": tests, "rates.json": '{"vat": 20}\n'})
    edit(root, "rates.json", "20", "21")
    assert blind_spot_notes(rank(root)) == []
    assert "rates.json" in blind_spot_notes(rank(root, isolate=False))[0]


def test_a_clause_that_was_put_before_an_old_one_is_the_line_to_look_at(tmp_path):
    code = SHOP.replace("if count >= 10:", "if (count >= 10 and\n            count < 1000):")
    root = start(tmp_path, {"shop.py": code, "test_shop.py": TESTS})
    edit(root, "shop.py", "(count >= 10 and", "(count % 2 and\n            count >= 10 and")
    assert places(rank(root)) == ["shop.py:5"]
