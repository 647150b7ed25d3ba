"""Other tools' coverage and reports, written by those tools where they are at hand."""

import gzip
import random
import subprocess
import sys

import pytest

from faultloc_instrument.errors import InputError
from faultloc_instrument.foreign import read_foreign
from support.cprojects import DRIVER, LIBRARY, lines, needs, outcomes, result, write

SIGN = "def sign(n):\n    if n < 0:\n        return 1 // 0\n    return int(n > 0)\n"
TESTS = """\
    import pytest
    from sign import sign

    @pytest.mark.parametrize("n", ["1.5", "-1.5"])
    def test_sign(n):
        assert sign(float(n)) == 1

    class TestZero:
        def test_sign(self):
            assert sign(0) == 0

    @pytest.mark.skip
    def test_later():
        pass
    """
REPORT = """<?xml version="1.0" encoding="UTF-8"?>
<testsuites><testsuite name="cart">
<testcase classname="cart" name="adds up" time="0.5"/>
<testcase classname="cart" name="rounds é"><failure message="2 is not 3">at round (/ci/job/src/cart.js:2:7)
at total (/ci/job/src/cart.js:1:1)</failure></testcase>
</testsuite></testsuites>"""


def lcov(ran, title=""):
    rows = "".join(f"DA:{line},{int(line in ran)}\n" for line in (1, 2, 3))
    return f"TN:{title}\nSF:/ci/job/src/cart.js\nFN:1,total\n{rows}end_of_record\nSF:/usr/lib/x.js\nend_of_record\n"


@pytest.fixture
def root(tmp_path):
    files = {
        "src/cart.js": "a\nb\nc\n",
        "x.js": "",
        "cov/adds_up.info": lcov({1}),
        "cov/rounds-é/lcov.info": lcov({1, 2}),
    }
    return write(tmp_path, {**files, "report.xml": REPORT})


def python(root, *arguments):
    env = {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "COVERAGE_CORE": "ctrace"}
    subprocess.run([sys.executable, "-m", *arguments, "--junitxml=report.xml"], cwd=root, env=env, capture_output=True)


@pytest.mark.slow
def test_coverage_py_with_the_contexts_of_pytest_cov(tmp_path):
    old = write(tmp_path / "ci", {"sign.py": SIGN, "tests/test_sign.py": TESTS})
    python(old, "pytest", "-p", "pytest_cov.plugin", "--cov=.", "--cov-context=test")
    root = old.rename(tmp_path / "here")
    before = (root / ".coverage").read_bytes()
    run = read_foreign([root / ".coverage"], root)
    failed = "tests.test_sign.test_sign[-1.5]"
    assert list(outcomes(run).values()) == ["passed", "failed", "passed", "skipped"] and not run.warnings
    assert lines(run, failed, "sign.py") == {2, 3}
    assert lines(run, "tests.test_sign.TestZero.test_sign", "sign.py") == {2, 4}
    assert run.by_path(run.startup)["sign.py"].tolist() == [1]
    assert [(frame.path, frame.line) for frame in result(run, failed).frames] == [
        ("tests/test_sign.py", 6),
        ("sign.py", 3),
    ]
    assert result(run, failed).kind == "error" and (root / ".coverage").read_bytes() == before


@pytest.mark.slow
def test_coverage_py_with_a_context_for_each_function(tmp_path):
    root = write(tmp_path, {"sign.py": SIGN, "tests/test_sign.py": TESTS, "rc": "[run]\ndynamic_context=test_function"})
    python(root, "coverage", "run", "--rcfile=rc", "-m", "pytest")
    run = read_foreign([root / ".coverage", root / "report.xml"], root)
    assert lines(run, "tests.test_sign.test_sign[1.5]", "sign.py") == {2, 3, 4}
    assert lines(run, "tests.test_sign.TestZero.test_sign", "sign.py") == {2, 4}
    assert "coarser" in run.warnings[0]
    python(root, "coverage", "run", "-m", "pytest")
    with pytest.raises(InputError, match="--cov-context=test"):
        read_foreign([root / ".coverage"], root)


@pytest.mark.slow
@needs("gcc", "gcov", "ctest")
@pytest.mark.parametrize(
    "report",
    [
        "mkdir -p cov/$0 && cd cov/$0 && gcov --json-format ../../*.gcda",
        "gcov --json-format --stdout *.gcda > cov/$0.json",
        pytest.param("lcov -q -c -d . -t $0 -o one && cat one >> cov/all.info", marks=needs("lcov")),
    ],
)
def test_gcov_and_lcov_with_the_report_of_ctest(tmp_path, report):
    script = f"rm -f *.gcda; ./t $1 $1; status=$?; ({report.replace('$0', '$2')}); exit $status"
    tests = "add_test(up sh run.sh 1 up)\nadd_test(down sh run.sh -1 down)"
    root = write(tmp_path, {"sign.c": LIBRARY, "test.c": DRIVER, "run.sh": script, "CTestTestfile.cmake": tests})
    command = "mkdir cov; gcc --coverage sign.c test.c -o t; ctest --output-junit cov/report.xml"
    subprocess.run(command, shell=True, cwd=root, capture_output=True)
    run = read_foreign([root / "cov"], root)
    assert outcomes(run) == {"up": "passed", "down": "failed"}
    assert (lines(run, "up", "sign.c"), lines(run, "down", "sign.c")) == ({1, 2, 4}, {1, 2, 3})
    assert [(source.executable, source.is_test) for source in run.sources] == [((1, 2, 3, 4), False), ((3,), True)]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "iso-8859-1"])
def test_another_language_from_another_checkout(root, encoding):
    text = REPORT.replace("UTF-8", encoding.removesuffix("-sig")).replace("\n", "\r\n").replace("2 is", "\x1b2 is")
    (root / "report.xml").write_bytes(text.encode(encoding))
    (root / "cov/adds_up.info").write_bytes(gzip.compress(lcov({1}).replace("/", "\\").encode(encoding)))
    run = read_foreign([root / "cov"], root)
    assert [source.path for source in run.sources] == ["src/cart.js"]
    assert (lines(run, "cart.adds up", "src/cart.js"), lines(run, "cart.rounds é", "src/cart.js")) == ({1}, {1, 2})
    failure = result(run, "cart.rounds é")
    assert failure.message == "2 is not 3" and [frame.line for frame in failure.frames] == [1, 2]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("report.xml", None, "which tests failed"),
        ("report.xml", REPORT[:150], "truncated"),
        ("report.xml", '<!DOCTYPE a [<!ENTITY b "c">]><testsuite/>', "entities"),
        ("report.xml", REPORT.replace("rounds", "other"), "No coverage goes by the name of a failed test"),
        ("cov/adds_up.info", "SF:a\nDA:x\nend_of_record", "adds_up.info:2"),
        ("cov/adds_up.info", "SF:a\nDA:1,1", "truncated"),
        ("cov/a.json", '{"gcc_version": "12", "files": [{}]}', "not gcov's JSON"),
        ("cov/.coverage", "SQLite format 3\0 and no more", "no data file of coverage.py"),
    ],
)
def test_errors_name_their_cause(root, name, content, words):
    (root / name).unlink() if content is None else (root / name).write_text(content)
    with pytest.raises(InputError, match=words):
        read_foreign([root / "cov"], root)


def test_the_wrong_project_and_the_wrong_file(root):
    with pytest.raises(InputError, match="None of the measured files"):
        read_foreign([root / "cov"], root / "cov")
    with pytest.raises(InputError, match="is not a faultloc run"):
        read_foreign([root / "src/cart.js"], root)


@pytest.mark.slow
def test_mangled_files_raise_only_our_own_error(root):
    gcov = '{"gcc_version": "12", "files": [{"file": "src/cart.js", "lines": [{"line_number": 1, "count": 1}]}]}'
    write(root, {"cov/adds up.json": gcov})
    rng, refused = random.Random(0), 0
    for _ in range(300):
        path = root / rng.choice(["report.xml", "cov/adds_up.info", "cov/adds up.json"])
        data = bytearray(original := path.read_bytes())
        for _ in range(rng.randint(1, 3)):
            data[rng.randrange(len(data))] = rng.choice(b'\0\xff<>",:-9\n[e')
        path.write_bytes(data)
        try:
            read_foreign([root / "cov"], root)
        except InputError:
            refused += 1
        path.write_bytes(original)
    assert 0 < refused < 300


SUITES = """<testsuites>
<testsuite name="fee"><testcase classname="test" name="small"><failure/></testcase></testsuite>
<testsuite name="days"><testcase classname="test" name="small"/></testsuite></testsuites>"""


@pytest.mark.parametrize(
    "names", ["fee/small days/small", "fee_small days_small", "fee/small/a days/small/a", "fee days"]
)
def test_tests_of_one_name_in_two_suites(root, names):
    files = {f"two/{name}.info": lcov({line}) for line, name in enumerate(names.split(), 1)}
    run = read_foreign([write(root, {**files, "report.xml": SUITES}) / "two"], root)
    assert outcomes(run) == {"fee.small": "failed", "days.small": "passed"} and not run.blind_spots
    assert (lines(run, "fee.small", "src/cart.js"), lines(run, "days.small", "src/cart.js")) == ({1}, {2})


def test_one_file_for_two_tests_of_one_name_is_a_blind_spot(root):
    run = read_foreign([write(root, {"one/small.info": lcov({1}), "report.xml": SUITES}) / "one"], root)
    assert [(spot.kind, spot.tests) for spot in run.blind_spots] == [("namesakes", ("fee.small",))]


def test_a_failure_without_coverage_is_a_blind_spot(root):
    (root / "cov/rounds-é/lcov.info").unlink()
    run = read_foreign([root / "cov"], root)
    assert [(spot.kind, spot.tests) for spot in run.blind_spots] == [("unrecorded", ("cart.rounds é",))]


def test_a_link_out_of_the_project_is_not_read(root, tmp_path_factory):
    (root / "src/cart.js").rename(private := tmp_path_factory.mktemp("home") / "private")
    (root / "src/cart.js").symlink_to(private)
    with pytest.raises(InputError, match="None of the measured files"):
        read_foreign([root / "cov"], root)
