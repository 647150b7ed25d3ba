"""Which hunks to undo first, and which to undo together."""

from __future__ import annotations

import math
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from ...project.changes import is_prose
from ...project.hunks import Hunk, indent, joined
from ...project.inert import COMPILED, is_inert, renames, tokens
from ...project.layout import is_test_path
from ...runs.run import Run
from ...system.files import decode
from ...trees import Tree, parsed
from ...trees.tree import grammar_for

Unit = tuple[Hunk, ...]
REACHED = 1.0
"""A hunk that the test ran has at least this likelihood."""
_NAME = re.compile(rb"[A-Za-z_]\w+")


class Order:
    """Rough likelihoods that a hunk made one test fail. They save experiments, and decide nothing."""

    def __init__(self, run: Run, test_id: str) -> None:
        self._run = run
        position = next(n for n, test in enumerate(run.tests) if test.id == test_id)
        self._frames = [(frame.path, frame.line) for frame in run.tests[position].frames]
        self._ran = {path: set(lines.tolist()) for path, lines in run.by_path(run.covered[position]).items()}
        for path, line in self._frames:
            self._ran.setdefault(path, set()).add(line)
        self._counts = {}
        for outcome in ("failed", "passed"):
            ids = np.concatenate([run.startup[:0], *(run.covered[test] for test in run.having(outcome)[:2000])])
            self._counts[outcome] = np.bincount(ids, minlength=int(run.offsets[-1]))
        self._failing = len(run.having("failed"))
        self.likelihood = cache(self._likelihood)
        lines = (
            source.lines[line - 1]
            for path, numbers in self._ran.items()
            if path in run.index
            for source in [run.sources[run.index[path]]]
            for line in numbers
            if line <= len(source.lines)
        )
        self._words = set(_NAME.findall("\n".join((run.tests[position].message, *lines)).encode(errors="replace")))

    def sorted(self, units: Sequence[Unit]) -> list[Unit]:
        """The likeliest first; of two alike, the shorter."""
        return sorted(units, key=lambda unit: (-max(map(self.likelihood, unit)), sum(len(h.new) for h in unit)))

    def repairs(self, hunks: Sequence[Hunk]) -> list[Unit]:
        """The smallest undoings that put old code back, likeliest first: a word, a line, or a deleted run of lines.

        One that cures a test shows more than taking new code out does, which may just switch a feature off.
        """
        pieces = [piece for hunk in hunks if self.likelihood(hunk) > 0.5 for piece in hunk.split()]
        words = {
            piece: [tokens(piece.file.path, decode(b"".join(side))) for side in (piece.old, piece.new)]
            for piece in pieces
        }
        renamed = renames((old, new) for old, new in words.values())
        moved = {tuple(new) for _, new in words.values()}
        options = joined(piece for piece in pieces if not piece.new and tuple(words[piece][0]) not in moved)
        options += [part for piece in pieces if piece.old and piece.new for part in piece.parts() or [piece]]
        options += [renewed for piece in pieces if piece.new and (renewed := _renamed(piece, renamed)) != piece]
        scores = {}
        for option in (option for option in options if self.likelihood(option) > 0.5):
            old, new = (tokens(option.file.path, decode(b"".join(side))) for side in (option.old, option.new))
            if old == new or ([renamed.get(word, word) for word in old] != new and not (renamed.keys() & old) - {*new}):
                differing = (Counter(old) - Counter(new)).total() + (Counter(new) - Counter(old)).total()
                scores[option] = self.likelihood(option) / (1 + 0.15 * differing if new else 1 + 0.2 * len(option.old))
        for piece in pieces:  # a line that was deleted may only seem to have become the new one beside it
            old, new = words[piece]
            if old and new and old[0] != new[0] and old[-1] not in ":{,(" and tuple(old) not in moved:
                scores[replace(piece, new=())] = self.likelihood(piece) / 2
        return [(option,) for option in sorted(scores, key=lambda option: -scores[option])]

    def is_test(self, hunk: Hunk) -> bool:
        """Whether a hunk is in the tests, their fixtures or their data."""
        file = self._run.index.get(hunk.file.path)
        return is_test_path(hunk.file.path) if file is None else self._run.sources[file].is_test

    def _likelihood(self, hunk: Hunk) -> float:
        path = hunk.file.path
        if (hunk.old or hunk.new) and is_inert(path, [*map(decode, hunk.old)], [*map(decode, hunk.new)]):
            return 0.02
        weight = self._of_code(hunk) if path in self._run.index else self._of_file(path)
        return weight * (0.3 if self.is_test(hunk) else 1)

    def _of_file(self, path: str) -> float:
        """For a file of which no line was recorded, there is only its name."""
        if path.endswith(COMPILED) and any(spot.kind == "extension" for spot in self._run.blind_spots):
            return 0.6
        named = not self._words.isdisjoint(_NAME.findall(os.fsencode(os.path.splitext(path)[0]))[-2:])
        return 0.01 if is_prose(path) else (0.2 if grammar_for(path) else 0.9) if named else 0.15

    def _of_code(self, hunk: Hunk) -> float:
        path, (first, last) = hunk.file.path, hunk.span
        tree, ran = tree_in(self._run, path), self._ran.get(path, set())
        near = range(first, last + 1) if hunk.new else (first - 1, first, hunk.start, hunk.start + 1)
        statements = [tree.statements[at] for at in {tree.owner[n] for n in near if 0 < n < len(tree.owner)} if at]
        lines = ran.intersection(n for s in statements for n in range(s.line, s.end_line + 1))
        if lines:
            ids = np.array(sorted(lines)) + self._run.offsets[self._run.index[path]] - 1
            failed, passed = self._counts["failed"][ids], self._counts["passed"][ids]
            ochiai = float((failed / np.sqrt(np.maximum(self._failing * (failed + passed), 1))).max())
            depths = [depth for depth, (at, line) in enumerate(reversed(self._frames)) if at == path and line in lines]
            return REACHED + ochiai + (1 / math.sqrt(1 + depths[0]) if depths else 0)
        scopes = [tree.statements[s.scope] for s in statements if s.scope]
        if any(not ran.isdisjoint(range(scope.line, scope.last_line + 1)) for scope in scopes):
            return 0.8  # a signature, or a branch that the test may have taken before
        heads = [tree.source.lines[s.line - 1].encode(errors="replace") for s in statements if not s.scope]
        if heads or not statements:  # a constant, a table, or something that is gone
            return 0.3 if self._words.isdisjoint(_NAME.findall(b"".join((*heads, *hunk.old[:50])))) else 0.9
        return 0.05


def tree_in(run: Run, path: str) -> Tree:
    """The tree of one of a run's sources. In C, the lines that were compiled tell which branch of an `#if` to read."""
    source = run.sources[run.index[path]]
    return parsed(path, source.text, () if path.endswith(".py") else source.executable)


def _renamed(hunk: Hunk, names: dict[str, str]) -> Hunk:
    """The hunk as if its old lines had used the new names, so that undoing it does not undo a rename."""
    old = (_NAME.sub(lambda name: names.get(name[0].decode(), name[0].decode()).encode(), line) for line in hunk.old)
    return replace(hunk, old=tuple(old))


def together(hunks: Sequence[Hunk]) -> list[Unit]:
    """Join the hunks that take away one name, such as those of a rename: undoing only some of them breaks the code."""
    kept = {name for file in {hunk.file for hunk in hunks} for name in _NAME.findall(b"".join(file.lines))}
    leader = list(range(len(hunks)))

    def find(at: int) -> int:
        while leader[at] != at:
            leader[at] = at = leader[leader[at]]
        return at

    first: dict[bytes, int] = {}
    for at, hunk in enumerate(hunks):
        code = b"".join(re.sub(rb"#.*|//.*", b"", line) for line in hunk.old) if grammar_for(hunk.file.path) else b""
        for name in set(_NAME.findall(code)) - kept:
            leader[find(at)] = find(first.setdefault(name, at))
    units = defaultdict(list)
    for at, hunk in enumerate(hunks):
        units[find(at)].append(hunk)
    return [tuple(unit) for unit in units.values()]


def blocks(pieces: Sequence[Hunk]) -> Iterator[Unit]:
    """The runs of one-line hunks that may be undone on their own: each line, with those that are nested in it."""
    for at, piece in enumerate(pieces):
        if not (line := b"".join(piece.new or piece.old)).strip():
            continue
        if piece.old and piece.new:
            yield (piece,)
        end = at + 1
        while end < len(pieces) and pieces[end].file is piece.file and pieces[end].start <= pieces[end - 1].start + 1:
            text = b"".join(pieces[end].new or pieces[end].old)
            goes_on = indent(text) == indent(line) and re.match(rb"\s*([)\]}{]|else\b|elif\b|except\b|finally\b)", text)
            if text.strip() and indent(text) <= indent(line) and not goes_on:
                break
            end += 1
        if end > at + 1 or not (piece.old and piece.new):
            yield tuple(pieces[at:end])
