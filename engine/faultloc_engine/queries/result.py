"""What every inference method gives back."""

import itertools
from collections.abc import Callable, ItemsView, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, row_keys
from faultloc_engine.core.database import all_rows, check_dense
from faultloc_engine.core.formulas import Atom, Var, free_variables
from faultloc_engine.core.joins import Bindings, match
from faultloc_engine.core.schema import suggestion
from faultloc_engine.errors import EngineError, ModelError
from faultloc_engine.formats.db import parse_atom
from faultloc_engine.mln.evidence import Evidence, is_known

_CHUNK = 1 << 16


@dataclass(frozen=True, eq=False)
class Result:
    """The answer to a query. `result["Cancer(Ana)"]` is one probability.

    `marginals` lists the queried atoms that the evidence leaves open. For a most probable world they are 0 or 1.
    `log_z` is the log of the total weight of the worlds that agree with the evidence: Bethe's estimate from BP, and
    None from MC-SAT and for a most probable world. If bounds were asked for, ground BP's marginals lie between
    `lower` and `upper`.
    """

    marginals: Mapping[str, float]
    log_z: float | None
    method: str
    exact: bool
    converged: bool
    iterations: int | None = None
    warnings: tuple[str, ...] = ()
    lower: Mapping[str, float] | None = None
    upper: Mapping[str, float] | None = None

    def __getitem__(self, atom: str | Atom) -> float:
        return self.marginals[str(atom) if isinstance(atom, Atom) else atom]

    def array(self, predicate: str) -> Floats:
        """All probabilities of a predicate, evidence included, with one axis for each argument in `constants` order."""
        return self._atoms().array(predicate)

    def constants(self, type_name: str) -> list[str]:
        """The constants of a type, from the model and the evidence."""
        domains = self._atoms().evidence.database.domains
        if type_name not in domains:
            raise ModelError(f"The model has no type {type_name}. {suggestion(type_name, domains)}")
        return list(domains[type_name])

    def to_dict(self) -> dict[str, Any]:
        """The result as data that `json` can write."""
        return {
            "marginals": dict(self.marginals.items()),
            "log_z": self.log_z,
            "method": self.method,
            "exact": self.exact,
            "converged": self.converged,
            "iterations": self.iterations,
            "warnings": list(self.warnings),
        } | self._bounds()

    def _bounds(self) -> dict[str, Any]:
        if self.lower is None or self.upper is None:
            return {}
        pairs = zip(self.lower.items(), self.upper.items(), strict=True)
        return {"bounds": {atom: [low, high] for (atom, low), (_, high) in pairs}}

    def _atoms(self) -> "AtomMarginals":
        if not isinstance(self.marginals, AtomMarginals):
            raise EngineError("Only a Markov logic network has predicates and constants. Use `marginals`.")
        return self.marginals


class AtomMarginals(Mapping[str, float]):
    """Probabilities by atom name, worked out on demand: a lifted answer can cover more atoms than fit in memory.

    Iteration gives the unknown atoms that match the `queries`. A lookup takes any atom, with or without spaces.
    `probability` maps a predicate and rows of unknown atoms to their probabilities.
    """

    def __init__(self, evidence: Evidence, queries: Sequence[Atom], probability: Callable[[str, Ints], Floats]) -> None:
        self.evidence, self._queries, self._probability = evidence, queries, probability

    def of(self, predicate: str, rows: Ints) -> Floats:
        values = self.evidence.values(predicate, rows)
        unknown = np.flatnonzero(~is_known(values))
        values[unknown] = self._probability(predicate, rows[unknown])
        return values

    def array(self, predicate: str) -> Floats:
        shape = self.evidence.database.shape(predicate)
        check_dense(predicate, shape)
        return self.of(predicate, all_rows(shape)).reshape(shape)

    def __getitem__(self, name: str) -> float:
        database = self.evidence.database
        try:
            predicate, constants = parse_atom(str(name)) or ("", ())
            declared = database.predicate(predicate)
            declared.check_arity(len(constants))
            row = [database.domains[kind].index[c] for kind, c in zip(declared.types, constants, strict=True)]
        except (KeyError, ModelError):
            raise KeyError(name) from None
        return float(self.of(predicate, np.array([row], np.int64))[0])

    def __iter__(self) -> Iterator[str]:
        for predicate, rows in self._chunks():
            yield from self.evidence.database.atom_names(predicate, rows)

    def __len__(self) -> int:
        return sum(
            self.evidence.n_unknown(name) if self._whole(name) else len(self._rows(name)) for name in self._predicates()
        )

    def items(self) -> ItemsView[str, float]:
        return _Items(self)

    def pairs(self) -> Iterator[tuple[str, float]]:
        for predicate, rows in self._chunks():
            names = self.evidence.database.atom_names(predicate, rows)
            yield from zip(names, self._probability(predicate, rows).tolist(), strict=True)

    def __repr__(self) -> str:
        if len(self) > 1_000_000:
            return f"<{len(self):,} marginals>"
        shown = [f"{name!r}: {value:.4g}" for name, value in itertools.islice(self.pairs(), 8)]
        return "{" + ", ".join(shown + ["..."] * (len(self) > 8)) + "}"

    def _predicates(self) -> list[str]:
        return list(dict.fromkeys(query.predicate for query in self._queries))

    def _whole(self, predicate: str) -> bool:
        return any(q.predicate == predicate and len(free_variables(q)) == len(q.args) for q in self._queries)

    def _rows(self, predicate: str) -> Ints:
        if self._whole(predicate):
            return self.evidence.unknown_rows(predicate)
        rows = np.concatenate([self._matching(query) for query in self._queries if query.predicate == predicate])
        rows = rows[np.unique(row_keys(rows), return_index=True)[1]]
        unknown: Ints = rows[~is_known(self.evidence.values(predicate, rows))]
        return unknown

    def _matching(self, query: Atom) -> Ints:
        database = self.evidence.database
        if query.predicate in self.evidence.closed:
            return match(database, query, database.facts(query.predicate).rows).rows_of(query, database)
        sizes = {a: n for a, n in zip(query.args, database.shape(query.predicate), strict=True) if isinstance(a, Var)}
        check_dense(query.predicate, tuple(sizes.values()))
        rows = all_rows(tuple(sizes.values()))
        return Bindings(dict(zip(sizes, rows.T, strict=True)), len(rows)).rows_of(query, database)

    def _chunks(self) -> Iterator[tuple[str, Ints]]:
        for predicate in self._predicates():
            rows = self._rows(predicate)
            for start in range(0, len(rows), _CHUNK):
                yield predicate, rows[start : start + _CHUNK]


class _Items(ItemsView[str, float]):
    """Iterates in bulk, where the default view would parse each name back."""

    _mapping: AtomMarginals

    def __iter__(self) -> Iterator[tuple[str, float]]:
        return self._mapping.pairs()
