"""`--quick`, provisional answers and Ctrl-C on C projects, with the logs that CTest and Meson really write."""

import os
import signal
import subprocess

import pytest

from faultloc_instrument.request import Quick
from support.cprojects import DRIVER, LIBRARY, collect, needs, outcomes, write
from support.repos import ranking_json

pytestmark = [pytest.mark.slow, needs("gcc")]

PASSING = [f"./t {n} 1" for n in range(1, 91)]
CMAKE = """\
    cmake_minimum_required(VERSION 3.19)
    project(sign C)
    enable_testing()
    add_executable(t sign.c test.c)
    foreach(n RANGE 1 90)
      add_test(NAME positive${n} COMMAND t ${n} 1)
    endforeach()
    add_test(NAME "minus one" COMMAND t -1 -1)
    """
MESON = """\
    project('sign', 'c')
    t = executable('t', 'sign.c', 'test.c')
    foreach n : range(1, 91)
      test('positive@0@'.format(n), t, args: [n.to_string(), '1'])
    endforeach
    test('minus one', t, args: ['-1', '-1'], suite: 'unit')
    """
BY_CTEST = "cmake -S . -B out && cmake --build out && cd out && ctest"


@pytest.mark.parametrize(
    ("files", "command"),
    [
        pytest.param({"CMakeLists.txt": CMAKE}, BY_CTEST, marks=needs("cmake")),
        pytest.param({"meson.build": MESON}, "meson setup out && meson test -C out", marks=needs("meson", "ninja")),
    ],
)
def test_the_runners_log_tells_which_tests_fail(tmp_path, files, command):
    root = write(tmp_path / "project", {"sign.c": LIBRARY, "test.c": DRIVER, **files})
    subprocess.run(command, shell=True, cwd=root, capture_output=True)

    document = ranking_json(root, "--quick")

    assert [failure["test"] for failure in document["failures"]] == ["minus one"]
    assert 4 <= document["tests"]["passed"] == 90 - document["unrun"] <= 31
    assert ("sign.c", 3) in [(line["path"], line["line"]) for line in document["lines"][:2]]


def test_with_nothing_known_it_stops_soon_after_a_failure_and_still_samples(tmp_path):
    root = write(tmp_path / "project", {"sign.c": LIBRARY, "test.c": DRIVER})

    run = collect(root, ["./t -1 -1", *PASSING], build="gcc *.c -o t", jobs=1, quick=Quick(lambda run: [1]))

    assert [run.tests[test].id for test in run.having("failed")] == ["./t -1 -1"]
    assert 4 <= len(run.having("passed")) == 90 - run.unrun <= 31


@needs("cmake", "g++", "gtest/gtest.h")
def test_the_cases_of_a_slow_googletest_program_are_sampled(tmp_path):
    tests = """\
        #include <gtest/gtest.h>
        #include <unistd.h>
        extern "C" int sign(int);
        struct Many : testing::TestWithParam<int> {};
        TEST_P(Many, Positive) { usleep(60000); EXPECT_EQ(sign(GetParam()), 1); }
        INSTANTIATE_TEST_SUITE_P(All, Many, testing::Range(1, 41));
        TEST(Sign, Negative) { EXPECT_EQ(sign(-1), -1); }
        """
    cmake = """\
        cmake_minimum_required(VERSION 3.13)
        project(sign C CXX)
        enable_testing()
        add_executable(t sign.c test.cpp)
        target_link_libraries(t gtest gtest_main pthread)
        add_test(NAME all COMMAND t)
        """
    root = write(tmp_path / "project", {"sign.c": LIBRARY, "test.cpp": tests, "CMakeLists.txt": cmake})
    subprocess.run(BY_CTEST, shell=True, cwd=root, capture_output=True)

    document = ranking_json(root, "--quick")

    assert [failure["test"] for failure in document["failures"]] == ["all::Sign.Negative"]
    assert 2 <= document["tests"]["passed"] == 40 - document["unrun"] <= 20


def test_ctrl_c_after_a_provisional_answer_keeps_what_has_ended(tmp_path):
    root, early = write(tmp_path / "project", {"sign.c": LIBRARY, "test.c": DRIVER}), []

    def provisional(run):
        early.append(run)
        os.kill(os.getpid(), signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        tests = ["./t 1 1", "./t -1 -1", "sleep 100", "./t 2 1"]
        run = collect(root, tests, build="gcc *.c -o t", jobs=1, provisional=provisional)
    finally:
        signal.signal(signal.SIGINT, before)

    assert outcomes(run) == outcomes(early[0]) == {"./t 1 1": "passed", "./t -1 -1": "failed"}
    assert [(one.extent, one.unrun) for one in (*early, run)] == [("provisional", 2), ("interrupted", 2)]
