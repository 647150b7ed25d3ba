"""Joining the runs of a suite's shards into one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import InputError
from .run import History, Ids, Run, Source, TestResult, distinct
from .wording import listing

_PRECEDENCE = {"skipped": 0, "passed": 1, "failed": 2}


def merge_runs(named: Sequence[tuple[str, Run]]) -> Run:
    """One run with the sources and tests of all, each given with a name for messages.

    Paths are relative, so shards may come from different checkouts. A test that is in several counts once: it has
    failed if it failed in any, and has the lines of every shard in which it ended so. Raises `InputError` if two runs
    saw different text in one file. Time and memory are linear in the coverage.
    """
    if not named:
        raise InputError("There is no run to read. Make one with `faultloc collect --output FILE`.")
    runs = [run for _, run in named]
    if len(runs) == 1:
        return runs[0]
    whole = Run(_joined_sources(named), (), (), np.empty(0, np.int32))
    tables = [_new_ids(run, whole) for run in runs]
    tests, covered, mixed = _joined_tests(runs, tables)
    warnings = [warning for run in runs for warning in run.warnings]
    if mixed:
        warnings.append(f"Passed in one run and failed in another, so counted as failed: {listing(mixed)}.")
    return replace(
        whole,
        tests=tests,
        covered=covered,
        startup=distinct(np.concatenate([table[run.startup] for run, table in zip(runs, tables, strict=True)])),
        warnings=tuple(dict.fromkeys(warnings)),
        history=_joined_history(runs, tables, int(whole.offsets[-1])),
        setup={key: value for key, value in runs[0].setup.items() if all(r.setup.get(key) == value for r in runs)},
        trials=tuple(dict.fromkeys(trial for run in runs for trial in run.trials)),
        repairs=tuple(dict.fromkeys(trial for run in runs for trial in run.repairs)),
        compiler_warnings=tuple(dict.fromkeys(one for run in runs for one in run.compiler_warnings)),
        blind_spots=tuple(dict.fromkeys(spot for run in runs for spot in run.blind_spots)),
        values=tuple(dict.fromkeys(value for run in runs for value in run.values)),
        base=next((run.base for run in runs if run.base), None),
        edits=tuple(dict.fromkeys(edit for run in runs for edit in run.edits)),
        edited_texts={path: text for run in runs for path, text in run.edited_texts.items()},
        extent=next((run.extent for run in runs if run.extent != "whole"), "whole"),
        unrun=sum(run.unrun for run in runs),
    )


def _joined_sources(named: Sequence[tuple[str, Run]]) -> tuple[Source, ...]:
    found: dict[str, tuple[str, Source]] = {}
    for name, run in named:
        for source in run.sources:
            first_name, first = found.setdefault(source.path, (name, source))
            if first.text != source.text:
                pairs = enumerate(zip(first.lines, source.lines, strict=False), 1)
                line = next((n for n, (a, b) in pairs if a != b), min(len(first.lines), len(source.lines)))
                raise InputError(
                    f"{first_name} and {name} were gathered from different versions of the source: they differ at "
                    f"{source.path}:{line}. Collect every run from the same commit.",
                    "different-versions",
                )
            if first != source:  # a shard knows a file for a test only if it ran tests from it
                executable = tuple(sorted({*first.executable, *source.executable}))
                joined = replace(first, is_test=first.is_test or source.is_test, executable=executable)
                found[source.path] = first_name, joined
    return tuple(found[path][1] for path in sorted(found))


def _new_ids(run: Run, whole: Run) -> Ids:
    """For each line id of a shard, its id in the whole."""
    shifts = whole.offsets[[whole.index[source.path] for source in run.sources]] - run.offsets[:-1]
    return (np.arange(run.offsets[-1]) + np.repeat(shifts, np.diff(run.offsets))).astype(np.int32)


def _joined_tests(runs: list[Run], tables: list[Ids]) -> tuple[tuple[TestResult, ...], tuple[Ids, ...], list[str]]:
    """The tests, their lines, and the ids of those that both passed and failed."""
    found: dict[str, tuple[TestResult, Ids]] = {}
    mixed: dict[str, None] = {}
    for run, table in zip(runs, tables, strict=True):
        is_same = np.array_equal(table, np.arange(len(table)))
        is_ordered = bool((table[1:] > table[:-1]).all())
        for test, old_ids in zip(run.tests, run.covered, strict=True):
            ids = old_ids if is_same else table.take(old_ids) if is_ordered else np.sort(table.take(old_ids))
            if test.id in found:
                earlier, earlier_ids = found[test.id]
                if {earlier.outcome, test.outcome} == {"passed", "failed"}:
                    mixed[test.id] = None
                if _PRECEDENCE[test.outcome] < _PRECEDENCE[earlier.outcome]:
                    continue
                if test.outcome == earlier.outcome:
                    test = replace(earlier, flaky=earlier.flaky or test.flaky)
                    ids = distinct(np.concatenate((earlier_ids, ids)))
            found[test.id] = test, ids
    return tuple(test for test, _ in found.values()), tuple(ids for _, ids in found.values()), list(mixed)


def _joined_history(runs: list[Run], tables: list[Ids], size: int) -> History | None:
    """Each line's history from the shard that looked furthest back; clones in CI are often shallow."""
    known = [(run.history, table) for run, table in zip(runs, tables, strict=True) if run.history]
    if not known:
        return None
    depth = max(history.depth for history, _ in known)
    whole = History(depth, np.full(size, depth + 1, np.int32), np.zeros(size, np.int32), np.zeros(size, np.int32))
    for history, table in sorted(known, key=lambda pair: pair[0].depth):
        whole.age[table] = np.where(history.age > history.depth, depth + 1, history.age)
        whole.changes[table], whole.fixes[table] = history.changes, history.fixes
    return replace(whole, commits=max((history.commits for history, _ in known), key=len))
