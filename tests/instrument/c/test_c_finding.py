"""With no flags, the tests are found."""

import json
import subprocess

import pytest

from faultloc_instrument.c.systems.cmake_options import downloads
from faultloc_instrument.errors import CollectionError
from support.cprojects import DRIVER, LIBRARY, collect, lines, needs, outcomes, result, snapshot, write

pytestmark = [needs("gcc", "make"), pytest.mark.slow]
SOURCES = {"sign.c": LIBRARY, "tests/t.c": DRIVER}
CMAKE = "cmake_minimum_required(VERSION 3.20)\nproject(p C)\nset(CMAKE_C_COMPILER_WORKS ON)\n"
TESTS = "enable_testing()\nadd_test(NAME good COMMAND t 1 1)\nadd_test(NAME bad COMMAND t -1 -1)\n"


def test_make_test_gives_each_line_and_goes_on_after_a_failure(tmp_path):
    makefile = (
        "CFLAGS = -I$(shell echo .) -I/opt/curl -g\nexport SIGN = 1\n"
        "test: t\n\t./t -1 -1\n\t@./t $$SIGN 1 && ./t 0 0\n\tfor n in 1 2; do ./t $$n $$n || exit 1; done\n"
        "\t./t 3 1 > out.txt\n\tdiff out.txt sign.c\n\t$(MAKE) -C tests\n\trm t\n"
        "t: tests/t.c sign.c made.h\n\t$(CC) $(CFLAGS) -include made.h tests/t.c sign.c -o t\n"
        "made.h: maker.c\n\t$(CC) maker.c -o maker && ./maker > $@\n"
    )
    maker = '#include <stdio.h>\nint main(void) { puts("int sign(int);"); }'
    files = {"Makefile": makefile, "tests/Makefile": "all:\n\t../t 5 1\n", "maker.c": maker, **SOURCES}
    files["CMakeLists.txt"] = CMAKE + "add_library(sign sign.c)"  # a first build system, without tests
    root = write(tmp_path / "project", files)
    before, run = snapshot(root), collect(root)
    assert snapshot(root) == before
    assert outcomes(run) == {
        "./t -1 -1": "failed",
        "./t $SIGN 1 && ./t 0 0": "passed",
        "1": "passed",
        "2": "failed",
        "./t 3 1 > out.txt": "failed",
        "tests/../t 5 1": "passed",
    }
    assert lines(run, "./t -1 -1", "sign.c") == {1, 2, 3} and result(run, "2").command == "make test"
    (root / "sign.c").write_text((root / "sign.c").read_text().replace("return 1;", "return -1;"))
    assert outcomes(collect(root, only=("./t -1 -1",), trace=False)) == {"./t -1 -1": "passed"}


def test_a_target_that_is_up_to_date_keeps_its_test_and_one_that_downloads_is_refused(tmp_path):
    makefile = "test: tests/t.c sign.c\n\t$(CC) $^ -o $@\n\t./$@ -1 -1\n"
    root = write(tmp_path / "project", {"Makefile": makefile, **SOURCES})
    assert outcomes(collect(root)) == outcomes(collect(root)) == {"./test -1 -1": "failed"}
    write(root, {"Makefile": "check: data.txt\ndata.txt:\n\tcurl --version > $@\n"})
    with pytest.raises(CollectionError, match="would download"):
        collect(root)


@needs("cmake", "ninja")
def test_a_subfolder_a_preset_several_configurations_and_documentation(tmp_path):
    script = CMAKE + 'option(P_BUILD_DOCS "" ON)\nif(P_BUILD_DOCS)\nfind_program(X no-such-tool REQUIRED)\nendif()\n'
    script += "add_custom_target(manual ALL COMMAND no-such-tool)\n"
    script += f"add_executable(t ../tests/t.c ../sign.c)\nif(CHECKS)\n{TESTS}endif()\n"
    preset = {"name": "dev", "generator": "Ninja Multi-Config", "cacheVariables": {"CHECKS": "ON"}}
    presets = json.dumps({"version": 3, "configurePresets": [preset]})
    root = write(tmp_path / "project", {"lib/CMakeLists.txt": script, "lib/CMakePresets.json": presets, **SOURCES})
    run = collect(root)
    assert outcomes(run) == {"good": "passed", "bad": "failed"}
    assert result(run, "bad").command == "ctest --test-dir lib/build -C Debug --output-on-failure -R '^bad$'"


@needs("cmake")
def test_the_options_of_the_users_build_folder_count(tmp_path):
    script = CMAKE + 'option(ODD "" OFF)\nadd_executable(t tests/t.c sign.c)\n' + TESTS
    root = write(tmp_path / "project", {"CMakeLists.txt": script + "if(ODD)\nadd_test(odd t 0 0)\nendif()", **SOURCES})
    subprocess.run(["cmake", "-B", "out/debug", "-DODD=ON"], cwd=root, check=True, capture_output=True)
    run = collect(root)
    assert list(outcomes(run)) == ["good", "bad", "odd"] and "out/debug" in result(run, "bad").command


@needs("cmake")
def test_an_option_that_downloads_stays_off(tmp_path):
    script = CMAKE + 'option(P_TESTING "" OFF)\nif(P_TESTING)\nadd_subdirectory(tests)\nendif()\n'
    fetch = f"file(DOWNLOAD file://{tmp_path}/project/sign.c {tmp_path}/fetched)\n{TESTS}"
    root = write(tmp_path / "project", {"CMakeLists.txt": script, "tests/CMakeLists.txt": fetch, **SOURCES})
    with pytest.raises(CollectionError, match=r"P_TESTING would download.*--build"):
        collect(root)
    assert not (tmp_path / "fetched").exists()


@pytest.mark.parametrize(
    ("script", "fetches"),
    [
        ("if(T)\n  include(cmake/Get.cmake)\nendif()", True),
        ("if(NOT T)\n  return()\nendif()\nFetchContent_Declare(g\n GIT_REPOSITORY x)", True),
        ("function(get)\n file(DOWNLOAD a b)\nendfunction()\nif(A AND T)\n get()\nendif()", True),
        ("if(OTHER)\n  include(Get)\nendif()\nif(T)\n  # file(DOWNLOAD a b)\n  add_test(a b)\nendif()", False),
    ],
)
def test_what_an_option_guards(tmp_path, script, fetches):
    write(tmp_path, {"CMakeLists.txt": script, "cmake/Get.cmake": "ExternalProject_Add(g URL https://example.com/g)"})
    assert downloads("T", tmp_path) == fetches


def test_programs_and_scripts_that_no_build_file_calls_tests(tmp_path):
    files = {"sign.c": LIBRARY, "tests/t.c": "int sign(int);\nint main(void) { return sign(-1) != -1; }"}
    root = write(tmp_path / "project", {**files, "Makefile": "t: tests/t.c sign.c\n\t$(CC) $^ -o $@\n"})
    assert outcomes(collect(root)) == {"t": "failed"}
    (root / "Makefile").unlink()
    write(root, {"tests/run.sh": "cc t.c ../sign.c -o t || exit\n./t; status=$?\nrm t *.gcno\nexit $status"})
    run = collect(root)
    assert outcomes(run) == {"tests/run.sh": "failed"} and 3 in lines(run, "tests/run.sh", "sign.c")


@needs("cmake")
@pytest.mark.parametrize("flag", ["-Wl,--wrap=sprintf", "-lnowhere"])
def test_one_module_does_not_stand_in_for_a_build_that_does_not_link(tmp_path, flag):
    """Only the coverage code calls `sprintf`, so the project itself needs no wrapper for it."""
    module = CMAKE + "enable_testing()\nadd_executable({0} t.c)\nadd_test(NAME {0} COMMAND {0})\n"
    files = {
        "CMakeLists.txt": CMAKE + "enable_testing()\nadd_subdirectory(good)\nadd_subdirectory(odd)\n",
        "good/CMakeLists.txt": module.format("good"),
        "good/t.c": "int main(void) { return 0; }\n",
        "odd/CMakeLists.txt": module.format("odd") + f"target_link_options(odd PRIVATE {flag})\n",
        "odd/t.c": "int main(void) { return 1; }\n",
    }
    root = write(tmp_path / "p", files)
    if "wrap" in flag:
        assert outcomes(collect(root, trace=False)) == {"good": "passed", "odd": "failed"}
    else:
        with pytest.raises(CollectionError, match="nowhere"):
            collect(root, trace=False)
