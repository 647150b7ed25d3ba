"""The quick second run: after an edit, run only the tests whose result may have changed, or else all, and say which."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from .collect import SUFFIXES, collect, run_tests
from .errors import CollectionError, InputError
from .files import read_text
from .fingerprint import Fingerprint, without_fingerprint
from .history import read_log, with_history
from .python.edits import Edit, Unsure, compare, syntax_of
from .python.shared_state import lasting_writes
from .request import Request
from .run import Run
from .splice import Moved, carried_over, spliced

# A partial run may end in doubt and a full one. That risk is not worth a small saving.
_LONG_SUITE_SECONDS, _MOST_RERUN = 5.0, 0.8

Mask = NDArray[np.bool_]
"""One flag for each line id of a run."""


def collect_reusable(request: Request) -> Run:
    """`collect`, with a fingerprint in `Run.setup` that lets `collect_again` build on the run."""
    with ThreadPoolExecutor(1) as pool:
        fingerprint = pool.submit(Fingerprint.of, request)
        return _signed(collect(request), fingerprint.result())


def collect_again(request: Request, last: Run | None) -> Run:
    """What `collect_reusable` would give now, by running just the failing tests and those that edits touch.

    If more than the bodies of Python functions has changed since `last`, or there is another doubt, all tests run.
    Either way the first warning says what was done.
    """
    try:
        if last is None:
            raise Unsure("there is no earlier run")
        return _update(request, last)
    except Unsure as doubt:
        run = collect_reusable(request)
        return replace(run, warnings=(f"Ran all tests, because {doubt}.", *run.warnings))


def _signed(run: Run, fingerprint: Fingerprint) -> Run:
    return replace(run, setup={**run.setup, **fingerprint.record(run.index)})


def _update(request: Request, last: Run) -> Run:
    if last.setup.get("language") != "python":
        raise Unsure("only runs of Python tests can be reused")
    if any(test.kind == "import" for test in last.tests):
        raise Unsure("a file failed to import in the last run")
    if any(test.flaky for test in last.tests) or any(text.startswith("Order-dependent") for text in last.warnings):
        raise Unsure("the last run had flaky or order-dependent tests")
    fingerprint = Fingerprint.of(request)
    if difference := fingerprint.difference(last.setup, last.index):
        raise Unsure(difference)
    texts = _changed_texts(request, last)
    edits = {path: compare(last.sources[last.index[path]], text) for path, text in texts.items()}
    asked = {last.tests[test].id for test in _touched(last, edits)}
    spent = sum(test.seconds for test in last.tests)
    if spent > _LONG_SUITE_SECONDS and sum(t.seconds for t in last.tests if t.id in asked) > _MOST_RERUN * spent:
        raise Unsure(f"the edits may touch {len(asked):,} of {len(last.tests):,} tests, which take nearly all the time")
    moved = carried_over(last, {path: Moved(texts[path], edit.lines) for path, edit in edits.items()})
    with ThreadPoolExecutor(1) as pool:
        log = pool.submit(read_log, request.root, SUFFIXES)
        again = _run_only(request, moved, asked)
        try:
            run = spliced(moved, again, asked)
        except InputError as error:
            raise Unsure("a file changed while the tests ran") from error
        run = with_history(replace(run, setup=without_fingerprint(run.setup)), log.result())
    if run.index != last.index:
        raise Unsure(f"the edit brought {min(run.index.keys() - last.index.keys())} into use")
    edited = _mask(run, {path: edit.after for path, edit in edits.items()})
    if _is_exact(moved, run, asked, edited):
        run = _signed(run, fingerprint)
    note = (
        f"Reused the last run: ran {len(asked):,} of {len(run.tests):,} tests again, "
        "those that failed and those that the edits touch."
    )
    return replace(run, warnings=(note, *run.warnings))


def _changed_texts(request: Request, last: Run) -> dict[str, str]:
    try:
        texts = {source.path: read_text(request.root / source.path) for source in last.sources}
    except InputError as error:
        raise Unsure("a source file cannot be read") from error
    changed = {source.path: texts[source.path] for source in last.sources if texts[source.path] != source.text}
    if others := [path for path in changed if not path.endswith(".py")]:
        raise Unsure(f"{others[0]} changed")
    return changed


def _touched(last: Run, edits: Mapping[str, Edit]) -> set[int]:
    """The failing tests, those that ran an edited function, and those that may read what any of these keeps."""
    edited = _mask(last, {path: edit.before for path, edit in edits.items()})
    ran = _union(last, range(len(last.tests)))
    ran[last.startup] = True
    for path, lines in last.by_path(last.startup[edited[last.startup]]).items():
        raise Unsure(f"the function that was edited at {path}:{lines[0]} runs on import")
    for path, lines in last.by_path(np.flatnonzero(ran & ~edited).astype(np.int32)).items():
        if path in edits and not edits[path].lines.keys() >= set(lines.tolist()) - {1}:  # 1 "runs" in an empty module
            raise Unsure(f"some lines of {path} cannot be followed through the edit")
    touched = {*last.having("failed"), *_running(last, edited)}
    return touched | _running(last, _readers(last, _union(last, touched)))


def _readers(run: Run, ran: Mask) -> Mask:
    """The lines that mention any lasting state which the lines in `ran` write."""
    imported = run.by_path(run.startup)
    names: set[str] = set()
    spans: dict[str, list[range]] = {source.path: [] for source in run.sources}
    for path, lines in run.by_path(np.flatnonzero(ran).astype(np.int32)).items():
        if path.endswith(".py"):
            module, executed = syntax_of(path, run.sources[run.index[path]].text), set(lines.tolist())
            for write in lasting_writes(module, {int(line) for line in imported.get(path, ())}):
                if executed.isdisjoint(write.lines):
                    continue
                if write.within:
                    spans[path].append(write.within)
                else:
                    names.add(write.name)
    if names:
        for source in run.sources:  # a name may be imported under another
            names.update(re.findall(rf"\b(?:{'|'.join(map(re.escape, names))}) +as +(\w+)", source.text))
        mention = re.compile(rf"\b(?:{'|'.join(map(re.escape, names))})\b")
        for source in run.sources:
            spans[source.path] += [range(n, n + 1) for n, line in enumerate(source.lines, 1) if mention.search(line)]
    return _mask(run, spans)


def _run_only(request: Request, moved: Run, asked: set[str]) -> Run:
    if not asked:
        return replace(moved.keeping([]), warnings=())
    try:
        again = run_tests(replace(request, only=tuple(test.id for test in moved.tests if test.id in asked)))
    except CollectionError as error:
        raise Unsure("the touched tests could not be run by themselves") from error
    if {test.id for test in again.tests} != asked:
        raise Unsure("the set of tests changed")
    return again


def _is_exact(old: Run, new: Run, asked: set[str], edited: Mask) -> bool:
    """Look for signs that a test behaved differently because others were left out, and not because of the edit.

    A test that newly runs lines which an earlier, omitted test ran may be filling a cache that the other had filled.
    Raises `Unsure` if that could change today's ranking; otherwise the run serves today, but is not built on.
    """
    ranked, is_exact = _union(new, new.having("failed")), True
    ranked[new.startup] = True  # what ran on import is a candidate wherever a failing test uses it
    omitted = np.zeros(len(edited), bool)
    for before, after, old_ids, new_ids in zip(old.tests, new.tests, old.covered, new.covered, strict=True):
        if before.id not in asked:
            omitted[old_ids] = True
        elif before.outcome != after.outcome and not edited[new_ids].any():
            raise Unsure(f"{after.id} ended differently without running edited code")
        elif after.outcome == "passed":
            gained = np.setdiff1d(new_ids, old_ids, assume_unique=True) if before.outcome == "passed" else new_ids[:0]
            if ranked[gained := gained[omitted[gained]]].any():
                raise Unsure(f"{after.id} ran more code than before, perhaps to fill a cache that other tests share")
            is_exact = is_exact and not len(gained)
    return is_exact


def _mask(run: Run, spans: Mapping[str, Iterable[range]]) -> Mask:
    mask = np.zeros(run.offsets[-1], bool)
    for path, ranges in spans.items():
        zero = run.offsets[run.index[path]] - 1
        for lines in ranges:
            mask[zero + lines.start : zero + lines.stop] = True
    return mask


def _union(run: Run, tests: Iterable[int]) -> Mask:
    mask = np.zeros(run.offsets[-1], bool)
    for test in tests:
        mask[run.covered[test]] = True
    return mask


def _running(run: Run, mask: Mask) -> set[int]:
    return {test for test, ids in enumerate(run.covered) if mask[ids].any()}
