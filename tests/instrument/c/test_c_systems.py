"""Each build system's rules, against the real thing."""

import json
import re
import subprocess
from dataclasses import replace

import pytest

from faultloc_instrument.collect import run_tests
from support.cprojects import DRIVER, LIBRARY, collect, lines, needs, outcomes, request_for, result, snapshot, write

pytestmark = pytest.mark.slow

CMAKE = """\
    cmake_minimum_required(VERSION 3.22)
    project(sign C)
    option(SIGN_BUILD_TESTS "" OFF)
    add_library(sign SHARED sign.c)
    target_compile_options(sign PRIVATE -Wall -Werror -O3)
    configure_file(sign.c ${CMAKE_SOURCE_DIR}/written.txt COPYONLY)
    if(NOT SIGN_BUILD_TESTS)
      return()
    endif()
    enable_testing()
    add_executable(t EXCLUDE_FROM_ALL tests/t.c)
    target_link_libraries(t sign)
    macro(shell name script)
      add_test(NAME ${name} COMMAND sh -c "${script}")
      set_tests_properties(${name} PROPERTIES LABELS shell ${ARGN})
    endmacro()
    add_test(NAME positive COMMAND t 1 1)
    add_test(NAME negative COMMAND t -1 -1)
    shell(expected false WILL_FAIL ON)
    shell(unexpected true WILL_FAIL ON)
    shell(pattern "echo fine && false" PASS_REGULAR_EXPRESSION "f.ne")
    shell(no_pattern true PASS_REGULAR_EXPRESSION "fine")
    shell(bad_pattern "echo oops" FAIL_REGULAR_EXPRESSION "oops")
    shell(skip_code "exit 7" SKIP_RETURN_CODE 7)
    shell(skip_pattern "echo later" SKIP_REGULAR_EXPRESSION "later")
    shell(disabled false DISABLED ON)
    shell(env "test $A = 1:2" ENVIRONMENT A=1 ENVIRONMENT_MODIFICATION A=path_list_append:2)
    shell(folder "test -f t.c && touch litter" WORKING_DIRECTORY ${CMAKE_SOURCE_DIR}/tests)
    shell(slow "sleep 30" TIMEOUT 0.3)
    shell(down "rm table" FIXTURES_CLEANUP table)
    shell(user "sleep 0.1 && test -f table" FIXTURES_REQUIRED table)
    shell(up "./t 0 0 && touch table" FIXTURES_SETUP table)
    shell(broken false FIXTURES_SETUP nothing)
    shell(orphan true FIXTURES_REQUIRED nothing)
    shell(lock1 "mkdir lock && sleep 0.1 && rmdir lock" RESOURCE_LOCK lock)
    shell(lock2 "mkdir lock && sleep 0.1 && rmdir lock" RESOURCE_LOCK lock)
    """


@needs("cmake", "gcc")
def test_cmake(tmp_path):
    root = write(tmp_path / "my project é", {"CMakeLists.txt": CMAKE, "sign.c": LIBRARY, "tests/t.c": DRIVER})
    before, request = snapshot(root), request_for(root, jobs=3, recheck=False)
    run = run_tests(request)
    assert snapshot(root) == before
    [build] = (tmp_path / "cache").glob("faultloc/*/tree/*/build")
    report = subprocess.run(["ctest"], cwd=build, capture_output=True, text=True).stdout
    words = {"Passed": "passed", "Skipped": "skipped", "Not Run (Disabled)": "skipped"}
    rows = re.findall(r"Test +#\d+: (\w+) \.+[ *]*(Not Run \(Disabled\)|\w+)", report)
    assert outcomes(run) == {name: words.get(word, "failed") for name, word in rows} and len(rows) == 20
    assert lines(run, "negative", "sign.c") - lines(run, "positive", "sign.c") == {3}
    assert 4 in lines(run, "user", "sign.c"), "a fixture's lines count for its users"
    assert [(source.path, source.is_test) for source in run.sources] == [("sign.c", False), ("tests/t.c", True)]
    assert (result(run, "negative").path, result(run, "negative").line) == ("tests/t.c", 3)

    (root / "sign.c").write_text((root / "sign.c").read_text().replace("return 1;", "return -1;"))
    again = run_tests(replace(request, only=("negative", "user", "gone"), trace=False))
    assert outcomes(again) == {"negative": "passed", "user": "passed"}
    assert list(outcomes(run_tests(replace(request, test_args=("-LE", "shell"))))) == ["positive", "negative"]


@needs("meson", "ninja", "gcc")
def test_meson(tmp_path):
    script = """\
        project('sign', 'c', default_options: ['buildtype=release', 'werror=true'])
        t = executable('t', 'tests/t.c', link_with: shared_library('sign', 'sign.c'), build_by_default: false)
        sh = find_program('sh')
        test('positive', t, args: ['1', '1'])
        test('negative', t, args: ['-1', '-1'], suite: 'odd')
        test('expected', t, args: ['-1', '-1'], should_fail: true)
        test('unexpected', t, args: ['1', '1'], should_fail: true)
        test('skip', sh, args: ['-c', 'exit 77'])
        test('hard', sh, args: ['-c', 'exit 99'], should_fail: true)
        test('env', sh, args: ['-c', 'test $A = 1 -a -f t.c'], env: ['A=1'], workdir: meson.source_root() / 'tests')
        test('tap', sh, args: ['-c', 'echo 1..2; echo ok 1; echo not ok 2'], protocol: 'tap')
        test('chat', sh, args: ['-c', 'echo 1..1; echo OK, connected; echo ok 1'], protocol: 'tap')
        test('late', sh, args: ['-c', 'sleep 1.2; test $B = 2'], timeout: 1)
        env = environment()
        env.prepend('PATH', '/first')
        test('path', sh, args: ['-c', 'test "${PATH%%:*}" = /first && cat /dev/null'], env: env)
        add_test_setup('slow', timeout_multiplier: 20, env: ['B=2'], is_default: true)
        test('todo', sh, args: ['-c', 'echo 1..1; echo "not ok 1 # TODO"'], protocol: 'tap')
        """
    root = write(tmp_path / "project", {"meson.build": script, "sign.c": LIBRARY, "tests/t.c": DRIVER})
    before, run = snapshot(root), collect(root)
    assert snapshot(root) == before
    [build] = (tmp_path / "cache").glob("faultloc/*/tree/*/build")
    subprocess.run(["meson", "test", "--no-rebuild"], cwd=build, capture_output=True)
    rows = [json.loads(row) for log in build.glob("meson-logs/testlog*.json") for row in log.read_text().splitlines()]
    words = {"OK": "passed", "EXPECTEDFAIL": "passed", "SKIP": "skipped"}
    assert outcomes(run) == {re.split("[ :]", row["name"])[-1]: words.get(row["result"], "failed") for row in rows}
    assert [run.tests[test].id for test in run.having("failed")] == ["negative", "unexpected", "hard", "tap"]
    assert lines(run, "negative", "sign.c") - lines(run, "positive", "sign.c") == {3}
    assert list(outcomes(collect(root, test_args=("--suite", "odd")))) == ["negative"]


@needs("autoreconf", "automake", "make", "gcc")
def test_autotools(tmp_path):
    files = {
        "configure.ac": """\
            AC_INIT([sign], [1])
            AM_INIT_AUTOMAKE([foreign no-dependencies])
            AC_PROG_CC
            AC_PROG_AWK
            AC_REQUIRE_AUX_FILE([tap-driver.sh])
            AC_CONFIG_FILES([Makefile old/Makefile])
            AC_OUTPUT
            """,
        "Makefile.am": """\
            SUBDIRS = . old
            check_PROGRAMS = t
            t_SOURCES = test.c sign.c
            TEST_EXTENSIONS = .args .tap
            TAP_LOG_COMPILER = cat
            TAP_LOG_DRIVER = env AM_TAP_AWK='$(AWK)' $(SHELL) $(top_srcdir)/tap-driver.sh
            ARGS_LOG_COMPILER = $(SHELL) $(srcdir)/run.sh
            AM_TESTS_ENVIRONMENT = A='1 2'; export A;
            TESTS = positive.args negative.args known.args skip.sh hard.sh env.sh chat.tap noplan.tap order.tap
            XFAIL_TESTS = known.args hard.sh
            """,
        "old/Makefile.am": "AUTOMAKE_OPTIONS = serial-tests\nTESTS = a.sh b.sh\nXFAIL_TESTS = b.sh\n"
        "TESTS_ENVIRONMENT = B=1\n",
        "old/a.sh": "../t $B 1",
        "old/b.sh": "../t $B 1",
        "run.sh": "./t $(cat $1)",
        "positive.args": "1 1",
        "negative.args": "-1 -1",
        "known.args": "-2 -1",
        "chat.tap": "1..1\nOK, connected\nok 1\n",
        "noplan.tap": "ok 1\n",
        "order.tap": "1..2\nok 2\nok 1\n",
        "skip.sh": "exit 77",
        "hard.sh": "exit 99",
        "env.sh": 'test "$A" = "1 2" && test -f $srcdir/sign.c',
    }
    root = write(tmp_path / "project", {**files, "sign.c": LIBRARY, "test.c": DRIVER})
    before, run = snapshot(root), collect(root)
    assert snapshot(root) == before
    assert outcomes(run) == {
        **dict.fromkeys(("positive.args", "known.args", "env.sh", "old/a.sh", "chat.tap"), "passed"),
        **dict.fromkeys(("negative.args", "hard.sh", "old/b.sh", "noplan.tap", "order.tap"), "failed"),
        "skip.sh": "skipped",
    }
    [tree] = (tmp_path / "cache").glob("faultloc/*/tree/*")
    report = subprocess.run(["make", "check", "SUBDIRS="], cwd=tree, capture_output=True, text=True).stdout
    failed = set(re.findall(r"^(?:FAIL|ERROR|XPASS): (\S+)", report, re.MULTILINE))
    assert {name.removesuffix(".args").removesuffix(".tap") for name in failed} == {
        "negative",
        "hard.sh",
        "noplan",
        "order",
    }
    assert lines(run, "negative.args", "sign.c") - lines(run, "old/a.sh", "sign.c") == {3}


@needs("cmake", "gcc")
def test_a_build_command_may_set_up_cmake_itself(tmp_path):
    root = write(tmp_path / "project", {"CMakeLists.txt": CMAKE, "sign.c": LIBRARY, "tests/t.c": DRIVER})
    build = "cmake -B out -DSIGN_BUILD_TESTS=ON && cmake --build out --target t"
    run = collect(root, build=build, test_args=("-LE", "shell"))
    assert outcomes(run) == {"positive": "passed", "negative": "failed"}
    with pytest.raises(Exception, match="has no tests that match -R nothing"):
        collect(root, build=build, test_args=("-R", "nothing"))
