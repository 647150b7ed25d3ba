"""What the estimators of graphical models, weights and rules have in common."""

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from faultloc_engine.core.database import Database
from faultloc_engine.errors import EngineError

Progress = Callable[[str, int, int], None]
"""Called with a phase, the steps done, and their total (0 if unknown)."""

Databases = Database | Iterable[Database]


def settings_of(estimator: Any) -> dict[str, Any]:
    """The arguments that an estimator, which is a dataclass, was made with."""
    return {field.name: getattr(estimator, field.name) for field in dataclasses.fields(estimator) if field.init}


def as_databases(data: Databases) -> Sequence[Database]:
    databases = [data] if isinstance(data, Database) or not isinstance(data, Iterable) else list(data)
    if not databases or not all(isinstance(database, Database) for database in databases):
        raise EngineError("The data must be a Database or a list of one or more. Read a file with `read_dbs`.")
    return databases


def warn_unconverged(method: str, max_iter: int) -> None:
    warnings.warn(f"{method} did not converge in {max_iter} iterations. Raise max_iter or tol.", RuntimeWarning, 3)
