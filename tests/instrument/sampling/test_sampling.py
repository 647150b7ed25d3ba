import json
import os
import random

import pytest

from faultloc.models import find_model
from faultloc.pipeline.quick import replay
from faultloc_instrument.runs.run import TestResult
from faultloc_instrument.runs.runfile import save_run
from faultloc_instrument.sampling.known import c_records, pytest_records, recall
from faultloc_instrument.sampling.nearness import nearness
from support.repos import commit, make_run, write

CODE = "def f(x):\n    y = x\n    return y + 1\n\n\ndef g(x):\n    return x\n"


def suite(passing, seconds, failing=1):
    failed = {TestResult(f"test_{n % 3}.py::fail{n}", "failed"): {"a.py": [2, 3]} for n in range(failing)}
    passed = {TestResult(f"test_{n % 40}.py::t{n}", "passed", seconds=seconds): {"a.py": [7]} for n in range(passing)}
    return make_run({"a.py": CODE}, {**failed, **passed})


@pytest.mark.parametrize(
    ("passing", "seconds", "model", "sampled"),
    [
        (799, 0.1, None, 80),  # a tenth, if the ranking never settles
        (799, 0.1, "ochiai", 40),  # half of that, if it does at once
        (299, 0.0, None, 75),  # tests that cost nothing: up to a third, as far as the loaded files go
        (7, 0.0, "ochiai", 7),
        (9, 6.0, None, 0),  # the one test of the sample outlasts the patience
    ],
)
def test_the_size_of_the_sample(passing, seconds, model, sampled):
    run = replay(suite(passing, seconds), model and find_model(model)[1])

    assert (len(run.having("failed")), len(run.having("passed")) + run.unrun) == (1, passing)
    assert len(run.having("passed")) == pytest.approx(sampled, rel=0.15)
    assert run.extent == ("sampled" if run.unrun else "whole")


def test_of_very_many_failures_some_of_each_file_are_run_and_the_sample_is_repeatable():
    whole = suite(400, 0.1, failing=300)
    run = replay(whole, None)

    files = [run.tests[test].id.partition("::")[0] for test in run.having("failed")]
    assert sorted(map(files.count, set(files))) == [33, 33, 34]
    assert run.tests == replay(whole, None).tests != replay(whole, None, seed=1).tests


@pytest.mark.parametrize(
    ("files", "cache", "arguments"),
    [
        ({}, ".pytest_cache", ()),
        ({"pytest.ini": "[pytest]\ncache_dir = .cache/py\n"}, ".cache/py", ()),
        ({"pyproject.toml": '[tool.pytest.ini_options]\ncache_dir = "my cache"\n'}, "my cache", ()),
        ({}, "elsewhere", ("-o", "cache_dir=elsewhere")),
        ({}, ".tox/py312/.pytest_cache", ()),
        ({"../pytest.ini": ""}, "../.pytest_cache", ()),
    ],
)
def test_pytests_cache_is_found(tmp_path, files, cache, arguments):
    (root := tmp_path / "project").mkdir()
    write(root, {**files, f"{cache}/v/cache/lastfailed": json.dumps({"t.py::é": True})})

    assert recall(pytest_records(root, arguments), None).failed == ("t.py::é",)


def test_a_failure_is_forgotten_once_a_later_run_saw_it_pass(tmp_path):
    write(tmp_path, {".pytest_cache/v/cache/lastfailed": '{"ok": true, "unrun": true}'})
    save_run(make_run({"a.py": CODE}, {"ok": {}, "fail": {}}), last := tmp_path / "last.run")

    for time, failed in ((2**31, ("fail", "unrun")), (1, ("ok", "unrun", "fail"))):
        os.utime(last, (time, time))
        assert recall(pytest_records(tmp_path, ()), last).failed == failed


def test_damaged_logs_cost_only_their_hints(tmp_path):
    texts = {
        ".pytest_cache/v/cache/lastfailed": '{"t.py::a": true}',
        "b/Testing/Temporary/LastTestsFailed.log": "3:a\n",
        "b/meson-logs/testlog.json": '{"name": "p:s / a", "result": "FAIL"}\n',
        "last.run": "PK",
    }
    write(tmp_path, texts)
    rng, found = random.Random(0), set()
    for _ in range(100):
        for name, text in texts.items():
            at = rng.randrange(len(text))
            (tmp_path / name).write_bytes(
                text[:at].encode() + rng.choice([b"", b"\xff", b"[" * 9999]) + text[at:].encode()
            )
        for record in (*pytest_records(tmp_path, ()), *c_records(tmp_path)):
            found.update(recall([record], tmp_path / "last.run").failed)
    assert {"t.py::a", "a"} <= found


def test_nearness_orders_test_files_by_their_links_to_the_change(tmp_path):
    texts = {
        "test_far.py": "import other",
        "test_checkout.py": "",
        "test_calls.py": "f(1)",
        "test_ran.py": "",
        "test_prices.py": "import prices",
    }
    commit(tmp_path, "Start", {"prices.py": CODE, "checkout.py": "from prices import f\n", **texts})
    ran = {"test_ran.py::t": {"prices.py": [3]}, "test_far.py::t": {"prices.py": [7]}}
    last = make_run({"prices.py": CODE}, ran)
    write(tmp_path, {"prices.py": CODE.replace("+", "-")})

    scores = nearness(tmp_path, None, None, texts)
    assert min(scores["test_prices.py"], scores["test_calls.py"]) > scores["test_checkout.py"] > scores["test_ran.py"]
    assert nearness(tmp_path, None, last, texts).keys() == texts.keys() - {"test_far.py"}
