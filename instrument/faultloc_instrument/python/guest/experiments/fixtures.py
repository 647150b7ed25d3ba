"""Sparing each experiment pytest's search of every plugin for fixtures. That is a third of a quick one."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from types import ModuleType
from typing import Any

from _pytest import fixtures


def skip_barren(plugins: Iterable[object]) -> None:
    """From now on pytest passes over those of the plugins that are modules without a fixture, unless they grow."""
    with suppress(Exception):  # a pytest that works in another way, or a module with an object that resists a look
        search, marker = fixtures.FixtureManager.parsefactories, fixtures.getfixturemarker
        modules = [plugin for plugin in plugins if type(plugin) is ModuleType and not hasattr(plugin, "__getattr__")]
        sizes = {id(one): len(vars(one)) for one in modules if not any(map(marker, list(vars(one).values())))}

        def search_unless_barren(self: Any, *arguments: Any, **options: Any) -> None:
            holder = arguments[0] if arguments else options.get("holder")
            if id(holder) not in sizes or sizes[id(holder)] != len(vars(holder)):
                search(self, *arguments, **options)

        setattr(fixtures.FixtureManager, "parsefactories", search_unless_barren)  # noqa: B010
