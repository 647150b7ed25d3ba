"""What failing tests depend on without running it: names that imports lead to, and code behind caches."""

import pytest

from faultloc.evidence.candidates import spectrum_of
from support.repos import make_run

MODULES = {
    "shop/__init__.py": "from .rates import RATE\n",
    "shop/rates.py": "RATE = 1\n",
    "shop/other.py": "RATE = 2\n",
    "shop/json.py": "RATE = 3\n",
    "shop/extra.py": "from shop.rates import RATE\nRATE += 1\n",
}
OWN = {"shop/rates.py", "shop/extra.py"}


def counts(run):
    spectrum, _ = spectrum_of(run)
    return {
        (spectrum.path(at), statement.line): (int(spectrum.failed[at]), int(spectrum.passed[at]))
        for at, statement in enumerate(spectrum.statements)
    }


@pytest.mark.parametrize(
    ("imports", "use", "expected"),
    [
        ("import sys", "sys.RATE", set()),
        ("import numpy as np", "np.core.RATE", set()),
        ("from math import RATE", "RATE", set()),
        ("import json", "json.RATE", set()),
        ("import os", "[RATE for RATE in x]", set()),
        ("from . import json", "json.RATE", {"shop/json.py"}),
        ("from .rates import RATE", "RATE", OWN),
        ("from shop.rates import (  # (a remark)\n    RATE as R,\n)", "R", OWN),
        ("from shop import RATE", "RATE", OWN),
        ("from .other import *", "RATE", {"shop/other.py"}),
        ("import shop.other", "shop.other.RATE", {"shop/other.py"}),
        ("import sys, shop.other as o", "o.RATE + sys.RATE", {"shop/other.py"}),
        ("import os", "x.RATE", {*OWN, "shop/other.py", "shop/json.py"}),
    ],
)
@pytest.mark.parametrize("folder", ["", "src/"])
def test_names_are_followed_through_imports(imports, use, expected, folder):
    text = f"{imports}\ndef f(x):\n    return {use}\n"
    files = {folder + path: text for path, text in {**MODULES, "shop/use.py": text}.items()}
    startup = {folder + path: [1, 2] for path in MODULES}

    found = counts(make_run(files, {"fail": {f"{folder}shop/use.py": [text.count("\n")]}}, startup))

    assert {path.removeprefix(folder) for path, _ in found} - {"shop/use.py"} == expected


DECORATED = """
    @functools.lru_cache(maxsize=None)
    def rates(country):
        return load(country)
    def load(country):
        if country:
            return 2
        return 3
    def price(net):
        return net * rates("de")
"""
WRITTEN_OUT = """
    _rates = {}
    def rates(country):
        if country not in _rates:
            _rates[country] = load(country)
        if country == "fr":
            warn()
        return _rates[country]
    def load(country):
        return 2
"""


@pytest.mark.parametrize(
    ("text", "hit", "miss", "behind"),
    [(DECORATED, [9], [3, 5, 6], [3, 5, 6]), (WRITTEN_OUT, [3, 5, 7], [4, 9], [4, 9])],
)
@pytest.mark.parametrize("filler", ["ok1", "fail"])
def test_every_test_that_asks_a_cache_uses_the_code_that_filled_it(text, hit, miss, behind, filler):
    tests = {name: {"a.py": hit + miss * (name == filler)} for name in ("ok1", "ok2", "ok3", "fail")}

    found = counts(make_run({"a.py": text}, {**tests, "elsewhere": {}}, {"a.py": [1]}))

    assert [found["a.py", line] for line in behind] == [(1, 3)] * len(behind)
    assert text is not DECORATED or ("a.py", 7) not in found


def test_a_branch_after_a_cache_keeps_its_own_coverage():
    tests = {"fail": {"a.py": [3, 4, 5, 6, 7, 9]}, "ok": {"a.py": [3, 5, 7]}}

    assert counts(make_run({"a.py": WRITTEN_OUT}, tests, {"a.py": [1]}))["a.py", 6] == (1, 0)


@pytest.mark.parametrize(
    "body",
    [
        "if self.limit is None:\n        self.limit = 3",
        "if key:\n        limit[key] = 3",
        "if not limit:\n        limit = 3",
    ],
)
def test_other_state_is_no_cache(body):
    text = f"limit = None\ndef f(self, key, limit):\n    {body}\n"

    assert counts(make_run({"a.py": text}, {"fail": {"a.py": [3, 4]}, "ok": {"a.py": [3]}}))["a.py", 4] == (1, 0)
