"""RSPN classes (Nath 2015, definition 5), declared in Python or in the paper's notation."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from faultloc_engine.core.distributions import family_named
from faultloc_engine.core.names import suggestion
from faultloc_engine.core.schema import MAX_ARITY, NAME
from faultloc_engine.core.text import StrPath, excerpt, located, read_text, strip_comments, tidy
from faultloc_engine.errors import FormatError, ModelError
from faultloc_engine.tractable.edt import edt_named

SELF = "self"

_ARGUMENT = rf"{NAME}(?:\.{NAME})?"
_FAMILY = r"(?: ?: ?(\w+))?"
_RELATION = re.compile(rf"({NAME}) ?\( ?({_ARGUMENT}(?: ?, ?{_ARGUMENT})*) ?\){_FAMILY}")
_CLASS = re.compile(rf"class ({NAME}) ?:")
_PART = re.compile(rf"(unique|exchangeable) part ({NAME})")
_ATTRIBUTE = re.compile(rf"attribute ({NAME}){_FAMILY}")


@dataclass(frozen=True)
class Relation:
    """A predicate over an object and its parts. Each argument is one of:

    - `P`, a part class: the object's parts of that class;
    - `self`, or the class's own name if that is not also a part: the object;
    - `P.Q`: the objects of class Q at any depth inside its parts of class P. When two or more arguments all have this
      form, the atoms that lie within a single part are left to that part.

    Likewise `R(P, P)` leaves each atom `R(a, a)` to the part, if the class P declares `R(self, self)`.
    """

    predicate: str
    arguments: tuple[str, ...]
    family: str = "bernoulli"

    def __str__(self) -> str:
        return f"{self.predicate}({','.join(self.arguments)})"


class PartClass:
    """A class of objects. `attributes` are names, or a mapping to their families; `relations` are as in the notation.

    >>> nation = PartClass(
    ...     "Nation", unique=["Government"], exchangeable=["Person"],
    ...     attributes=["HighGDP"], relations=["Supports(Person, Government): poisson"],
    ... )
    >>> nation.variables
    ['HighGDP', 'Supports(Person,Government)', 'Government', 'Person']
    """

    def __init__(
        self,
        name: str,
        *,
        unique: Iterable[str] = (),
        exchangeable: Iterable[str] = (),
        attributes: Iterable[str] | Mapping[str, str] = (),
        relations: Iterable[str] = (),
    ) -> None:
        self.name = name
        self.unique, self.exchangeable = _listed(unique), _listed(exchangeable)
        names = _listed(attributes)
        self.attributes = dict(attributes) if isinstance(attributes, Mapping) else dict.fromkeys(names, "bernoulli")
        self.relations = [_relation(text) for text in _listed(relations)]
        for word in (name, *self.parts, *names):
            if not isinstance(word, str) or not re.fullmatch(NAME, word) or word == SELF:
                raise ModelError(f"{word!r} cannot name a class or attribute. Use letters, digits and underscores.")
        for family in self.attributes.values():
            family_named(family)
        for word, count in Counter([*names, *map(str, self.relations), *self.parts]).items():
            if count > 1:
                raise ModelError(f"The class {name} declares {word} twice. Keep one, or give each role its own class.")
        for relation in self.relations:
            for argument in relation.arguments:
                if argument.partition(".")[0] not in self.parts and argument not in (SELF, name):
                    raise ModelError(
                        f"{relation} in the class {name} takes {argument}, which is not the class or one of its parts. "
                        f"{suggestion(argument, self.parts)}"
                    )

    @property
    def parts(self) -> list[str]:
        """The classes of all its parts."""
        return [*self.unique, *self.exchangeable]

    @property
    def variables(self) -> list[str]:
        """What its class SPNs must cover: the attributes, the relations and the parts."""
        return [*self.attributes, *map(str, self.relations), *self.parts]

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments."""
        relations = [f"{relation}: {relation.family}" for relation in self.relations]
        parts = {"unique": self.unique, "exchangeable": self.exchangeable}
        return {"name": self.name, **parts, "attributes": self.attributes, "relations": relations}


def index_classes(classes: Iterable[PartClass]) -> dict[str, PartClass]:
    """The classes by name. A part class that is not declared is an empty one."""
    found: dict[str, PartClass] = {}
    for declared in classes:
        if not isinstance(declared, PartClass):
            raise ModelError(f"{declared!r} is not a class. Give PartClass objects, or the text of their declarations.")
        if declared.name in found:
            raise ModelError(f"The class {declared.name} is declared twice. Keep one declaration.")
        found[declared.name] = declared
    if not found:
        raise ModelError("No class is declared. Start with a line like `class Nation:`.")
    for declared in list(found.values()):
        for part in declared.parts:
            found.setdefault(part, PartClass(part))
    for declared in found.values():
        for relation in declared.relations:
            for inner in (argument.partition(".")[2] for argument in relation.arguments):
                if inner and inner not in found:
                    raise ModelError(f"{relation} takes {inner}, which is not a class. {suggestion(inner, found)}")
    return found


def parse_classes(text: str, source: str = "<classes>") -> list[PartClass]:
    """Read classes in the paper's notation. Indentation is free, and `#` or `//` starts a comment."""
    blocks: list[tuple[int, str, dict[str, Any]]] = []
    for number, raw in enumerate(strip_comments(re.sub("#.*", "", tidy(text)), source).split("\n"), 1):
        if not (line := " ".join(raw.split())):
            continue
        with located(f"{source}:{number}"):
            if found := _CLASS.fullmatch(line):
                blocks.append((number, found[1], {"unique": [], "exchangeable": [], "attributes": {}, "relations": []}))
            elif not blocks:
                raise FormatError(f"{excerpt(line)} is outside any class. Start with a line like `class Nation:`.")
            else:
                _read_member(line, blocks[-1][2])
    classes = []
    for number, name, members in blocks:
        with located(f"{source}:{number}"):
            classes.append(PartClass(name, **members))
    with located(source):
        index_classes(classes)
    return classes


def read_classes(path: StrPath) -> list[PartClass]:
    """Read a file of classes in the paper's notation."""
    return parse_classes(read_text(path), str(path))


def _read_member(line: str, members: dict[str, Any]) -> None:
    if found := _PART.fullmatch(line):
        members[found[1]].append(found[2])
    elif found := _ATTRIBUTE.fullmatch(line):
        if found[1] in members["attributes"]:
            raise FormatError(f"The attribute {found[1]} is declared twice. Keep one.")
        members["attributes"][found[1]] = family_named((found[2] or "bernoulli").lower()).FAMILY
    elif line.startswith("relation "):
        members["relations"].append(line.removeprefix("relation "))
        _relation(members["relations"][-1])
    else:
        raise FormatError(
            f"{excerpt(line)} is not a declaration. Write `class C:`, `unique part P`, `exchangeable part P`, "
            "`attribute A` or `relation R(P, Q)`."
        )


def _relation(text: str) -> Relation:
    found = _RELATION.fullmatch(" ".join(text.split()))
    if not found or found[2].count(",") >= MAX_ARITY:
        raise ModelError(
            f"{excerpt(text)} is not a relation. Write `Supports(Person, Government)`, with 1 to {MAX_ARITY} arguments."
        )
    arguments = tuple(found[2].replace(" ", "").split(","))
    return Relation(found[1], arguments, edt_named((found[3] or "bernoulli").lower()).FAMILY)


def _listed(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
