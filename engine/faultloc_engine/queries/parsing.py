"""Take a query apart into its items, and read those that are formulas."""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any, NamedTuple

from faultloc_engine.core import inputs
from faultloc_engine.core.database import Database
from faultloc_engine.core.formulas import (
    And,
    Atom,
    Formula,
    Var,
    atom_name,
    free_variables,
    map_children,
    substitute,
)
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.rewriting import rename_apart
from faultloc_engine.core.schema import Predicate
from faultloc_engine.core.syntax import parse_formula
from faultloc_engine.core.text import QUOTED, excerpt, located, read_text, strip_comments, unquote
from faultloc_engine.errors import ModelError, TooLargeError
from faultloc_engine.formats.db import parse_atom

Item = str | Formula | Mapping[Any, Any]
Query = Item | Predicate | int | Iterable[Item | Predicate | int] | None

MAX_EVENTS = 100_000  # that one formula with variables stands for
_PIECE = re.compile(rf"{QUOTED}|(?i:\b(?:exists?|forall))\s+\??\w+(?:\s*,\s*\??\w+)*|.", re.DOTALL)
_WORD = rf'{QUOTED}|[^\s()\[\],"^&|!=<>]+'
_STATEMENT = re.compile(rf'({_WORD})(?:\(\s*({QUOTED}|[^\s(),"]+)\s*\)|\s*(!=|==|=(?!>))\s*({_WORD}))?')


class Event(NamedTuple):
    """A formula without free variables, and the name of its probability in a result."""

    name: str
    formula: Formula


def items(query: Query, is_name: Callable[[str], bool] = lambda text: False) -> list[Item]:
    """The items of a query.

    In a string that is not itself a name, commas and line ends outside brackets separate them.
    """
    forms = "a predicate or a variable, an atom, a formula, or a list of those"
    whole = isinstance(query, str | Formula | Predicate | Integral) or inputs.is_mapping(query) or inputs.is_path(query)
    if not whole and query is not None and not inputs.is_listing(query):
        raise inputs.refused(query, "The query", forms)
    found: list[Item] = []
    for part in [query] if whole else () if query is None else query:  # type: ignore[union-attr]
        if isinstance(part, Formula | Mapping):
            found.append(part)
        elif isinstance(part, Predicate | Integral):
            found.append(str(getattr(part, "name", part)))
        elif isinstance(part, str):
            found += [part] if is_name(part) else _split(part)
        elif inputs.is_path(part):
            found += _split(strip_comments(read_text(part), str(part)))  # type: ignore[arg-type]
        else:
            raise inputs.refused(part, "An item of the query", forms)
    return found


def _split(text: str) -> list[str]:
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece in ("(", "[")) - (piece in (")", "]"))
        if piece in (",", "\n") and depth <= 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts if part.strip()]


def apart(asked: list[Item], is_variable: Callable[[str], bool]) -> tuple[list[str], list[Item]]:
    """The items of a query about a network that give one variable, by name or by number, and the others."""
    single = {item: None for item in asked if isinstance(item, str) and (is_variable(item) or item.isdecimal())}
    return list(single), [item for item in asked if not isinstance(item, str) or item not in single]


def is_formula(item: Item) -> bool:
    """Whether an item of a query about relations is more than a predicate or an atom."""
    if isinstance(item, str):
        return "(" in item and parse_atom(item) is None
    return not isinstance(item, Atom)


def formula_of(item: Item, marked: bool | None = None) -> Formula:
    """An item about relations as a formula. A mapping from atoms to True and False is their conjunction."""
    if isinstance(item, Mapping):
        literals = [(formula_of(str(atom), True), inputs.truth_value(value, str(atom))) for atom, value in item.items()]
        if any(value not in (0, 1) for _, value in literals):
            raise ModelError(f"The query {excerpt(str(item))} gives an atom no truth value. Give True or False.")
        return And(tuple(atom if value else ~atom for atom, value in literals))
    with located("In the query"):
        return rename_apart(parse_formula(item, marked)[0] if isinstance(item, str) else item)


def resolved(formula: Formula, database: Database) -> Formula:
    """A formula checked against the constants. A word in lower case is a variable unless it is a constant."""
    types = database.variable_types(formula)
    formula = substitute(formula, {v: v.name for v in free_variables(formula) if v.name in database.domains[types[v]]})
    for kind, constant in database.constants_in(formula):
        if constant not in database.domains[kind]:
            raise ModelError(
                f"The query names {constant}, which is no {kind}. {suggestion(constant, database.domains[kind])}"
            )
    return formula


def groundings(item: Item, formula: Formula, database: Database) -> list[Event]:
    """One event for each value of the free variables, with the last of them varying fastest."""
    types, variables = database.variable_types(formula), free_variables(formula)
    if not variables:
        return [Event(item if isinstance(item, str) else str(formula), formula)]
    choices = _choices(item, [database.domains[types[variable]].constants for variable in variables])
    grounded = (substitute(formula, dict(zip(variables, choice, strict=True))) for choice in choices)
    return [Event(str(ground), ground) for ground in grounded]


def network_events(item: Item, variable_of: Callable[[str], tuple[str, Sequence[str]]]) -> list[Event]:
    """The events of a formula over a network's variables, whose atoms are written `rain(yes)` or `rain = yes`.

    A variable that stands alone takes each of its states in turn, so `rain ^ wet` asks for a joint distribution.
    `variable_of` gives a variable's own name and its states.
    """

    def statement(word: Any, state: Any) -> Atom:
        name, states = variable_of(str(word))
        return Atom(name, (states[inputs.state_index(state, name, states)],))

    if isinstance(item, Mapping):
        stated = [statement(*pair) for pair in item.items()]
        return [Event(" ^ ".join(atom_name(a.predicate, map(str, a.args)) for a in stated), And(tuple(stated)))]
    text, atoms, bare = str(item), [], {}

    def placeholder(found: re.Match[str]) -> str:
        if found[0] == "v":
            return "v"
        if found[2] or found[4]:
            atoms.append(statement(unquote(found[1]), unquote(found[2] or found[4])))
        else:
            name, bare[found[0]] = variable_of(unquote(found[0]))
            atoms.append(Atom(name, (Var(found[0]),)))
        return f"{'!' * (found[3] == '!=')}E{len(atoms) - 1}()"

    def filled(part: Formula) -> Formula:
        return atoms[int(part.predicate[1:])] if isinstance(part, Atom) else map_children(part, filled)

    skeleton = _STATEMENT.sub(placeholder, text)
    try:
        formula = filled(parse_formula(skeleton)[0])
    except ValueError:
        raise ModelError(f"Cannot read the query {excerpt(text)}. Write it like `rain(yes) ^ !wet(yes)`.") from None
    events = []
    for choice in _choices(item, list(bare.values())):
        states = dict(zip(bare, choice, strict=True))
        spelt = {word: atom_name(unquote(word), [state]) for word, state in states.items()}
        name = _STATEMENT.sub(lambda found: spelt.get(found[0], found[0]), text)  # noqa: B023
        events.append(Event(name, substitute(formula, {Var(word): state for word, state in states.items()})))
    return events


def _choices(item: Item, options: Sequence[Sequence[str]]) -> Iterable[tuple[str, ...]]:
    if (count := math.prod(map(len, options))) > MAX_EVENTS:
        raise TooLargeError(f"The query {excerpt(str(item))} stands for {count:,} events. Fix some of its variables.")
    return itertools.product(*options)
