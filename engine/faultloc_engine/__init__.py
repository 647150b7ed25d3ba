"""Statistical relational inference: Markov logic, factor graphs, tractable models, decisions and learning.

The names below are the public interface, with those that the sub-packages' own `__all__` list. Each loads on first
use, so that importing one part of the engine does not pay for the others.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from faultloc_engine.core.database import Database
    from faultloc_engine.core.factor_graph import FactorGraph, GraphBuilder
    from faultloc_engine.core.formulas import Equals, Exists, ForAll, Iff, variables
    from faultloc_engine.errors import EngineError
    from faultloc_engine.formats.db import parse_db, read_db, read_dbs, write_db
    from faultloc_engine.formats.mln import parse_mln, read_mln, write_mln
    from faultloc_engine.formats.tables import add_array, read_table
    from faultloc_engine.mln.model import MLN
    from faultloc_engine.queries.methods import count, infer
    from faultloc_engine.queries.models import read_model
    from faultloc_engine.queries.result import Result

_HOMES = {
    "core.database": ("Database",),
    "core.factor_graph": ("FactorGraph", "GraphBuilder"),
    "core.formulas": ("Equals", "Exists", "ForAll", "Iff", "variables"),
    "errors": ("EngineError",),
    "formats.db": ("parse_db", "read_db", "read_dbs", "write_db"),
    "formats.mln": ("parse_mln", "read_mln", "write_mln"),
    "queries.models": ("read_model",),
    "formats.tables": ("add_array", "read_table"),
    "queries.methods": ("count", "infer"),
    "queries.result": ("Result",),
    "mln.model": ("MLN",),
}

__all__ = [
    "MLN",
    "Database",
    "EngineError",
    "Equals",
    "Exists",
    "FactorGraph",
    "ForAll",
    "GraphBuilder",
    "Iff",
    "Result",
    "add_array",
    "count",
    "infer",
    "parse_db",
    "parse_mln",
    "read_db",
    "read_dbs",
    "read_mln",
    "read_model",
    "read_table",
    "variables",
    "write_db",
    "write_mln",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
