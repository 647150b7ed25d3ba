"""Spending a time budget on experiments, breadth first, so that every statement gets its best changes."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cache

from ..errors import InputError
from ..request import Request
from ..runs.run import Run, Trial
from ..system.files import read_text
from ..trees import Statement, Tree, parse
from .bench import Bench, Change
from .dialects import PYTHON, dialect_of
from .judge import Judge, Suspect
from .operators import changes_for
from .reach import Reach

ROUNDS = 6
"""The most changes to one statement."""
FIRST_ROUNDS = 3
"""After these, and again at the end, a promising change meets all of its tests."""
IMPORT_ROUNDS = 2
"""For a statement outside any function, each of whose experiments imports the project anew."""
MOST_CONFIRMATIONS = 3


@dataclass
class _Target:
    tree: Tree
    suspect: Suspect
    changes: Iterator[Change]
    rounds: int
    tried: list[tuple[Change, Trial]] = field(default_factory=list)

    def promising(self) -> int | None:
        """The position in `tried` of a change that no test has spoken against."""
        good = (n for n, (_, trial) in enumerate(self.tried) if trial.repairs)
        return next(good, None)


def try_changes(
    request: Request, run: Run, targets: Sequence[tuple[str, int]], budget_seconds: float
) -> tuple[Trial, ...]:
    """Try small changes to statements, given best first by path and first line, for at most `budget_seconds`.

    `request` is the one that `run` came from. Raises `InputError` if a target's file has changed since; none is edited.
    Trials come in the order of the targets. A target gets none if no operator fits it, if the time runs out, or if
    none of its failing tests fails again on the bench.
    """
    deadline = time.monotonic() + budget_seconds
    planned = _plan(run, targets)
    if not planned or budget_seconds <= 0:
        return ()
    for source in {target.tree.source.path: target.tree.source for target in planned}.values():
        if read_text(request.root / source.path) != source.text:
            raise InputError(f"{source.path} has changed since the tests ran. Run them again.", "different-versions")
    with _open_bench(request, run, planned[0].tree) as bench:
        judge = Judge(bench, run, deadline)
        confirmations = MOST_CONFIRMATIONS
        for turn in range(ROUNDS):
            for number, target in enumerate(planned):
                if time.monotonic() >= deadline:
                    break
                request.progress("Trying changes", turn * len(planned) + number, ROUNDS * len(planned))
                if turn < target.rounds and target.promising() is None:
                    _try_next(judge, target)
            if turn + 1 in (FIRST_ROUNDS, ROUNDS):
                confirmations = _confirm(judge, planned, confirmations)
    return tuple(trial for target in planned for _, trial in target.tried)


def _try_next(judge: Judge, target: _Target) -> None:
    if (change := next(target.changes, None)) and (trial := judge.trial(change, target.suspect)):
        target.tried.append((change, trial))


def _confirm(judge: Judge, targets: list[_Target], allowed: int) -> int:
    """Take promising changes through all their tests, until one has passed them. Returns how many more may be."""
    hopes = [(target, n) for target in targets if (n := target.promising()) is not None]
    for target, position in sorted(hopes, key=lambda hope: -len(hope[0].suspect.failing)):
        change, trial = target.tried[position]
        if not trial.complete and allowed:
            allowed -= 1
            trial = judge.confirmed(trial, change, target.suspect)
            target.tried[position] = change, trial
        if trial.complete and not trial.broken:
            break
    return allowed


def _open_bench(request: Request, run: Run, tree: Tree) -> AbstractContextManager[Bench]:
    if dialect_of(tree) is PYTHON:
        from .python_bench import open_bench as open_python

        return open_python(request, run)
    from .c_bench import open_bench as open_c

    return open_c(request, run)


def _plan(run: Run, targets: Sequence[tuple[str, int]]) -> list[_Target]:
    tree_of = cache(lambda path: parse(run.sources[run.index[path]]))
    failing, passing = varied(run), run.having("passed")
    raised = {(f.path, f.line) for test in failing if run.tests[test].kind == "error" for f in run.tests[test].frames}
    planned: list[_Target] = []
    for path, line in dict.fromkeys(targets):
        tree = tree_of(path) if path in run.index else None
        if not tree or not tree.grammar or not 0 < line < len(tree.owner) or not tree.owner[line]:
            continue
        statement = tree.statements[tree.owner[line]]
        suspect = suspect_of(run, tree, statement, failing, passing)
        if suspect.failing and (not planned or tree.grammar is planned[0].tree.grammar):
            passed_through = any((path, own) in raised for own in range(statement.line, statement.end_line + 1))
            changes = changes_for(tree, statement, raised=passed_through)
            is_imported = dialect_of(tree) is PYTHON and (not statement.scope or statement.symbol == "function")
            planned.append(_Target(tree, suspect, changes, IMPORT_ROUNDS if is_imported else ROUNDS))
    return planned


def suspect_of(run: Run, tree: Tree, statement: Statement, failing: list[int], passing: list[int]) -> Suspect:
    """Which of these tests a change to the statement may affect."""
    executable = set(tree.source.executable)
    while executable and statement.scope and executable.isdisjoint(range(statement.line, statement.end_line + 1)):
        statement = tree.statements[statement.parent]  # the compiler made no code for it, as for `if (a > a)`
    reach = Reach.of(run, tree, statement)
    direct = Suspect(reach.tests(run, failing), reach.tests(run, passing), [])
    if reach.within(run.startup) or not statement.scope:  # a module that one test imported serves the later ones too
        return Suspect(direct.failing or failing, direct.passing, sorted(set(passing) - set(direct.passing)))
    return direct


def varied(run: Run) -> list[int]:
    """The failing tests, quick ones first, and one of each test function before a second of any."""
    seen: Counter[str] = Counter()
    turns = {}
    steady = (test for test in run.having("failed") if not run.tests[test].flaky)
    for test in sorted(steady, key=lambda test: (round(run.tests[test].seconds, 1), test)):
        function = run.tests[test].id.partition("[")[0]
        turns[test] = seen[function]
        seen[function] += 1
    return sorted(turns, key=turns.__getitem__)
