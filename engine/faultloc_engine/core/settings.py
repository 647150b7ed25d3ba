"""Checks of the settings that estimators are given."""

import math
import numbers
from collections.abc import Collection
from typing import TypeVar

from faultloc_engine.errors import EngineError

_Learned = TypeVar("_Learned")


def check_count(name: str, value: int, least: int = 1) -> None:
    """Raise `EngineError` unless the setting is a whole number from `least`."""
    if not isinstance(value, numbers.Integral) or value < least:
        raise EngineError(f"{name} is {value!r}. Give a whole number from {least}.")


def check_number(name: str, value: float, low: float, high: float = math.inf) -> None:
    """Raise `EngineError` unless the setting is a finite number from `low` to `high`."""
    if not isinstance(value, numbers.Real) or not math.isfinite(value) or not low <= value <= high:
        limit = f" to {high:g}" if math.isfinite(high) else ""
        raise EngineError(f"{name} is {value!r}. Give a number from {low:g}{limit}.")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise `EngineError` unless the setting is one of `choices`."""
    if value not in choices:
        raise EngineError(f"{name} is {value!r}. Choose from {', '.join(map(repr, choices))}.")


def fitted(learned: _Learned | None, model: object) -> _Learned:
    """`learned`, once `model` has been fitted."""
    if learned is None:
        raise EngineError(f"This {type(model).__name__} has not been fitted. Call `fit`, or `load` a saved one.")
    return learned
