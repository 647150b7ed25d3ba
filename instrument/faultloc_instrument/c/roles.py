"""Which files are test code, which are a test framework, and which belong to other projects."""

from __future__ import annotations

import re

from ..project.layout import is_test_path

_FRAMEWORK = re.compile(
    r"(.*/)?(unity(_fixture|_internals|_memory|_fixture_internals)?|cmock|cmocka|cmockery|criterion|munit|minunit"
    r"|greatest|acutest|cutest|CuTest|CUnit|utest|ctest|clar|tinytest|fff|libtap|sput|snow|gtest|gmock|doctest"
    r"|catch(_amalgamated)?|lest)\.[ch](pp)?|(.*/)?(googletest|googlemock|gtest|gmock|[Cc]atch2)(-[\w.]+)?/.*"
)
_FRAMEWORK_USE = re.compile(
    r"\b(START_TEST|RUN_TEST|TEST_ASSERT\w*|cmocka_unit_test\w*|cr_assert\w*|mu_run_test|munit_suite_main)\("
    r"|^(TEST(_[FP])?|TYPED_TEST|UTEST(_[FI])?)\(\w+, *\w+|^(TEST_CASE|SCENARIO) *\( *\"",
    re.MULTILINE,
)
_TEST_NAME = re.compile(r"(.*/)?(\w*[a-z\d]Tests?|Test[A-Z]\w*|(xml|unit|self|json|regress)tests?)\.c(c|pp|xx)?")
VENDORED = re.compile(
    r"(.*/)?(_?deps|3rd[-_]?party|third[-_]?party|vendor|extern(al)?s?|subprojects|submodules)/.*", re.IGNORECASE
)


def is_framework(path: str) -> bool:
    """Whether a file is part of a well-known test framework."""
    return bool(_FRAMEWORK.fullmatch(path))


def is_test_code(path: str, text: str) -> bool:
    """Whether a file holds tests or a test framework. `path` is relative to the project."""
    return bool(is_test_path(path) or is_framework(path) or _TEST_NAME.fullmatch(path) or _FRAMEWORK_USE.search(text))
