"""A factor graph whose evidence, fields and weights change in place, and the record that takes a change back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from faultloc_engine.core.arrays import Floats, Ints
from faultloc_engine.core.compiled import kernel
from faultloc_engine.core.factor_graph import GATE, ONE, FactorGraph
from faultloc_engine.core.inputs import is_missing, is_series
from faultloc_engine.errors import ContradictionError, EngineError, ModelError
from faultloc_engine.inference.bounds import spreads

# New values by name or index, or many at once as an array of indices and an array of values.
Changes = Mapping[Any, Any] | tuple[ArrayLike, ArrayLike] | None

UNOBSERVED = -1
_NO_INDICES: Ints = np.empty(0, np.int64)
_NO_VALUES: Floats = np.empty(0)


class Change(NamedTuple):
    """What was touched, and the values that it had."""

    variables: Ints = _NO_INDICES
    observed: Ints = _NO_INDICES
    slots: Ints = _NO_INDICES
    prior: Floats = _NO_VALUES
    factors: Ints = _NO_INDICES
    weights: Floats = _NO_VALUES


class ChangingGraph:
    """`graph` is a private copy whose field is `prior` with the `observed` states held."""

    def __init__(self, graph: FactorGraph, evidence: Changes = None) -> None:
        self.graph = replace(graph, field=np.array(graph.field, np.float64), weight=np.array(graph.weight, np.float64))
        self.prior = self.graph.field.copy()
        self.observed = np.full(graph.n_variables, UNOBSERVED)
        self.spreads = spreads(graph)
        self.apply(evidence)

    def variable(self, name: Any) -> int:
        """A variable by index or by name, which may be an atom with spaces after its commas."""
        if isinstance(name, int | np.integer) and self.graph.names is None and 0 <= name < self.graph.n_variables:
            return int(name)
        try:
            return self.graph.variable(str(name))
        except ModelError:
            return self.graph.variable(str(name).replace(", ", ","))

    def apply(self, evidence: Changes = None, fields: Changes = None, weights: Changes = None) -> Change:
        """Make a change, in time linear in its size. If it is refused, nothing has changed."""
        watched, states = self._evidence(evidence)
        biased, slots, potentials = self._fields(fields)
        factors, numbers = self._weights(weights)
        variables = np.concatenate([watched, biased]) if len(biased) else watched
        change = Change(
            variables, self.observed[variables], slots, self.prior[slots], factors, self.graph.weight[factors]
        )
        self.observed[watched], self.prior[slots], self.graph.weight[factors] = states, potentials, numbers
        if (empty := _hold(self.graph.state_start, self.prior, self.observed, variables, self.graph.field)) >= 0:
            self.revert(change)
            raise ContradictionError(
                f"The change leaves {self.graph.name(empty)} no possible state, because its field rules out the rest. "
                "Evidence that is to change belongs in `evidence`, not in the graph's field."
            )
        return change

    def revert(self, change: Change) -> None:
        self.observed[change.variables], self.prior[change.slots] = change.observed, change.prior
        self.graph.weight[change.factors] = change.weights
        _hold(self.graph.state_start, self.prior, self.observed, change.variables, self.graph.field)

    def snapshot(self) -> FactorGraph:
        """The graph as it is now, safe from later changes."""
        return replace(self.graph, field=self.graph.field.copy(), weight=self.graph.weight.copy())

    def _evidence(self, evidence: Changes) -> tuple[Ints, Ints]:
        if evidence is None:
            return _NO_INDICES, _NO_INDICES
        if isinstance(evidence, Mapping) or is_series(evidence):
            named = [(self.variable(name), state) for name, state in evidence.items()]  # type: ignore[union-attr]
            known = [UNOBSERVED if is_missing(state) else self.graph.state(v, state) for v, state in named]
            return np.array([variable for variable, _ in named], np.int64), np.array(known, np.int64)
        variables, values = _pair(evidence, self.graph.n_variables, "variable")
        states = _for_each(values, variables, np.int64)
        if (wrong := (states < UNOBSERVED) | (states >= self.graph.cardinality[variables])).any():
            raise ModelError(
                f"{self.graph.name(variables[wrong][0])} has no state {states[wrong][0]}. "
                "Give states from 0, or -1 for a variable that is no longer observed."
            )
        return variables, states

    def _fields(self, fields: Changes) -> tuple[Ints, Ints, Floats]:
        if fields is None:
            return _NO_INDICES, _NO_INDICES, _NO_VALUES
        if isinstance(fields, Mapping):
            variables = np.array([self.variable(name) for name in fields], np.int64)
            widths = np.array([np.size(row) for row in fields.values()], np.int64)
            potentials = np.concatenate([_NO_VALUES, *map(np.ravel, fields.values())])
        else:
            variables, values = _pair(fields, self.graph.n_variables, "variable")
            table = np.atleast_2d(np.asarray(values, np.float64))
            widths, potentials = np.full(len(variables), table.shape[1]), table.ravel()
        if (widths != self.graph.cardinality[variables]).any() or len(potentials) != widths.sum():
            raise ModelError("A new field has the wrong length. Give each variable one log potential for each state.")
        if not (potentials < np.inf).all():
            raise ModelError("A new field holds NaN or infinity. Give finite log potentials, or -inf for never.")
        shift = self.graph.state_start[variables] - (np.cumsum(widths) - widths)
        return variables, np.repeat(shift, widths) + np.arange(len(potentials)), potentials

    def _weights(self, weights: Changes) -> tuple[Ints, Floats]:
        if weights is None:
            return _NO_INDICES, _NO_VALUES
        pair = (list(weights), list(weights.values())) if isinstance(weights, Mapping) else weights
        factors, values = _pair(pair, self.graph.n_factors, "factor")
        numbers, kinds = _for_each(values, factors, np.float64), self.graph.kind[factors]
        if (wrong := (kinds == ONE) | (kinds == GATE)).any():
            raise ModelError(f"Factor {factors[wrong][0]} is a ONE or GATE factor, which is always hard. Leave it out.")
        if (wrong := ~(numbers > -np.inf) | ((numbers < 0) & (self.spreads[factors] == np.inf))).any():
            raise ModelError(
                f"Factor {factors[wrong][0]} cannot have the weight {numbers[wrong][0]}. Give a number, or +inf for a "
                "hard factor; a table that rules out some entry takes no negative weight."
            )
        return factors, numbers


def nothing_to_undo() -> EngineError:
    return EngineError("There is no update to undo: only the last one can be, once. Make the reverse change.")


def _pair(changes: tuple[ArrayLike, ArrayLike], bound: int, role: str) -> tuple[Ints, ArrayLike]:
    if not isinstance(changes, tuple) or len(changes) != 2:
        raise ModelError(f"Cannot read the changes. Give {{{role}: value}}, or a tuple of {role} indices and values.")
    indices = np.asarray(changes[0]).ravel()
    if len(indices) and (indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= bound):
        raise ModelError(f"Some {role} is not an index from 0 to {bound - 1}: {indices[:5].tolist()}. Correct it.")
    return indices.astype(np.int64), changes[1]


def _for_each(values: ArrayLike, indices: Ints, dtype: type) -> Any:
    array: Any = np.asarray(values, dtype)
    if array.ndim and array.size != len(indices):
        raise ModelError(
            f"There are {array.size} values for {len(indices)} indices. Give one for each, or one for all."
        )
    return array.ravel() if array.ndim else np.full(len(indices), array)


@kernel
def _hold(state_start: Ints, prior: Floats, observed: Ints, variables: Ints, field: Floats) -> int:
    """Rewrite the field of some variables. Gives one that has no state left, or -1."""
    empty = -1
    for variable in variables:
        best = -np.inf
        for state in range(state_start[variable], state_start[variable + 1]):
            allowed = observed[variable] == UNOBSERVED or observed[variable] == state - state_start[variable]
            field[state] = prior[state] if allowed else -np.inf
            best = max(best, field[state])
        empty = variable if best == -np.inf else empty
    return empty
