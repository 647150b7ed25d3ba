"""What is known of every ground atom, once the closed-world assumption has filled in what was not listed."""

import math
from collections.abc import Iterable

import numpy as np

from faultloc_engine.core.arrays import Bools, Floats, Ints, row_keys
from faultloc_engine.core.database import UNKNOWN, Database, Facts, all_rows, check_dense, flat_index, rows_at
from faultloc_engine.core.schema import Predicate, Schema
from faultloc_engine.errors import ContradictionError, TooLargeError

_DENSE_LOOKUP = 4_000_000  # predicates up to this many atoms are looked up in an array rather than searched


class Evidence:
    """A database read against a model and a query.

    A predicate that has evidence and is not queried is closed-world: its unlisted atoms are false. So is an action
    that is not queried. In a model that stars predicates, as Tuffy's do, just the starred ones are closed. An
    exclusive argument is never settled by default: its atoms stay unknown until one of them is listed as true.

    Every atom that can be unknown has an integer id, below `n_ids`.
    """

    def __init__(self, model: Schema, database: Database | None = None, query: Iterable[str] = ()) -> None:
        self.database = Database(model)
        if database is not None:
            self.database.update(database)
        self.query = [
            model.predicate(name).name for name in dict.fromkeys([query] if isinstance(query, str) else query)
        ]
        starred = any(predicate.closed for predicate in model.predicates.values())
        self.closed: set[str] = set()
        for name, predicate in model.predicates.items():
            listed = len(self.database.facts(name).rows) > 0 and not starred
            if predicate.exclusive:
                self._list_undecided_blocks(predicate)
            if predicate.exclusive or predicate.closed or ((listed or predicate.action) and name not in self.query):
                self.closed.add(name)

        self.first_id: dict[str, int] = {}
        self.n_ids = 0
        for name in model.predicates:
            if self.n_unknown(name):
                self.first_id[name] = self.n_ids
                self.n_ids += math.prod(self.database.shape(name))
                if self.n_ids >= 2**60:
                    raise TooLargeError(f"{name} has over 2^60 atoms, too many to number. Give it fewer arguments.")
        self._dense: dict[str, Floats] = {}

    def default(self, predicate: str) -> float:
        """The value of the atoms that are not listed."""
        return 0.0 if predicate in self.closed else UNKNOWN

    def values(self, predicate: str, rows: Ints) -> Floats:
        """1, 0, NaN or soft evidence for each row's atom."""
        shape = self.database.shape(predicate)
        if not len(self.database.facts(predicate).rows):
            return np.full(len(rows), self.default(predicate))
        if math.prod(shape) > min(_DENSE_LOOKUP, 50 * len(rows)) and predicate not in self._dense:
            return self.database.lookup(predicate, rows, self.default(predicate))
        if predicate not in self._dense:
            self._dense[predicate] = self.database.dense(predicate, self.default(predicate)).ravel()
        return self._dense[predicate][flat_index(rows, shape)]

    def exceptions(self, predicate: str) -> Facts:
        """The listed atoms whose value is not the default."""
        rows, values = self.database.facts(predicate)
        differs = values != 0 if predicate in self.closed else ~np.isnan(values)
        return Facts(rows[differs], values[differs])

    def n_unknown(self, predicate: str) -> int:
        values = self.database.facts(predicate).values
        known = int(is_known(values).sum())
        return (len(values) if predicate in self.closed else math.prod(self.database.shape(predicate))) - known

    def unknown_rows(self, predicate: str) -> Ints:
        """The atoms that are neither true nor false, ascending."""
        rows, values = self.database.facts(predicate)
        if predicate in self.closed:
            return rows[~is_known(values)]
        shape = self.database.shape(predicate)
        return rows_at(np.flatnonzero(~is_known(self.database.dense(predicate, UNKNOWN))), shape)

    def ids(self, predicate: str, rows: Ints) -> Ints:
        return self.first_id.get(predicate, 0) + flat_index(rows, self.database.shape(predicate))

    def decode(self, predicate: str, ids: Ints) -> tuple[slice, Ints]:
        """Where one predicate's atoms stand in an ascending array of ids, and their rows."""
        shape = self.database.shape(predicate)
        first = self.first_id.get(predicate, self.n_ids)
        start, stop = np.searchsorted(ids, [first, first + math.prod(shape) * (predicate in self.first_id)])
        return slice(start, stop), rows_at(ids[start:stop] - first, shape)

    def _list_undecided_blocks(self, predicate: Predicate) -> None:
        """Make an exclusive predicate fit to be closed: list as unknown every atom that can still be the true one."""
        name, shape = predicate.name, self.database.shape(predicate.name)
        others = [at for at in range(predicate.arity) if at not in predicate.exclusive]
        rows, values = self.database.facts(name)
        chosen = rows[values == 1]
        keys = row_keys(chosen[:, others])
        order = np.argsort(keys)
        for at in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
            first, second = self.database.atom_names(name, chosen[order[at : at + 2]])
            raise ContradictionError(f"{first} and {second} are both true, but {predicate} allows one. Keep one.")

        block_shape = tuple(shape[at] for at in others)
        check_dense(name, block_shape)
        decided = np.zeros(math.prod(block_shape), np.bool_)
        decided[flat_index(chosen[:, others], block_shape)] = True
        losers = decided[flat_index(rows[:, others], block_shape)] & (values != 1)
        self.database.add_rows(name, rows[losers], 0.0, overwrite=True)

        blocks = rows_at(np.flatnonzero(~decided), block_shape)
        choice_shape = tuple(shape[at] for at in predicate.exclusive)
        check_dense(name, (len(blocks), *choice_shape))
        choices = all_rows(choice_shape) if len(blocks) else np.empty((0, len(choice_shape)), np.int64)
        undecided = np.empty((len(blocks) * len(choices), predicate.arity), np.int64)
        undecided[:, others] = np.repeat(blocks, len(choices), axis=0)
        undecided[:, list(predicate.exclusive)] = np.tile(choices, (len(blocks), 1))
        self.database.add_rows(name, undecided, self.database.lookup(name, undecided, UNKNOWN))


def is_known(values: Floats) -> Bools:
    return np.asarray((values == 0) | (values == 1))
