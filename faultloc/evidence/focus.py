"""The line that matters within a statement of several lines, such as one entry of a long table."""

from __future__ import annotations

import numpy as np

from .clues import Clues
from .formulas import Floats
from .spectrum import Spectrum
from .text_signals import quoted_piece
from .words import Documents, words_in

_READ_TESTS = 20
_MOST_LINES = 5000
_WORD_LENGTH = 8  # a shorter piece of text is weighed with the other words
_CLEAR_LEAD = 1.25


def focus_of(spectrum: Spectrum, candidate: int) -> int:
    """The line to point at, or 0 for the statement's first.

    It is the line that an edit or a stack names; else the one that only some tests run; else the one that a
    message quotes, or that most clearly shares words with the failing tests; else the one that changed last.
    """
    statement = spectrum.statements[candidate]
    if statement.end_line == statement.line:
        return 0
    for evidence in (_edited, _in_stacks, _seldom_run, _quoted, _shared_words, _changed_last):
        scores = evidence(spectrum, candidate)
        if 0 < (best := scores >= scores.max()).sum() <= max(1, len(scores) // 2) and scores.max() > 0:
            return statement.line + offset if (offset := int(best.argmax())) else 0
    return 0


def _numbers(spectrum: Spectrum, candidate: int) -> np.ndarray:
    statement = spectrum.statements[candidate]
    return np.arange(statement.line, statement.end_line + 1)


def _edited(spectrum: Spectrum, candidate: int) -> Floats:
    """2 for the lines of an edit that was shown to matter, and 1 for other uncommitted ones."""
    lines, history = _numbers(spectrum, candidate), spectrum.run.history
    scores = (history.age[slice(*spectrum.spans[candidate])] == 0) * 1.0 if history else np.zeros(len(lines))
    for edit in spectrum.run.edits:
        if edit.tests and edit.path == spectrum.path(candidate):
            scores[(edit.line <= lines) & (lines <= edit.end_line)] = 2
    return scores


def _in_stacks(spectrum: Spectrum, candidate: int) -> Floats:
    lines, path = _numbers(spectrum, candidate), spectrum.path(candidate)
    scores = np.zeros(len(lines))
    for test in (spectrum.run.tests[position] for position in spectrum.failing[:_READ_TESTS]):
        frames = [*(frame for stack in test.stacks for frame in stack.frames), *test.frames]
        if inside := [frame.line for frame in frames if frame.path == path and lines[0] <= frame.line <= lines[-1]]:
            scores[inside[-1] - lines[0]] += 1
    return scores


def _seldom_run(spectrum: Spectrum, candidate: int) -> Floats:
    """Such as one arm of a conditional expression: all the failing tests ran it, and far fewer of the passing ones."""
    span = slice(*spectrum.spans[candidate])
    failed, passed = spectrum.program.failed[span], spectrum.program.passed[span]
    return np.asarray(((failed == failed.max()) & (failed > 0) & (2 * passed < passed.max())) / (1.0 + passed))


def _quoted(spectrum: Spectrum, candidate: int) -> Floats:
    piece, lines = quoted_piece(spectrum, candidate), spectrum.program.text(spectrum.places[candidate]).split("\n")
    return np.array([len(piece) > _WORD_LENGTH and piece in line for line in lines], float)


def _shared_words(spectrum: Spectrum, candidate: int) -> Floats:
    """The words of a table's entry include its numbers, as in `404: "Not Found"`."""
    lines = spectrum.program.text(spectrum.places[candidate]).split("\n")[:_MOST_LINES]
    clues = Clues.of(spectrum)
    documents = Documents([words_in(line[:300]) | clues.tokens_in(line[:300]) for line in lines])
    scores = documents.overlap(clues.about_failure)
    scores[0] *= len(lines) < 5  # the name of a table says nothing of its entries
    second = np.partition(scores, -2)[-2]
    return np.asarray(scores * (scores.max() > _CLEAR_LEAD * second or len(lines) > 10))


def _changed_last(spectrum: Spectrum, candidate: int) -> Floats:
    if not (history := spectrum.run.history):
        return np.zeros(1)
    ages = history.age[slice(*spectrum.spans[candidate])]
    return np.asarray((ages.max() - ages) * (ages <= 10), float)
