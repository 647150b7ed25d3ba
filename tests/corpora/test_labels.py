import difflib

import pytest

from faultloc_corpora.features import is_feature
from faultloc_corpora.labels import blamed_lines
from faultloc_instrument.runs.run import Source

BEFORE = '''\
import os
TABLE = {
    "a": 1,
}
def f(x):
    """Say."""
    y = x + 1
    if y:
        y = g(y,
              2)
    return y
__version__ = "1.0"
__all__ = ["f"]
class Cart:
    @property
    def size(self):
        if self.items:
            return 1
        else:
            return 0
'''


@pytest.mark.parametrize(
    ("old", "new", "changed", "neighbours"),
    [
        ("x + 1", "x - 1", {7}, set()),
        ("  2)", "  3)", {9}, set()),
        ('    "a": 1,\n', '    "a": 1,\n    "b": 2,\n', {2}, set()),
        ("    y = x + 1\n", "", {7}, set()),
        ("    if y:\n", "    y *= 2\n    if y:\n", set(), {7, 8}),
        ("    y = x", "    x = int(x)\n    y = x", set(), {5, 7}),
        ("    return y", "        return y", {11}, set()),
        ("x + 1", "x+1  # why", set(), set()),
        ("Say.", "Tell.", set(), set()),
        ("import os\n", "import os\nimport re\nLIMIT = 3\n", set(), set()),
        ("    return y\n", "    return y\ndef h():\n    return 1\n", set(), set()),
        ("import os", "import posix as os", {1}, set()),
        ('"1.0"', '"1.1"', set(), set()),
        ('["f"]', '["f", "Cart"]', {13}, set()),
        ('["f"]\nclass Cart:', '["f", "Cart"]\nclass Cart(dict):', {14}, set()),
        ('"a": 1,\n', "'a': 1\n", set(), set()),
        ("f(x)", "f(x: int) -> int", set(), set()),
        ("f(x)", "f(x: int = 1)", {5}, set()),
        ("    def size", "    def empty(self):\n        return True\n    @property\n    def size", set(), set()),
        ("return 0\n", "return 0\n    @size.setter\n    def size(self, n):\n        self.n = n\n", set(), set()),
        ("return 0\n", "return 0\n    @staticmethod\n    def make():\n        return 1\n", set(), set()),
        ("def f(", "@cache\ndef f(", set(), {5}),
        ("        else:", "        elif self.open:", set(), {20}),
        ("        else:", "        elif self.open:\n            return 2\n        else:", set(), {18, 20}),
    ],
)
def test_what_a_change_blames(old, new, changed, neighbours):
    after = BEFORE.replace(old, new)
    steps = difflib.SequenceMatcher(None, BEFORE.split("\n"), after.split("\n")).get_opcodes()
    hunks = [(a + 1, b - a, c + 1, d - c) for kind, a, b, c, d in steps if kind != "equal"]

    assert blamed_lines(Source("a.py", BEFORE), Source("a.py", after), hunks) == (changed, neighbours)


@pytest.mark.parametrize(
    ("subject", "new", "tests", "expected"),
    [
        ("Add support for tuples (fixes #12)", "", "", True),
        ("Fix #12: Support tuples", "", "", True),
        ("feat(cli): tuples", "", "", True),
        ("Add a missing check", "", "", False),
        ("Handle tuples", "", "def test_a(): f(())", False),
        ("Tuples, closes #12", "def flatten(x): pass", "def test_a(): flatten(())", True),
        ("Tuples, closes #12", "def g(x, strict=False): pass", "def test_a(): g(1, strict=True)", True),
        ("Handle tuples", "def flatten(x): pass", "def test_a(): flatten(())\ndef test_b(): f(())", False),
        ("Fix tuples", "def flatten(x): pass", "def test_a(): flatten(())", False),
    ],
)
def test_which_commits_are_features(subject, new, tests, expected):
    assert is_feature(subject, [(Source("a.py", BEFORE), Source("a.py", BEFORE + new))], tests) == expected
