"""Short text for a value, made without running any of the project's code.

So there is no `repr`, `len`, `getattr` or `isinstance` of an object here, nor a hash of its class: a project can
define each of those. Only the methods of built-in types are called, and dictionaries and slots are read directly.
"""

from __future__ import annotations

import sys
import types
from collections import deque
from itertools import islice
from types import (
    BuiltinFunctionType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

LIMIT = 60  # characters for a value
MISSING: Any = object()
HIDDEN = "<hidden>"
_SECRET_WORDS = ("passw", "passphrase", "secret", "credential", "authorization", "apikey", "privatekey", "accesskey")
_SECRET_TOKENS = ("apitoken", "accesstoken", "authtoken", "refreshtoken")  # a parser's tokens are no secret
_ITEMS = 4
_CODE = (FunctionType, BuiltinFunctionType, MethodType, ModuleType, vars(types).get("LazyImportType", ModuleType))
_BRACKETS: tuple[tuple[Any, str], ...] = (
    (list, "[]"),
    (tuple, "()"),
    (dict, "{}"),
    (set, "{}"),
    (frozenset, "{}"),
    (deque, "[]"),
)
_PRINTABLE = ("decimal.Decimal", "fractions.Fraction", "uuid.UUID", "pathlib.PosixPath", "pathlib.PurePosixPath")
_PRINTABLE += ("datetime.date", "datetime.timedelta", "builtins.range", "re.Pattern")  # type: ignore[assignment]
_name, _bases, _members = (type.__dict__[name].__get__ for name in ("__name__", "__mro__", "__dict__"))


def is_code(value: object) -> bool:
    """Whether it is a function or a module, whose name says all there is to say."""
    return issubclass(type(value), _CODE)


def is_secret(name: str) -> bool:
    """Whether a variable, field or key of this name may hold a secret."""
    plain = name.lower().replace("_", "").replace("-", "")
    return any(word in plain for word in _SECRET_WORDS + _SECRET_TOKENS)


def facts(value: object, depth: int = 2) -> tuple[str, str, float | None]:
    """The text of a value, the name of its type, and its size: a number's value, or a text's or container's length."""
    kind = type(value)
    size: float | None = None
    if kind is float or (kind is int and int.bit_length(value) < 1000):  # type: ignore[arg-type]
        size = value  # type: ignore[assignment]
    elif kind is not bool and value is not None:
        for base in (str, bytes, list, dict, tuple, set, frozenset, deque):
            if issubclass(kind, base):
                size = base.__len__(value)  # type: ignore[arg-type]
                break
    return _cut(show(value, depth)), _name(kind), size


def show(value: Any, depth: int) -> str:
    """Containers and objects are opened `depth` levels deep."""
    kind = type(value)
    if value is None or kind is bool or kind is float or kind is complex:
        return repr(value)
    if kind is int:
        return repr(value) if value.bit_length() < 1000 else f"<int of {value.bit_length()} bits>"
    if kind is str or kind is bytes:
        return repr(value[:LIMIT])
    name = _name(kind)
    if issubclass(kind, type):
        return str(_name(value))
    if issubclass(kind, getattr(sys.modules.get("enum"), "Enum", ())):
        member = attribute(value, "_name_")
        return f"{name}.{member}" if type(member) is str else f"<{name}>"
    for base, brackets in _BRACKETS:
        if issubclass(kind, base):
            text = _container(value, base, brackets, depth)
            return text if kind is base and base is not deque else f"{name}({text})"
    if issubclass(kind, str):
        return f"{name}({str.__getitem__(value, slice(LIMIT))!r})"
    if issubclass(kind, int):
        return f"{name}({show(int.__add__(value, 0), 0)})"
    if issubclass(kind, float):
        return float.__repr__(value)
    return _of_library(value, name) or _object(value, name, depth)


def _container(value: Any, base: Any, brackets: str, depth: int) -> str:
    length = base.__len__(value)
    if not length:
        return "set()" if base in (set, frozenset) else brackets
    if not depth:
        return f"{brackets[0]}…{brackets[1]}"
    if base is dict:
        parts = [
            f"{show(key, 0)}: {HIDDEN if type(key) is str and is_secret(key[:LIMIT]) else show(item, depth - 1)}"
            for key, item in list(islice(dict.items(value), _ITEMS))
        ]
    else:
        parts = [show(item, depth - 1) for item in list(islice(base.__iter__(value), _ITEMS))]
    while len(parts) > 1 and sum(map(len, parts)) + 2 * len(parts) > LIMIT - 12 * (length > len(parts)):
        parts.pop()
    if length > len(parts):
        parts.append(f"… {length - len(parts)} more")
    return f"{brackets[0]}{', '.join(parts)}{',' * (base is tuple and length == 1)}{brackets[1]}"


def _of_library(value: Any, name: str) -> str:
    """Exact types of the standard library and NumPy are safe to print, if what they hold is."""
    kind = type(value)
    if any(kind is _loaded(dotted) for dotted in _PRINTABLE if dotted.endswith(name)):
        return repr(value)
    if kind is _loaded("datetime.datetime") or kind is _loaded("datetime.time"):  # a time zone may be the project's
        return f"{name}({value.replace(tzinfo=None)}{', aware' * (value.tzinfo is not None)})"
    if kind is _loaded("numpy.ndarray"):
        small = value.size <= _ITEMS and value.dtype.kind in "biuf"
        return f"array({value.tolist()})" if small else f"<{value.dtype.name} array of shape {value.shape}>"
    if kind is _loaded(f"numpy.{name}") and issubclass(kind, (_loaded("numpy.number"), _loaded("numpy.bool_"))):
        return str(value)
    return ""


def _loaded(dotted: str) -> Any:
    module, _, name = dotted.partition(".")
    return attribute(sys.modules.get(module), name)


def _object(value: object, name: str, depth: int) -> str:
    if issubclass(type(value), BaseException):
        arguments = BaseException.__dict__["args"].__get__(value)
        return f"{name}({', '.join(show(argument, 0) for argument in arguments[:2])})"
    fields = list(islice(dict.items(_own(value)), 12)) if depth and not is_code(value) else []
    parts = [
        f"{key}={HIDDEN if is_secret(key) else show(item, 0)}"
        for key, item in fields
        if type(key) is str and not key.startswith("_")
    ]
    while parts and len(name) + sum(map(len, parts)) + 2 * len(parts) > LIMIT - 3:
        parts.pop()
    return f"{name}({', '.join(parts)}{', …' * (len(parts) < len(fields))})" if parts else f"<{name}>"


def attribute(owner: object, name: str) -> Any:
    """`owner.name` if that is stored data, and `MISSING` if there is none or code would have to run for it."""
    is_class = issubclass(type(owner), type)
    if name.startswith("__") and not name.endswith("__"):  # Python stores `self.__total` as `_Cart__total`
        classes = _bases(owner if is_class else type(owner))
        stored = (attribute(owner, f"_{_name(base).lstrip('_') or 'x'}{name}") for base in classes)
        return next((value for value in stored if value is not MISSING), MISSING)
    found = _in_class(owner if is_class else type(owner), name)
    kind = type(found)
    if not is_class:
        if kind is MemberDescriptorType or kind is _TUPLE_FIELD:
            try:
                return found.__get__(owner)
            except (AttributeError, IndexError, TypeError):
                return MISSING
        own = dict.get(_own(owner), name, MISSING)
        if own is not MISSING and (found is MISSING or _in_class(kind, "__set__") is MISSING):
            return own
    return found if found is MISSING or _in_class(kind, "__get__") is MISSING else MISSING


def _in_class(kind: Any, name: str) -> Any:
    for base in _bases(kind):
        found = _members(base).get(name, MISSING)
        if found is not MISSING:
            return found
    return MISSING


def _own(value: object) -> dict[Any, Any]:
    getter = _in_class(type(value), "__dict__")
    if type(getter) is GetSetDescriptorType or type(getter) is MemberDescriptorType:
        own = getter.__get__(value)
        if issubclass(type(own), dict):
            return own  # type: ignore[no-any-return]
    return {}


def _cut(text: str) -> str:
    return text if len(text) <= LIMIT else text[: LIMIT - 1] + "…"


_TUPLE_FIELD = getattr(sys.modules["collections"], "_tuplegetter", None)
