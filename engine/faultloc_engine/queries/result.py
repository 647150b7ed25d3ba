"""What every inference method gives back."""

import itertools
import math
import re
from collections.abc import Callable, ItemsView, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from faultloc_engine.core.arrays import Floats, Ints, row_keys
from faultloc_engine.core.database import all_rows, check_dense, rows_at
from faultloc_engine.core.display import Tabulated, View
from faultloc_engine.core.formulas import Atom, Formula, Var, atom_name, free_variables
from faultloc_engine.core.joins import Bindings, match
from faultloc_engine.core.names import suggestion
from faultloc_engine.errors import EngineError, ModelError
from faultloc_engine.formats.db import parse_atom
from faultloc_engine.mln.evidence import Evidence, is_known

_CHUNK = 1 << 16

Probability = Callable[[str, Ints], Floats]
"""From a predicate and rows of its unknown atoms to their probabilities."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(Tabulated):
    """The answer to a query. `result["Cancer(Ana)"]` is one probability.

    `marginals` lists the queried atoms that the evidence leaves open. For a most probable world they are 0 or 1.
    `log_z` is the log of the total weight of the worlds that agree with the evidence: Bethe's estimate from BP, and
    None if the method gives none. If bounds were asked for, ground BP's marginals lie between `lower` and `upper`.
    `means` holds the expected value of each queried number, in the models that have numbers.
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
    means: Mapping[str, float] | None = None

    def __getitem__(self, key: str | Formula | Mapping[Any, Any]) -> float:
        """The probability of an atom or of a queried formula, whatever its spacing, or the mean of a number."""
        name = " ^ ".join(map(_statement, key.items())) if isinstance(key, Mapping) else str(key)
        with suppress(KeyError):
            return self.marginals[name]
        listed = self.marginals.events if isinstance(self.marginals, AtomMarginals) else self.marginals
        for own, value in itertools.chain(listed.items(), (self.means or {}).items()):
            if _bare(own) == _bare(name):
                return value
        raise KeyError(key)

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
        return (
            {
                "marginals": dict(self.marginals.items()),
                "log_z": self.log_z,
                "method": self.method,
                "exact": self.exact,
                "converged": self.converged,
                "iterations": self.iterations,
                "warnings": list(self.warnings),
            }
            | self._bounds()
            | ({} if self.means is None else {"means": dict(self.means)})
        )

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each `atom`: its `probability`, and perhaps `lower`, `upper` and `mean`."""
        import pandas as pd

        columns = {"probability": self.marginals, "lower": self.lower, "upper": self.upper, "mean": self.means}
        series = {name: pd.Series(dict(own.items()), dtype=float) for name, own in columns.items() if own is not None}
        return pd.concat(series, axis=1).rename_axis("atom")

    def summary(self) -> str:
        """The method and how far to trust it, in one line."""
        notes = [f"Method: {self.method}", "the answer is exact" if self.exact else "the answer is approximate"]
        if self.iterations is not None:
            steps = f"{self.iterations:,} {'samples' if self.method in ('mcsat', 'gibbs') else 'iterations'}"
            notes.append(f"{'converged' if self.converged else 'did NOT converge'} in {steps}")
        if self.log_z is not None:
            notes.append(f"log Z {'=' if self.exact else '≈'} {self.log_z:.10g}")
        return "; ".join(notes)

    def _view(self) -> View:
        size, means = len(self.marginals), self.means or {}
        columns = [own for own in (self.marginals, self.lower, self.upper) if own is not None]
        names = self.marginals.first() if isinstance(self.marginals, AtomMarginals) else self.marginals
        rows = itertools.chain(
            ([name, *(f"{own[name]:.4g}" for own in columns)] for name in names),
            ([name, f"mean {value:.4g}"] for name, value in means.items()),
        )
        headers = ["Atom", "Probability", "BP at least", "BP at most"][: 1 + len(columns)]
        return View(self.summary(), headers, rows, size + len(means), [f"Warning: {text}" for text in self.warnings])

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
    `events` are the answers to formulas. Where `probability` gives NaN, as it may outside the query, `fallback` is
    asked.
    """

    def __init__(
        self,
        evidence: Evidence,
        queries: Sequence[Atom],
        probability: Probability,
        events: Mapping[str, float] | None = None,
    ) -> None:
        self.evidence, self._queries, self._probability, self.events = evidence, queries, probability, events or {}
        self.fallback: Probability | None = None

    def showing(self, n_queries: int, events: Mapping[str, float]) -> "AtomMarginals":
        """The same probabilities, listing only the first of the queries, and then some formulas."""
        return AtomMarginals(self.evidence, self._queries[:n_queries], self._probability, events)

    def first(self) -> Iterator[str]:
        """The first names, without listing all the atoms of a predicate that has millions."""
        for predicate in self._predicates():
            shape = self.evidence.database.shape(predicate)
            if self.covers(predicate) and predicate not in self.evidence.closed:
                listed = len(self.evidence.database.facts(predicate).rows)
                rows = rows_at(np.arange(min(math.prod(shape), listed + 100)), shape)
                rows = rows[~is_known(self.evidence.values(predicate, rows))]
            else:
                rows = self.rows(predicate)
            yield from self.evidence.database.atom_names(predicate, rows[:100])
        yield from self.events

    def of(self, predicate: str, rows: Ints) -> Floats:
        values = self.evidence.values(predicate, rows)
        unknown = np.flatnonzero(~is_known(values))
        values[unknown] = self._probability(predicate, rows[unknown])
        if self.fallback and len(missing := np.flatnonzero(np.isnan(values))):
            values[missing] = self.fallback(predicate, rows[missing])
        return values

    def array(self, predicate: str) -> Floats:
        shape = self.evidence.database.shape(predicate)
        check_dense(predicate, shape)
        return self.of(predicate, all_rows(shape)).reshape(shape)

    def __getitem__(self, name: str) -> float:
        if name in self.events:
            return self.events[name]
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
        yield from self.events

    def __len__(self) -> int:
        return len(self.events) + sum(
            self.evidence.n_unknown(name) if self.covers(name) else len(self.rows(name)) for name in self._predicates()
        )

    def items(self) -> ItemsView[str, float]:
        return _Items(self)

    def pairs(self) -> Iterator[tuple[str, float]]:
        for predicate, rows in self._chunks():
            names = self.evidence.database.atom_names(predicate, rows)
            yield from zip(names, self._probability(predicate, rows).tolist(), strict=True)
        yield from self.events.items()

    def __repr__(self) -> str:
        if len(self) > 1_000_000:
            return f"<{len(self):,} marginals>"
        shown = [f"{name!r}: {value:.4g}" for name, value in itertools.islice(self.pairs(), 8)]
        return "{" + ", ".join(shown + ["..."] * (len(self) > 8)) + "}"

    def _predicates(self) -> list[str]:
        return list(dict.fromkeys(query.predicate for query in self._queries))

    def covers(self, predicate: str) -> bool:
        return any(q.predicate == predicate and len(free_variables(q)) == len(q.args) for q in self._queries)

    def rows(self, predicate: str) -> Ints:
        if self.covers(predicate):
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
            rows = self.rows(predicate)
            for start in range(0, len(rows), _CHUNK):
                yield predicate, rows[start : start + _CHUNK]


def _statement(item: tuple[Any, Any]) -> str:
    """One entry of a joint event that is given as a mapping."""
    key, value = item
    return "!" * (not value) + str(key) if parse_atom(str(key)) else atom_name(str(key), [str(value)])


def _bare(name: str) -> str:
    return re.sub(r'[\s"]', "", name)


class _Items(ItemsView[str, float]):
    """Iterates in bulk, where the default view would parse each name back."""

    _mapping: AtomMarginals

    def __iter__(self) -> Iterator[tuple[str, float]]:
        return self._mapping.pairs()
