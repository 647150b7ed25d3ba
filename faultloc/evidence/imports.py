"""Which file a name in Python code comes from, as far as the imports tell.

With `import sys`, the `version_info` of `sys.version_info` comes from no file of the project. With
`from .config import RATE as R`, `R` is the `RATE` of config.py. Of `cart.total`, where `cart` is an object, the
imports tell nothing.
"""

from __future__ import annotations

import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple

from .statements import Place, Program

_IMPORT = re.compile(
    r"(?:^|[:;])[ \t]*(?:from[ \t]+([\w.]+)[ \t]+)?import\b[ \t]*(\((?:#.*|[^)#])*\)|(?:\\\n|[^\n#;])+)", re.MULTILINE
)
_IMPORTED = re.compile(r"([\w.]+|\*)(?:\s+as\s+(\w+))?")
_MENTION = re.compile(r"(\.\s*)?([^\W\d]\w*(?:\.[^\W\d]\w*)*)(\s*=(?!=))?")
_MOST_HOPS = 4


class Meaning(NamedTuple):
    """What one mention may stand for: a module-level `name` of these `files`, or of any file if that is `None`.

    If `attribute`, it may also be an attribute of any class.
    """

    name: str
    files: frozenset[int] | None = None
    attribute: bool = True


class _Import(NamedTuple):
    module: str
    name: str  # empty for the module itself


class Imports:
    """Resolves the names of a program's statements. It parses no file."""

    def __init__(self, program: Program) -> None:
        self.program, self.sources = program, program.run.sources
        self._meanings: dict[Place, dict[str, set[Meaning]]] = {}
        self._homes: dict[tuple[int, str], frozenset[Meaning]] = {}

    def meanings(self, place: Place, name: str) -> set[Meaning]:
        """What a name may stand for in one statement. Nothing, if it belongs to another package."""
        if not self.sources[place.file].path.endswith(".py"):
            return {Meaning(name)}
        if place not in self._meanings:
            found = self._meanings[place] = {}
            for dot, chain, assigned in set(_MENTION.findall(self.program.text(place))):
                for mentioned, meaning in self._in_chain(place.file, chain.split("."), bool(dot), bool(assigned)):
                    found.setdefault(mentioned, set()).add(meaning)
        return self._meanings[place].get(name, {Meaning(name)})

    def renamed(self, file: int) -> dict[str, str]:
        """The original of each name that a file imports under another."""
        imports = _imports_in(self.sources[file].text) if self.sources[file].path.endswith(".py") else {}
        return {local: name for local, found in imports.items() for _, name in found if name and name != local}

    def _in_chain(self, file: int, chain: list[str], dotted: bool, assigned: bool) -> Iterator[tuple[str, Meaning]]:
        """For `a.b.c`, the meanings of `a`, `b` and `c`. If `dotted`, an expression and a dot stand before it."""
        if dotted:
            yield from ((name, Meaning(name)) for name in chain)
            return
        yield from ((chain[0], meaning) for meaning in self._homes_of(file, chain[0]))
        if assigned and len(chain) == 1:  # the `limit` of `Cart(limit=3)` may be a field of the class
            yield chain[0], Meaning(chain[0], frozenset())
        bound = _imports_in(self.sources[file].text).get(chain[0], ())
        for length, name in enumerate(chain[1:], 1):
            if not bound:
                yield name, Meaning(name)
            for module, imported in bound:
                path = ".".join(filter(None, (imported, *chain[1:length])))
                if files := self._files(file, f"{module}{'.' * bool(path and module.strip('.'))}{path}"):
                    yield from ((name, meaning) for other in files for meaning in self._homes_of(other, name))
                elif self._is_own(file, module):  # an attribute of something that the project defines
                    yield name, Meaning(name)
                else:
                    yield name, Meaning(name, frozenset(), attribute=False)

    def _homes_of(self, file: int, name: str, hops: int = _MOST_HOPS) -> frozenset[Meaning]:
        """Where the global `name` of a file may be defined: there, or in the files that it is imported from."""
        if (file, name) not in self._homes:
            homes = {Meaning(name, frozenset({file}), attribute=False)}
            self._homes[file, name] = frozenset(homes)  # for imports that go round in a circle
            text = self.sources[file].text
            imports = _imports_in(text)
            stars = [_Import(module, name) for module, _ in imports.get("*", ())]
            for module, original in imports.get(name, stars):
                for other in self._files(file, module) if original and hops else ():
                    homes |= self._homes_of(other, original, hops - 1)
            if "\ndef __getattr__(" in text or "globals()" in text:  # it makes names as it runs
                homes.add(Meaning(name, None, attribute=False))
            self._homes[file, name] = frozenset(homes)
        return self._homes[file, name]

    def _is_own(self, file: int, module: str) -> bool:
        return module.startswith(".") or bool(self._files(file, module) or self._files(file, module.partition(".")[0]))

    def _files(self, importer: int, module: str) -> list[int]:
        """The project's files that may be this module."""
        path, index = module.lstrip(".").replace(".", "/"), self.program.run.index
        if level := len(module) - len(path):
            path = "/".join(filter(None, (*self.sources[importer].path.split("/")[:-level], path)))
            return [index[name] for name in (f"{path}.py", f"{path}/__init__.py".lstrip("/")) if name in index]
        found = self._modules.get(path, [])
        importable = [file for file, in_package in found if not in_package]
        if importable or path.partition("/")[0] in sys.stdlib_module_names:  # `json` is not the project's shop.json
            return importable
        return [file for file, _ in found]

    @cached_property
    def _modules(self) -> dict[str, list[tuple[int, bool]]]:
        """By each ending of a module's path: its file, and whether the rest of that path is a package."""
        modules = defaultdict(list)
        for file, source in enumerate(self.sources):
            if source.path.endswith(".py"):
                parts = source.path.removesuffix(".py").removesuffix("/__init__").split("/")
                for cut in range(len(parts)):
                    in_package = "/".join((*parts[:cut], "__init__.py")) in self.program.run.index
                    modules["/".join(parts[cut:])].append((file, in_package and cut > 0))
        return modules


@lru_cache(maxsize=512)
def _imports_in(text: str) -> dict[str, list[_Import]]:
    """What each name that a file imports is bound to, wherever in the file that happens. `*` is a name too."""
    imports = defaultdict(list)
    for module, names in _IMPORT.findall(text) if "import" in text else ():
        for name, alias in _IMPORTED.findall(re.sub("#.*", "", names)):
            if module:
                imports[alias or name].append(_Import(module, name))
            else:
                top = name.partition(".")[0]
                imports[alias or top].append(_Import(name if alias else top, ""))
    return dict(imports)
