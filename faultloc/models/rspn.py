"""The debugging RSPN of Nath (2015, section 7.4.4), kept for comparison.

It sees the shape of the program and nothing of the tests, which only decide what the candidates are. The dissertation
describes a subprogram to LearnRSPN by the class of statement that is most common in it. Here two attributes say
which that is, so that it is also evidence when ranking.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from faultloc_engine import tractable
from faultloc_engine.tractable import RSPN, Forest

from ..evidence.case import Case
from ..evidence.formulas import Floats
from .base import Example

_CLASSES = """
class Program:
    exchangeable part IfStmt
    exchangeable part LoopStmt
    exchangeable part AtomicStmt
    attribute MostlyIfs
    attribute MostlyLoops

class IfStmt:
    unique part Program
    attribute Buggy

class LoopStmt:
    unique part Program
    attribute Buggy

class AtomicStmt:
    attribute Buggy
"""
_NAMES = ("AtomicStmt", "IfStmt", "LoopStmt", "Program")
_ATOMIC, _IF, _LOOP, _PROGRAM = range(4)
_LOOPS = ("for", "while", "do")
_BRANCHES = ("if", "elif", "else")
_MAX_DEPTH = 6
_SMALLEST_SHARE = 100  # A mixture's component has a hundredth of the nodes or more, so the model's size is bounded.


@dataclass(frozen=True)
class RspnModel:
    """Scores a candidate by the probability that a statement of its class, in its surroundings, is faulty."""

    rspn: RSPN
    kind: ClassVar[str] = "rspn"
    calibrated: ClassVar[bool] = False
    uses_signals: ClassVar[bool] = False

    @classmethod
    def fit(cls, examples: Sequence[Example]) -> Self:
        """LearnRSPN, with the dissertation's clustering and test. Statements that are not candidates are unknown."""
        usable = (example for example in examples if example.faulty.any() and not example.case.sampled)
        programs = [_decompose(case, faulty.astype(np.float64)) for case, faulty, _ in usable]
        fewest = max(10, sum(len(program.forest) for program in programs) // _SMALLEST_SHARE)
        rspn = RSPN(
            _CLASSES, min_instances=fewest, min_parts=fewest, max_depth=_MAX_DEPTH, cluster=tractable.gaussian_mixture
        )
        return cls(rspn.fit(programs))

    def scores(self, case: Case) -> Floats:
        program = _decompose(case, np.full(len(case), np.nan))
        return np.nan_to_num(self.rspn.marginals(program).values["Buggy"][case.nodes])

    def contributions(self, case: Case, candidates: Sequence[int]) -> dict[str, Floats]:
        return {}

    def to_dict(self) -> dict[str, Any]:
        return self.rspn.to_dict()

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        return cls(RSPN.from_dict(data))


def _decompose(case: Case, faulty: Floats) -> tractable.Example:
    """The statements keep their numbers, and a `Program` is added for the body of each compound one.

    The classes have no place for a function, a `try` or a `with`: any compound statement but a loop is an `IfStmt`.
    """
    forest, size = case.forest, len(case.forest)
    is_root = forest.parents < 0
    has_body = np.bincount(forest.parents + 1, minlength=size + 1)[1:] > 0
    classes = np.select(
        [is_root, forest.symbols_in(_LOOPS) < len(_LOOPS), has_body | (forest.symbols_in(_BRANCHES) < len(_BRANCHES))],
        [_PROGRAM, _LOOP, _IF],
        _ATOMIC,
    )
    compound = np.flatnonzero((classes == _IF) | (classes == _LOOP))
    body = np.arange(size)
    body[compound] = size + np.arange(len(compound))
    parents = np.concatenate([np.where(is_root, -1, body[forest.parents]), compound])
    classes = np.concatenate([classes, np.full(len(compound), _PROGRAM)])

    counts = np.zeros((len(parents) + 1, len(_NAMES)))
    np.add.at(counts, (parents, classes), 1)
    mostly = counts[:-1, :_PROGRAM].argmax(axis=1)
    values = {
        "MostlyIfs": mostly == _IF,
        "MostlyLoops": mostly == _LOOP,
        "Buggy": np.concatenate([case.on_nodes(faulty, np.nan), np.full(len(compound), np.nan)]),
    }
    return tractable.Example(Forest(parents, classes, _NAMES), values=values)
