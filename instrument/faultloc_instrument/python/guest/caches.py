"""Finds the project's `functools` caches that hold results."""

from __future__ import annotations

import functools
import sys
from types import ModuleType
from typing import Any

from .project import Project

_CACHE = type(functools.lru_cache(None)(len))


def filled_caches(project: Project) -> list[Any]:
    """Those that are functions or methods at the top level of a module. None of the project's code is called."""
    found = []
    for module in list(sys.modules.values()):
        names = vars(module) if type(module) is ModuleType else {}
        filename = names.get("__file__")
        if type(filename) is not str or not project.relative(filename):
            continue
        members = list(names.values())
        for kind in [member for member in members if issubclass(type(member), type)]:
            members += type.__dict__["__dict__"].__get__(kind).values()
        for member in members:
            if type(member) in (staticmethod, classmethod):
                member = member.__func__
            if type(member) is _CACHE and member.cache_info().currsize:
                code = getattr(member.__wrapped__, "__code__", None)
                if code is not None and project.relative(code.co_filename):
                    found.append(member)
    return found
