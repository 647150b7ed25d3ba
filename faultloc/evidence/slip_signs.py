"""What a reviewer would notice in a changed statement, without running anything."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache

from faultloc_instrument.project.inert import tokens

from .changed_lines import Changed
from .reasons import code
from .statements import Place, Program

SIGNS = ("after_unused", "unused_parameter", "stray", "reads_unset")
_MISSING = re.compile(
    r"(?<!'NoneType') object has no attribute '(?:_[A-Z]\w*?(?=__))?(\w+)'|name '(\w+)' is not defined"
)
_LOOKED_AT = 20  # failures
_LONGEST = 400  # statements in a function


def targets(words: Sequence[str]) -> list[str]:
    """What a statement assigns to: `x` for a variable, `.x` for an attribute.

    >>> targets(tokens("a.py", "self.total, count = f(a=1)")), targets(tokens("a.py", "f(a=1)"))
    (['.total', 'count'], [])
    >>> targets(tokens("a.c", "item->size = 1;"))
    ['item', '.size']
    """
    signs = (at for at, word in enumerate(words) if word == "(" or re.fullmatch(r"[-+*/%&|^]?=", word))
    end = next(signs, 0)
    if not end or words[end] == "(":
        return []
    names = [(words[at - 1 : at] in (["."], [">"]), word) for at, word in enumerate(words[:end]) if word.isidentifier()]
    return ["." * is_attribute + word for is_attribute, word in names if word not in ("self", "cls")]


def words_of(program: Program, place: Place) -> list[str]:
    """The tokens of a statement, or of its first lines if it is long."""
    source, statement = program.run.sources[place.file], program.statement(place)
    last = min(statement.end_line, statement.line + 30)
    return tokens(source.path, "\n".join(source.lines[statement.line - 1 : last]))


def added_parameters(program: Program, one: Changed) -> list[str]:
    """If the statement is a function's header, the parameters that it did not have before the change."""
    if not one.place or not one.statement or one.statement.symbol != "function":
        return []
    words, depth, names = words_of(program, one.place), 0, []
    for before, word, after in zip(words, words[1:], words[2:], strict=False):
        depth += (before in "([{") - (before in ")]}")
        is_name = before in ("(", ",") if one.path.endswith(".py") else before != "(" and after in ",)["
        names += [word] * (depth == 1 and is_name and word.isidentifier() and word not in ("self", "cls"))
    new, old = ({w for row in one.rows for w in tokens(one.path, getattr(row, side) or "")} for side in ("new", "old"))
    return [name for name in names if name in new - old]


def mark_signs(program: Program, changed: Sequence[Changed], failing: Sequence[int]) -> None:
    """Fill in the `signs` of each changed statement."""
    reviewer = _Reviewer(program, failing)
    added = {one.place: added_parameters(program, one) for one in changed}
    for one in changed:
        new = [tokens(one.path, row.new) for row in one.rows if row.new and not row.inert and not row.familiar]
        if one.place and one.statement and new:
            function = Place(one.place.file, one.statement.scope)
            found = (
                reviewer.after_unused(one.place),
                reviewer.unused_parameter(function, added.get(function, ())),
                reviewer.stray(one.place),
                reviewer.reads_unset(new),
            )
            one.signs = {sign: text for sign, text in zip(SIGNS, found, strict=True) if text}


class _Reviewer:
    """Each public method gives its sign in words, or nothing if the statement does not show it."""

    def __init__(self, program: Program, failing: Sequence[int]) -> None:
        self._program, run = program, program.run
        self._unused, self._counts = cache(self._find_unused), cache(self._count_words)
        headlines = "\n".join(run.tests[test].message.partition("\n")[0] for test in failing[:_LOOKED_AT])
        self._unset = {name for found in _MISSING.finditer(headlines) if (name := self._if_unset(*found.groups()))}

    def _if_unset(self, attribute: str | None, variable: str | None) -> str | None:
        """A missing name that several lines use is no misspelling. The line that should set it is at fault."""
        use = rf"\bself\.{attribute}\b" if attribute else rf"\b{variable}\b"
        texts = [source.text for source in self._program.run.sources if (attribute or variable or "") in source.text]
        if attribute and any(re.search(rf"\.{attribute}\s*(:.*)?=[^=]|def {attribute}\b", text) for text in texts):
            return None
        return (attribute or variable) if sum(len(re.findall(use, text)) for text in texts) > 1 else None

    def after_unused(self, place: Place) -> str:
        """It may have been meant to read a variable that nothing reads."""
        statement = self._program.statement(place)
        unused = self._unused(Place(place.file, statement.scope)) if statement.scope else []
        earlier = (
            f"{code(name)} is set at line {line} and never read" for line, name in unused if line < statement.line
        )
        return next(earlier, "")

    def unused_parameter(self, function: Place, added: Sequence[str]) -> str:
        """It may have been meant to read a parameter that its function has just been given."""
        unused = (name for name in added if name[0] != "_" and self._counts(function)[name] == 1)
        return next((f"its function never reads the new parameter {code(name)}" for name in unused), "")

    def stray(self, place: Place) -> str:
        """It sets an attribute or a variable to no purpose, and so may have been meant to set another."""
        program, statement = self._program, self._program.statement(place)
        if name := self._lacking_self(place):
            return f"it sets a local {code(name)} that nothing reads, and not {code(f'self.{name}')}"
        if not statement.scope or not (names := self._overwritten(place)):
            return ""
        function = Place(place.file, statement.scope)
        owner = Place(place.file, program.statement(function).parent)
        beside = (at for at in self._body(function) if at != place and program.statement(at).parent == statement.parent)
        if (name := names[0]).startswith("_") and not name.endswith("__") and self._counts(owner)[name] == 1:
            return f"nothing else in its class uses {code(name)}"
        other = next((other for other in beside if self._overwritten(other) == names), None)
        return f"line {program.statement(other).line} sets {code(name)} too" if other else ""

    def reads_unset(self, lines: Sequence[list[str]]) -> str:
        """It only suffers from a name that was not set."""
        return next(
            (f"nothing has set {code(w)}, which it reads" for line in lines for w in line if w in self._unset), ""
        )

    def _lacking_self(self, place: Place) -> str:
        program, statement = self._program, self._program.statement(place)
        words = words_of(program, place) if statement.symbol == "assign" and statement.scope else []
        if words[1:2] != ["="]:
            return ""
        source, function = program.run.sources[place.file], program.statement(Place(place.file, statement.scope))
        text, name = "\n".join(source.lines[function.line - 1 : function.last_line]), re.escape(words[0])
        is_idle = len(re.findall(rf"(?<![.\w]){name}\b", text)) == 1
        return words[0] if is_idle and re.search(rf"\bself\.{name}\b", source.text) else ""

    def _overwritten(self, place: Place) -> list[str]:
        """The attribute of `self` that a statement sets without reading it, if there is one."""
        words = words_of(self._program, place) if self._program.statement(place).symbol == "assign" else []
        sets_one = words[:2] == ["self", "."] and words[3:4] in (["="], [":"])
        return words[2:3] if sets_one and words.count(words[2]) == 1 else []

    def _body(self, function: Place) -> Iterator[Place]:
        statements = self._program.tree(function.file).statements
        following = enumerate(statements[function.position + 1 : function.position + _LONGEST], function.position + 1)
        return (Place(function.file, at) for at, statement in following if statement.scope == function.position)

    def _count_words(self, place: Place) -> Counter[str]:
        """Every word of a function or class. Those in strings count too, since a template may name a variable."""
        statement, lines = self._program.statement(place), self._program.run.sources[place.file].lines
        return Counter(re.findall(r"\w+", "\n".join(lines[statement.line - 1 : statement.last_line])))

    def _find_unused(self, function: Place) -> list[tuple[int, str]]:
        counts = self._counts(function)
        if counts.keys() & {"locals", "global", "nonlocal"}:
            return []
        return [
            (statement.line, name)
            for place in self._body(function)
            if (statement := self._program.statement(place)).symbol in ("assign", "declaration")
            for name in targets(words_of(self._program, place))
            if name[0] not in "._" and counts[name] == 1 and name in self._program.facts(place).writes
        ]
