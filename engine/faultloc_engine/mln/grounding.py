"""Ground a Markov logic network on its evidence."""

import math
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from faultloc_engine.core.arrays import Floats, row_keys
from faultloc_engine.core.database import Database
from faultloc_engine.core.factor_graph import ONE
from faultloc_engine.core.formulas import And, ForAll, Formula, Var, free_variables
from faultloc_engine.core.joins import Bindings, JoinTooLargeError
from faultloc_engine.core.rewriting import narrow_quantifiers, negation, simplify
from faultloc_engine.core.schema import Predicate
from faultloc_engine.errors import ContradictionError, TooLargeError
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.features import NO_RULE, FeatureBuilder, Groundings, is_quantified, literal_codes
from faultloc_engine.mln.ground_network import GroundNetwork, assemble
from faultloc_engine.mln.model import MLN, Rule
from faultloc_engine.mln.pruning import Candidates, density
from faultloc_engine.mln.symmetry import Symmetry

MAX_GROUNDINGS = 20_000_000
BYTES_PER_GROUNDING = 500  # the peak of grounding and BP together, for a formula of three atoms

PerGrounding = Callable[[Bindings], Floats]


class _Job(NamedTuple):
    """One formula whose groundings have been counted but not yet listed."""

    number: int
    rule: Rule
    formula: Formula
    types: dict[Var, str]
    variables: list[Var]
    candidates: Candidates
    others_true: bool  # the formula's value in the groundings that are not candidates


def ground(
    model: MLN,
    database: Database | Evidence | None = None,
    query: Iterable[str] = (),
    *,
    rules: Sequence[Rule] | None = None,
    weights: Mapping[int, PerGrounding] | None = None,
    fold_units: bool = True,
    hypercubes: bool = False,
    max_groundings: int | None = None,
) -> GroundNetwork:
    """The factor graph of a model given a database, with a variable for every unknown atom of the queried predicates.

    Only the groundings that the evidence leaves open are listed, and they are found by joins. More than
    `max_groundings` of them raise `TooLargeError` before the memory is taken.

    `rules` grounds other formulas in place of the model's own and its exclusive arguments. `weights` maps a rule's
    position to a function that gives each grounding its own weight; the groundings that it never sees keep the
    rule's weight in log Z. Without `fold_units`, each grounding stays a factor, even with one literal or no weight.
    With `hypercubes`, one grounding stands for all that differ from it by interchangeable constants.
    """
    evidence = database if isinstance(database, Evidence) else Evidence(model, database, query)
    chosen, weights = model.rules if rules is None else rules, weights or {}
    limit = default_limit() if max_groundings is None else max_groundings
    symmetry = None
    if hypercubes and not weights:
        symmetry = Symmetry(evidence, (named for rule in chosen for named in model.constants_in(rule.formula)))
        symmetry = None if symmetry.trivial else symmetry

    jobs: list[_Job] = []
    total = 0
    for number, rule in enumerate(chosen):
        needed = rule.weight or number in weights or not fold_units
        for job in _plan(evidence, number, rule, symmetry, limit) if needed else ():
            jobs.append(job)
            total += job.candidates.size
            if total > limit:
                worst = max(jobs, key=lambda job: job.candidates.size)
                cause = f"{worst.rule.describe()} has {worst.candidates.size:,} groundings"
                raise _too_large(cause + ", even as hypercubes," * hypercubes, total, limit)
    for name in evidence.query if symmetry is None else ():
        if (size := evidence.n_unknown(name)) > limit:
            raise _too_large(f"The query {name} has {size:,} unknown atoms", size, limit)

    features = FeatureBuilder(evidence, limit - total)
    constant, true_groundings = 0.0, np.zeros(len(chosen))
    for job in jobs:
        with _blaming(job.rule, limit):
            count, weight = _ground(job, features, symmetry, weights.get(job.number))
        true_groundings[job.number] += count
        constant += weight
    for predicate in model.predicates.values() if rules is None else ():
        if predicate.exclusive:
            _add_exclusive(predicate, features, symmetry)
    return assemble(features, constant, true_groundings, symmetry, fold_units)


def default_limit() -> int:
    """`MAX_GROUNDINGS`, or fewer if they would take more than half of this machine's memory."""
    with suppress(AttributeError, OSError, ValueError):
        return min(MAX_GROUNDINGS, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2 // BYTES_PER_GROUNDING)
    return MAX_GROUNDINGS


def features_of(rule: Rule, sizes: Mapping[Var, int]) -> Iterator[tuple[Formula, list[Var]]]:
    """A rule as simplified formulas with their free variables. Only a hard rule can come apart into several."""
    variables = free_variables(rule.formula)
    if not all(sizes[variable] for variable in variables):
        return
    waiting = [narrow_quantifiers(simplify(rule.formula), sizes)]
    while waiting:
        formula = waiting.pop()
        if rule.hard and isinstance(formula, And | ForAll) and is_quantified(formula):
            waiting += formula.operands if isinstance(formula, And) else [formula.body]
        else:
            yield formula, free_variables(formula) if rule.hard else variables


def _plan(evidence: Evidence, number: int, rule: Rule, symmetry: Symmetry | None, limit: int) -> Iterator[_Job]:
    types = evidence.database.variable_types(rule.formula)
    sizes = {variable: len(evidence.database.domains[kind]) for variable, kind in types.items()}
    for formula, variables in features_of(rule, sizes):
        # List the groundings that can be false, or those that can be true: whichever the evidence makes rarer.
        negated = negation(formula)
        others_true = density(evidence, types, negated) <= density(evidence, types, formula)
        allowed = {}
        for at, variable in enumerate(variables) if symmetry else ():
            earlier = sum(types[other] == types[variable] for other in variables[:at])
            allowed[variable] = symmetry.partitions[types[variable]].rank <= earlier  # type: ignore[union-attr]
        with _blaming(rule, limit):
            candidates = Candidates(
                evidence, types, negated if others_true else formula, variables, limit, None, allowed
            )
        yield _Job(number, rule, formula, types, variables, candidates, others_true)


def _ground(
    job: _Job, features: FeatureBuilder, symmetry: Symmetry | None, weigh: PerGrounding | None
) -> tuple[float, float]:
    """Add a job's factors. Gives the number of groundings that the evidence makes true, and their weight."""
    domains = [features.evidence.database.domains[job.types[variable]] for variable in job.variables]
    table = job.candidates.table()
    counts = np.ones(len(table))
    if symmetry:
        rows = table.matrix(job.variables)
        canonical, counts = symmetry.canonical([domain.name for domain in domains], rows)
        stands = np.flatnonzero((canonical == rows).all(axis=1))
        table, counts = table.take(stands), counts[stands]
    weight = job.rule.weight or 0.0
    weights = np.broadcast_to(np.asarray(weigh(table) if weigh else weight, np.float64), len(table))
    outcome = features.add(job.number, job.formula, job.types, Groundings(table, counts, weights))

    others = math.prod(map(len, domains)) - float(counts.sum())
    others_true = others * job.others_true
    count = others_true + float(counts[outcome == 1].sum())
    if not job.rule.hard:
        return count, weight * others_true + float(weights[outcome == 1] @ counts[outcome == 1])
    broken = np.flatnonzero(outcome == 0)
    if len(broken) or others > others_true:
        values = [
            f"{v} = {d.constants[table[v][at]]}"
            for at in broken[:1]
            for v, d in zip(job.variables, domains, strict=True)
        ]
        raise ContradictionError(
            f"The evidence breaks the hard formula {job.rule.describe()}{' at ' * bool(values)}{', '.join(values)}. "
            "Correct the evidence, query the predicates whose unlisted atoms are unknown, or give it a weight."
        )
    return count, 0.0


def _add_exclusive(predicate: Predicate, features: FeatureBuilder, symmetry: Symmetry | None) -> None:
    """One "exactly one" factor for each block of an exclusive predicate that has no true atom yet."""
    evidence, name = features.evidence, predicate.name
    others = [at for at in range(predicate.arity) if at not in predicate.exclusive]
    rows = evidence.unknown_rows(name)
    n_blocks = math.prod(evidence.database.shape(name)[at] for at in others)
    if len(np.unique(row_keys(rows[:, others]))) + len(evidence.database.true_rows(name)) < n_blocks:
        raise ContradictionError(
            f"{predicate} needs one true atom for each value of its other arguments, and for some value the evidence "
            "leaves none. Remove a false fact, or add constants of the type marked with !."
        )
    counts = np.ones(len(rows))
    if symmetry:
        canonical, counts = symmetry.canonical([predicate.types[at] for at in others], rows[:, others])
        stands = (canonical == rows[:, others]).all(axis=1)
        rows, counts = rows[stands], counts[stands]
    keys = row_keys(rows[:, others])
    _, first, lengths = np.unique(keys, return_index=True, return_counts=True)
    codes = literal_codes(evidence.ids(name, rows[np.argsort(keys, kind="stable")]))
    features.add_literals(ONE, NO_RULE, lengths, codes, np.full(len(first), np.inf), counts[first])


@contextmanager
def _blaming(rule: Rule, limit: int) -> Iterator[None]:
    try:
        yield
    except JoinTooLargeError as error:
        raise _too_large(f"{rule.describe()} expands to {error.rows:,} rows", error.rows, limit) from None


def _too_large(cause: str, total: int, limit: int) -> TooLargeError:
    return TooLargeError(
        f"{cause} that the evidence leaves open. The network would take {total * BYTES_PER_GROUNDING / 1e9:,.3g} GB "
        f"or more, and max_groundings allows {limit:,} groundings in all. Make a predicate closed-world by giving its "
        "evidence and not querying it, or raise max_groundings (--max-groundings)."
    )
