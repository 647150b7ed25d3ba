import json

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from faultloc.cli.patterns import patterns
from faultloc_corpora.corpus import Bug, Corpus
from faultloc_instrument.errors import InputError
from support.repos import make_run

# Each function has an assignment, an `if` with a `return` in it, and a last `return`.
SOURCE = "".join(f"def f{n}(x):\n    y = x\n    if y:\n        return y\n    return x\n" for n in range(8))


def corpus_of(folder, offsets):
    """One bug for each offset into a function, which is also the only function that no passing test runs."""
    rng = np.random.default_rng(0)
    for time, offset in enumerate(offsets):
        first = 5 * int(rng.integers(8)) + 1
        lines = [line for line in range(1, 41) if line % 5 != 1]
        passing = [line for line in lines if not first < line < first + 5]
        run = make_run({"app.py": SOURCE}, {"fail": {"app.py": lines}, "pass": {"app.py": passing}})
        Corpus(folder).add(Bug(f"bug{time}", "app", {"app.py": (first + offset,)}, time=time), run)
    return folder


def run(*words):
    app = typer.Typer()
    app.command()(patterns)
    return CliRunner().invoke(app, [*map(str, words), "--jobs", "1"], catch_exceptions=False).stdout


def test_a_planted_pattern_is_found_and_holds_on_the_newer_bugs(tmp_path):
    found = json.loads(run(corpus_of(tmp_path, [3] * 12), "--format", "json"))
    (rule,) = found["rules"]
    assert "is directly inside an `if`" in rule["conditions"] and len(rule["conditions"]) == 2
    assert (rule["support"], rule["precision"]) == (8, 1)
    assert rule["left_out"] == {"statements": 4, "faulty": 4, "bugs": 4}
    assert found["bugs"] == {"training": 8, "left_out": 4} and found["baseline"]["precision"] < 0.04


def test_the_newer_bugs_teach_nothing_and_can_refute_a_rule(tmp_path):
    text = run(corpus_of(tmp_path, [3] * 8 + [1] * 4))
    assert "Support:  8 bugs; 8 of 8 are faulty (100.0%)" in text
    assert "Left out: 0 bugs; 0 of 4 are faulty (0.0%)" in text
    assert "\n2. " not in text


def test_too_few_bugs_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"at least 9 bugs.*There are 2"):
        run(corpus_of(tmp_path, [3, 3]))
