"""All the small repairs that are worth trying on a statement of a run, the likeliest first."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, islice
from typing import NamedTuple

from ...project.rewrites import rewrites_of
from ...runs.run import Run, is_exchange
from ...trees import Statement, Tree
from ..bench import Change
from ..borrowing import Borrowing
from ..c_mixups import CMixups
from ..habits import Habits
from ..mixups import Mixups
from ..operators import changes_from, edits_for
from ..placing import moves
from ..recalling import recalled
from .order import tree_in

_MOST = 120  # for one statement
_WORD = re.compile(r"\w+")
_VARIABLE = re.compile(r"""\b[A-Za-z_]\w*+(?! ?[("'])""")


class _File(NamedTuple):
    mixups: Mixups
    borrowing: Borrowing
    habits: Habits


class Proposals:
    """The messages of the `failing` tests, and the lines that the change took away, hint at what was meant."""

    def __init__(self, run: Run, failing: Sequence[int]) -> None:
        self._run, self._is_c = run, run.setup.get("language") == "c"
        self._rewrites, self._file = rewrites_of(run.edits), cache(self._read)
        self._product = [source for source in run.sources if not source.is_test]
        self._counts = Counter(_WORD.findall("\n".join(source.text for source in self._product)))
        self._old = [(e.path, line[1:]) for e in run.edits for line in e.diff.split("\n") if line.startswith("-")]
        texts = (*(run.tests[test].message for test in failing[:5]), *(line for _, line in self._old))
        self._cues = set(_WORD.findall("\n".join(texts)))
        self._idle = {word for edit in run.edits for word in _WORD.findall(edit.diff) if self._counts[word] == 1}

    def of(self, tree: Tree, statement: Statement) -> Iterator[Change]:
        """Nothing is worked out until the first is asked for."""
        mixups, borrowing, habits = self._file(tree.source.path)
        # `--deep` first switches code off, which tells no more here than undoing it did.
        edits = edits_for(tree, statement)
        edits = [edit._replace(turn=edit.turn // 4 if is_exchange(edit.words) else edit.turn + 4) for edit in edits]
        words = changes_from(tree, statement, [*edits, *mixups.edits(statement), *borrowing.edits(statement)])
        own = filter(self._may_compile, recalled(tree, statement, self._rewrites))
        mixed = chain(islice(own, 3), islice(words, 4), moves(tree, statement), islice(own, 8), words)
        distinct: dict[object, Change] = {}
        for change in islice(mixed, _MOST):
            distinct.setdefault(change.key, change)
        yield from habits.sorted(statement, distinct.values())

    def _read(self, path: str) -> _File:
        tree = tree_in(self._run, path)
        headers = (source.text for source in self._product if re.search(r"\.h\w*$", source.path))
        warned = {warning.line for warning in self._run.compiler_warnings if warning.path == path}
        return _File(
            CMixups(tree, self._cues, headers, warned) if self._is_c else Mixups(tree, self._cues),
            Borrowing(tree, self._idle, self._rewrites.lost_calls(path)),
            Habits(tree, (line for own, line in self._old if own == path)),
        )

    def _may_compile(self, change: Change) -> bool:
        """Old C code may name what is gone. A compiler would tell, but of one label at a time."""
        return not self._is_c or all(map(self._counts.get, _VARIABLE.findall(change.replacement)))
