"""Answer a query with an SPN, an RSPN or a TFLM. All three are exact, and name their answers as other models do."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from faultloc_engine.core import inputs
from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.formulas import Atom, atom_name, atoms
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.settings import fitted
from faultloc_engine.core.text import located
from faultloc_engine.errors import ModelError, TooLargeError, no_possible_world
from faultloc_engine.formats.db import parse_atom
from faultloc_engine.formats.evidence import Facts, Positions, observations
from faultloc_engine.queries import parsing
from faultloc_engine.queries.events import Given, by_conditioning
from faultloc_engine.queries.parsing import Item, Query
from faultloc_engine.queries.questions import stated
from faultloc_engine.queries.result import Result
from faultloc_engine.tractable import RSPN, SPN, TFLM, Example, Forest

_MAX_ROWS = 1 << 16  # combinations of the states that uncertain evidence leaves open


def ask_spn(model: SPN, evidence: Facts, query: Query, most_probable: bool) -> Result:
    """Columns are variables. Uncertain evidence is a weighted set of rows, which the network takes as one batch."""
    names, states = model.names, model.states

    def column(name: object) -> int:
        if str(name) in names or (str(name).isdecimal() and int(str(name)) < len(names)):
            return names.index(str(name)) if str(name) in names else int(str(name))
        raise ModelError(f"The model has no column {name}. {suggestion(str(name), names)}")

    def discrete(name: str) -> tuple[str, Sequence[str]]:
        if not states[at := column(name)]:
            raise ModelError(f"{name} is a number, so it cannot be part of an event. Query it alone for its mean.")
        return names[at], states[at]

    row, weights = np.full(len(names), np.nan), dict[int, Floats]()
    for observed in observations(_labelled(evidence, names)):
        if isinstance(observed, Positions):
            raise ModelError(f"{observed.source} holds only numbers. Write the evidence like `{names[0]} = 1`.")
        with located(observed.place):
            name, value = stated(observed, names.__contains__)
            if not states[at := column(name)]:
                row[at] = inputs.numbers_of([value], name).item(0)
            elif (likelihood := inputs.likelihood_of(value, name, states[at])) is not None:
                weights[at] = weights.get(at, 1.0) * likelihood

    def probability(atom: Atom, given: Given) -> float:
        narrowed = dict(weights)
        for other, holds in given.items():
            own = states[column(other.predicate)]
            allowed = (np.arange(len(own)) == own.index(str(other.args[0]))) == holds
            narrowed[column(other.predicate)] = narrowed.get(column(other.predicate), 1.0) * allowed
        at = column(atom.predicate)
        posterior = found if most_probable or not given else _posterior(model, row, narrowed, False)[0]
        return float(posterior[at][states[at].index(str(atom.args[0]))])

    found, log_z = _posterior(model, row, weights, most_probable)
    asked = parsing.items(query, names.__contains__)
    single, compound = parsing.apart(asked, names.__contains__)
    hidden = (at for at in range(len(names)) if np.isnan(row[at]) and np.count_nonzero(weights.get(at, [1, 1])) > 1)
    wanted = list(map(column, single) if asked else hidden)
    marginals = {
        atom_name(names[at], [s]): float(p) for at in wanted for s, p in zip(states[at], found[at], strict=False)
    }
    for name, formula in (e for item in compound for e in parsing.network_events(item, discrete)):
        marginals[name] = by_conditioning(formula, probability)
    means = {names[at]: float(found[at][0]) for at in wanted if not states[at]}
    return _result(model.KIND, marginals, means, None if most_probable else log_z, most_probable)


def _labelled(evidence: Any, names: list[str]) -> Any:
    """A bare row of values, as `SPN.marginals` takes them, by its columns' names."""
    listed = isinstance(evidence, list | tuple | np.ndarray) and not inputs.is_frame(evidence) and len(evidence)
    if not listed or isinstance(evidence[0], str | Atom) or inputs.is_path(evidence[0]):
        return evidence
    if len(values := np.asarray(evidence, object).ravel()) != len(names):
        raise ModelError(f"The evidence has {len(values)} values. Give one row of {len(names)}, or a dict by column.")
    return dict(zip(names, values, strict=True))


def _posterior(model: SPN, row: Floats, weights: dict[int, Floats], best: bool) -> tuple[list[Floats], float]:
    """For each column its distribution or, if it is a number, its mean; and the log probability of the evidence."""
    if (size := math.prod(int(np.count_nonzero(own)) for own in weights.values())) > _MAX_ROWS:
        raise TooLargeError(f"The uncertain evidence allows {size:,} combinations of states. Make some of it certain.")
    choices = np.array(list(itertools.product(*map(np.flatnonzero, weights.values()))), np.int64).reshape(
        size, len(weights)
    )
    rows = np.tile(row, (size, 1))
    rows[:, list(weights)] = choices
    prior = sum((np.log(own[choice]) for own, choice in zip(weights.values(), choices.T, strict=True)), np.zeros(size))
    scores = prior + model.log_likelihood(rows)
    if (log_z := float(np.logaddexp.reduce(scores, initial=-np.inf))) == -np.inf:
        raise no_possible_world()
    rows, shares = rows[scores > -np.inf], np.exp(scores[scores > -np.inf] - log_z)
    if best:
        completed = model.most_probable(rows)
        rows, shares = completed[[np.argmax(prior[scores > -np.inf] + model.log_likelihood(completed))]], np.ones(1)
    values, categories, _ = model.marginals(rows)
    means = shares @ values
    return [
        shares @ categories[at] if at in categories else np.array([1 - mean, mean] if own else [mean])
        for at, (mean, own) in enumerate(zip(means, model.states, strict=True))
    ], log_z


class _Answers(NamedTuple):
    """For the unknown atoms and attributes of an example."""

    probabilities: dict[str, float]
    means: dict[str, float]
    log_z: float


def ask_about_objects(model: RSPN | TFLM, evidence: Any, query: Query, most_probable: bool) -> Result:
    """The evidence is an `Example`. `Smokes(Ana)` is an attribute or an atom, and `Job(Ana,2)` a category."""
    example, asked = _example(evidence), parsing.items(query)
    known = _predicates(model)
    formulas = [(item, parsing.formula_of(item, marked=True)) for item in asked if parsing.is_formula(item)]
    patterns = [parse_atom(str(item)) or (str(item), ()) for item in asked if not parsing.is_formula(item)]
    stated_atoms = [(atom.predicate, atom.args) for _, formula in formulas for atom in atoms(formula)]
    objects = set(example.objects)
    for name, args in [*patterns, *stated_atoms]:
        if name not in known:
            raise ModelError(f"The model has no attribute or relation {name}. {suggestion(name, known)}")
        for arg in args[: 1 if known[name] == "categorical" else None]:
            if arg not in objects and ((name, args) in stated_atoms or not str(arg)[:1].islower()):
                raise ModelError(f"The query names {arg}, which is no object. {suggestion(str(arg), example.objects)}")
    for name in (name for name, _ in stated_atoms if known[name] != "bernoulli"):
        raise ModelError(f"{name} is not true or false, so it cannot be part of a formula. Query it alone.")
    example = replace(example, query={*example.query, *(name for name, _ in [*patterns, *stated_atoms])})
    answer = _rspn_answers if isinstance(model, RSPN) else _tflm_answers
    found = answer(model, example, most_probable)  # type: ignore[arg-type]

    def probability(atom: Atom, given: Given) -> float:
        assumed = _assuming(example, given) if given and not most_probable else example
        own = found if assumed is example else answer(model, assumed, False)  # type: ignore[arg-type]
        name = atom_name(atom.predicate, map(str, atom.args))
        return own.probabilities[name] if name in own.probabilities else _known_value(assumed, atom)

    def selected(answers: dict[str, float]) -> dict[str, float]:
        return {name: value for name, value in answers.items() if not asked or _matches(name, patterns, objects)}

    events = {_name(item, formula): by_conditioning(formula, probability) for item, formula in formulas}
    log_z = None if most_probable else found.log_z
    return _result(model.KIND, selected(found.probabilities) | events, selected(found.means), log_z, most_probable)


def _result(kind: str, marginals: dict[str, float], means: dict[str, float], log_z: float | None, best: bool) -> Result:
    # The best state together with the best child of each sum need not be the best state.
    return Result(marginals, log_z, kind, exact=not best, converged=True, means=means or None)


def _name(item: Item, formula: object) -> str:
    return item if isinstance(item, str) else str(formula)


def _matches(name: str, patterns: list[tuple[str, tuple[str, ...]]], objects: set[str]) -> bool:
    predicate, constants = parse_atom(name) or (name.rpartition("(")[0], ())
    for args in (args for own, args in patterns if own == predicate):
        bound: dict[str, str] = {}
        variable = [arg not in objects and arg[:1].islower() for arg in args]
        if all(c == (bound.setdefault(a, c) if v else a) for a, c, v in zip(args, constants, variable, strict=False)):
            return True
    return False


def _example(evidence: Any) -> Example:
    if isinstance(evidence, tuple) and len(evidence) == 2 and isinstance(evidence[0], Forest):
        evidence = Example(evidence[0], values=evidence[1])
    evidence = Example(evidence) if isinstance(evidence, Forest) else evidence
    if not isinstance(evidence, Example):
        raise inputs.refused(evidence, "The evidence for a model of objects and their parts", "an Example or a Forest")
    named = evidence.objects or len(evidence.facts)
    return evidence if named else replace(evidence, objects=list(map(str, range(len(evidence.forest)))))


def _predicates(model: RSPN | TFLM) -> dict[str, str]:
    """The family of each attribute and relation."""
    if isinstance(model, TFLM):
        return model.attributes | ({model.target: "bernoulli"} if model.target else {})
    relations = {r.predicate: "bernoulli" for declared in model.classes.values() for r in declared.relations}
    return relations | {name: family for c in model.classes.values() for name, family in c.attributes.items()}


def _rspn_answers(model: RSPN, example: Example, best: bool) -> _Answers:
    grounding = model.ground(example, maximise=best)
    inferred, families = grounding.infer(choose=best), _predicates(model)
    answers = _Answers(inferred.atoms, {}, inferred.log_probability)
    for name, values in inferred.values.items():
        if families[name] != "bernoulli":
            _add_attribute(answers, example, name, values, grounding.categories.get(name), False)
    return answers


def _tflm_answers(model: TFLM, example: Example, best: bool) -> _Answers:
    if len(example.facts):
        raise ModelError("A TFLM takes no facts. Give each attribute in the example's `values`, one entry a node.")
    forest, families, grammar = example.forest, _predicates(model), fitted(model.grammar_, model)
    subclasses, values, log_z = (model.most_probable if best else model.marginals)(forest, example.values)
    if model.target and not (best and model.target in values):
        predicted = model.predict_proba(forest, example.values)
        values[model.target] = np.round(predicted) if best else predicted
    answers = _Answers({}, {}, float(log_z.sum()))
    for name, column in values.items():
        categories = None
        if families[name] == "categorical":
            table = grammar.leaves[name].parameters()["p"][forest.symbols_in(grammar.symbols)]
            categories = (
                np.eye(table.shape[2])[column.astype(int)] if best else np.einsum("nk,nkc->nc", subclasses, table)
            )
        _add_attribute(answers, example, name, column, categories, families[name] == "bernoulli")
    return answers


def _add_attribute(
    answers: _Answers, example: Example, name: str, values: Floats, categories: Floats | None, boolean: bool
) -> None:
    given = inputs.numbers_of(example.values[name], name) if name in example.values else np.nan
    for node in np.flatnonzero(np.isnan(given) & ~np.isnan(values)).tolist():
        owner = str(example.objects[node])
        if categories is None:
            (answers.probabilities if boolean else answers.means)[atom_name(name, [owner])] = float(values[node])
        else:
            answers.probabilities.update(
                (atom_name(name, [owner, str(c)]), p) for c, p in enumerate(categories[node].tolist())
            )


def _assuming(example: Example, given: Given) -> Example:
    facts, values = example.facts.copy(), dict(example.values)
    for atom, value in given.items():
        name, constants = atom.predicate, list(map(str, atom.args))
        if name in values or (len(constants) == 1 and not len(example.facts)):
            column = inputs.numbers_of(values.get(name, np.full(len(example.forest), np.nan)), name).copy()
            column[[str(own) == constants[0] for own in example.objects]] = value
            values[name] = column
        else:
            if name not in facts.predicates:
                facts.declare(name, *["object"] * len(constants))
            facts.add_rows(name, facts.encode(name, constants, 1), value, overwrite=True)
    return replace(example, facts=facts, values=values)


def _known_value(example: Example, atom: Atom) -> float:
    name, constants = atom.predicate, list(map(str, atom.args))
    value = np.nan
    if name in example.values:
        value = inputs.numbers_of(example.values[name], name)[list(map(str, example.objects)).index(constants[0])]
    elif name in example.facts.predicates:
        facts = example.facts.copy()
        value = facts.lookup(name, facts.encode(name, constants, 1), np.nan)[0]
    if np.isnan(value):
        raise ModelError(f"No class of the model covers {atom_name(name, constants)}. Leave it out of the query.")
    return float(value)
