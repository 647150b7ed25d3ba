"""Turning the bugs of corpora into labelled cases, for training and evaluation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from faultloc_corpora.corpus import Bug, Corpus
from faultloc_corpora.parallel import Workers
from faultloc_instrument.errors import CollectionError, InputError
from faultloc_instrument.request import Progress, no_progress

from ..evidence.candidates import spectrum_of
from ..evidence.case import describe
from ..evidence.neighbours import Indices, numbered
from ..evidence.spectrum import Spectrum
from ..evidence.statements import Place
from ..models.base import Example

_BATCH = 12  # neighbouring bugs share most of their files, so one worker parses them once


@dataclass(frozen=True)
class Labelled:
    """A bug as an example, with what the measures of effort need. Each array has one entry for each candidate.

    `lengths` counts physical lines, and `executable` those that can run, of which the program has `program_size`.
    `function` numbers the functions as `rank --by function` does.
    """

    bug: Bug
    example: Example
    lengths: Indices
    executable: Indices
    program_size: int
    function: Indices
    in_faulty_function: NDArray[np.bool_]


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


def label_bugs(bugs: Sequence[Bug], workers: Workers, progress: Progress = no_progress) -> list[Labelled]:
    """Work out each bug's case, in the order given."""
    batches = [bugs[start : start + _BATCH] for start in range(0, len(bugs), _BATCH)]
    done: dict[int, list[Labelled]] = {}
    progress("Reading bugs", 0, len(bugs))
    for position, batch in workers.map(_label_batch, batches):
        done[position] = batch
        progress("Reading bugs", sum(map(len, done.values())), len(bugs))
    return [labelled for position in sorted(done) for labelled in done[position]]


def _label_batch(bugs: Sequence[Bug]) -> list[Labelled]:
    return [label_bug(bug) for bug in bugs]


def label_bug(bug: Bug) -> Labelled:
    """Work out one bug's case. Its `faulty` is all false if no fault is a candidate."""
    run = bug.load()
    try:
        spectrum, _ = spectrum_of(run)
    except CollectionError:
        spectrum = None
    if spectrum:
        faults = _places(bug, spectrum)
    else:  # `rank` would have shown nothing, so every model misses, whatever the candidates
        spectrum, faults = spectrum_of(run.keeping(run.having("passed")))[0], set()
    program, run = spectrum.program, spectrum.run
    functions = {(place.file, program.statement(place).function) for place in faults}
    keys = [(place.file, s.function) for place, s in zip(spectrum.places, spectrum.statements, strict=True)]

    can_run = program.executed.copy()
    for file, source in enumerate(run.sources):
        can_run[run.offsets[file] + np.array(source.executable, int) - 1] = True
        can_run[run.offsets[file] : run.offsets[file + 1]] &= not source.is_test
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
