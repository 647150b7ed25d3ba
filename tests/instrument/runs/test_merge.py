"""Merging shards, against sets of (path, line)."""

import random
from dataclasses import replace

import numpy as np
import pytest

from faultloc_instrument.collect import run_tests
from faultloc_instrument.errors import InputError
from faultloc_instrument.runs.merge import merge_runs
from faultloc_instrument.runs.run import History, Source, TestResult, Trial, build_run
from support.deep import project


def places(run, ids):
    return {(path, int(line)) for path, lines in run.by_path(ids).items() for line in lines}


def spectra(run):
    return {test.id: (test.outcome, places(run, ids)) for test, ids in zip(run.tests, run.covered, strict=True)}


@pytest.mark.parametrize("seed", range(20))
def test_merged_shards_hold_each_test_once_with_its_own_lines(seed):
    rng = random.Random(seed)
    sources = [Source(f"{name}.py", "x\n" * rng.randint(3, 9)) for name in "abcdef"]
    shards = []
    for _ in range(3):
        own = rng.sample(sources, rng.randint(0, 6))
        lines = [{source.path: rng.sample(range(1, 4), 2) for source in own} for _ in range(5)]
        tests = [TestResult(f"t{n}", rng.choice(["passed", "failed", "skipped"])) for n in rng.sample(range(7), 4)]
        shards.append(build_run(own, zip(tests, lines, strict=False), lines[-1]))
    merged = merge_runs([(str(n), shard) for n, shard in enumerate(shards)])
    expected = {}
    for outcome in ("failed", "passed", "skipped"):
        for name, (ended, lines) in (item for shard in shards for item in spectra(shard).items()):
            if ended == outcome and expected.setdefault(name, (ended, set()))[0] == outcome:
                expected[name][1].update(lines)
    assert spectra(merged) == expected and len(merged.tests) == len(expected)
    assert places(merged, merged.startup) == set().union(*(places(shard, shard.startup) for shard in shards))
    assert all((np.diff(ids) > 0).all() and ids.dtype == np.int32 for ids in merged.covered)


def test_different_versions_are_refused_by_name():
    runs = [(name, build_run([Source("cart.py", f"a\n{name}\n")], [])) for name in ("one.run", "two.run")]
    with pytest.raises(InputError, match=r"one\.run and two\.run .* cart\.py:2"):
        merge_runs(runs)


def test_history_trials_and_disagreements_are_kept():
    a, b, c = (Source(f"{name}.py", "x\n") for name in "abc")
    trial = Trial("b.py", 1, "delete the statement", "pass", 1)
    shallow = build_run([b, c], [(TestResult("t", "passed"), {})], warnings=["careful"])
    shallow = replace(shallow, history=History(1, *np.array([[2, 2, 1, 2], [0, 0, 1, 0], [0] * 4], np.int32)))
    deep = build_run([a, b], [(TestResult("t", "failed"), {})], warnings=["careful"])
    deep = replace(deep, history=History(9, *np.array([[0, 3, 5, 10], [1] * 4, [0, 0, 1, 0]], np.int32)))
    merged = merge_runs([("deep", replace(deep, trials=(trial,))), ("shallow", replace(shallow, trials=(trial,)))])
    assert merged.history.age.tolist() == [0, 3, 5, 10, 1, 10]
    assert merged.history.fixes.tolist() == [0, 0, 1, 0, 0, 0]
    assert merged.trials == (trial,)
    assert merged.warnings == ("careful", "Passed in one run and failed in another, so counted as failed: t.")


def test_real_shards_from_two_checkouts_equal_one_run(tmp_path):
    files = {f"{name}.py": "def f():\n    return 1\n" for name in "ab"}
    files |= {
        f"test_{name}.py": f"import {name}\ndef test():\n    assert {name}.f() == {n}\n" for n, name in enumerate("ab")
    }
    shards = [(name, run_tests(project(tmp_path / name, files, test_args=(f"test_{name}.py",)))) for name in "ba"]
    merged, whole = merge_runs(shards), run_tests(project(tmp_path / "whole", files))
    assert merged.sources == whole.sources and spectra(merged) == spectra(whole)
