"""Turning the bugs of corpora into labelled cases, for training and evaluation."""

from __future__ import annotations

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from faultloc_corpora.corpus import Bug, Corpus
from faultloc_corpora.parallel import Workers
from faultloc_instrument.errors import CollectionError, InputError
from faultloc_instrument.request import Progress, no_progress
from faultloc_instrument.runs.run import Run

from ..evidence.candidates import spectrum_of
from ..evidence.case import describe
from ..evidence.neighbours import Indices, numbered
from ..evidence.spectrum import Spectrum
from ..evidence.statements import Place
from ..models.base import Example
from ..pipeline.quick import replay

_BATCH = 12  # neighbouring bugs share most of their files, so one worker parses them once


@dataclass(frozen=True)
class Labelled:
    """A bug as an example, with what the measures of effort need. Each array has one entry for each candidate.

    `lengths` counts physical lines, and `executable` those that can run, of which the program has `program_size`.
    `function` numbers the functions as `rank --by function` does. `part` is the same bug in a part of its suite.
    """

    bug: Bug
    example: Example
    lengths: Indices
    executable: Indices
    program_size: int
    function: Indices
    in_faulty_function: NDArray[np.bool_]
    part: Labelled | None = None


Sample = Callable[[Bug, Run], Run]
"""Leaves out some of the tests of a bug's run."""


def part_for_training(bug: Bug, run: Run) -> Run:
    """For three bugs in four, the tests that `--quick` would run; for the others, those up to the first failure.

    The latter is what a provisional ranking has, or one after Ctrl-C.
    """
    seed = zlib.crc32(bug.name.encode())
    if seed % 4 or not (failing := run.having("failed")):
        return replay(run, None, seed)
    return replace(run.keeping(range(failing[0] + 1)), extent="provisional")


def examples_of(bugs: Sequence[Labelled]) -> list[Example]:
    """What to learn from: each bug's whole run, and the part of it if there is one."""
    return [each.example for bug in bugs for each in (bug, bug.part) if each]


def read_bugs(corpora: Sequence[Path]) -> list[Bug]:
    """The bugs of several corpora, each project's oldest first. A folder of corpora stands for them all."""
    bugs: dict[Path, Bug] = {}
    for folder in corpora:
        found = Corpus(folder).bugs() or [
            bug for inner in sorted(folder.iterdir()) if inner.is_dir() for bug in Corpus(inner).bugs()
        ]
        if not found:
            raise InputError(
                f"{folder} holds no bugs. Fill it with `faultloc mine --output {folder}`, or put in NAME.run from "
                "`faultloc collect` and NAME.faults with one PATH:LINE a line.",
                "empty-corpus",
            )
        bugs |= {bug.run_file.resolve(): bug for bug in found}
    return sorted(bugs.values(), key=lambda bug: (bug.project, bug.time, bug.name))


def label_bugs(
    bugs: Sequence[Bug], workers: Workers, progress: Progress = no_progress, sample: Sample | None = None
) -> list[Labelled]:
    """Work out each bug's case, in the order given; and its `part`, if `sample` leaves out any test."""
    batches = [bugs[start : start + _BATCH] for start in range(0, len(bugs), _BATCH)]
    done: dict[int, list[Labelled]] = {}
    progress("Reading bugs", 0, len(bugs))
    for position, batch in workers.map(partial(_label_batch, sample), batches):
        done[position] = batch
        progress("Reading bugs", sum(map(len, done.values())), len(bugs))
    return [labelled for position in sorted(done) for labelled in done[position]]


def _label_batch(sample: Sample | None, bugs: Sequence[Bug]) -> list[Labelled]:
    labelled = []
    for bug in bugs:
        run = bug.load()
        part = sample(bug, run) if sample else run
        is_smaller = len(part.tests) < len(run.tests)
        labelled.append(replace(label_bug(bug, run), part=label_bug(bug, part, run) if is_smaller else None))
    return labelled


def label_bug(bug: Bug, run: Run, whole: Run | None = None) -> Labelled:
    """Work out one bug's case from its run, or a part of the `whole` one. No fault need be a candidate."""
    try:
        spectrum, _ = spectrum_of(run)
    except CollectionError:
        spectrum = None
    if spectrum:
        faults = _places(bug, spectrum)
    else:  # `rank` would have shown nothing, so every model misses, whatever the candidates
        run = whole or run
        spectrum, faults = spectrum_of(run.keeping(run.having("passed")))[0], set()
    program, run = spectrum.program, spectrum.run
    functions = {(place.file, program.statement(place).function) for place in faults}
    keys = [(place.file, s.function) for place, s in zip(spectrum.places, spectrum.statements, strict=True)]

    can_run = program.executed.copy()
    for file, source in enumerate(run.sources):
        can_run[run.offsets[file] + np.array(source.executable, int) - 1] = True
        can_run[run.offsets[file] : run.offsets[file + 1]] &= program.is_ranked[file]
    counts = {
        file: np.bincount(tree.owner[1:], can_run[run.offsets[file] : run.offsets[file + 1]], len(tree.statements))
        for file in {place.file for place in spectrum.places}
        for tree in [program.tree(file)]
    }
    return Labelled(
        bug,
        Example(describe(spectrum), np.array([place in faults for place in spectrum.places]), bug.project),
        lengths=np.array([statement.end_line - statement.line + 1 for statement in spectrum.statements]),
        executable=np.array([counts[place.file][place.position] for place in spectrum.places], np.intp),
        program_size=int(can_run.sum()),
        function=numbered(keys),
        in_faulty_function=np.array([key in functions for key in keys]),
    )


def _places(bug: Bug, spectrum: Spectrum) -> set[Place]:
    found = {spectrum.program.locate(path, line) for path, lines in bug.faults.items() for line in lines}
    if bug.origin == "given" and found == {None}:
        path, lines = next(iter(bug.faults.items()))
        raise InputError(
            f"The bug {bug.name} blames {path}:{lines[0]}, where {bug.run_file} has no statement. Give the path from "
            "the project's folder, and the line as it was when the tests ran.",
            "bad-label",
        )
    return {place for place in found if place}
