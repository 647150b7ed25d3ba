"""Which definitions the executed statements depend on.

Constants, tables, signatures and decorators run once, at import or never (in C), so no test covers them. Here each
is linked to the statements that use it, and takes over their coverage. A Python name is followed through the imports.
Where those tell nothing, as of the `limit` in `cart.limit` or of any name in C, every definition of that name counts.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from .imports import Imports, Meaning
from .statements import Place, Program, name_parts

_STEPS = 4
_MAX_MEANINGS = 12
_MAX_ATTRIBUTES = 150
_HEADERS = (".h", ".hh", ".hpp", ".hxx")
_DECORATED = frozenset({"function", "class", "decorator"})
_DEFINING = frozenset({"assign", "update", "declaration", "macro", "for", "delete"})
_DEFINED = re.compile(r"(?:#\s*define\s+|\b(?=\w+\s*(?:\[\w*\]\s*)?=))(\w+)")
_ASSIGNED = re.compile(r"\s*(?:class\s+)?((?:def )?\w+)")


@dataclass
class Links:
    """`edges` holds (user, definition) pairs. An `owned` definition counts only for tests that use its class too."""

    edges: list[tuple[Place, Place]] = field(default_factory=list)
    owned: dict[Place, Place] = field(default_factory=dict)


def link_definitions(
    program: Program, users: Sequence[Place], ran: frozenset[Place], mentioned: Mapping[Place, set[str]]
) -> Links:
    """Link what the `users` use, what that uses in turn, and so on for a few steps. What `ran` needs no link.

    A statement also depends on the classes and functions that a failure there `mentioned`, as when a call does not
    fit a signature, and so runs nothing.
    """
    index, links = _Index(program), Links()
    seen: set[Place] = set()
    frontier = list(users)
    words = {word for names in mentioned.values() for name in names for word in name.strip("()").split(".")}
    index.cover(words, words, set())
    for _ in range(_STEPS):
        names = {name for place in frontier for name in program.facts(place).names}
        called = {name for place in frontier if place not in ran for name in _run_at_import(program, place)}
        files = {place.file for place in frontier}
        names |= {name for file in files for local, name in index.resolver.renamed(file).items() if local in names}
        index.cover(names, called, files)
        fresh = []
        for user in frontier:
            for definition in sorted(set(index.used_by(user, user not in ran, mentioned.get(user, ())))):
                if definition not in ran and definition != user:
                    links.edges.append((user, definition))
                    if definition not in seen:
                        seen.add(definition)
                        fresh.append(definition)
        frontier = fresh
    links.owned = {place: owner for place, owner in index.owners().items() if place in seen}
    return links


def _run_at_import(program: Program, place: Place) -> list[str]:
    facts = program.facts(place)
    return facts.names if program.statement(place).symbol == "decorator" else facts.calls


class _Index:
    """The definitions of each name, in the files read so far."""

    def __init__(self, program: Program) -> None:
        self.program, self.resolver = program, Imports(program)
        self.values: defaultdict[str, list[Place]] = defaultdict(list)
        self.headers: defaultdict[str, list[Place]] = defaultdict(list)
        self.builders: defaultdict[str, list[Place]] = defaultdict(list)  # function bodies that ran at import
        self.imports: defaultdict[tuple[int, str], list[Place]] = defaultdict(list)
        self.aliases: defaultdict[tuple[int, str], list[Place]] = defaultdict(list)  # `__or__ = union`, by `union`
        self.class_of: dict[Place, Place] = {}
        self.renamed: dict[int, dict[str, str]] = {}
        run = program.run
        self.startup = {run.index[path]: lines.tolist() for path, lines in run.by_path(run.startup).items()}
        # A glance at each line's first word spares the parsing of files that define nothing of interest.
        self.offered = {
            file: {match[1] for line in lines if (match := _ASSIGNED.match(run.sources[file].lines[line - 1]))}
            for file, lines in self.startup.items()
            if program.is_ranked[file]
        }
        for file, source in enumerate(run.sources):  # nothing in a C header need ever run
            if source.path.endswith(_HEADERS) and program.is_ranked[file]:
                self.offered[file] = set(_DEFINED.findall(source.text))

    def cover(self, values: set[str], functions: set[str], files: set[int]) -> None:
        """Read these files, and any other that may define one of these values or functions."""
        names = values | {f"def {name}" for name in functions}
        files |= {file for file, offered in self.offered.items() if not offered.isdisjoint(names)}
        for file in sorted(files - self.renamed.keys()):
            self.renamed[file] = self.resolver.renamed(file)
            if self.program.is_ranked[file]:
                self._enter(file)

    def _enter(self, file: int) -> None:
        tree = self.program.tree(file)
        at_import = {tree.owner[line] for line in self.startup.get(file, ())}
        for position, statement in enumerate(tree.statements):
            place, name = Place(file, position), name_parts(statement)[-1]
            if statement.symbol in ("function", "class"):
                self.headers[f"{statement.function}()" if statement.symbol == "function" else name].append(place)
            if statement.scope:
                if position in at_import and statement.symbol != "function":
                    self.builders[name].append(place)
            elif position and (position in at_import or not at_import):
                self._enter_outer(place, statement.symbol, name)
                if tree.statements[statement.parent].symbol == "class":
                    self.class_of[place] = Place(file, statement.parent)

    def _enter_outer(self, place: Place, symbol: str, name: str) -> None:
        if symbol == "class":
            self.values[name].append(place)
        elif symbol == "import":
            for imported in set(self.program.facts(place).names):
                self.imports[place.file, imported].append(place)
        elif symbol == "call":  # TABLE.update(...) changes TABLE, and register(Name) bears on Name
            for changed in set(self.program.facts(place).names[:2]):
                self.values[changed].append(place)
        elif symbol in _DEFINING:
            facts = self.program.facts(place)
            for written in set(facts.writes):
                self.values[written].append(place)
            if any(written.startswith("__") for written in facts.writes):
                self.aliases[place.file, facts.names[-1]].append(place)

    def used_by(self, user: Place, at_import: bool, mentioned: Iterable[str]) -> Iterator[Place]:
        """The definitions that one statement depends on directly."""
        tree = self.program.tree(user.file)
        statement, facts = tree.statements[user.position], tree.facts(user.position)
        if statement.scope and statement.symbol != "function":
            yield Place(user.file, statement.scope)
        elif statement.parent:
            yield Place(user.file, statement.parent)
        if statement.symbol in _DECORATED and tree.statements[user.position - 1].symbol == "decorator":
            yield Place(user.file, user.position - 1)
        if statement.symbol == "function":  # an operator calls it under a name that no statement spells
            yield from self.aliases.get((user.file, name_parts(statement)[-1]), ())
        for name in mentioned:
            yield from self.headers.get(name, ())
        if statement.symbol == "import":
            return
        renamed = self.renamed.get(user.file, {})
        for name in dict.fromkeys(facts.names):
            yield from self.imports.get((user.file, name), ())
            if renamed.get(name, name) in self.values and (statement.symbol != "function" or "=" in facts.operators):
                for meaning in self.resolver.meanings(user, name):
                    yield from self._likely(self._defining(meaning), user.file)
            if at_import and name in self.builders and name in _run_at_import(self.program, user):
                yield from self.builders[name]

    def _defining(self, meaning: Meaning) -> list[Place]:
        """The statements that define or change what a mention stands for."""
        places = self.values.get(meaning.name, [])
        if meaning.files is None and meaning.attribute:
            return places
        return [place for place in places if self._bears_on(place, meaning)]

    def _bears_on(self, place: Place, meaning: Meaning) -> bool:
        if place in self.class_of:
            return meaning.attribute or place.file in (meaning.files or ())
        if meaning.files is None or place.file in meaning.files:
            return True
        # Another file may import a table and add to it.
        own = self.resolver.meanings(place, meaning.name) if meaning.files else ()
        return any(other.files is None or not other.files.isdisjoint(meaning.files) for other in own)

    def _likely(self, meanings: list[Place], file: int) -> list[Place]:
        """Of a name's many meanings, those in the same file, and class attributes, which their owners thin out."""
        if len(meanings) <= _MAX_MEANINGS:
            return meanings
        return [place for place in meanings if place.file == file or place in self.class_of][:_MAX_ATTRIBUTES]

    def owners(self) -> dict[Place, Place]:
        """The class of each class attribute whose name has other meanings too."""
        shared = (place for places in self.values.values() if len(places) > 1 for place in places)
        return {place: self.class_of[place] for place in shared if place in self.class_of}
