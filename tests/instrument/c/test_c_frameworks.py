"""One program with many cases is split into them."""

import pytest

from faultloc_instrument.runs.run import Frame
from support.cprojects import LIBRARY, collect, lines, needs, outcomes, result, write

pytestmark = pytest.mark.slow

CRASH = "int peek(int *p) {\n    int n = *p;\n    n++;\n    return n;\n}\n"
DECLARATIONS = "int sign(int), peek(int *);\n"
CMOCKA = """\
    #include <stdarg.h>
    #include <stddef.h>
    #include <setjmp.h>
    #include <cmocka.h>
    static void positive(void **state) { assert_int_equal(sign(1), 1); }
    static void negative(void **state) { assert_int_equal(sign(-1), -1); }
    static void crash(void **state) { peek(0); }
    static void later(void **state) { skip(); }
    int main(void) {
        const struct CMUnitTest all[] = {
            cmocka_unit_test(crash), cmocka_unit_test(positive), cmocka_unit_test(negative), cmocka_unit_test(later)};
        return cmocka_run_group_tests(all, NULL, NULL);
    }
    """
CHECK = """\
    #include <check.h>
    START_TEST(positive) { ck_assert_int_eq(sign(1), 1); } END_TEST
    START_TEST(negative) { ck_assert_int_eq(sign(-1), -1); } END_TEST
    START_TEST(crash) { peek(0); } END_TEST
    int main(void) {
        Suite *suite = suite_create("all");
        TCase *group = tcase_create("core");
        tcase_add_test(group, crash), tcase_add_test(group, positive), tcase_add_test(group, negative);
        suite_add_tcase(suite, group);
        SRunner *runner = srunner_create(suite);
        srunner_run_all(runner, CK_NORMAL);
        return srunner_ntests_failed(runner);
    }
    """
CRITERION = """\
    #include <criterion/criterion.h>
    Test(all, positive) { cr_assert_eq(sign(1), 1); }
    Test(all, negative) { cr_assert_eq(sign(-1), -1); }
    Test(all, crash) { peek(0); }
    """
# Unity is not packaged. This has its entry point and its output; projects compile it with their tests.
UNITY = """\
    #include <stdio.h>
    int failures;
    void UnityDefaultTestRun(void (*body)(void), const char *name, int line) {
        int before = failures;
        body();
        printf("test.c:%d:%s:%s\\n", line, name, failures > before ? "FAIL" : "PASS");
    }
    """
WITH_UNITY = """\
    extern int failures;
    void UnityDefaultTestRun(void (*)(void), const char *, int);
    #define RUN_TEST(name) UnityDefaultTestRun(name, #name, __LINE__)
    static void positive(void) { failures += sign(1) != 1; }
    static void negative(void) { failures += sign(-1) != -1; }
    static void crash(void) { peek(0); }
    int main(void) { RUN_TEST(crash); RUN_TEST(positive); RUN_TEST(negative); return failures; }
    """


def project(tmp_path, tests):
    files = {"sign.c": LIBRARY, "peek.c": CRASH, "all.h": DECLARATIONS, "check_all.c": tests, "lib/unity.c": UNITY}
    return write(tmp_path / "project", files)


@pytest.mark.parametrize(
    ("tests", "libraries", "prefix"),
    [
        pytest.param(WITH_UNITY, "lib/unity.c", "./t::", marks=needs("gcc"), id="unity"),
        pytest.param(CMOCKA, "-lcmocka", "./t::all/", marks=needs("gcc", "cmocka.h"), id="cmocka"),
        pytest.param(CHECK, "$(pkg-config --libs check)", "./t::", marks=needs("pkg-config", "check.h"), id="check"),
        pytest.param(CRITERION, "-lcriterion", "./t::all/", marks=needs("criterion/criterion.h"), id="criterion"),
    ],
)
def test_cases_have_their_own_outcomes_and_lines(tmp_path, tests, libraries, prefix):
    root, build = project(tmp_path, tests), f"gcc -include all.h *.c {libraries} -o t"
    run = collect(root, ["./t"], build=build)
    positive, negative, crash = (prefix + name for name in ("positive", "negative", "crash"))
    skipped = {f"{prefix}later": "skipped"} if tests is CMOCKA else {}
    assert outcomes(run) == {positive: "passed", negative: "failed", crash: "failed", **skipped}
    assert (lines(run, positive, "sign.c"), lines(run, negative, "sign.c")) == ({1, 2, 4}, {1, 2, 3})
    assert (lines(run, crash, "sign.c"), lines(run, crash, "peek.c")) == (set(), {1, 2})
    assert (result(run, crash).kind, result(run, negative).kind) == ("crash", "assertion")
    assert (result(run, crash).frames[-1].path, result(run, crash).frames[-1].line) == ("peek.c", 2)
    assert "negative" in run.sources[run.index[result(run, negative).path]].lines[result(run, negative).line - 1]
    assert {source.path for source in run.sources if not source.is_test} == {"sign.c", "peek.c"}
    assert not run.warnings
    again = outcomes(collect(root, ["./t"], build=build, only=(negative, positive, f"{prefix}gone")))
    assert again.pop(f"{prefix}gone", "skipped") == "skipped" and again == {negative: "failed", positive: "passed"}


GOOGLETEST = """\
    #include <gtest/gtest.h>
    TEST(Sign, Positive) { EXPECT_EQ(sign(1), 1); }
    TEST(Sign, Negative) { EXPECT_EQ(sign(-1), -1); }
    TEST(Sign, Crash) { peek(0); }
    TEST(Sign, Zero) { EXPECT_EQ(sign(0), 0); }
    """
TITLED = """\
    TEST_CASE("Sign.Positive") { CHECK(sign(1) == 1); }
    TEST_CASE("Sign.Negative") { CHECK(sign(-1) == -1); }
    TEST_CASE("Sign.Crash") { peek(0); }
    TEST_CASE("Sign.Zero") { CHECK(sign(0) == 0); }
    """
DOCTEST = "    #define DOCTEST_CONFIG_IMPLEMENT_WITH_MAIN\n    #include <doctest/doctest.h>\n" + TITLED
CATCH = "    #include <catch2/catch.hpp>\n" + TITLED


@pytest.mark.parametrize(
    ("tests", "libraries", "flag"),
    [
        pytest.param(GOOGLETEST, "-lgtest_main -lgtest", "--gtest_filter=", marks=needs("g++", "gtest/gtest.h")),
        pytest.param(DOCTEST, "", "--test-case=", marks=needs("g++", "doctest/doctest.h")),
        pytest.param(CATCH, "-lCatch2WithMain", "", marks=needs("g++", "catch2/catch.hpp")),
    ],
    ids=["googletest", "doctest", "catch2"],
)
def test_cases_of_cpp_frameworks_even_those_after_a_crash(tmp_path, tests, libraries, flag):
    files = {"sign.cpp": LIBRARY, "peek.cpp": CRASH, "all.h": DECLARATIONS, "all.cpp": tests}
    root, build = write(tmp_path / "project", files), f"g++ -include all.h *.cpp {libraries} -o t"
    run = collect(root, ["./t"], build=build, recheck=False)
    positive, negative, crash, zero = (f"./t::Sign.{name}" for name in ("Positive", "Negative", "Crash", "Zero"))
    assert outcomes(run) == {positive: "passed", negative: "failed", crash: "failed", zero: "passed"}
    assert [lines(run, name, "sign.cpp") for name in (negative, zero, crash)] == [{1, 2, 3}, {1, 2, 4}, set()]
    assert result(run, crash).frames[-1] == Frame("peek.cpp", 2, "peek")
    failure = result(run, negative)
    assert "sign(-1)" in failure.message.partition("\n")[0] and failure.command == f"./t {flag}Sign.Negative"
    again = collect(root, ["./t"], build=build, only=(negative, zero, "./t::Sign.Gone"), trace=False)
    assert outcomes(again).items() >= {negative: "failed", zero: "passed"}.items()


@needs("gcc")
def test_cases_that_need_each_other_keep_the_verdicts_that_they_have_together(tmp_path):
    tests = WITH_UNITY.replace("{ peek(0); }", "{ ready = sign(1); }").replace("sign(1) !=", "sign(ready) !=")
    root, build = project(tmp_path, "int ready;\n" + tests), "gcc -include all.h *.c lib/*.c -o t"
    expected = {"./t::crash": "passed", "./t::positive": "passed", "./t::negative": "failed"}
    assert outcomes(collect(root, ["./t"], build=build)) == expected


@needs("gcc")
def test_a_case_that_passes_only_after_others_is_never_run_alone(tmp_path):
    tests = WITH_UNITY.replace("{ peek(0); }", "{ ready = sign(1); }").replace("sign(1) !=", "sign(ready) !=")
    tests = tests.replace("RUN_TEST(crash);", "RUN_TEST(crash); RUN_TEST(negative);").replace(
        "RUN_TEST(negative); r", "r"
    )
    tests = tests.replace("{ ready = sign(1); }", "{ ready = sign(1); failures++; }")
    root, build = project(tmp_path, "int ready;\n" + tests), "gcc -include all.h *.c lib/*.c -o t"
    assert outcomes(collect(root, ["./t"], build=build))["./t::positive"] == "passed"
    assert outcomes(collect(root, ["./t"], build=build, only=("./t::positive",))) == {"./t::positive": "passed"}


@needs("gcc")
def test_a_program_that_cannot_be_split_is_said_to_be_coarser(tmp_path):
    tests = '#include <stdio.h>\nint main(void) { puts("12 tests, 1 failure"); return sign(-1); }'
    run = collect(project(tmp_path, tests), ["./t", "true"], build="gcc -include all.h *.c -o t")
    assert "coarser" in run.warnings[0]
