"""How a file usually goes on after two words. A change that makes a line more usual is likelier to be its repair."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator

from ..project.inert import tokens
from ..runs.run import is_exchange
from ..trees import Statement, Tree
from .bench import Change

# From a fit to 266 of the training slips in benchmarks/slips.tsv. The last stands for its weights by kind of change.
_POSITION, _USUAL, _LONGER, _EXCHANGE = -1.3, 0.17, 0.37, 1.5
_MOST_LINES, _UNSEEN_WORDS, _BACK_OFF = 5000, 500, 2
Gram = tuple[str, ...]


class Habits:
    """A trigram model of a file's lines and of the `old` ones that a change took from it."""

    def __init__(self, tree: Tree, old: Iterable[str]) -> None:
        self._source, self._data = tree.source, f"{tree.source.text}\n".encode("utf-8", "replace")
        lines = Counter(line.strip() for line in (*tree.source.lines[:_MOST_LINES], *old))
        self._counts: Counter[Gram] = Counter()
        for line, times in lines.items():
            for gram in self._grams(line):
                self._counts[gram] += times

    def sorted(self, statement: Statement, changes: Iterable[Change]) -> list[Change]:
        """A statement's changes, the likeliest first. The order in which they come counts too."""
        lines = self._source.lines[statement.line - 1 : min(statement.end_line, _MOST_LINES)]
        own = Counter(gram for line in lines for gram in self._grams(line))  # a slip must not vouch for itself

        def score(position: int, change: Change) -> float:
            start, stop = self._data.rfind(b"\n", 0, change.start) + 1, self._data.find(b"\n", change.end)
            before, after = (
                self._data[part].decode() for part in (slice(start, change.start), slice(change.end, stop))
            )
            old = self._surprises(before + self._data[change.start : change.end].decode() + after, own)
            new = self._surprises(before + change.replacement + after, own)
            return (
                _POSITION * math.log(2 + position)
                + _USUAL * max(-15, min(sum(old) - sum(new), 15))
                + _LONGER * max(-4, min(len(new) - len(old), 6))  # each word costs, and yet slips leave some out
                + _EXCHANGE * (is_exchange(change.words) and not change.words.startswith("put back "))
            )

        return [change for _, change in sorted(enumerate(changes), key=lambda pair: -score(*pair))]

    def _triples(self, text: str) -> Iterator[tuple[str, str, str]]:
        for line in text.split("\n"):
            if words := tokens(self._source.path, line):
                yield from zip(["^", "^", *words], ["^", *words], [*words, "$"], strict=False)

    def _grams(self, line: str) -> Iterator[Gram]:
        """Each word after none, one and two others; and those others alone, with an empty word after them."""
        for a, b, word in self._triples(line):
            yield from ((word,), (b, word), (a, b, word), ("",), (b, ""), (a, b, ""))

    def _surprises(self, text: str, own: Counter[Gram]) -> list[float]:
        def count(*gram: str) -> int:
            return self._counts[gram] - own[gram]

        found = []
        for a, b, word in self._triples(text):
            chance = (count(word) + 0.5) / (count("") + _UNSEEN_WORDS)
            for context in ((b,), (a, b)):
                chance = (count(*context, word) + _BACK_OFF * chance) / (count(*context, "") + _BACK_OFF)
            found.append(-math.log(chance))
        return found
