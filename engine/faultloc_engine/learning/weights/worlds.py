"""Read a training database as evidence: closed-world, but for what is marked unknown or left open."""

from collections.abc import Collection, Hashable
from dataclasses import replace

import numpy as np

from faultloc_engine.core.database import Database
from faultloc_engine.mln.model import MLN


def aligned(model: MLN, database: Database) -> Database:
    """The database over the model's declarations, so that all its views number the constants alike."""
    result = Database(model)
    result.update(database)
    return result


def opened(model: MLN, database: Database, names: Collection[str]) -> tuple[MLN, Database]:
    """The model with all but some predicates closed, and the database without the facts of those."""
    view = MLN(model)
    view.rules = list(model.rules)
    view.predicates = {name: replace(p, closed=name not in names) for name, p in model.predicates.items()}
    rest = Database(database)
    for name in model.predicates:
        if name not in names:
            rest.add_rows(name, *database.facts(name))
    return view, rest


def fingerprint(database: Database) -> Hashable:
    """Equal for aligned databases that are the same but for the names of constants which the model does not name."""
    facts = (database.facts(name) for name in database.predicates)
    sizes = tuple(database.shape(name) for name in database.predicates)
    return sizes, tuple((rows.tobytes(), np.nan_to_num(values, nan=-1).tobytes()) for rows, values in facts)
