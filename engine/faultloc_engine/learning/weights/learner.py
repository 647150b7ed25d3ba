"""Find the weights of highest posterior."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, Literal, Self

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.database import Database
from faultloc_engine.core.display import Shown
from faultloc_engine.core.formulas import Not, Var, atoms, free_variables
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.core.schema import Schema
from faultloc_engine.core.settings import check_choice, check_count, check_number, fitted
from faultloc_engine.errors import EngineError, TooLargeError
from faultloc_engine.formats.evidence import as_databases
from faultloc_engine.formats.mln import format_mln, write_mln
from faultloc_engine.learning.estimator import Databases, warn_unconverged
from faultloc_engine.learning.weights.exact import PLANS, Likelihood
from faultloc_engine.learning.weights.pseudo import PseudoLikelihood
from faultloc_engine.learning.weights.worlds import aligned, fingerprint
from faultloc_engine.mln.model import MLN, Rule
from faultloc_engine.queries.models import as_mln
from faultloc_engine.storage import StrPath

MAX_RULES = 100_000


@dataclass(eq=False, repr=False)
class WeightLearner(Shown):
    """Learn the weights of `model`'s formulas. Hard and fixed ones stay; a `+` variable gets a weight for each value.

    The objective is the log pseudo-likelihood or the exact log likelihood of the `targets` (by default every predicate)
    given the others, plus a Gaussian prior of deviation `prior_sd` around the weight that a formula has, or else 0.
    L-BFGS climbs it. `unit_rules` adds a formula for each target's base rate, as Alchemy does.

    Unlisted atoms are false. The exact likelihood also takes `?` atoms and `hidden` predicates, and gets its expected
    counts from a junction tree (`inference="exact"`) or from lifted counting (`"count"`).

    >>> model = "person = {A, B, C, D}\\nSmokes(person)\\nSmokes(x)"
    >>> learner = WeightLearner(model, prior_sd=None).fit("Smokes(A)")
    >>> round(learner.model_.rules[0].weight, 3)  # log(1/3)
    -1.099
    """

    model: Any  # an MLN, or the name or text of its file; an MLN once the learner is made
    _: KW_ONLY
    method: Literal["pseudo-likelihood", "likelihood"] = "pseudo-likelihood"
    targets: Sequence[str] = ()
    hidden: Sequence[str] = ()
    prior_sd: float | None = 10.0
    unit_rules: bool = False
    inference: Literal["auto", "exact", "count"] = "auto"
    max_iter: int = 500
    tol: float = 1e-10
    seed: int = 0
    history_: list[float] = field(default_factory=list, init=False)
    converged_: bool = field(default=False, init=False)
    _learned: MLN | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.model = as_mln(self.model, "Weight learning")
        check_choice("method", self.method, ("pseudo-likelihood", "likelihood"))
        check_choice("inference", self.inference, PLANS)
        check_number("prior_sd", 1 if self.prior_sd is None else self.prior_sd, 1e-6)
        check_number("tol", self.tol, 0)
        check_count("max_iter", self.max_iter)
        check_count("seed", self.seed, 0)
        self.targets, self.hidden = (
            [self.model.predicate(name).name for name in dict.fromkeys([names] if isinstance(names, str) else names)]
            for names in (self.targets, self.hidden)
        )
        if self.hidden and self.method != "likelihood":
            raise EngineError("Pseudo-likelihood needs complete data. For hidden predicates use the method likelihood.")

    @property
    def model_(self) -> MLN:
        """The network with the learned weights."""
        return fitted(self._learned, self)

    @property
    def n_iter_(self) -> int:
        return len(self.history_)

    def fit(self, data: Databases, progress: Progress | None = None) -> Self:
        """Learn from a database, or from several independent ones. Warns if `max_iter` comes before `tol`."""
        databases, report = as_databases(data, self.model), progress or silent
        if not any(len(database) or any(map(len, database.domains.values())) for database in databases):
            raise EngineError("The data hold no fact and no constant. Give a database to learn from.")
        targets = [name for name in self.targets or self.model.predicates if name not in self.hidden]
        model = self._expanded(databases, targets)
        distinct: dict[Hashable, tuple[Database, int]] = {}
        for database in (aligned(model, database) for database in databases):
            key = fingerprint(database)
            distinct[key] = database, distinct.get(key, (database, 0))[1] + 1
        report("Counting", 0, 0)
        objective = (
            Likelihood(model, list(distinct.values()), targets, self.hidden, self.inference)
            if self.method == "likelihood"
            else PseudoLikelihood(model, list(distinct.values()), targets, report)
        )
        weights = self._maximise(objective, model, databases, report)
        rules = [rule if rule.hard else replace(rule, weight=w) for rule, w in zip(model.rules, weights, strict=True)]
        self._learned = MLN(model, rules, model.utilities)
        if not self.converged_:
            warn_unconverged("Weight learning", self.max_iter)
        return self

    def save(self, path: StrPath) -> None:
        """Write the learned network as a `.mln` file."""
        write_mln(self.model_, path)

    def __repr__(self) -> str:
        return f"WeightLearner({self._learned or self.model!r}, method={self.method!r})"

    def __str__(self) -> str:
        return format_mln(self._learned or self.model).rstrip()

    def _expanded(self, databases: Sequence[Database], targets: list[str]) -> MLN:
        """The model with one rule for each weight."""
        model, constants = MLN(self.model, self.model.rules, self.model.utilities), Schema(self.model)
        for database in databases:
            for kind in set(database.domains) & set(constants.domains):
                constants.domain(kind, database.domains[kind])
        units = [rule.formula.operand if isinstance(rule.formula, Not) else rule.formula for rule in model.rules]
        for predicate in (model.predicates[name] for name in (*targets, *self.hidden) if self.unit_rules):
            atom = predicate(*(Var(f"x{at + 1}") for at in range(predicate.arity)))
            general = (u for u in units if atoms(u) == [u] and len(free_variables(u)) == predicate.arity)
            if not any(atoms(unit)[0].predicate == predicate.name for unit in general):
                model.rules.append(Rule(atom, None, tuple(Var(f"x{at + 1}") for at in predicate.exclusive)))
        if all(rule.hard or rule.fixed for rule in model.rules):
            raise EngineError("The model has no formula whose weight could be learned. Add one without a period.")
        for rule in model.rules:
            types = model.variable_types(rule.formula)
            if (size := math.prod(len(constants.domains[types[v]]) for v in rule.per_constant)) > MAX_RULES:
                raise TooLargeError(f"{rule.describe()} stands for {size:,} weights, over {MAX_RULES:,}. Remove a +.")
        return model.expanded(constants)

    def _maximise(
        self, objective: Likelihood | PseudoLikelihood, model: MLN, databases: Sequence[Database], progress: Progress
    ) -> Floats:
        given = np.array([0.0 if rule.hard else rule.weight or 0.0 for rule in model.rules])
        free = np.array([not (rule.hard or rule.fixed) for rule in model.rules], np.bool_)
        precision = 0.0 if self.prior_sd is None else self.prior_sd**-2
        # Formulas differ in their numbers of groundings by orders of magnitude, and L-BFGS works best without that.
        curvature = (
            objective.curvature if isinstance(objective, PseudoLikelihood) else _groundings(model, databases) / 4
        )
        scale = 1 / np.sqrt(curvature[free] + precision + 1)

        def weights_at(point: Floats) -> Floats:
            weights = given.copy()
            weights[free] += point * scale
            return weights

        def loss(point: Floats) -> tuple[float, Floats]:
            value, gradient = objective(weights_at(point))
            shift = point * scale
            return precision * float(shift @ shift) / 2 - value, (precision * shift - gradient[free]) * scale

        def record(intermediate_result: OptimizeResult) -> None:
            self.history_.append(-float(intermediate_result.fun))
            progress("Learning weights", len(self.history_), 0)

        # With a hidden predicate, zero weights are a saddle: nothing tells its two values apart.
        start = np.random.default_rng(self.seed).normal(0, 0.3 * bool(self.hidden), len(scale)) / scale
        self.history_ = []
        options = {"maxiter": self.max_iter, "ftol": self.tol, "gtol": 1e-7, "maxcor": 30}
        if not len(start):
            self.converged_ = True
            return given
        result = minimize(loss, start, jac=True, method="L-BFGS-B", callback=record, options=options)
        self.converged_ = result.status != 1  # 2 is a line search that rounding stopped, at the optimum
        return weights_at(result.x)


def _groundings(model: MLN, databases: Sequence[Database]) -> Floats:
    totals = np.zeros(len(model.rules))
    for at, rule in enumerate(model.rules):
        types = model.variable_types(rule.formula)
        kinds = [types[variable] for variable in free_variables(rule.formula)]
        totals[at] = sum(math.prod(len(database.domains.get(kind, ())) for kind in kinds) for database in databases)
    return totals
