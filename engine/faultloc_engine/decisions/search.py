"""Search for the action choice of maximum expected utility (Nath 2015, sections 3.6 and 5.3.2)."""

import itertools
import math
import time

import numpy as np

from faultloc_engine.core.arrays import Ints, groups, runs
from faultloc_engine.core.progress import Progress
from faultloc_engine.decisions.choices import Move
from faultloc_engine.decisions.judges import Appraise, Judge, after
from faultloc_engine.decisions.problem import Problem
from faultloc_engine.errors import ContradictionError, TooLargeError
from faultloc_engine.incremental import EFBP
from faultloc_engine.inference.colour_passing import refinements

MAX_EXHAUSTIVE_BITS = 24
MAX_PASSES = 100
_MAX_BACKTRACKS = 100_000
_ONLY_ZEROS = 1e30  # a threshold at which EFBP passes on nothing but states that are ruled out


class _OutOfTimeError(Exception):
    pass


class Search:
    """Each method leaves its best choice in `states`, and `finished` says whether it ran to its end."""

    def __init__(self, problem: Problem, states: Ints, time_limit: float | None, progress: Progress | None) -> None:
        self.states, self.evaluations, self.finished = states, 0, False
        self._problem, self._progress = problem, progress
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit

    def exhaustive(self, appraise: Appraise) -> None:
        choices, best = self._problem.choices, -math.inf
        if choices.log2_count > MAX_EXHAUSTIVE_BITS:
            raise TooLargeError(
                f"There are about 2^{choices.log2_count:.0f} action choices, and exhaustive search takes at most "
                f"2^{MAX_EXHAUSTIVE_BITS}. Use greedy search, or fix some actions in the evidence."
            )
        for move in choices.everything():
            if time.monotonic() > self._deadline:
                return
            self._report("Trying every choice", self.evaluations, round(2**choices.log2_count))
            states, self.evaluations = after(self.states, move), self.evaluations + 1
            if (utility := appraise(states).utility) > best + self._problem.least_gain:
                self.states, best = states, utility
        self.finished = True

    def greedy(self, judge: Judge, levels: int | None = None) -> None:
        """Try each move in turn and keep those that help, until a whole pass keeps none.

        The moves are flips of free actions, other choices in exclusive blocks, and making true all actions of one
        ground utility formula, which no single flip may be rewarded for. With `levels`, free actions are flipped by
        supernodes of that many refinements.
        """
        choices, bundles = self._problem.choices, self._bundles()
        wanted = [block[at : at + 1] for block in choices.blocks for at in range(len(block))] + bundles
        try:
            for number in range(1, MAX_PASSES + 1):
                stage, improved = f"Search, pass {number}", False
                sets = list(choices.free[:, np.newaxis]) if levels is None else self._supernodes(levels)
                for at, variables in enumerate(sets):
                    self._report(stage, at, len(sets) + len(wanted))
                    improved |= self._flip_some(judge, variables)
                for at, variables in enumerate(wanted, len(sets)):
                    self._report(stage, at, len(sets) + len(wanted))
                    if move := choices.making_true(variables, self.states):
                        improved |= self._try(judge, move)
                if not (improved and judge.settle()):
                    self.finished = True
                    return
        except _OutOfTimeError:
            pass

    def _flip_some(self, judge: Judge, variables: Ints) -> bool:
        """Flip the best number of some alike actions: start from all or none, and go one at a time while it helps."""
        improved = self._try(judge, (variables, 1 - self.states[variables]))
        for at in range(len(variables) - 1):
            if not self._try(judge, (variables[at : at + 1], 1 - self.states[variables[at : at + 1]])):
                break
            improved = True
        return improved

    def _try(self, judge: Judge, move: Move) -> bool:
        if time.monotonic() > self._deadline:
            raise _OutOfTimeError
        self.evaluations += 1
        if better := judge.improves(move):
            self.states[move[0]] = move[1]
        return better

    def _supernodes(self, levels: int) -> list[Ints]:
        """The free actions that are in the same state and act on alike atoms. Utilities count as potentials."""
        graph, free = self._problem.holding(self._problem.joint[0], self.states), self._problem.choices.free
        # An action lies one step further from what tells its atoms apart.
        *_, colouring = itertools.islice(refinements(graph), levels + 2)
        return [free[members] for members in groups(colouring.variables[free])]

    def _bundles(self) -> list[Ints]:
        """The actions of each term that has several."""
        c, is_action = self._problem.circuit, self._problem.is_action
        term = runs(np.diff(c.edge_start[c.term_start]))[0][is_action[c.edge_variable]]
        variables = c.edge_variable[is_action[c.edge_variable]].astype(np.int64)
        several = np.flatnonzero(np.bincount(term)[term] > 1)
        found = (tuple(np.unique(variables[several[same]]).tolist()) for same in groups(term[several]))
        return [np.array(bundle) for bundle in dict.fromkeys(found) if len(bundle) > 1]

    def _report(self, stage: str, done: int, total: int) -> None:
        if self._progress:
            self._progress(stage, done, total)


def allowed_choice(problem: Problem, states: Ints) -> Ints:
    """A choice in which passing messages finds no broken hard formula, by backtracking from the default."""
    efbp = EFBP(problem.graph, threshold=_ONLY_ZEROS, tolerance=_ONLY_ZEROS)
    parts, states = problem.choices.parts(), states.copy()
    tried, depth, backtracks = [0] * len(parts), 0, 0
    while 0 <= depth < len(parts):
        if tried[depth] == len(parts[depth]):
            efbp.update((parts[depth][0][0], -1))
            tried[depth], depth, backtracks = 0, depth - 1, backtracks + 1
            if backtracks > _MAX_BACKTRACKS:
                raise TooLargeError("No choice that the hard formulas allow was found in time. Give one as the start.")
            continue
        move, tried[depth] = parts[depth][tried[depth]], tried[depth] + 1
        try:
            efbp.update(move)
        except ContradictionError:
            continue
        states[move[0]], depth = move[1], depth + 1
    if depth < 0:
        raise no_allowed_choice()
    return states


def no_allowed_choice() -> ContradictionError:
    return ContradictionError(
        "No choice of actions satisfies both the evidence and the hard formulas. "
        "Correct the evidence, or soften a formula."
    )
