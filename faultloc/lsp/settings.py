"""The settings that an editor sends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

_EXPECTED: dict[str, tuple[str, str, Callable[[object], bool]]] = {
    "runOnSave": ("run_on_save", "true or false", lambda value: isinstance(value, bool)),
    "trusted": ("trusted", "true or false", lambda value: isinstance(value, bool)),
    "diagnostics": ("diagnostics", "a whole number, 0 or more", lambda value: type(value) is int and value >= 0),
    "args": (
        "args",
        "a list of strings",
        lambda value: isinstance(value, list) and all(isinstance(each, str) and "\0" not in each for each in value),
    ),
}


@dataclass(frozen=True)
class Settings:
    """Unless `trusted`, no test is run. `args` go to `faultloc rank`."""

    run_on_save: bool = False
    trusted: bool = True
    diagnostics: int = 5
    args: tuple[str, ...] = ()

    def updated(self, sent: object) -> tuple[Settings, list[str]]:
        """These settings with what was sent, bare or under `faultloc`, and a complaint for each bad value."""
        sent = sent.get("faultloc", sent) if isinstance(sent, dict) else None
        changes: dict[str, Any] = {}
        complaints = []
        for key, (name, expected, fits) in _EXPECTED.items():
            if not isinstance(sent, dict) or (value := sent.get(key)) is None:
                continue
            if fits(value):
                changes[name] = tuple(value) if isinstance(value, list) else value
            else:
                complaints.append(f"The setting {key} must be {expected}, so {value!r:.80} was ignored.")
        return replace(self, **changes), complaints
