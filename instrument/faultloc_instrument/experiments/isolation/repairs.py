"""Telling changed Python lines apart where undoing cannot, by looking for a small repair to each.

Undoing a new function cures a test whichever of its lines is wrong. Putting one word right seldom cures it anywhere
but on the faulty line.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from time import monotonic

from ...runs.run import Run, Trial, is_exchange, switches_off
from ...trees import Statement, Tree, parsed
from ..bench import Bench, Change
from ..judge import Judge, Suspect
from ..mixups import Mixups
from ..operators import changes_for, changes_from, edits_for
from ..schedule import suspect_of, varied

Chances = Mapping[tuple[str, int], float]
"""The probability of the fault for statements, by path and first line."""
_MOST_TRIALS = 80
_AFTER_SUCCESS = 12  # so that close rivals get their chance too
_IMPORT_COST = 4  # in trials, for a statement outside any function


@dataclass
class _Rival:
    chance: float
    cost: int
    suspect: Suspect
    changes: Iterator[Change]
    spent: int = 0

    def promise(self) -> float:
        """The root keeps the leader from taking every turn, and its best changes come first."""
        return float(self.chance**0.5 / (1 + self.spent / 6))


def repairs(bench: Bench, run: Run, chances: Chances, deadline: float) -> Iterator[Trial]:
    """Try small changes, always the most promising that is left. Gives those under which all tests tried pass."""
    rivals, judge, left = _rivals(run, chances), Judge(bench, run, deadline), _MOST_TRIALS
    while rivals and left > 0 and monotonic() < deadline:
        rival = max(rivals, key=_Rival.promise)
        if not judge.first_failing(rival.suspect) or not (change := next(rival.changes, None)):
            rivals.remove(rival)
            continue
        rival.spent, left = rival.spent + rival.cost, left - rival.cost
        if (trial := judge.trial(change, rival.suspect, hasty=True)) and trial.repairs and monotonic() < deadline:
            yield trial
            if is_exchange(trial.change):
                rivals.remove(rival)
                # A wrong word can work by making a sound line idle. Then switching that line off works too.
                controls = (c for c in changes_for(change.tree, change.statement) if switches_off(c.words))
                trials = (judge.trial(control, rival.suspect, hasty=True) for control in controls)
                if control := next((one for one in trials if one and one.repairs), None):
                    yield control
                else:
                    left = min(left, _AFTER_SUCCESS)


def _rivals(run: Run, chances: Chances) -> list[_Rival]:
    failing, passing = varied(run), run.having("passed")
    failing = [test for test in failing if run.tests[test].at_base != "failed"] or failing
    texts = [run.tests[test].message for test in failing[:5]]
    texts += (line for edit in run.edits for line in edit.diff.split("\n") if line.startswith("-"))
    cues = set(re.findall(r"\w+", "\n".join(texts)))
    tree_of = cache(lambda path: parsed(path, run.sources[run.index[path]].text, ()))
    mixups_of = cache(lambda path: Mixups(tree_of(path), cues))

    def changes(tree: Tree, statement: Statement) -> Iterator[Change]:
        """`--deep` first switches code off, which tells no more here than undoing it did."""
        edits = edits_for(tree, statement)
        edits = [e._replace(turn=e.turn // 4 if is_exchange(e.words) else e.turn + 4) for e in edits]
        yield from changes_from(tree, statement, [*edits, *mixups_of(tree.source.path).edits(statement)])

    rivals = []
    for (path, line), chance in chances.items():
        tree = tree_of(path)
        if path.endswith(".py") and (statement := tree.statements[tree.owner[line]]).node:
            cost = 1 if statement.scope and statement.symbol != "function" else _IMPORT_COST
            suspect = suspect_of(run, tree, statement, failing, passing)
            rivals.append(_Rival(chance, cost, suspect, changes(tree, statement)))
    return rivals
