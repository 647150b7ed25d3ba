"""Builds by command: the private copy, its upkeep, and the errors."""

import shutil
import subprocess

import pytest

from faultloc_instrument.c.systems.listed import read_test_list
from faultloc_instrument.collect import run_tests
from faultloc_instrument.errors import CollectionError, InputError
from faultloc_instrument.experiments import try_changes
from faultloc_instrument.project.copy import open_copy
from faultloc_instrument.project.language import language_of
from faultloc_instrument.request import Request
from support.cprojects import DRIVER, LIBRARY, collect, lines, needs, outcomes, request_for, result, snapshot, write

pytestmark = [needs("gcc", "make"), pytest.mark.slow]
TESTS = ["./t 1 1", "./t -1 -1"]
MAKEFILE = f"CC = {shutil.which('gcc')}\nCFLAGS = -O2 -Werror\nt: test.o libsign.a\n\t$(CC) $^ -o $@\n"
MAKEFILE += "libsign.a: sign.o\n\tar rc $@ $^\n"


@pytest.fixture
def root(tmp_path):
    return write(tmp_path / "project", {"Makefile": MAKEFILE, "sign.c": LIBRARY, "test.c": DRIVER})


def edit(path, old, new):
    path.write_text(path.read_text().replace(old, new))


def test_existing_products_stay_and_are_not_taken_for_up_to_date(root):
    subprocess.run(["make"], cwd=root, check=True, capture_output=True)
    before = snapshot(root)
    run = collect(root, [*TESTS, f"{root}/t 0 0", "rm sign.c"], build=f"make -C {root}")
    assert snapshot(root) == before
    assert lines(run, "./t -1 -1", "sign.c") == {1, 2, 3}
    assert 4 in lines(run, f"{root}/t 0 0", "sign.c")
    assert run.sources[run.index["sign.c"]].executable[:4] == (1, 2, 3, 4)


def test_a_second_run_rebuilds_only_what_changed_and_forgets_what_tests_left(root, tmp_path):
    write(root, {"data": "x", "value.h": "#define NEGATIVE 1\n"})
    edit(root / "sign.c", "return 1;", '\n#include "value.h"\nreturn NEGATIVE;')
    tests = [*TESTS, "mkdir litter && test -s data && : > data"]
    assert outcomes(collect(root, tests))["./t -1 -1"] == "failed"
    [driver] = (tmp_path / "cache").rglob("test.o")
    built = driver.stat().st_mtime_ns
    edit(root / "sign.c", "n > 0", "n > 1")
    assert list(outcomes(collect(root, tests)).values()) == ["failed", "failed", "passed"]
    assert driver.stat().st_mtime_ns == built
    edit(root / "value.h", "1", "-1")  # the Makefile does not know of the header
    run = collect(root, tests)
    assert outcomes(run)["./t -1 -1"] == "passed" and "value.h" in run.index


def test_workspaces_are_never_shared_at_once_but_are_handed_on(root, tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    with open_copy(root, env) as first, open_copy(root, env) as second:
        assert first.folder != second.folder
    (tmp_path / "other").mkdir()
    with open_copy(root.rename(tmp_path / "other" / "project"), env) as third:
        assert third.folder in (first.folder, second.folder)


def test_a_folder_may_take_the_name_of_a_program_that_an_earlier_build_left(root):
    collect(root, TESTS)
    write(root, {"t/notes.txt": "", "Makefile": MAKEFILE.replace("t: test.o", "t/all: test.o")})
    assert outcomes(collect(root, ["t/all 1 1"])) == {"t/all 1 1": "passed"}


def test_a_failed_build_shows_the_compilers_error(root):
    edit(root / "sign.c", "return n > 0;", "return m > 0;")
    with pytest.raises(CollectionError, match=r"(?s)build failed.*sign\.c:4:\d+: error: .m. undeclared"):
        collect(root, TESTS)


def test_other_errors_name_their_remedy(root):
    with pytest.raises(CollectionError, match="--test-list"):
        collect(write(root.parent / "bare", {"sign.c": LIBRARY}))
    with pytest.raises(CollectionError, match="no code that was built with coverage"):
        collect(root, ["./missing"], build="true")
    with pytest.raises(CollectionError, match="no such compiler"):
        collect(root, TESTS, env={"CC": "gcc-0"})
    with pytest.raises(InputError, match="names no test"):
        collect(root, ["# nothing"])


def test_c99_inline_functions_still_link(root):
    edit(root / "sign.c", "int sign", "inline int one(void) { return 1; }\nint sign")
    edit(root / "sign.c", "return 1; /*", "return one(); /*")
    run = collect(root, TESTS)
    assert list(outcomes(run).values()) == ["passed", "failed"] and "-O1" in run.warnings[0]


@pytest.mark.parametrize(("jobs", "outcome"), [(1, "failed"), (2, "passed")])
def test_a_failure_that_does_not_repeat_is_reported(root, jobs, outcome):
    flaky = "./t 1 1 && test -f seen || ! touch seen"
    run = collect(root, [flaky, *TESTS], jobs=jobs)
    assert (result(run, flaky).outcome, result(run, flaky).flaky) == (outcome, True)
    assert not result(run, "./t -1 -1").flaky and any("Flaky" in warning for warning in run.warnings)


def test_experiments_find_the_change_that_mends_and_leave_no_trace(root):
    edit(root / "sign.c", "return 1; /* fault */", "return -1;")
    edit(root / "sign.c", "n < 0", "n <= 0")
    request, before = request_for(root, [*TESTS, "./t 0 0"]), snapshot(root)
    trials = try_changes(request, run_tests(request), [("sign.c", 2)], 120)
    assert any(trial.line == 2 and trial.fixed == 1 and not trial.broken for trial in trials)
    assert snapshot(root) == before
    assert list(outcomes(run_tests(request)).values()) == ["passed", "passed", "failed"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_test_lists_in_their_ordinary_variants(tmp_path, encoding):
    (tmp_path / "list").write_bytes("# cases\r\n\r\n  ./t é  \r\n./t '#' 2".encode(encoding))
    assert read_test_list(tmp_path / "list") == ["./t é", "./t '#' 2"]


@pytest.mark.parametrize(
    ("files", "language"),
    [
        ({"CMakeLists.txt": "add_test(a b)", "a.c": ""}, "c"),
        ({"CMakeLists.txt": "add_test(a b)", "a.c": "", "tests/test_cli.py": ""}, "c"),
        ({"CMakeLists.txt": "add_test(a b)", "a.c": "", "pyproject.toml": "[tool.faultloc]"}, "c"),
        ({"Makefile": "", "a.c": ""}, "c"),
        ({"CMakeLists.txt": "", "a.cpp": "", "scripts/run_tests.py": "import subprocess"}, "c"),
        ({"CMakeLists.txt": "add_library(a a.c)", "a.c": "", "test_a.py": ""}, "python"),
        ({"CMakeLists.txt": "add_test(a b)", "a.c": "", "test_a.py": "", "pyproject.toml": "[project]"}, "python"),
        ({"meson.build": "", "a.py": ""}, "python"),
        ({"Makefile": "", "a.c": "", "tests/test_a.py": ""}, "python"),
    ],
)
def test_the_choice_of_collector(tmp_path, files, language):
    assert language_of(Request(write(tmp_path, files))) == language


@needs("cmake")
def test_cmake_follows_a_new_version_or_test_but_starts_afresh_for_an_option(tmp_path):
    log = tmp_path / "configured"
    script = f"""
        cmake_minimum_required(VERSION 3.14)
        project(p VERSION 1.0 LANGUAGES C)
        enable_testing()
        set(USUAL 0)
        set(STATUS ${{USUAL}} CACHE STRING "what the program ends with")
        if(NOT SEEN)
          set(SEEN 1 CACHE INTERNAL "")
          file(APPEND {log} ".")
        endif()
        add_executable(t t.c)
        target_compile_definitions(t PRIVATE STATUS=${{STATUS}})
        add_test(NAME one COMMAND t)
    """
    root = write(tmp_path / "p", {"CMakeLists.txt": script, "t.c": "int main(void) { return STATUS; }\n"})
    assert outcomes(collect(root, trace=False)) == {"one": "passed"}
    script = script.replace("1.0", "1.1") + "    add_test(NAME two COMMAND t)\n"
    write(root, {"CMakeLists.txt": script})
    assert (outcomes(collect(root, trace=False)), log.read_text()) == ({"one": "passed", "two": "passed"}, ".")
    write(root, {"CMakeLists.txt": script.replace("USUAL 0", "USUAL 1")})
    assert (outcomes(collect(root, trace=False)), log.read_text()) == ({"one": "failed", "two": "failed"}, "..")


@needs("make")
def test_a_makefile_that_knows_no_headers_builds_anew_but_keeps_the_tools(tmp_path):
    files = {"Makefile": "test: t\n\t./t\nt: t.c\n\t$(CC) -o t t.c\n", "t.h": "#define STATUS 0\n"}
    root = write(tmp_path / "p", {**files, "t.c": '#include "t.h"\nint main(void) { return STATUS; }\n'})
    assert outcomes(collect(root, trace=False)) == {"./t": "passed"}
    (runtime,) = (tmp_path / "cache").glob("faultloc/*/kit/*.o")
    made = runtime.stat().st_mtime_ns
    write(root, {"t.h": "#define STATUS 1\n"})
    assert (outcomes(collect(root, trace=False)), runtime.stat().st_mtime_ns) == ({"./t": "failed"}, made)
