"""Joining the tests' attempts, counters and stacks into a `Run`."""

from __future__ import annotations

import re
import signal
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..runs.run import FailureKind, Frame, Run, Source, TestResult, build_run
from .build import Build
from .counters.decoder import Decoder
from .counters.flow import Counts, Stop
from .frameworks import SEPARATOR
from .launcher import Execution
from .roles import is_framework
from .schedule import Attempt
from .sources import LINE_BITS, Places
from .stacks import Stack, Symbols, complaint, frame_at, read_stack, reported_stacks

_MESSAGE_CHARACTERS = 2000
_TELLING = ("sanitizer", "caught", "signal", "stop", "exit")
_DEFINITION = re.compile(r"^(?:\w[\w *]*[ *])?(\w+) *\((?:\w+, *)?(\w*)[^;\n{]*(?:\{|$)", re.MULTILINE)
_MASK = (1 << LINE_BITS) - 1


def assemble(build: Build, attempts: Sequence[Attempt], fixtures: Mapping[str, Attempt], trace: bool) -> Run:
    """The run of these attempts. What a test's `fixtures` executed counts for that test too."""
    places = Places(build.copy, build.tools.folders())
    everything = {attempt.test.id: attempt for attempt in (*fixtures.values(), *attempts)}
    counters = [one.execution.counters for one in everything.values() if trace]
    decoder = Decoder(places, build.programs, counters, build.tools.env)
    every_stack = decoder.needs_every_stack
    stacks = {
        name: [
            stack
            for stack in map(read_stack, one.execution.stacks)
            if every_stack or one.outcome == "failed" or stack.how != "exit"
        ]
        for name, one in everything.items()
    }
    symbols = Symbols((stack for own in stacks.values() for stack in own), places, build.programs, build.copy.tree)
    results = [_result(one, stacks[one.test.id], symbols, places, build) for one in attempts]
    pieces = {
        name: _executed(decoder, one.execution, symbols.stops(stacks[name])) if trace else []
        for name, one in everything.items()
    }
    places.add_headers()
    executable = decoder.executable()
    sources = [
        Source(path, text, places.is_test(file), tuple((executable[executable >> LINE_BITS == file] & _MASK).tolist()))
        for file, (path, text) in enumerate(zip(places.paths, places.texts, strict=True))
    ]
    run = build_run(sources, ())
    spectra = _Spectra(run, places)
    covered = tuple(
        spectra.ids([piece for name in (one.test.id, *one.test.needs) for piece in pieces.get(name, ())])
        for one in attempts
    )
    homes = _Homes(run)
    tests = tuple(homes.locate(result, ids) for result, ids in zip(results, covered, strict=True))
    run = replace(run, tests=tests, covered=covered)
    return replace(run, warnings=tuple(_warnings(run, places, decoder, symbols, build)))


def _executed(decoder: Decoder, execution: Execution, stops: Sequence[Stop]) -> list[Counts]:
    grown = decoder.grown(execution.growth, stops) if execution.growth is not None else []
    return grown or decoder.executed(execution.counters, stops)


class _Spectra:
    """Turns places into a run's line ids."""

    def __init__(self, run: Run, places: Places) -> None:
        files = np.array([run.index[path] for path in places.paths], np.intp)
        self._starts, self._stops, self._total = run.offsets[files] - 1, run.offsets[files + 1], int(run.offsets[-1])

    def ids(self, pieces: list[Counts]) -> np.typing.NDArray[np.int32]:
        ran = np.zeros(self._total, bool)
        for piece in pieces:
            files = piece >> LINE_BITS
            ids = self._starts[files] + (piece & _MASK)
            ran[ids[ids < self._stops[files]]] = True
        return np.flatnonzero(ran).astype(np.int32)


class _Homes:
    """Finds where a test is written: the function that has its name, among those that it ran."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._definitions: dict[str, list[tuple[int, int]]] = {}
        for file, source in enumerate(run.sources):
            line, at = 1, 0
            for match in _DEFINITION.finditer(source.text) if source.is_test else ():
                line, at = line + source.text.count("\n", at, match.start()), match.start()
                name = match[2] if match[1] in ("START_TEST", "TEST", "Test") else match[1]
                self._definitions.setdefault(name, []).append((file, line))

    def locate(self, result: TestResult, ids: np.typing.NDArray[np.int32]) -> TestResult:
        if result.path or not self._definitions:
            return result
        words = re.findall(r"\w+", result.id.rpartition(SEPARATOR)[2])[-1:]
        for name in (*words, *(f"test_{word}" for word in words), "main"):
            for file, line in self._definitions.get(name, ()):
                start = int(self._run.offsets[file]) + line - 1
                first = int(np.searchsorted(ids, start))
                if first < len(ids) and ids[first] <= start + 3:
                    return replace(result, path=self._run.sources[file].path, line=line)
        return result


def _result(attempt: Attempt, stacks: list[Stack], symbols: Symbols, places: Places, build: Build) -> TestResult:
    execution = attempt.execution
    result = TestResult(attempt.test.id, attempt.outcome, seconds=execution.seconds, flaky=attempt.flaky)
    result = replace(result, doubt=attempt.doubt)
    for home in frame_at(attempt.home, places):
        result = replace(result, path=home.path, line=home.line)
    if attempt.outcome != "failed":
        return result
    output = execution.output
    headline, named = complaint(output, places, attempt.test.cwd)
    named = named or frame_at(attempt.stop, places)
    telling = [stack for stack in stacks if stack.how != "signal" or stack.is_crash] or stacks
    stack = min((one for one in telling if one.how), key=lambda one: _TELLING.index(one.how), default=Stack("", 0, ()))
    saved = symbols.frames(stack)
    reported, further = reported_stacks(output, places)
    frames: tuple[Frame, ...] = reported or (
        named if named and (stack.how in ("", "exit") and named[0].path not in {f.path for f in saved}) else saved
    )
    frames = tuple(frame for frame in frames if not is_framework(frame.path))
    reason = attempt.reason or "The test failed."
    if stack.is_crash and not execution.timed_out:
        reason = f"Crashed with {signal.Signals(stack.number).name}"
    kind = _kind(attempt, stack, output)
    explains = re.search("Sanitizer|runtime error|^Uncaught", headline)
    first = reason if kind == "timeout" or (kind == "crash" and not explains) else headline or reason
    rest = re.sub(r"(?m)^={20,}\n", "", output).strip()
    from_start = explains or (execution.growth is not None and not stacks)  # a stretch's output begins at its failure
    rest = rest[:_MESSAGE_CHARACTERS] if from_start else rest[-_MESSAGE_CHARACTERS:]
    message = "\n".join(dict.fromkeys(filter(None, (first, rest, attempt.reason if kind == "assertion" else reason))))
    message = message.replace(f"{build.copy.tree}/", "")
    return replace(
        result, kind=kind, message=message, frames=frames or named, stacks=further, command=attempt.test.command
    )


def _kind(attempt: Attempt, stack: Stack, output: str) -> FailureKind:
    """How a failed test failed. An `assert` is an assertion, although it ends in a signal."""
    if attempt.execution.timed_out:
        return "timeout"
    if (
        (stack.number == signal.SIGABRT or not stack.is_crash)
        and re.search(r"(?i)assertion\b.* failed", output)
        and "Sanitizer" not in output
    ):
        return "assertion"
    if attempt.execution.status < 0 or stack.is_crash or re.search(r"\wSanitizer|: runtime error: ", output):
        return "crash"
    return "error" if attempt.execution.status in (126, 127) or attempt.test.verdict else "assertion"


def _warnings(run: Run, places: Places, decoder: Decoder, symbols: Symbols, build: Build) -> list[str]:
    warnings = []
    failing = [run.covered[test] for test in run.having("failed")]
    touched = run.by_path(np.unique(np.concatenate(failing))) if failing else {}
    generated = [path for path in touched if places.is_generated(path) and not run.sources[run.index[path]].is_test]
    if generated:
        warnings.append(f"The build generates {', '.join(generated[:5])}; look under {build.copy.tree}.")
    if decoder.unusable:
        warnings.append(
            f"The counters in {min(decoder.unusable).removeprefix(f'{build.copy.tree}/')} "
            f"({len(decoder.unusable)} such files) were left out: the build deleted or overwrote their .gcno files, "
            "or did not link a program again."
        )
    if symbols.lacks_tool:
        warnings.append("There is no addr2line on PATH, so crashes have no stack. Install binutils.")
    return warnings
