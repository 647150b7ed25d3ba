"""A few readable rules on where a project's bugs sit, learned by FOIL and measured on bugs that it did not see."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from faultloc_engine import Database
from faultloc_engine.learning.relational import FOIL
from faultloc_instrument.errors import InputError
from faultloc_instrument.request import Progress, no_progress

from ..evidence.case import Case
from ..evidence.formulas import ochiai
from ..models.base import Example

Mask = NDArray[np.bool_]

MIN_BUGS = 9
LEFT_OUT = 1 / 3
_PER_BUG = 2
_MIN_SUPPORT = 3  # bugs
_MIN_SHARE = 0.05  # of the faulty statements, for a rule
_MIN_LIFT = 3  # how much likelier than any statement a rule's statements must be to be faulty

_KINDS = {
    "assign": "an assignment",
    "update": "an update such as +=",
    "call": "a call",
    "function": "a function's header",
}
# The signals that answer a yes-or-no question, with the value above which the answer is yes.
_SIGNALS = {
    "function_ochiai": (0.999, "is in the function that Ochiai suspects most"),
    "enters_block": (0.3, "is much more suspect than the statement before it"),
    "guards_block": (0.3, "guards a block that is much more suspect"),
    "in_traceback": (0.5, "is in the traceback"),
    "innermost": (0.5, "is the innermost frame of the traceback"),
    "feeds_traceback": (0.4, "sets a name that the failing statement reads"),
    "function_in_traceback": (0.5, "is in a function of the traceback"),
    "called_by_test": (0.5, "is in a function that the failing tests name"),
    "name_like_function": (0.3, "is in a function named like the failing test"),
    "unusual_like_statement": (0.5, "has words that set the failing tests apart"),
    "message_like_statement": (0.2, "has words of the error message"),
    "size": (np.log(30), "is a long statement"),
    "length": (0, "spans several lines"),
    "compares": (0, "makes a comparison"),
    "combines": (0, "joins conditions with and/or"),
    "computes": (0, "does arithmetic"),
    "has_string": (0, "has a string literal"),
    "has_number": (0, "has a number"),
    "pattern": (0, "has a regular expression"),
    "handles_text": (0, "searches or splits text"),
    "checks_type": (0, "checks a type or an attribute"),
    "branch_not_taken": (0, "has a block that no failing test entered"),
    "outside_function": (0, "is outside any function"),
    "constructor": (0, "is in a constructor"),
    "fixes": (0, "has been fixed before"),
    "function_fixes": (0, "is in a function that has been fixed before"),
    "fixes_some": (0, "has a small change that makes a failing test pass"),
}


@dataclass(frozen=True)
class Tally:
    """The statements that a rule matches, the faulty ones among them, and the bugs that those belong to."""

    statements: int
    faulty: int
    bugs: int

    @property
    def precision(self) -> float | None:
        return self.faulty / self.statements if self.statements else None


@dataclass(frozen=True)
class Pattern:
    """Things that are all true of a statement. With none, it stands for every statement that a failing test ran."""

    conditions: tuple[str, ...]
    training: Tally
    left_out: Tally


@dataclass(frozen=True)
class Patterns:
    rules: list[Pattern]
    baseline: Pattern
    training_bugs: int
    left_out_bugs: int


def find_patterns(
    examples: Sequence[Example], most: int = 5, max_conditions: int = 3, progress: Progress = no_progress
) -> Patterns:
    """Learn on the older bugs of each project, and count on the newest third. The examples come oldest first."""
    older, newer = _by_age(examples)
    if len(examples) < MIN_BUGS or not newer or not any(example.faulty.any() for example in older):
        raise InputError(
            f"Patterns need at least {MIN_BUGS} bugs, two or more of one project, and faults that failing tests ran. "
            f"There are {len(examples)}. Add more with `faultloc mine`, or plant some with its --seed-faults.",
            "few-bugs",
        )
    training, left_out = _Statements(older), _Statements(newer)

    def pattern(conditions: Sequence[str]) -> Pattern:
        return Pattern(tuple(conditions), training.tally(conditions), left_out.tally(conditions))

    rules = _learn(training, most, max_conditions, progress)
    supported = [rule for rule in map(pattern, rules) if rule.training.bugs >= _MIN_SUPPORT]
    return Patterns(supported, pattern(()), len(older), len(newer))


def _by_age(examples: Sequence[Example]) -> tuple[list[Example], list[Example]]:
    projects = defaultdict(list)
    for example in examples:
        projects[example.group].append(example)
    older, newer = [], []
    for own in projects.values():
        cut = len(own) - round(len(own) * LEFT_OUT)
        older += own[:cut]
        newer += own[cut:]
    return older, newer


class _Statements:
    """The candidates of some bugs in one table, with a column for each condition."""

    def __init__(self, examples: Sequence[Example]) -> None:
        self.faulty: Mask = np.concatenate([example.faulty for example in examples])
        self.bug = np.repeat(np.arange(len(examples)), [len(example.case) for example in examples])
        self.columns: dict[str, Mask] = defaultdict(lambda: np.zeros(len(self.bug), np.bool_))
        start = 0
        for case in (example.case for example in examples):
            for words, holds in _conditions(case):
                self.columns[words][start : start + len(case)] = holds
            start += len(case)

    def tally(self, conditions: Sequence[str]) -> Tally:
        matched = np.logical_and.reduce([self.bug >= 0, *(self.columns[words] for words in conditions)])
        hits = matched & self.faulty
        return Tally(int(matched.sum()), int(hits.sum()), len(np.unique(self.bug[hits])))


def _conditions(case: Case) -> Iterator[tuple[str, Mask]]:
    """What can be said of a statement, in words: its kind, its context, and its signals."""
    forest, nodes = case.forest, case.nodes
    for code, symbol in enumerate(forest.names):
        kind = _KINDS.get(symbol, f"{'an' if symbol[0] in 'aeiou' else 'a'} `{symbol}`")
        own = forest.symbols == code
        yield f"is {kind}", own[nodes]
        if symbol not in ("module", "function"):
            yield f"is directly inside {kind}", np.append(own, False)[forest.parents[nodes]]
            yield f"has {kind} in its block", np.isin(nodes, forest.parents[own])
    score = case.formula(ochiai)
    ahead = len(score) - np.searchsorted(np.sort(score), score, side="right")
    yield "has the highest Ochiai score", ahead == 0
    yield "is in Ochiai's top 10 or tied with it", ahead < 10
    yield "is run by every failing test", case.failed == case.failing
    yield "is run by no passing test", case.passed == 0
    for name, (threshold, words) in _SIGNALS.items():
        if name in case.signals:
            yield words, case.signals[name] > threshold


def _learn(statements: _Statements, most: int, max_conditions: int, progress: Progress) -> list[list[str]]:
    if statements.faulty.all():
        return []
    database = Database()
    database.domain("statement", range(len(statements.bug)))
    database.declare("Faulty", "statement")
    # One fix of twenty lines is not twenty witnesses: a few of them count as true, and the rest as unknown.
    faults = np.flatnonzero(statements.faulty)
    place = np.arange(len(faults)) - np.searchsorted(statements.bug[faults], statements.bug[faults])
    database.add_rows("Faulty", faults, np.where(place < _PER_BUG, 1.0, np.nan))
    support = max(_MIN_SUPPORT, round(_MIN_SHARE * int((place < _PER_BUG).sum())))
    names = (f"Condition{number}" for number in itertools.count())
    words_of = {next(names): words for words in statements.columns if statements.tally([words]).bugs >= _MIN_SUPPORT}
    for name, words in words_of.items():
        database.declare(name, "statement")
        database.add_rows(name, np.flatnonzero(statements.columns[words]))
    foil = FOIL(
        "Faulty",
        max_clauses=most,
        max_literals=max_conditions,
        min_support=support,
        min_precision=min(0.5, _MIN_LIFT * float(statements.faulty.mean())),
        negation=False,
        recursion=False,
    )
    return [[words_of[literal.predicate] for literal in c.body] for c in foil.fit(database, progress).clauses_]
