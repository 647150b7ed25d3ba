import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from faultloc import state
from faultloc_corpora.demo import copy_demo
from faultloc_instrument.runs.run import TestResult
from faultloc_instrument.runs.runfile import load_run, save_run
from support.pyprojects import interpreter
from support.repos import commit, faultloc, make_run, ranking_json, write

pytestmark = pytest.mark.slow

FAULT = ("shop/pricing.py", 15)


@pytest.fixture(scope="module")
def collected(tmp_path_factory):
    root = copy_demo("python", tmp_path_factory.mktemp("rank") / "my shöp")
    faultloc(root, "collect", "--output", "all.run", "--python", interpreter())
    return root


@pytest.fixture
def shop(collected, tmp_path):
    return shutil.copytree(collected, tmp_path / collected.name)


def places(document):
    return [(entry["path"], entry["line"]) for entry in document["lines"]]


def test_json_keeps_the_contract(shop):
    document = ranking_json(shop, "--from", "all.run")

    assert (document["version"], document["model"], document["warnings"]) == (1, "default", [])
    assert document["tests"] == {"passed": 12, "failed": 2, "skipped": 0}
    fault = document["lines"][places(document).index(FAULT)]
    assert (fault["end_line"], fault["function"], fault["failed"], fault["passed"]) == (15, "bulk_discount", 2, 1)
    assert "run by both failing tests and 1 of 12 passing" in fault["why"]
    scores = [entry["score"] for entry in document["lines"]]
    assert scores == sorted(scores, reverse=True)
    assert 0.5 < sum(scores) < 1


def test_ties_share_a_rank_in_source_order_and_a_cut_tie_is_counted(shop):
    document = ranking_json(shop, "--from", "all.run", "--model", "ochiai", "--top", 5)

    assert [entry["rank"] for entry in document["lines"]] == [1, 1, 1, 4, 4]
    assert places(document)[:3] == [("shop/cart.py", 24), ("shop/pricing.py", 14), FAULT]
    table = faultloc(shop, "rank", "--from", "all.run", "--model", "ochiai", "--top", 2).stdout
    assert "=1   0.82  shop/cart.py:24" in table
    assert "and 1 more tied at rank 1" in table


@pytest.mark.parametrize("level", ["function", "file"])
def test_functions_and_files_add_up_their_statements(shop, level):
    expected = {}
    for entry in ranking_json(shop, "--from", "all.run")["lines"]:
        key = (entry["path"], entry["function"] if level == "function" else "")
        expected[key] = expected.get(key, 0) + entry["score"]

    units = ranking_json(shop, "--from", "all.run", "--by", level)["lines"]

    assert {(unit["path"], unit["function"]): unit["score"] for unit in units} == pytest.approx(expected)


def test_other_failing_tests_are_left_out_and_not_counted_as_passing(shop):
    document = ranking_json(shop, "--from", "all.run", "--failing", "at_ten")

    assert document["tests"] == {"passed": 12, "failed": 1, "skipped": 0}
    assert document["lines"][places(document).index(FAULT)]["passed"] == 1


def test_explain_shows_the_last_ranking_from_any_folder(shop):
    assert "faultloc rank" in faultloc(shop, "explain", "shop/pricing.py:15", status=2).stderr
    faultloc(shop, "rank", "--from", "all.run")

    text = faultloc(shop / "shop", "explain", "pricing.py:15").stdout

    assert "if quantity > minimum:" in text
    assert "test_bulk_discount_on_fifty" in text
    assert "no suspect" in faultloc(shop, "explain", "shop/pricing.py:22").stdout
    assert (shop / ".faultloc/.gitignore").read_text() == "*\n"


def test_shards_from_different_checkouts_merge_and_other_versions_are_refused(shop, tmp_path):
    other = shutil.copytree(shop, tmp_path / "elsewhere")
    for root, name, selection in ((shop, "a.run", "bulk"), (other, "b.run", "not bulk")):
        faultloc(root, "collect", "--output", shop / name, "--python", interpreter(), "--", "-k", selection)

    merged, whole = (
        ranking_json(shop, "--model", "dstar", *words)
        for words in (["--from", "a.run", "--from", "b.run"], ["--from", "all.run"])
    )

    assert merged["lines"] == whole["lines"]
    save_run(make_run({"shop/cart.py": "changed = 1\n"}, {"ok": {"shop/cart.py": [1]}}), shop / "c.run")
    refusal = faultloc(shop, "rank", "--from", "a.run", "--from", "c.run", status=2).stderr
    assert all(name in refusal for name in ("a.run", "c.run", "shop/cart.py"))


def test_deep_puts_the_fault_first_with_a_hint_and_edits_nothing(shop):
    before = (shop / FAULT[0]).read_bytes()

    best = ranking_json(shop, "--deep", "--python", interpreter())["lines"][0]

    assert (best["path"], best["line"]) == FAULT
    assert "quantity >= minimum" in best["hint"]
    assert (shop / FAULT[0]).read_bytes() == before


def test_when_nothing_fails_it_says_so_and_ranks_only_on_request(shop):
    words = ("--python", str(interpreter()), "--", "-k", "not bulk")
    assert "Nothing failed" in faultloc(shop, "rank", *words).stdout

    document = ranking_json(shop, "--anyway", "--from", ".faultloc/last.run")

    assert len({entry["score"] for entry in document["lines"]}) > 10
    assert not document["calibrated"]


def test_an_uncommitted_edit_counts_against_a_line(shop):
    source = (shop / FAULT[0]).read_text()
    commit(shop, "Start", {FAULT[0]: source.replace("> minimum", ">= minimum")})
    write(shop, {FAULT[0]: source})

    best = ranking_json(shop, "--python", interpreter())["lines"][0]

    assert (best["path"], best["line"], best["why"][0]) == (*FAULT, "2 failing tests pass without this edit")


def test_unrelated_failures_get_their_own_suspects(tmp_path):
    text = "def f(x):\n    return x + 1\ndef g(x):\n    return x - 1\n"
    tests = {"fail_f1": {"a.py": [2]}, "fail_f2": {"a.py": [2]}, "fail_g": {"a.py": [4]}, "fail_idle": {}}
    save_run(make_run({"a.py": text}, tests), tmp_path / "r")

    document = ranking_json(tmp_path, "--from", "r")

    leading = [(group["tests"], places(group)[:1]) for group in document["groups"]]
    assert leading == [(["fail_f1", "fail_f2"], [("a.py", 2)]), (["fail_g"], [("a.py", 4)]), (["fail_idle"], [])]
    assert "No test passes" in document["warnings"][0]


@pytest.mark.parametrize(
    "words", [("rank", "--from", "r"), ("rank", "--from", "r", "--format", "json"), ("explain", "a.py:1")]
)
def test_users_text_stays_text(tmp_path, words):
    nasty = "[bold]x[/bold] \x1b]0;title\x07 \u202e ##[error]x"
    failed = TestResult(f"t{nasty}", "failed", "error", f"{nasty}\n::error::x")
    save_run(make_run({"a.py": f"x = '{nasty}'\n"}, {failed: {"a.py": [1]}}), tmp_path / "r")
    faultloc(tmp_path, "rank", "--from", "r")

    text = faultloc(tmp_path, *words).stdout

    assert "[bold]x[/bold]" in text
    assert not any(mark in text for mark in ("\x1b", "\x07", "\u202e", "##["))
    assert not any(line.lstrip().startswith("::") for line in text.split("\n"))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("rank", "--model", "ochai"), "Did you mean ochiai"),
        (("rank", "--model", "all.run"), "no faultloc model"),
        (("rank", "--from", "absent"), "faultloc collect"),
        (("rank", "--from", "all.run", "--failing", "zzz"), "No failing test matches"),
        (("rank", "--from", "all.run", "--output", "shop"), "Cannot write"),
        (("rank", "tests/test_checkout.py"), "faultloc rank -- tests/test_checkout.py"),
        (("rank", "--timeout", "0"), "above 0"),
        (("explain", "shop/cart.py"), "FILE:LINE"),
        (("eval", "shop"), "holds no bugs"),
    ],
)
def test_mistakes_get_a_remedy_and_status_2(shop, words, message):
    assert message in faultloc(shop, *words, status=2).stderr


def test_no_tests_is_status_3(tmp_path):
    done = faultloc(write(tmp_path, {"a.py": "x = 1\n"}), "rank", "--python", interpreter(), status=3)

    assert "no tests" in done.stderr.lower()


def test_numpy_is_not_loaded_before_the_tests_start():
    code = """if True:
        import os, sys, faultloc.cli.main
        faultloc.cli.main._app("rank")
        early = "numpy.linalg" in sys.modules
        from numpy.random import default_rng
        print(early, default_rng().permutation(4).sum(), "OPENBLAS_NUM_THREADS" in os.environ)
    """
    done = subprocess.run([sys.executable, "-c", code], env={}, capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["False", "6", "False"]


def test_ranking_loads_no_heavy_library(shop):
    command = [sys.executable, "-X", "importtime", "-m", "faultloc", "rank", "--from", "all.run"]
    rows = subprocess.run(command, cwd=shop, capture_output=True, text=True, check=True).stderr.splitlines()
    loaded = {row.rpartition("|")[2].strip() for row in rows}

    assert "numpy.linalg" in loaded
    assert not loaded & {"sklearn", "numba", "scipy", "lark", "pygls", "joblib"}


def test_the_wheel_works_on_its_own(tmp_path):
    from hatchling.builders.wheel import WheelBuilder

    wheel = next(WheelBuilder(str(Path(__file__).parents[3])).build(directory=str(tmp_path), versions=["standard"]))
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
        names = {name.partition("/")[0].partition("-")[0] for name in archive.namelist()}
    assert names == {"faultloc", "faultloc_corpora", "faultloc_engine", "faultloc_instrument"}

    assert "shop/pricing.py:15" in faultloc(tmp_path, "demo", "--keep", "demo").stdout
    program = "import faultloc.cli.main as m; assert '/site/' in m.__file__; m.main()"
    command = [sys.executable, "-c", program, "rank", "../demo", "--format", "json", "--python", str(interpreter())]
    done = subprocess.run(command, cwd=tmp_path / "site", capture_output=True, text=True, check=True)

    assert FAULT in places(json.loads(done.stdout))


def test_pytests_own_lookups_in_a_package_are_no_suspects(tmp_path):
    files = {
        "pkg/__init__.py": "def __getattr__(name):\n    raise AttributeError(name)\ndef f():\n    return 1\n",
        "pkg/test_f.py": "import pkg\ndef test_f():\n    assert pkg.f() == 2\n",
    }
    document = ranking_json(write(tmp_path, files), "--python", interpreter())

    assert ("pkg/__init__.py", 4) in places(document)
    assert ("pkg/__init__.py", 2) not in places(document)


def test_from_runs_nothing_that_only_the_settings_ask_for(shop):
    write(shop, {"marker": '#!/bin/sh\ntouch "$0.ran"\n', "faultloc.toml": 'deep = true\npython = "./marker"\n'})
    (shop / "marker").chmod(0o755)

    faultloc(shop, "rank", "--from", "all.run")
    assert not (shop / "marker.ran").exists()

    faultloc(shop, "rank", "--from", "all.run", "--deep")
    assert (shop / "marker.ran").exists()


def test_reuse_is_accepted_as_flag_and_setting_and_values_are_shared_only_on_request(shop):
    write(shop, {"faultloc.toml": "reuse = true\n"})
    private = ranking_json(shop, "--python", interpreter())
    assert any(suspect.values for suspect in state.load_ranking(shop).lines)
    assert not load_run(state.run_file(shop)).values

    (shop / "faultloc.toml").unlink()
    shared = ranking_json(shop, "--python", interpreter(), "--reuse", "--values")

    for document in (private, shared):
        assert document["tests"] == {"passed": 12, "failed": 2, "skipped": 0}
        assert [warning for warning in document["warnings"] if "--quick" in warning]
    assert [any(line.get("values") for line in document["lines"]) for document in (private, shared)] == [False, True]
    assert load_run(state.run_file(shop)).values


def test_windows_is_refused_before_anything_that_it_lacks_is_imported():
    program = (
        "import sys, typer; sys.modules.update(dict.fromkeys(['fcntl', 'posix', 'resource', 'pty', 'termios']));"
        "sys.platform = 'win32'; from faultloc.cli.main import main; main()"
    )
    done = subprocess.run([sys.executable, "-c", program, "rank"], capture_output=True, text=True)

    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "WSL" in done.stderr
