"""A pytest plugin that lets old commits run on a new Python. It runs in the project's interpreter, from 3.9 on.

It puts back names that the standard library has dropped, and keeps deprecation warnings from failing tests.
"""

from __future__ import annotations

import collections.abc
import inspect
import unittest
from typing import Any

_ASSERTIONS = {
    "assertEquals": "assertEqual",
    "assertNotEquals": "assertNotEqual",
    "assertAlmostEquals": "assertAlmostEqual",
    "assertRaisesRegexp": "assertRaisesRegex",
    "assertRegexpMatches": "assertRegex",
    "assertNotRegexpMatches": "assertNotRegex",
    "assert_": "assertTrue",
    "failUnless": "assertTrue",
    "failIf": "assertFalse",
    "failUnlessEqual": "assertEqual",
    "failUnlessRaises": "assertRaises",
}
_ArgSpec = collections.namedtuple("_ArgSpec", "args varargs keywords defaults")


def _getargspec(function: Any) -> _ArgSpec:
    return _ArgSpec(*inspect.getfullargspec(function)[:4])


def _restore(owner: object, name: str, value: object) -> None:
    if name not in vars(owner):
        setattr(owner, name, value)


for _name in collections.abc.__all__:
    _restore(collections, _name, getattr(collections.abc, _name))
for _name, _today in _ASSERTIONS.items():
    _restore(unittest.TestCase, _name, getattr(unittest.TestCase, _today))
_restore(inspect, "getargspec", _getargspec)


def pytest_configure(config: Any) -> None:
    """Later filters win, so these overrule a project's `filterwarnings = error`."""
    for category in ("DeprecationWarning", "PendingDeprecationWarning", "SyntaxWarning"):
        config.addinivalue_line("filterwarnings", f"ignore::{category}")
