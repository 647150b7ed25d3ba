"""Markov logic decision networks: expected utility, and the choice of actions that maximises it."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any, Literal, get_args

import numpy as np

from faultloc_engine.core.arrays import Ints, find
from faultloc_engine.core.display import Shown, View
from faultloc_engine.core.formulas import Atom
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.progress import Progress
from faultloc_engine.decisions import judges
from faultloc_engine.decisions.per_grounding import Numbers
from faultloc_engine.decisions.problem import Problem
from faultloc_engine.decisions.search import Search, allowed_choice, no_allowed_choice
from faultloc_engine.errors import ContradictionError, EngineError, ModelError
from faultloc_engine.formats.evidence import Facts, as_database
from faultloc_engine.incremental.efbp import EFBP, checked_threshold, internals
from faultloc_engine.incremental.markov import atom_row
from faultloc_engine.inference.colour_passing import checked_levels
from faultloc_engine.queries.models import Model, as_mln
from faultloc_engine.queries.parsing import items

SearchName = Literal["auto", "greedy", "lifted", "exhaustive"]
Inference = Literal["efbp", "efbp-star", "bp", "lifted-bp", "exact"]
Actions = Iterable[str | Atom] | str

# `auto` tries every choice if that takes a few seconds: so many choices, and so many factors over all of them.
_FEW_BITS, _FEW_FACTORS, _FEW_EXACT_FACTORS = 10, 1_000_000, 30_000


@dataclass(frozen=True)
class Decision(Shown):
    """The best choice that a search found.

    `expected_utility` comes from a full run of BP on it, or of the junction tree if `inference` is exact. `converged`
    is about that run, and `finished` says that the search ended by itself.
    """

    actions: tuple[str, ...]  # the true action atoms, with those that the evidence fixes
    expected_utility: float
    search: str
    inference: str
    evaluations: int
    converged: bool
    finished: bool
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """The decision as data that `json` can write."""
        return asdict(self) | {"actions": list(self.actions), "warnings": list(self.warnings)}

    def _view(self) -> View:
        title = f"Expected utility {self.expected_utility:.10g}, by {self.search} search judged with {self.inference}"
        notes = [f"Warning: {text}" for text in self.warnings]
        return View(title, ["Action"], ([action] for action in self.actions), len(self.actions), notes)


class DecisionNetwork:
    """A model with actions and utilities, grounded on its evidence:  E[U | actions] = Σ utility · E[true groundings].

    `model` and `evidence` take the forms that `infer` takes. `query` names the predicates that stay open though they
    have evidence: by default, those of the utility formulas. `weights` and `utilities` give single groundings their own
    numbers, as {rule or its position: {constants: number}}.

    >>> network = DecisionNetwork('''person = {Ana, Bo}
    ...     Buys(person)
    ...     action MarketTo(person)
    ...     2 MarketTo(x) => Buys(x)
    ...     utility 20 Buys(x)
    ...     utility -1 MarketTo(x)''', utilities={1: {"Bo": -9}})
    >>> network.expected_utility([])
    20.0
    >>> network.decide().actions
    ('MarketTo(Ana)',)

    Nath (2015), chapter 3.
    """

    def __init__(
        self,
        model: Model,
        evidence: Facts = None,
        *,
        query: str | Iterable[str] | None = None,
        weights: Numbers | None = None,
        utilities: Numbers | None = None,
        max_groundings: int | None = None,
    ) -> None:
        loaded = as_mln(model, "A decision")
        names = None if query is None else list(map(str, items(query)))
        self._problem = Problem(loaded, as_database(loaded, evidence), names, weights, utilities, max_groundings)
        self._warnings = []
        if unweighted := sum(
            rule.weight is None and at not in (weights or ()) and rule not in (weights or ())
            for at, rule in enumerate(loaded.rules)
        ):
            self._warnings.append(
                f"Formulas without a weight count as 0 ({unweighted} of them). Learn or give weights."
            )
        if not len(self._problem.choices.variables):
            self._warnings.append(
                "There is nothing to choose: no formula mentions an action atom that the evidence leaves open. "
                "Declare actions like `action MarketTo(person)`, and give their types some constants."
            )

    def __repr__(self) -> str:
        actions, graph = len(self._problem.choices.variables), self._problem.graph
        return f"DecisionNetwork({actions:,} actions, {graph.n_variables:,} variables, {graph.n_factors:,} factors)"

    def expected_utility(self, actions: Actions = (), *, exact: bool = False) -> float:
        """The expected utility if just these action atoms are true, by BP or, if `exact`, by the junction tree."""
        appraise = (judges.by_junction_tree if exact else judges.by_bp)(self._problem)
        if (utility := appraise(self._states(actions)).utility) == -math.inf:
            raise _forbidden()
        return utility

    def utility_bounds(
        self, actions: Actions, *, start: Actions | None = None, threshold: float = 1e-3
    ) -> tuple[float, float]:
        """An interval on BP's expected utility for `actions`, from one EFBP update of the choice `start` (Lemma 1)."""
        variables, states = self._problem.choices.variables, self._states(actions)
        before = self._states(start)
        efbp = EFBP(self._problem.graph, (variables, before[variables]), threshold=threshold)
        changed = variables[states[variables] != before[variables]]
        efbp.update((changed, states[changed]))
        return self._problem.utility_bounds(efbp.graph(), internals(efbp).messages)

    def decide(
        self,
        *,
        search: SearchName = "auto",
        inference: Inference = "efbp",
        threshold: float = 1e-4,
        levels: int = 1,
        start: Actions | None = None,
        time_limit: float | None = None,
        progress: Progress | None = None,
    ) -> Decision:
        """Search for the choice of maximum expected utility.

        `auto` is exhaustive if the choices are few, and otherwise greedy, which ends at a local optimum. `inference`
        judges each move; exhaustive search has no use for a frontier, and takes BP in place of EFBP. `threshold` is
        EFBP's and lifted BP's, and `levels` that of lifted search and lifted BP. After `time_limit` seconds the best so
        far is given.
        """
        for name, options in ((search, get_args(SearchName)), (inference, get_args(Inference))):
            if name not in options:
                raise EngineError(f"There is no method {name!r}. {suggestion(str(name), options)}")
        if time_limit is not None and not time_limit > 0:
            raise EngineError(f"The time limit is {time_limit}. Give a number of seconds above 0.")
        checked_threshold(threshold), checked_levels(levels)
        problem, states = self._problem, self._states(start)
        final = (judges.by_junction_tree if inference == "exact" else judges.by_bp)(problem)
        if search == "auto":
            bits, factors = problem.choices.log2_count, problem.graph.n_factors + len(problem.circuit.kind)
            few = bits <= _FEW_BITS and 2**bits * factors <= (
                _FEW_EXACT_FACTORS if inference == "exact" else _FEW_FACTORS
            )
            search = "exhaustive" if few else "greedy"
        if search == "exhaustive" and inference in ("efbp", "efbp-star"):
            inference = "bp"
        if final(states).utility == -math.inf:
            if start is not None:
                raise _forbidden()
            states = allowed_choice(problem, states)

        searcher = Search(problem, states, time_limit, progress)
        if search == "exhaustive":
            searcher.exhaustive(judges.by_lifted_bp(problem, states, levels) if inference == "lifted-bp" else final)
        else:
            judge: judges.Judge
            if inference == "efbp":
                judge = judges.FrontierJudge(problem, states, threshold)
            elif inference == "efbp-star":
                judge = judges.CertainJudge(problem, states, threshold)
            elif inference == "lifted-bp":
                judge = judges.lifted_judge(problem, states, levels, threshold)
            else:
                judge = judges.FullJudge(problem, states, final)
            searcher.greedy(judge, levels if search == "lifted" else None)

        utility, converged = final(searcher.states)
        if utility == -math.inf:
            raise no_allowed_choice()
        warnings = list(self._warnings)
        if not converged:
            warnings.append("BP did not converge on this choice, so its utility may be far off. Try fewer constants.")
        if not searcher.finished:
            warnings.append("The search was stopped before its end, so a better choice may be near. Give it more time.")
        actions = self._names(searcher.states)
        return Decision(
            actions, utility, search, inference, searcher.evaluations, converged, searcher.finished, tuple(warnings)
        )

    def _states(self, actions: Actions | None) -> Ints:
        """The state of each variable in a choice. An exclusive block with no listed atom keeps its default."""
        problem, evidence = self._problem, self._problem.evidence
        states = judges.after(np.zeros(problem.graph.n_variables, np.int64), problem.choices.default())
        listed: dict[str, list[list[int]]] = {}
        for atom in map(str, items(actions)):
            name, row = atom_row(evidence.database, atom)
            if not evidence.database.predicates[name].action:
                raise ModelError(f"{atom} is no action. Give it as evidence, or declare `action {name}(...)`.")
            listed.setdefault(name, []).append(row)
        for name, rows in ((name, np.array(rows, np.int64)) for name, rows in listed.items()):
            values = evidence.values(name, rows)
            for atom in evidence.database.atom_names(name, rows[values == 0][:1]):
                raise ContradictionError(f"The evidence makes the action {atom} false. Leave it out of one of them.")
            variables = find(problem.atom_ids, evidence.ids(name, rows[np.isnan(values)]))
            variables = np.unique(variables[variables >= 0])
            if not states[variables].all():
                if not (move := problem.choices.making_true(variables, states)):
                    raise ContradictionError(f"Two of the actions exclude each other in {name}. Keep one of them.")
                states = judges.after(states, move)
        return states

    def _names(self, states: Ints) -> tuple[str, ...]:
        problem, database = self._problem, self._problem.evidence.database
        chosen, names = problem.atom_ids[states[: len(problem.atom_ids)] == 1], []
        for name in (name for name, predicate in database.predicates.items() if predicate.action):
            rows = np.concatenate([database.true_rows(name), problem.evidence.decode(name, chosen)[1]])
            names += database.atom_names(name, rows[np.lexsort(rows.T[::-1])] if rows.shape[1] else rows)
        return tuple(names)


def decide(model: Model, evidence: Facts = None, **settings: Any) -> Decision:
    """The best choice of actions: `DecisionNetwork(model, evidence).decide(**settings)`."""
    return DecisionNetwork(model, evidence).decide(**settings)


def _forbidden() -> ContradictionError:
    return ContradictionError("The evidence and the hard formulas forbid this choice of actions. Choose others.")
