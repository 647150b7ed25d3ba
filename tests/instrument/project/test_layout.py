import pytest

from faultloc_instrument.project.layout import is_project_source, is_test_path


@pytest.mark.parametrize(
    "path",
    [
        *("tests/helpers.py", "pkg/tests/util.py", "Test/main.c", "testing/util.py", "unit_tests/a.c", "t/a.c"),
        *("tests.py", "test.py", "app/tests.py", "pkg/conftest.py", "pkg/test_cart.py", "src/cart_test.c", "test-a.c"),
    ],
)
def test_test_code(path):
    assert is_test_path(path)


@pytest.mark.parametrize(
    "path",
    [
        *("src/click/testing.py", "numpy/testing/utils.py", "pkg/test_utils.py", "markdown/test_tools.py"),
        *("werkzeug/test.py", "pkg/contest.py", "latest/a.py", "attestation.c", "pkg/t/a.py"),
    ],
)
def test_product_code(path):
    assert not is_test_path(path)


def test_environments_and_build_trees_are_not_the_projects(tmp_path):
    for mark in ("odd/pyvenv.cfg", "out/CMakeCache.txt", "inplace/CMakeCache.txt", "inplace/CMakeLists.txt"):
        (tmp_path / mark).parent.mkdir(exist_ok=True)
        (tmp_path / mark).touch()
    own = ["a.py", "src/build/env.py", "build/steps.py", "env/config.py", "inplace/a.c"]
    foreign = [
        "odd/bin/tool.py",
        "out/gen/a.c",
        "build/lib/pkg/a.py",
        ".tox/a.py",
        "x/site-packages/a.py",
        "../a",
        "/a",
    ]

    assert [path for path in own + foreign if is_project_source(tmp_path, path)] == own
