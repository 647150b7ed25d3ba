"""A program with a runner of its own is split within one run."""

from dataclasses import replace

import pytest

from faultloc_instrument.c.build import Build
from faultloc_instrument.c.collect import run_suite
from faultloc_instrument.experiments import try_changes
from faultloc_instrument.project.copy import open_copy
from support.cprojects import COMPILERS, collect, lines, needs, outcomes, request_for, result, write

pytestmark = [needs("gcc"), pytest.mark.slow]

LIBRARY = """\
    int clamp(int v) {
        if (v < 0)
            return 0;
        if (v > 9)
            return 0; /* fault */
        return v;
    }
    void twice(int *v) {
        *v *= 2;
    }
    int peek(int *p) {
        return *p;
    }
    """
HEAD = "#include <assert.h>\n#include <setjmp.h>\n#include <stdio.h>\n#include <stdlib.h>\n"
HEAD += "int clamp(int), peek(int *); void twice(int *); int failures; jmp_buf out;\n"
CASES = """\
static void low(void) { CHECK(clamp(-1) == 0); }
static void middle(void) { CHECK(clamp(4) == 4); }
static void high(void) { CHECK(clamp(12) == 9); }
static void doubles(void) { int n = 1; twice(&n); CHECK(n == 2); }
"""
IN_TURN = "int main(void) { low(); middle(); high(); doubles(); %s }\n"
TABLE = """
struct { const char *name; void (*run)(void); } all[] = {{"low", low}, {"middle", middle}, {"high", high},
                                                         {"doubles", doubles}};
int main(void) { static int bad[4], n; for (n = 0; n < 4; n++) { %s } %s return failures; }
"""
# What a failed check does, and the rest of the program.
RUNNERS = {
    "prints": ('printf("FAIL %s\\n", #x), failures++', IN_TURN % "return failures;"),
    "vague": ('fputs("not what was expected\\n", stderr), failures++', IN_TURN % "return failures;"),
    "counts": ('printf("%s - FAILED\\n", #x), failures++', IN_TURN % 'printf("Tests failed: %d\\n", failures);'),
    "jumps": ("longjmp(out, 1)", TABLE % ('if (setjmp(out)) puts("not ok"), failures++; else all[n].run();', "")),
    "wraps": (
        'puts("FAILED"), failures++',
        "static void test_one(void (*run)(void)) { run(); }" + TABLE % ("test_one(all[n].run);", ""),
    ),
    "dots": ("failures++", TABLE % ("int was = failures; all[n].run(); putchar(failures > was ? 'F' : '.');", "")),
    "recaps": (
        "failures++",
        TABLE
        % (
            "int was = failures; all[n].run(); bad[n] = failures > was;",
            'for (n = 0; n < 4; n++) if (bad[n]) printf("FAILED: %s\\n", all[n].name);',
        ),
    ),
    "aborts": ("assert(!#x)", IN_TURN % ""),
    "exits": ("exit(1)", IN_TURN % ""),
    "stops": ("failures++", TABLE % ("all[n].run(); if (failures) break;", "")),
    "silent": ("failures++", IN_TURN % "return failures;"),
}
LONG = """\
int main(void) {
    int n = 6, other = 1;
    twice(&n);
    assert(peek(&n) == 12);
    assert(clamp(-1) == 0);
    assert(clamp(other) == 1);
    assert(clamp(n) ==
           9);
    assert(clamp(2) == 2);
}
"""
TOOL = "#include <stdio.h>\n#include <stdlib.h>\nint clamp(int);\n"
TOOL += 'int main(int c, char **v) { printf("%d", clamp(atoi(v[1]))); }\n'
SCRIPT = """\
    for pair in -1:0 4:4 12:9 5:5; do
        [ "$(./tool ${pair%:*})" = ${pair#*:} ] || { echo "FAIL $pair"; bad=1; }
    done
    exit ${bad:-0}
    """


def project(folder, names):
    files = {"lib.c": LIBRARY, "tests/long.c": HEAD + LONG, "tool.c": TOOL, "tests/each.sh": SCRIPT}
    for name in set(names) & set(RUNNERS):
        check = f"#define CHECK(x) do {{ if (!(x)) {RUNNERS[name][0]}; }} while (0)\n"
        files[f"tests/{name}.c"] = HEAD + check + CASES + RUNNERS[name][1]
    return write(folder / "project", files)


def build_command(cc, names):
    return f"{cc} -c lib.c && for t in {' '.join(names)}; do {cc} tests/$t.c lib.o -o $t || exit; done"


@pytest.fixture(scope="module")
def build(tmp_path_factory):
    names = [*RUNNERS, "long"]
    root = project(tmp_path_factory.mktemp("stretches"), names)
    command = build_command("gcc", names) + " && gcc tool.c lib.o -o tool"
    request = request_for(root, [*(f"./{name}" for name in names), "sh tests/each.sh"], build=command, recheck=False)
    with open_copy(root, request.env) as copy:
        (build := Build(request, copy)).update()
        yield build


@pytest.fixture(scope="module")
def run(build):
    return run_suite(build, build.request)


def cases(run, program):
    return {name.partition("::")[2]: outcome for name, outcome in outcomes(run).items() if name.startswith(program)}


@pytest.mark.parametrize("name", [name for name in RUNNERS if name != "silent"])
def test_the_failed_function_is_found_however_the_runner_tells(run, name):
    later = {} if name in ("aborts", "exits", "stops") else {"doubles": "passed"}
    assert cases(run, f"./{name}") == {"low": "passed", "middle": "passed", "high": "failed", **later}
    ran = [lines(run, f"./{name}::{case}", "lib.c") - {7, 10} for case in ("low", "middle", "high", *later)]
    assert ran == [{1, 2, 3}, {1, 2, 4, 6}, {1, 2, 4, 5}, {8, 9}][: len(ran)]
    high = result(run, f"./{name}::high")
    assert (high.path, high.line) == (f"tests/{name}.c", 9)
    assert (high.doubt > 0) == (name in ("vague", "stops"))


def test_where_nothing_tells_the_whole_fails_and_the_passes_are_unsure(run):
    assert cases(run, "./silent") == {"": "failed", "low": "passed", "middle": "passed", "high": "passed"}
    assert result(run, "./silent::high").doubt == 0.25
    assert any(warning.startswith("./silent counts as one test") for warning in run.warnings)


def test_a_runner_that_exits_with_0_does_not_pass_in_silence(run):
    assert any("./counts exits with 0" in warning and "Tests failed: 1" in warning for warning in run.warnings)
    assert result(run, "./counts::high").message.startswith("clamp(12) == 9 - FAILED")


def test_a_long_function_is_cut_at_its_checks_and_a_failure_keeps_what_it_builds_on(run):
    assert cases(run, "./long") == {"main:9": "passed", "main:10": "passed", "main:11": "passed", "main:12": "failed"}
    ran = lines(run, "./long::main:12", "lib.c")
    assert {5, 9} <= ran, "twice(&n) made its input"
    assert not {3, 6} & ran, "the checks between have nothing to do with n"


def test_each_process_of_a_script_is_a_case(run):
    assert cases(run, "sh ") == {"tool": "passed", "tool #2": "passed", "tool #3": "failed", "tool #4": "passed"}
    assert lines(run, "sh tests/each.sh::tool #3", "lib.c") == {1, 2, 4, 5}
    assert result(run, "sh tests/each.sh::tool #3").message.startswith("FAIL 12:9")


def test_every_id_can_be_asked_for_again_and_passes_once_the_fault_is_mended(build, run):
    failed = [run.tests[test].id for test in run.having("failed")]
    request = replace(build.request, only=(*failed, "./prints::low", "./prints::gone"), trace=False)
    assert outcomes(run_suite(build, request)) == {**dict.fromkeys(failed, "failed"), "./prints::low": "passed"}
    for name in ("lib.c",):
        build.copy.overlay = {name: (build.copy.root / name).read_bytes().replace(b"0; /* fault */", b"9;")}
    build.update()
    assert outcomes(run_suite(build, request)) == dict.fromkeys((*failed, "./prints::low"), "passed")


@pytest.mark.parametrize("cc", COMPILERS)
def test_a_shared_library_a_fork_and_a_crash(tmp_path, cc):
    tests = """\
        #include <sys/wait.h>
        #include <unistd.h>
        static void test_child(void) { if (!fork()) exit(clamp(-1)); wait(NULL); }
        static void test_many(void) { int n = 0; for (int k = 0; k < 100000; k++) twice(&n); }
        static void test_crash(void) { clamp(4); peek(0); }
        int main(void) { test_child(); test_many(); test_crash(); }
        """
    root = write(tmp_path / "project", {"lib.c": LIBRARY, "test.c": HEAD + tests})
    command = f"{cc} -shared -fPIC lib.c -o libx.so && {cc} test.c ./libx.so -o t"
    run = collect(root, ["./t"], build=command, recheck=False)
    ran = [lines(run, f"./t::test_{name}", "lib.c") - {7, 10} for name in ("child", "many", "crash")]
    assert ran == [{1, 2, 3}, {8, 9}, {1, 2, 4, 6, 11, 12}]
    crash = result(run, "./t::test_crash")
    assert (crash.kind, crash.frames[-1].line, len(run.having("failed"))) == ("crash", 12, 1)


def test_deep_tries_its_changes_on_stretches(tmp_path):
    root = project(tmp_path, ["prints"])
    (root / "lib.c").write_text((root / "lib.c").read_text().replace("0; /* fault */", "8;"))
    request = request_for(root, ["./prints"], build=build_command("gcc", ["prints"]))
    trials = try_changes(request, collect(root, ["./prints"], build=request.build), [("lib.c", 5)], 120)
    assert any(trial.fixed == 1 and not trial.broken for trial in trials)


def test_the_default_time_limit_is_for_each_case_and_not_for_all(tmp_path, monkeypatch):
    monkeypatch.setattr("faultloc_instrument.c.schedule.DEFAULT_TIMEOUT", 3.0)
    tests = """\
        #include <unistd.h>
        static void test_a(void) { clamp(1), usleep(1600000); }
        static void test_b(void) { clamp(2), usleep(1600000); }
        static void test_hangs(void) { clamp(3), pause(); }
        int main(void) { test_a(); test_b(); test_hangs(); }
        """
    root = write(tmp_path / "project", {"lib.c": LIBRARY, "test.c": HEAD + tests})
    run = collect(root, ["./t"], build="gcc *.c -o t")
    assert [(test.outcome, test.kind) for test in run.tests] == [("passed", ""), ("passed", ""), ("failed", "timeout")]
