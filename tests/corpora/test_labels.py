import difflib

import pytest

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
    ],
)
def test_what_a_change_blames(old, new, changed, neighbours):
    after = BEFORE.replace(old, new)
    steps = difflib.SequenceMatcher(None, BEFORE.split("\n"), after.split("\n")).get_opcodes()
    hunks = [(a + 1, b - a, c + 1, d - c) for kind, a, b, c, d in steps if kind != "equal"]

    assert blamed_lines(Source("a.py", BEFORE), Source("a.py", after), hunks) == (changed, neighbours)
