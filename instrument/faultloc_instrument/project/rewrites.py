"""How a change rewrote its lines, word by word.

A rework does the same thing in many places, such as a rename. A slip is what was done in one place alone, or the one
place where it was not done. The old code says in either case what may have been meant.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from difflib import SequenceMatcher
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

from ..runs.run import Edit
from ..trees.tree import grammar_for
from .inert import only_reports, token_spans, tokens
from .layout import is_test_path

Words = tuple[str, ...]
_MOST_LINES, _MOST_WORDS, _COMPARED, _COMMON = 3_000, 100, 4, 200
_ALIKE = 0.55
_NAME = re.compile(r"""["']?[A-Za-z_]\w{2,}["']?""")
_CALLED = re.compile(r"(?<![\w.>])(?<!def )(?!if\(|while\(|switch\(|return\()([A-Za-z_]\w*)\([^(),]+\)")
_HABIT = 2  # a step that so many lines take was meant


class Step(NamedTuple):
    """Within one line, the `old` words gave way to the `new`. Where either is none, both hold the word before."""

    old: Words
    new: Words


class Swap(NamedTuple):
    """Characters `start` to `end` of a line may have been meant to be `text`."""

    start: int
    end: int
    text: str
    step: Step


class _Line(NamedTuple):
    edit: Edit
    text: str
    words: Words

    def cut(self, first: int, stop: int) -> tuple[int, int]:
        """Where some of its words stand."""
        spans = token_spans(self.edit.path, self.text)
        return spans[first][0], spans[stop - 1][1]


class _Difference(NamedTuple):
    step: Step
    old: tuple[int, int]
    new: tuple[int, int]


class Rewrites:
    """For the edits to the product's code. Each new line is compared with the old line that is most like it."""

    def __init__(self, edits: Iterable[Edit]) -> None:
        own = [edit for edit in edits if grammar_for(edit.path) and not is_test_path(edit.path)]
        self._old, self._new = (list(_lines(own, sign))[:_MOST_LINES] for sign in "-+")
        self._by_text = {line.text: line for line in self._new}
        self._pairing = cache(self._pair)

    @cached_property
    def _holding(self) -> dict[str, list[_Line]]:
        holding = defaultdict(list)
        for line in self._old:
            for word in set(line.words):
                holding[word].append(line)
        return holding

    @cached_property
    def _kept(self) -> set[Words]:
        return {line.words for line in self._new}

    def _pair(self, line: _Line) -> tuple[_Line | None, list[_Difference]]:
        """A line's forerunner, and how they differ. An old line that is still there was copied, and is none."""
        shared: Counter[_Line] = Counter()
        for word in set(line.words):
            holders = self._holding.get(word, ())
            shared.update(dict.fromkeys(holders, 1000 // len(holders)) if 0 < len(holders) < _COMMON else ())
        near = sorted(shared, key=lambda old: (-shared[old], old.edit != line.edit, old.text))
        near = [old for old in near if old.words == line.words or old.words not in self._kept][:_COMPARED]
        matchers = {old: SequenceMatcher(None, old.words, line.words, autojunk=False) for old in near}
        best = max(near, key=lambda old: matchers[old].ratio() + 0.1 * (old.edit == line.edit), default=None)
        if not best or matchers[best].ratio() + 0.1 * (best.edit == line.edit) < _ALIKE:
            return None, []
        found = []
        for kind, a, b, c, d in matchers[best].get_opcodes():
            if kind in ("insert", "delete"):
                a, b, c, d = (a - 1, b, c - 1, d) if a and c else (a, b + 1, c, d + 1)
            if kind != "equal":
                found.append(_Difference(Step(best.words[a:b], line.words[c:d]), (a, b), (c, d)))
        return best, found

    @cached_property
    def _taken(self) -> Counter[Step]:
        return Counter(step for line in self._new for step in {one.step for one in self._pairing(line)[1]})

    def _are_routine(self, text: str) -> list[bool]:
        """For each step of a new line, whether others took it too."""
        differences = self._pairing(line)[1] if (line := self._by_text.get(text)) else []
        return [self._taken[one.step] > _HABIT for one in differences]

    def is_routine(self, text: str) -> bool:
        """Whether a new line was changed only as others were too."""
        return set(self._are_routine(text)) == {True}

    def only_oddity(self, text: str) -> Swap | None:
        """How to take back a new line's step, if it is the only one that is not routine."""
        is_alone = self._are_routine(text).count(False) == 1
        return next(iter(self.oddities(text)), None) if is_alone else None

    def oddities(self, text: str) -> list[Swap]:
        """How to take back each step that a new line took by itself, the smallest first."""
        old, differences = self._pairing(line) if (line := self._by_text.get(text)) else (None, [])
        swaps = [
            Swap(*line.cut(*one.new), old.text[slice(*old.cut(*one.old))], one.step)
            for one in differences
            if line and old and self._taken[one.step] <= _HABIT and _depth(one.step.old) == _depth(one.step.new)
        ]
        return sorted(swaps, key=lambda swap: len(swap.step.old) + len(swap.step.new))

    @cached_property
    def _steps(self) -> dict[str, dict[Step, tuple[_Line, str]]]:
        """Each step with a line as it was before, and its new text; by the step's first old word."""
        steps: dict[str, dict[Step, tuple[_Line, str]]] = defaultdict(dict)
        for line in self._new:
            old, differences = self._pairing(line)
            for one in differences:
                if old and _depth(one.step.old) == _depth(one.step.new):
                    steps[one.step.old[0]].setdefault(one.step, (old, line.text[slice(*line.cut(*one.new))]))
        return steps

    def omissions(self, path: str, text: str, *, is_suspect: bool = False) -> list[Swap]:
        """How to take in a line the steps that others took: where those did away with a name, or in its twin.

        If the line `is_suspect` already, any step will do that several took.
        """
        words, swaps = tuple(tokens(path, text)[:_MOST_WORDS]), []
        for at, word in enumerate(words):
            for step, (old, new) in self._steps.get(word, {}).items():
                if words[at : at + len(step.old)] != step.old or _holds(words, step.new, len(step.old)):
                    continue
                names = (word for word in step.old if _NAME.fullmatch(word))
                is_habit = self._taken[step] >= _HABIT and any(is_suspect or self._new_words[n] <= 1 for n in names)
                if is_habit or (old.words == words and len(set(filter(_NAME.fullmatch, words))) > 2):
                    spans = token_spans(path, text)
                    swaps.append(Swap(spans[at][0], spans[at + len(step.old) - 1][1], new, step))
        return swaps

    @cached_property
    def _new_words(self) -> Counter[str]:
        return Counter(word for line in self._new for word in line.words)

    @cached_property
    def lost_lines(self) -> list[tuple[Edit, str]]:
        """The old lines that no new one comes from, where they are whole statements."""
        heirs = {self._pairing(line)[0] for line in self._new}
        lost = (line for line in self._old if line not in heirs and line.words not in self._kept)
        whole = (line for line in lost if _depth(line.words) == (0, 0) and line.words[-1] not in ":,\\")
        return [(line.edit, line.text[slice(*line.cut(0, len(line.words)))]) for line in whole]

    def lost_calls(self, path: str) -> list[str]:
        """The lost words that a file's old lines called with one argument."""
        texts = "\n".join(line.text for line in self._old if line.edit.path == path)
        return [name for name in dict.fromkeys(_CALLED.findall(texts)) if name in self.lost_words]

    @cached_property
    def lost_words(self) -> Counter[str]:
        """The words that the old lines have more often than the new ones, and by how much."""
        return Counter(word for line in self._old for word in line.words) - self._new_words


@lru_cache(maxsize=2)
def rewrites_of(edits: tuple[Edit, ...]) -> Rewrites:
    """Remembered: the small repairs and each ranking ask about the same edits."""
    return Rewrites(edits)


def _lines(edits: Sequence[Edit], sign: str) -> Iterator[_Line]:
    for edit in edits:
        for text in (line[1:].rstrip("\r") for line in edit.diff.split("\n") if line.startswith(sign)):
            if 0 < len(words := tuple(tokens(edit.path, text))) <= _MOST_WORDS and not only_reports(text):
                yield _Line(edit, text, words)


def _depth(words: Words) -> tuple[int, int]:
    """How many brackets some words close that they did not open, and how many they leave open."""
    closed = opened = 0
    for word in words:
        if word in (")", "]", "}"):
            closed, opened = closed + (not opened), max(opened - 1, 0)
        opened += word in ("(", "[", "{")
    return closed, opened


def _holds(words: Words, part: Words, longer_than: int) -> bool:
    return len(part) > longer_than and any(words[at : at + len(part)] == part for at in range(len(words)))
