"""What the estimators of graphical models, weights and rules have in common."""

import dataclasses
import warnings
from collections.abc import Iterable
from typing import Any

from faultloc_engine.formats.evidence import Facts

Databases = Facts | Iterable[Facts]
"""Training data: one database in any form that `infer` takes as evidence, or a list of independent ones."""


def settings_of(estimator: Any) -> dict[str, Any]:
    """The arguments that an estimator, which is a dataclass, was made with."""
    return {field.name: getattr(estimator, field.name) for field in dataclasses.fields(estimator) if field.init}


def warn_unconverged(method: str, max_iter: int) -> None:
    warnings.warn(f"{method} did not converge in {max_iter} iterations. Raise max_iter or tol.", RuntimeWarning, 3)
