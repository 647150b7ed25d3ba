"""Weights and utilities that differ between the groundings of one formula."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, find, row_keys
from faultloc_engine.core.formulas import free_variables
from faultloc_engine.core.joins import Bindings
from faultloc_engine.core.names import suggestion
from faultloc_engine.errors import ModelError
from faultloc_engine.mln.evidence import Evidence
from faultloc_engine.mln.features import FeatureBuilder, Groundings
from faultloc_engine.mln.grounding import features_of
from faultloc_engine.mln.model import MAX_WEIGHT, Rule

# For a rule or its position: a number for each tuple of constants, in the order in which the variables first appear.
Numbers = Mapping[Any, Mapping[Any, float]]


class PerGrounding:
    """One rule's own numbers for some of its groundings. The others keep the rule's."""

    def __init__(self, rule: Rule, numbers: Mapping[Any, float], evidence: Evidence) -> None:
        if rule.hard:
            raise ModelError(f"{rule.describe()} is hard, so its groundings have no weights. Give the formula one.")
        self._rule, self._evidence, self._default = rule, evidence, rule.weight or 0.0
        self._variables, self._types = free_variables(rule.formula), evidence.database.variable_types(rule.formula)
        keys = [key if isinstance(key, tuple) else (key,) for key in numbers]
        for key in (key for key in keys if len(key) != len(self._variables)):
            names = ", ".join(map(str, self._variables))
            raise ModelError(f"{key} is no grounding of {rule.describe()}. Give one constant for each of: {names}.")
        rows = np.empty((len(keys), len(self._variables)), np.int64)
        for at, variable in enumerate(self._variables):
            domain = evidence.database.domains[self._types[variable]]
            try:
                rows[:, at] = [domain.index[str(key[at])] for key in keys]
            except KeyError as error:
                (constant,) = error.args
                raise ModelError(
                    f"A grounding of {rule.describe()} names {constant}, which is no {domain.name}. "
                    f"{suggestion(constant, domain)}"
                ) from None
        values = np.array(list(numbers.values()), np.float64)
        if (wrong := ~(np.abs(values) <= MAX_WEIGHT)).any():
            raise ModelError(
                f"A grounding of {rule.describe()} is given {values[wrong][0]}. Give a number within ±{MAX_WEIGHT:g}."
            )
        first = np.unique(row_keys(rows), return_index=True)[1]
        self._rows, self._values = rows[first], values[first]

    def __call__(self, table: Bindings) -> Floats:
        keys = row_keys(np.concatenate([self._rows, table.matrix(self._variables)]))
        return np.append(self._values, self._default)[find(keys[: len(self._rows)], keys[len(self._rows) :])]

    def settled_surplus(self, limit: int) -> float:
        """How much more than the rule's number the groundings are worth that the evidence alone makes true."""
        sizes = {variable: len(self._evidence.database.domains[kind]) for variable, kind in self._types.items()}
        table = Bindings(dict(zip(self._variables, self._rows.T, strict=True)), len(self._rows))
        rows, surplus = Groundings(table, np.ones(len(table)), self._values), 0.0
        for formula, _ in features_of(self._rule, sizes):
            true = FeatureBuilder(self._evidence, limit).add(0, formula, self._types, rows) == 1
            surplus += float((self._values[true] - self._default).sum())
        return surplus


def by_position(rules: Sequence[Rule], numbers: Numbers | None, evidence: Evidence) -> dict[int, PerGrounding]:
    found = {}
    for rule, own in (numbers or {}).items():
        position = rules.index(rule) if rule in rules else rule
        if not isinstance(position, int) or not 0 <= position < len(rules):
            raise ModelError(
                f"{rule} is not one of the {len(rules)} formulas that it could be. Give what `add` or `add_utility` "
                "returned, or its position in `rules` or `utilities`."
            )
        found[position] = PerGrounding(rules[position], own, evidence)
    return found
