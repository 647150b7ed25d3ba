"""Answer a query with a learned model of relations: rules, trees, a dependency network or a clustering."""

from dataclasses import replace

from faultloc_engine.core.formulas import Atom, atoms
from faultloc_engine.core.rewriting import expand_quantifiers
from faultloc_engine.errors import ModelError
from faultloc_engine.formats.evidence import Facts
from faultloc_engine.queries import parsing
from faultloc_engine.queries.algorithms import Settings
from faultloc_engine.queries.events import Given, by_conditioning
from faultloc_engine.queries.models import Predictor
from faultloc_engine.queries.parsing import Query
from faultloc_engine.queries.result import AtomMarginals, Result


def predict(model: Predictor, evidence: Facts, query: Query, settings: Settings) -> Result:
    """The model's own answer. A formula's probability comes from asking again, with its atoms assumed one by one."""

    def ask(facts: Facts, asked: Query) -> Result:
        return model.infer(facts, asked, samples=settings.samples, seed=settings.seed, progress=settings.progress)

    asked = parsing.items(query)
    formulas = [(item, parsing.formula_of(item)) for item in asked if parsing.is_formula(item)]
    if not formulas:
        return ask(evidence, asked or None)
    plain = [item for item in asked if not parsing.is_formula(item)]
    mentioned = {atom.predicate: None for _, formula in formulas for atom in atoms(formula)}
    targets = [target.name for target in getattr(model, "targets_", ())] or mentioned
    opened = [name for name in mentioned if name in targets]
    result = ask(evidence, [*plain, *opened] or None)
    if not isinstance(marginals := result.marginals, AtomMarginals):
        raise ModelError(f"A {model.KIND} model predicts numbers, so a formula has no probability. Query its target.")
    database, seen = marginals.evidence.database, {frozenset[tuple[Atom, bool]](): result}

    def probability(atom: Atom, given: Given) -> float:
        if atom.predicate not in opened:
            return float(database.lookup(atom.predicate, database.encode(atom.predicate, atom.args, 1))[0] == 1)
        assumed = frozenset(pair for pair in given.items() if pair[0].predicate in opened)
        if assumed not in seen:
            facts = database.copy()
            for other, value in assumed:
                facts.add_rows(other.predicate, facts.encode(other.predicate, other.args, 1), value, overwrite=True)
            seen[assumed] = ask(facts, marginals.evidence.query)
        return seen[assumed][atom]

    answers = {}
    for item, formula in formulas:
        for name, ground in parsing.groundings(item, parsing.resolved(formula, database), database):
            constants = {v: database.domains[kind].constants for v, kind in database.variable_types(ground).items()}
            answers[name] = by_conditioning(expand_quantifiers(ground, constants), probability)
    warnings = tuple(
        dict.fromkeys(
            warning for own in seen.values() for warning in own.warnings if own is result or not own.converged
        )
    )
    converged = all(own.converged for own in seen.values())
    return replace(result, marginals=marginals.showing(len(plain), answers), converged=converged, warnings=warnings)
