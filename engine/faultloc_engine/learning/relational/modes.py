"""Modes: how each predicate may be used in the body of a rule."""

import itertools
import re
from collections.abc import Collection, Iterable
from typing import NamedTuple

from faultloc_engine.core.schema import NAME, Schema
from faultloc_engine.core.text import excerpt
from faultloc_engine.errors import ModelError

MAX_VALUES = 50  # a type with more constants is tested for single ones only where a mode or a `!` asks for it
MAX_NUMBER_VALUES = 8
MODE = re.compile(rf"({NAME})\s*\(\s*((?:[-+#]\s*{NAME}\s*(?:,\s*(?=[-+#])|(?=\))))*)\)")


class Mode(NamedTuple):
    """One sign an argument: `+` a variable that is bound already, `-` any variable, `#` a constant."""

    predicate: str
    signs: str
    types: tuple[str, ...]


def parse_mode(text: str) -> Mode:
    """Read `Publication(-title, +person)`."""
    found = MODE.fullmatch(text.strip().removesuffix(".").strip())
    if not found:
        raise ModelError(
            f"{excerpt(text)} is not a mode. Mark each type + (bound), - (new or bound) or # (constant), as in "
            "`Friends(+person, -person)`."
        )
    arguments = re.findall(rf"([-+#])\s*({NAME})", found[2])
    return Mode(found[1], "".join(sign for sign, _ in arguments), tuple(kind for _, kind in arguments))


def checked_modes(texts: Iterable[str], schema: Schema) -> list[Mode]:
    modes = []
    for text in texts:
        modes.append(mode := parse_mode(text))
        if (declared := schema.predicate(mode.predicate)).types != mode.types:
            raise ModelError(f"The mode {excerpt(text)} does not fit the declaration {declared}. Use the same types.")
    return modes


def derive_modes(schema: Schema, head_types: Collection[str], numeric: Collection[str]) -> list[Mode]:
    """Modes from the declared types alone: a literal needs one bound variable, and values may be constants.

    An argument is a value, as opposed to an object, if it is marked `!`, or if its type is small and stands neither
    first in a predicate nor in the head. A head without variables lets literals start from nothing.
    """
    objects = {*head_types, *(predicate.types[0] for predicate in schema.predicates.values() if predicate.types)}
    modes = []
    for name, predicate in schema.predicates.items():
        values = [
            at
            for at, kind in enumerate(predicate.types)
            if (at in predicate.exclusive or (kind not in objects and len(schema.domains[kind]) <= MAX_VALUES))
            and (kind not in numeric or len(schema.domains[kind]) <= MAX_NUMBER_VALUES)
        ]
        for constants in itertools.chain.from_iterable(itertools.combinations(values, size) for size in range(3)):
            free = ["#" if at in constants else "-" for at in range(predicate.arity)]
            variants = [[*free[:at], "+", *free[at + 1 :]] for at, sign in enumerate(free) if sign == "-"]
            modes += [Mode(name, "".join(signs), predicate.types) for signs in (head_types and variants) or [free]]
    return modes
