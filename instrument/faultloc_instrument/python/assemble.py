"""Making a `Run` of the journals."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..project.layout import is_project_source, is_test_path
from ..runs.run import Frame, Ids, Run, Source, TestResult, distinct
from ..runs.wording import listing
from ..system.files import read_text
from .agreement import with_command, with_pytest_outcomes
from .journals import Hits, Journals, Scope, Step
from .reruns import Verdicts, lend_hidden_lines, repeats, stacks_of, swallowed
from .values import values_of

_TESTING = re.compile(r"def test|pytest|unittest|TestCase")


def assemble(journals: Journals, root: Path, only: Sequence[str] | None = None) -> Run:
    """The run that closed journals describe. Steps that never ended are left out."""
    steps, warnings = with_pytest_outcomes(_reported_steps(journals, only), journals)
    results = [_result(step) for step in steps]
    lines = _Lines(journals, _sources(journals, root, steps, results))
    reruns = defaultdict(list)
    for step in journals.steps:
        if step.is_rerun:
            reruns[step.id].append(step)

    covered, mingled, verdicts = [], [], Verdicts()
    first_lines: dict[int, Ids] = {}  # of the failed tests, before their reruns
    for position, (step, result) in enumerate(zip(steps, results, strict=True)):
        again = repeats(step, reruns[step.id]) if step.id in reruns else []
        parts = [lines.of_scope(other.scope) for other in (step, *again)]
        if (step.result or {}).get("shared"):  # its first lines are those of all the tests that ran with it
            if any(rerun.result and rerun.kind != "untraced" for rerun in again):
                del parts[0]
            elif result.outcome != "skipped":
                mingled.append(result.id)
        if result.outcome == "failed":
            if step.kind == "test":
                first_lines[position] = parts[0]
            else:
                parts += [lines.of_hits(journals.import_hits[step.scope]), lines.of_frames(_all_frames(result))]
                parts.append(lines.of_import((step.result or {}).get("lacking")))
            result = replace(result, stacks=result.stacks + swallowed(again, lines.sources))
            results[position] = with_command(verdicts.judge(result, reruns[step.id]), journals)
        covered.append(parts[0] if len(parts) == 1 else distinct(np.concatenate(parts)))
    lend_hidden_lines(covered, first_lines, [position for position in first_lines if reruns[steps[position].id]])

    failed = {result.id for result in results if result.outcome == "failed"}
    passed = {result.id for result in results if result.outcome == "passed"}
    if mingled and failed and journals.notes.get("about", {}).get("tracer") != "none":
        warnings.append(f"Ran at the same time as other tests, and so have their lines too: {listing(mingled)}.")
    return Run(
        lines.sources,
        tuple(results),
        tuple(covered),
        lines.startup,
        (*verdicts.warnings(), *warnings),
        setup={"language": "python", **journals.notes.get("about", {})},
        values=values_of(journals.steps, failed, passed),
        unrun=len(journals.collected.keys() - {step.id for step in steps}),
    )


def _reported_steps(journals: Journals, only: Sequence[str] | None = None) -> list[Step]:
    """Each test once, in the order of collection, after the collectors that failed, skipped, or were asked for."""
    wanted = set(only or ())
    others: dict[str, Step] = {}
    tests: dict[str, Step] = {}
    for step in journals.steps:
        if step.result is None or step.is_rerun:
            continue
        if step.kind == "test":
            if step.id not in tests or _outcome(tests[step.id]) != "failed":
                tests[step.id] = step
        elif step.result["outcome"] != "passed" or (step.id in wanted and step.id not in journals.collected):
            others.setdefault(_id(step), step)
    order = {test: position for position, test in enumerate(journals.collected)}
    return [*others.values(), *sorted(tests.values(), key=lambda step: order.get(step.id, len(order)))]


def _outcome(step: Step) -> str:
    return str(step.result["outcome"]) if step.result else "failed"


def _id(step: Step) -> str:
    """A failure of pytest's start, or of a folder, is named after the file whose import failed."""
    result = step.result or {}
    if step.kind == "test" or (".py" in step.id and not result.get("path")):
        return step.id
    inside = (path for path, _, _ in result.get("frames", ()) if not path.startswith(("/", "<")))
    return str(result.get("path") or next(inside, step.id or "pytest"))


def _result(step: Step) -> TestResult:
    result = step.result or {}
    kind, name = result.get("kind", ""), _id(step)
    if step.kind != "test" and kind in ("assertion", "error"):
        kind = "import"
    message = result.get("message", "").encode("utf-8", "backslashreplace").decode()
    if kind == "timeout" and step.stopped_after:
        message = f"Timeout: still running after {step.stopped_after:g} s"
    return TestResult(
        id=name,
        outcome=result["outcome"],
        kind=kind,
        message=message,
        frames=tuple(Frame(*frame) for frame in result.get("frames", ())),
        stacks=stacks_of(result.get("stacks", ())),
        path=step.path if name == step.id else name,
        line=result.get("line", step.line),
        seconds=result.get("seconds", 0.0),
        doubt=result.get("doubt", 0.0),
    )


def _all_frames(result: TestResult) -> list[Frame]:
    return [*result.frames, *(frame for stack in result.stacks for frame in stack.frames)]


def _sources(journals: Journals, root: Path, steps: list[Step], results: list[TestResult]) -> tuple[Source, ...]:
    paths = {*journals.paths, *(result.path for result in results)}
    paths.update(frame.path for result in results for frame in _all_frames(result) if not frame.path.startswith("<"))
    texts = {}
    for path in sorted(paths):
        if is_project_source(root, path) and (root / path).is_file():
            try:
                texts[path] = read_text(root / path)
            except InputError:
                continue
    tests = {path for path in texts if is_test_path(path) and not _only_named_like_a_test(path, texts[path])}
    tests.update(result.path for result in results if not result.path.endswith(".py") and result.kind != "import")
    holders = {step.path for step in steps if step.kind == "test" and not (step.result or {}).get("doctest", True)}
    if texts.keys() - tests - holders:  # otherwise the tests are written beside the code, in the same files
        tests |= holders
    return tuple(Source(path, text, path in tests) for path, text in texts.items())


def _only_named_like_a_test(path: str, text: str) -> bool:
    """Whether it is a module of the product, such as `stats/t_test.py`."""
    folder, _, name = path.rpartition("/")
    return bool(folder) and name != "conftest.py" and not is_test_path(f"{folder}/_") and not _TESTING.search(text)


class _Lines:
    """Turns hits into the line ids of a run with these sources."""

    def __init__(self, journals: Journals, sources: tuple[Source, ...]) -> None:
        self.sources = sources
        self._journals = journals
        self._shared: dict[Scope, Ids] = {}
        blank = Run(sources, (), (), np.empty(0, np.int32))
        offsets = blank.offsets.tolist()
        self._extent = {path: (offsets[file], offsets[file + 1]) for path, file in blank.index.items()}
        starts, stops = np.array([*(self._extent.get(path, (0, 0)) for path in journals.paths), (0, 0)], np.int64).T
        self._starts, self._sizes = starts - 1, stops - starts
        outside = {step.scope for step in journals.steps if step.kind in ("startup", "collect")}
        early = [hits for scope, hits in journals.hits.items() if scope in outside or scope[1] == 0]
        self.startup = self.of_hits([hit for hits in (*early, *journals.import_hits.values()) for hit in hits])

    def of_hits(self, hits: Hits) -> Ids:
        lines, files = self._journals.decode(hits).T
        ids = self._starts[files] + lines
        return distinct(ids[(lines > 0) & (lines <= self._sizes[files])].astype(np.int32))

    def of_scope(self, scope: Scope) -> Ids:
        """What ran in a scope, and in the shared fixtures that it used."""
        own = self.of_hits(self._journals.hits.get(scope, []))
        used = self._journals.uses.get(scope)
        if not used:
            return own
        for fixture in used - self._shared.keys():
            self._shared[fixture] = own[:0]  # stops a cycle
            self._shared[fixture] = self.of_scope(fixture)
        return distinct(np.concatenate([own, *(self._shared[fixture] for fixture in used)]))

    def of_frames(self, frames: Iterable[Frame]) -> Ids:
        extents = ((frame.line, *self._extent[frame.path]) for frame in frames if frame.path in self._extent)
        return np.array([min(start + max(line, 1), stop) - 1 for line, start, stop in extents], np.int32)

    def of_import(self, path: str | None) -> Ids:
        """What importing this module ran, whenever that was."""
        start, stop = self._extent.get(path or "", (0, 0))
        return self.startup[np.searchsorted(self.startup, start) : np.searchsorted(self.startup, stop)]
