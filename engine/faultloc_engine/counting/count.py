"""Exact lifted inference: log Z and marginals without grounding."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, row_keys
from faultloc_engine.core.formulas import free_variables
from faultloc_engine.core.progress import Progress, silent
from faultloc_engine.counting.evaluation import Evaluator, Value
from faultloc_engine.counting.normal_form import NormalForm
from faultloc_engine.counting.plan import cost
from faultloc_engine.counting.rules import Planner, StuckError, Tractability
from faultloc_engine.errors import NotLiftableError, TooLargeError, no_possible_world
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.model import MLN

MAX_FEATURES = 100_000  # rewritten while planning
MAX_COST = 1e10  # array elements touched while evaluating


@dataclass(frozen=True, eq=False)
class Count:
    log_z: float
    tractability: Tractability
    expected_counts: Floats  # (rules,): the expected number of true groundings, which is d log Z / d weight
    probability: Callable[[str, Ints], Floats]  # of a predicate's unknown atoms, given as rows


def count_worlds(model: MLN, evidence: Evidence, effort: float, progress: Progress = silent) -> Count:
    """Rewrite a model's generating function by rules R1 to R6 and evaluate it.

    The work grows with the number of sets of interchangeable constants, so evidence should be on predicates of one
    argument, or on few constants. Raises `NotLiftableError` if no rule applies, and `TooLargeError` if the work would
    be more than `effort` allows.

    Jha, Gogate, Meliou and Suciu (2010), "Lifted Inference Seen from the Other Side: The Tractable Features".
    """
    progress("Counting", 0, 2)
    form = NormalForm(model, evidence, int(MAX_FEATURES * effort))
    progress("Counting", 1, 2)
    tractability, value = _solve(form, len(model.rules), effort)
    if value.log[0] == -np.inf:
        raise no_possible_world()
    expected = {source: float(values[0]) for source, values in value.expected.items()}
    progress("Counting", 2, 2)
    counts = [expected.get(source, 0.0) for source in range(len(model.rules))]
    for source, rule in enumerate(model.rules):
        if rule.hard:
            types = model.variable_types(rule.formula)
            counts[source] = math.prod(len(evidence.database.domains[types[v]]) for v in free_variables(rule.formula))
    return Count(float(value.log[0]), tractability, np.array(counts, np.float64), partial(_probability, form, expected))


def _probability(form: NormalForm, expected: dict[int, float], predicate: str, rows: Ints) -> Floats:
    canonical = form.symmetry.canonical(form.types(predicate), rows)[0]
    _, first, same = np.unique(row_keys(canonical), return_index=True, return_inverse=True)
    tallies = [form.tallies[form.block(predicate, row)] for row in canonical[first].tolist()]
    return np.clip([expected[source] / size for source, size in tallies], 0.0, 1.0)[same]


def _solve(form: NormalForm, n_rules: int, effort: float) -> tuple[Tractability, Value]:
    """The narrowest class whose rules solve the program, and its value by the first plan that is affordable."""
    evaluator = Evaluator(form.weights, {*range(n_rules), *(source for source, _ in form.tallies.values())})
    narrowest = None
    for allowed in Tractability:
        try:
            plan = Planner(allowed, len(form.sizes) + 1, int(MAX_FEATURES * effort)).plan(form.program)
            narrowest = narrowest or allowed
            if (steps := cost(plan, form.sizes)) > MAX_COST * effort:
                raise TooLargeError(
                    f"The counting rules solve this model ({narrowest}), but on domains of this size that takes about "
                    f"{steps:.0e} steps. Give `count` an effort of {steps / MAX_COST * 1.1:.2g} or more to allow them."
                )
            return narrowest, evaluator.value(plan, {symbol: np.array([float(n)]) for symbol, n in form.sizes.items()})
        except (StuckError, TooLargeError) as error:
            failure = error
    if isinstance(failure, TooLargeError):
        raise failure
    sources = {term.source for feature in failure.features if len(feature.uses) > 1 for term in feature.terms}
    culprits = [form.rules[source].describe() for source in sorted(sources) if 0 <= source < len(form.rules)]
    raise NotLiftableError(
        f"No counting rule applies to {' with '.join(culprits[:3]) or 'this model'}: no variable is in every atom, and "
        "no atom has a single variable to count over."
    )
