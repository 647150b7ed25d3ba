"""Telling changed lines apart where undoing cannot, by looking for a small repair to each.

Undoing a new function cures a test whichever of its lines is wrong. Putting one word right seldom cures it anywhere
but on the faulty line.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice
from time import monotonic

from ...project.inert import C_SUFFIXES
from ...runs.run import Run, Trial, is_exchange, switches_off
from ..bench import Change, RepairBench
from ..judge import Judge, Suspect
from ..operators import changes_for
from ..schedule import suspect_of, varied
from .budget import Budget
from .order import tree_in
from .proposals import Proposals
from .screen import BATCH, Screen

Chances = Mapping[tuple[str, int], float]
"""The probability of the fault for statements, by path and first line."""
# Trials beside or after a repair, so that close rivals get their chance too. Where no test passed at the base, the
# repairs are most of the wait.
_AROUND_SUCCESS, _AROUND_IF_NEW = 3 * BATCH, BATCH
_OWN_COST, _IMPORT_COST = 2, 6  # in trials, for a change that cannot be screened, and for one outside any function


@dataclass
class _Rival:
    chance: float
    suspect: Suspect
    changes: Iterator[Change]
    spent: int = 0
    found: list[Trial] = field(default_factory=list)
    in_vain: set[object] = field(default_factory=set)

    @property
    def is_settled(self) -> bool:
        return any(is_exchange(trial.change) for trial in self.found)

    def promise(self) -> float:
        """The root keeps the leader from taking every turn, and its best changes come first."""
        return float(self.chance**0.3 / (1 + self.spent / 6))


class Repairs:
    """Tries small changes, always the most promising that are left. Gives those under which all tests tried pass."""

    def __init__(self, bench: RepairBench, run: Run, chances: Chances, budget: Budget) -> None:
        self._open, self._left = _rivals(run, chances), bench.most_trials
        offers = bench.usable([rival.changes for rival in self._open], budget.deadline)
        for rival, changes in zip(self._open, offers, strict=True):
            rival.changes = changes
        self._bench, self._run, self._deadline = bench, run, min(budget.deadline, monotonic() + budget.repair_seconds)
        self._around = _AROUND_SUCCESS if any(test.at_base == "passed" for test in run.tests) else _AROUND_IF_NEW
        self._judge = Judge(bench, run, self._deadline)
        self._screen = Screen(bench, self._judge, self._deadline)

    def __iter__(self) -> Iterator[Trial]:
        while batch := list(islice(self._picks(), BATCH)):
            results = self._screen.results([(change, test) for _, change, test in batch if test])
            for rival, change, test in batch:
                result = next(results, None) if test else None
                if result and result.outcome != "passed":
                    rival.in_vain.add(change.key)
                elif not (rival.is_settled if is_exchange(change.words) else rival.found):
                    yield from self._findings(rival, change, len(batch))

    def _picks(self) -> Iterator[tuple[_Rival, Change, str]]:
        """Each with the test to screen it on. One that needs an experiment of its own has none, and ends the batch."""
        while self._open and self._left > 0 and monotonic() < self._deadline:
            rival = max(self._open, key=_Rival.promise)
            tests = [] if rival.is_settled else self._judge.first_failing(rival.suspect)
            if not tests or not (change := next(rival.changes, None)):
                self._open.remove(rival)
            elif self._bench.can_screen(change, test := self._run.tests[tests[0]].id):
                rival.spent, self._left = rival.spent + 1, self._left - 1
                yield rival, change, test
            else:
                cost = _OWN_COST if change.statement.scope and change.statement.symbol != "function" else _IMPORT_COST
                rival.spent, self._left = rival.spent + cost, self._left - cost
                yield rival, change, ""
                return

    def _findings(self, rival: _Rival, change: Change, beside: int) -> Iterator[Trial]:
        """A wrong word can work by making a sound line idle. Then switching that line off works too."""
        if not (trial := self._repair(rival, change)):
            return
        yield trial
        if is_exchange(trial.change) and not any(switches_off(one.change) for one in rival.found):
            offs = (other for other in changes_for(change.tree, change.statement) if switches_off(other.words))
            if control := next(filter(None, (self._repair(rival, other) for other in offs)), None):
                yield control
            else:
                self._left = min(self._left, self._around - beside)

    def _repair(self, rival: _Rival, change: Change) -> Trial | None:
        trial = None if change.key in rival.in_vain else self._judge.trial(change, rival.suspect, hasty=True)
        if not trial or not trial.repairs or monotonic() >= self._deadline:
            rival.in_vain.add(change.key)
            return None
        rival.found.append(trial)
        return trial


def _rivals(run: Run, chances: Chances) -> list[_Rival]:
    failing, passing = varied(run), run.having("passed")
    failing = [test for test in failing if run.tests[test].at_base != "failed"] or failing
    proposals, rivals = Proposals(run, failing), []
    suffixes = C_SUFFIXES if run.setup.get("language") == "c" else ".py"
    for (path, line), chance in chances.items():
        tree = tree_in(run, path)
        if path.endswith(suffixes) and (statement := tree.statements[tree.owner[line]]).node:
            suspect = suspect_of(run, tree, statement, failing, passing)
            rivals.append(_Rival(chance, suspect, proposals.of(tree, statement)))
    return rivals
