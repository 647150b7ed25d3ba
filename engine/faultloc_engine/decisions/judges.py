"""The ways to tell whether a move raises the expected utility: full inference, EFBP, EFBP* and ΔLNC."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.decisions.choices import Move
from faultloc_engine.decisions.circuit import evaluate, evaluate_hosted, follow
from faultloc_engine.decisions.problem import NO_ERROR, Problem
from faultloc_engine.errors import ContradictionError
from faultloc_engine.incremental.efbp import EFBP, internals
from faultloc_engine.incremental.lifting import LiftedNetwork
from faultloc_engine.inference.bp import belief_propagation
from faultloc_engine.inference.junction_tree import JunctionTree

_FINEST_THRESHOLD = 1e-10  # BP's own tolerance


class Value(NamedTuple):
    utility: float  # -inf if the hard formulas forbid the choice
    converged: bool = True


Appraise = Callable[[Ints], Value]  # from the state of each action variable


class Judge(Protocol):
    def improves(self, move: Move) -> bool:
        """Try a move, and keep it if it raises the expected utility."""

    def settle(self) -> bool:
        """Catch up on what was put off during a pass of the search. Says whether the pass's gain was real."""


def by_bp(problem: Problem) -> Appraise:
    def appraise(states: Ints) -> Value:
        graph = problem.holding(problem.graph, states)
        beliefs = belief_propagation(graph)
        return Value(problem.utility(graph, beliefs.marginals, beliefs.messages), beliefs.converged)

    return _or_forbidden(appraise)


def by_junction_tree(problem: Problem) -> Appraise:
    joint, roots = problem.joint
    weightless = replace(joint, weight=joint.weight.copy())
    weightless.weight[roots] = 0

    def appraise(states: Ints) -> Value:
        calibration = JunctionTree(problem.holding(weightless, states)).calibrate(factors=True)
        return Value(problem.constant + float(calibration.expected_features[roots] @ joint.weight[roots]))

    return _or_forbidden(appraise)


def by_lifted_bp(problem: Problem, start: Ints, levels: int) -> Appraise:
    """BP on a lifted network that ΔLNC carries from each choice to the next."""
    variables, last = problem.choices.variables, start.copy()
    network = LiftedNetwork(problem.graph, (variables, start[variables]), levels=levels)
    ground = by_bp(problem)

    def appraise(states: Ints) -> Value:
        changed = variables[states[variables] != last[variables]]
        network.update((changed, states[changed]))
        last[changed] = states[changed]
        try:
            beliefs = network.beliefs()
        except ContradictionError:  # which averaging over a supernode may have caused
            return ground(states)
        return Value(problem.utility(problem.graph, beliefs.marginals, None), beliefs.converged)

    return _or_forbidden(appraise)


def _or_forbidden(appraise: Appraise) -> Appraise:
    def guarded(states: Ints) -> Value:
        with suppress(ContradictionError):
            return appraise(states)
        return Value(-math.inf)

    return guarded


def after(states: Ints, move: Move) -> Ints:
    moved = states.copy()
    moved[move[0]] = move[1]
    return moved


class FullJudge:
    """Runs inference on the whole network for every move."""

    def __init__(self, problem: Problem, states: Ints, appraise: Appraise) -> None:
        self._least_gain, self._states, self._appraise = problem.least_gain, states.copy(), appraise
        self._utility = appraise(states).utility

    def improves(self, move: Move) -> bool:
        states = after(self._states, move)
        if (utility := self._appraise(states).utility) <= self._utility + self._least_gain:
            return False
        self._states, self._utility = states, utility
        return True

    def settle(self) -> bool:
        return True


class FrontierJudge:
    """Lets EFBP pass the messages that a move reaches, and adds up the terms that these reach."""

    def __init__(self, problem: Problem, states: Ints, threshold: float) -> None:
        variables = problem.choices.variables
        self._problem, self._efbp = problem, EFBP(problem.graph, (variables, states[variables]), threshold=threshold)
        size = len(problem.circuit.utility)
        self._true, self._terms, self._new = np.zeros(len(problem.is_action)), np.empty(size, np.int64), np.empty(size)
        self._held = np.empty(size)  # each term's probability under the present choice
        self._keep(self._follow(np.arange(problem.graph.n_variables)))
        self._settled = problem.circuit.utility @ self._held

    def improves(self, move: Move) -> bool:
        try:
            self._efbp.update(move)
        except ContradictionError:
            return False
        touched = self._efbp.touched
        before, terms = self._true[touched], self._follow(touched)
        if (
            self._problem.circuit.utility[terms] @ (self._new[: len(terms)] - self._held[terms])
            > self._problem.least_gain
        ):
            self._keep(terms)
            return True
        self._efbp.undo()
        self._true[touched] = before
        return False

    def settle(self) -> bool:
        """Changes too small to pass on get credited to whichever move lets them loose, which could go on for ever."""
        self._efbp.refine(max(self._efbp.threshold / 1000, _FINEST_THRESHOLD))
        self._keep(self._follow(self._efbp.touched))
        before, self._settled = self._settled, self._problem.circuit.utility @ self._held
        return bool(self._settled > before + self._problem.least_gain)

    def _follow(self, variables: Ints) -> Ints:
        """The terms that use some variables. Their probabilities are left at the start of `_new`."""
        problem, s, true, new = self._problem, internals(self._efbp), self._true, self._new
        terms = self._terms[: follow(problem.circuit, variables, s.total, s.zeros, true, self._terms)]
        evaluate(problem.circuit, terms, true, true, new, new)
        if problem.hosts is not None:
            beliefs = (problem.arrays, s.messages, s.total, s.zeros, NO_ERROR, true)
            evaluate_hosted(problem.circuit, terms, problem.hosts, *beliefs, s.incoming, s.outgoing, new, new)
        return terms

    def _keep(self, terms: Ints) -> None:
        self._held[terms] = self._new[: len(terms)]


class LiftedJudge:
    """Lets ΔLNC carry the lifted network through a move, and BP on it pass the messages that the move reaches."""

    def __init__(self, problem: Problem, network: LiftedNetwork, threshold: float) -> None:
        self._problem, self._network, self._threshold = problem, network, threshold
        # A term of one atom is linear in its probability, which spares evaluating it.
        c, size = problem.circuit, len(problem.is_action)
        edges = c.edge_start[c.term_start]
        single, self._others = np.flatnonzero(np.diff(edges) == 1), np.flatnonzero(np.diff(edges) != 1)
        slope = self._terms(single, np.ones(size)) - self._terms(single, np.zeros(size))
        self._slopes = np.bincount(c.edge_variable[edges[single]], slope, size)[: problem.graph.n_variables]
        self._settled = self._utility = self._value(threshold / 1000)

    def improves(self, move: Move) -> bool:
        try:
            self._network.update(move)
        except ContradictionError:
            return False
        if (utility := self._value(self._threshold)) > self._utility + self._problem.least_gain:
            self._utility = utility
            return True
        self._network.undo()  # BP catches up on this together with the next move
        return False

    def settle(self) -> bool:
        before, self._settled = self._settled, self._value(max(self._threshold / 1000, _FINEST_THRESHOLD), True)
        self._utility = self._settled
        return self._settled > before + self._problem.least_gain

    def _value(self, threshold: float, everywhere: bool = False) -> float:
        """The expected utility, up to a constant."""
        rows, colours = self._network.by_supernode(max(threshold, _FINEST_THRESHOLD), everywhere)
        true = rows[:, 1].take(colours)
        value = float(np.einsum("i,i->", self._slopes, true))
        if len(self._others):
            value += float(
                self._terms(self._others, np.append(true, np.zeros(len(self._problem.is_action) - len(true)))).sum()
            )
        return value

    def _terms(self, terms: Ints, true: Floats) -> Floats:
        probabilities = np.empty(len(terms))
        evaluate(self._problem.circuit, terms, true, true, probabilities, probabilities)
        return np.asarray(probabilities * self._problem.circuit.utility[terms])


def lifted_judge(problem: Problem, states: Ints, levels: int, threshold: float) -> Judge:
    variables = problem.choices.variables
    network = LiftedNetwork(problem.graph, (variables, states[variables]), levels=levels)
    if network.soft:
        return LiftedJudge(problem, network, threshold)
    return FullJudge(problem, states, by_lifted_bp(problem, states, levels))


class CertainJudge:
    """EFBP*: a verdict stands only if the bounds show that BP would give it too (Nath 2015, Theorem 2).

    While the intervals before and after the move overlap, the threshold is halved. If they stop narrowing, BP decides.
    """

    def __init__(self, problem: Problem, states: Ints, threshold: float) -> None:
        variables = problem.choices.variables
        self._problem, self._states, self._threshold, self._by_bp = problem, states.copy(), threshold, by_bp(problem)
        self._efbp = EFBP(problem.graph, (variables, states[variables]))
        self._interval = self._bounds()

    def improves(self, move: Move) -> bool:
        self._efbp.threshold, width, least = self._threshold, math.inf, self._problem.least_gain
        while True:
            try:
                self._efbp.update(move)
            except ContradictionError:
                return False
            (low, high), interval = self._interval, self._bounds()
            narrower = high - low + interval[1] - interval[0]
            if interval[0] > high + least or interval[1] <= low + least:
                better = interval[0] > high + least
                break
            if self._efbp.threshold < _FINEST_THRESHOLD or (narrower > 0.99 * width and self._stalled(narrower)):
                before, later = (self._by_bp(states).utility for states in (self._states, after(self._states, move)))
                better, interval = later > before + least, (later, later)
                self._interval = before, before
                break
            self._efbp.undo()
            self._efbp.threshold, width = self._efbp.threshold / 2, narrower
            self._efbp.refine(self._efbp.threshold)
            refined = self._bounds()
            self._interval = max(low, refined[0]), min(high, refined[1])
        if better:
            self._states, self._interval = after(self._states, move), interval
        else:
            self._efbp.undo()
        return better

    def settle(self) -> bool:
        return True

    def _stalled(self, width: float) -> bool:
        """Whether the intervals are wider than the threshold explains, or as narrow as rounding lets them be."""
        scale = float(np.abs(self._problem.circuit.utility).sum())
        return not 1e-8 * scale < width < 10 * self._efbp.threshold * scale

    def _bounds(self) -> tuple[float, float]:
        return self._problem.utility_bounds(self._efbp.graph(), internals(self._efbp).messages)
