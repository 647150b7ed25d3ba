"""Carrying a run over an edit: its lines move, and the tests that were run again replace their old selves."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .merge import merge_runs
from .run import Ids, Run, Source


class Moved(NamedTuple):
    """A file's new text, and the new number of each old line that is still there. Lines keep their order."""

    text: str
    lines: Mapping[int, int]


def carried_over(run: Run, files: Mapping[str, Moved]) -> Run:
    """The run as if it had seen the new texts. Lines that are gone drop out; each other keeps its history."""
    sources = tuple(_moved(source, files[source.path]) if source.path in files else source for source in run.sources)
    offsets = replace(run, sources=sources).offsets
    table = np.arange(run.offsets[-1]) + np.repeat(offsets[:-1] - run.offsets[:-1], np.diff(run.offsets))
    for path, moved in files.items():
        file = run.index[path]
        numbers = np.array([moved.lines.get(old, 0) for old in range(1, len(run.sources[file].lines) + 1)])
        table[run.offsets[file] : run.offsets[file + 1]] = np.where(numbers, offsets[file] + numbers - 1, -1)
    new_ids, kept = table.astype(np.int32), table >= 0

    def renumbered(ids: Ids) -> Ids:
        ids = new_ids.take(ids)
        return ids[ids >= 0]

    def spread(values: Ids, blank: int) -> Ids:
        result = np.full(offsets[-1], blank, np.int32)
        result[new_ids[kept]] = values[kept]
        return result

    def line_of(path: str, line: int) -> int:
        return files[path].lines.get(line, 0) if path in files else line

    tests = tuple(
        replace(
            test,
            line=line_of(test.path, test.line),
            frames=tuple(replace(frame, line=line_of(frame.path, frame.line)) for frame in test.frames),
        )
        if test.path in files or test.frames
        else test
        for test in run.tests
    )
    history = run.history
    if history:
        age = spread(history.age, history.depth + 1)
        history = replace(history, age=age, changes=spread(history.changes, 0), fixes=spread(history.fixes, 0))
    covered, startup = tuple(map(renumbered, run.covered)), renumbered(run.startup)
    return replace(run, sources=sources, tests=tests, covered=covered, startup=startup, history=history, trials=())


def _moved(source: Source, moved: Moved) -> Source:
    executable = tuple(moved.lines[line] for line in source.executable if line in moved.lines)
    return replace(source, text=moved.text, executable=executable)


def spliced(old: Run, again: Run, asked: Collection[str]) -> Run:
    """`old` with the results of `again` for the tests `asked` for, in the old order. Both saw the same text."""
    kept = old.keeping([position for position, test in enumerate(old.tests) if test.id not in asked])
    whole = merge_runs([("the earlier run", kept), ("the new one", again)])
    order = {test.id: position for position, test in enumerate(old.tests)}
    whole = whole.keeping(sorted(range(len(whole.tests)), key=lambda test: order.get(whole.tests[test].id, -1)))
    return replace(whole, warnings=again.warnings, setup={**old.setup, **again.setup})
