"""What a reviewer would notice in a changed statement, without running anything."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from functools import cache, partial

from faultloc_instrument.project.inert import tokens
from faultloc_instrument.project.rewrites import Rewrites

from .changed_lines import Changed
from .reasons import code
from .statements import Place, Program

ODDITIES = ("odd_value", "odd_name")
SIGNS = (
    *("after_unused", "unused_parameter", "stray", "reads_unset", "crossed", "unsets", "lost_return", "renested"),
    *ODDITIES,
)
_MISSING = re.compile(
    r"(?<!'NoneType') object has no attribute '(?:_[A-Z]\w*?(?=__))?(\w+)'|name '(\w+)' is not defined"
)
_RETURNS = re.compile(r"^\s*return +[^\s;]", re.M)
_PASSED_ON = re.compile(r"[.>(,] _*(\w+) (?:: [^=]* )?= (\w+)(?= [,);]|$)")  # in tokens with spaces between
_VALUES = frozenset({"true", "false", "none", "null", "and", "or"})
_LOOKED_AT = 20  # failures
_NEAR = 30  # lines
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


def set_by(path: str, text: str | None) -> list[str]:
    """The names that some lines assign to."""
    return [name.lstrip(".") for line in (text or "").split("\n") for name in targets(tokens(path, line))]


def parameters_of(program: Program, function: Place) -> list[str]:
    """Their names in order, without `self`."""
    words, depth, names = words_of(program, function), 0, []
    is_python = program.run.sources[function.file].path.endswith(".py")
    for before, word, after in zip(words, words[1:], words[2:], strict=False):
        depth += (before in "([{") - (before in ")]}")
        if before == ")" and not depth:
            break
        is_name = before in ("(", ",") if is_python else before != "(" and after in ",)["
        names += [word] * (depth == 1 and is_name and word.isidentifier() and word not in ("self", "cls"))
    return names


def mark_signs(program: Program, changed: Sequence[Changed], failing: Sequence[int], rewrites: Rewrites) -> None:
    """Fill in the `parameters`, `signs` and `is_routine` of each changed statement."""
    reviewer = _Reviewer(program, changed, failing)
    for one in changed:
        if one.place and one.statement and one.statement.symbol == "function":
            old, new = (tokens(one.path, one.side(side)) for side in ("old", "new"))
            one.parameters = [name for name in parameters_of(program, one.place) if name in new and name not in old]
    brought = {name for one in changed for name in set_by(one.path, one.side("new"))}
    brought -= {name for one in changed for name in set_by(one.path, one.side("old"))}
    added = {one.place: one.parameters for one in changed}
    for one in changed:
        if not one.place or not one.statement:
            continue
        function = Place(one.place.file, one.statement.scope)
        found = {"unsets": reviewer.unsets(one), "lost_return": reviewer.lost_return(one, function)}
        if any(row.renested for row in one.rows):
            found["renested"] = "it follows the same line as before, but is indented otherwise"
        if lines := [tokens(one.path, row.new) for row in one.rows if row.new and not row.inert and not row.familiar]:
            found |= {
                "after_unused": reviewer.after_unused(one.place),
                "unused_parameter": reviewer.unused_parameter(function, added.get(function, ())),
                "stray": reviewer.stray(one.place),
                "reads_unset": reviewer.reads_unset(lines),
                "crossed": reviewer.crossed(function, lines),
            }
        written = [row.new for row in one.rows if row.new and not row.inert and not row.familiar]
        one.is_routine = bool(written) and all(map(rewrites.is_routine, written))
        if not found.get("reads_unset"):
            found |= dict(sign for text in written for sign in _oddities(text, rewrites, brought))
        one.signs = {sign: text for sign, text in found.items() if text}


def _oddities(text: str, rewrites: Rewrites, brought: Collection[str]) -> Iterator[tuple[str, str]]:
    """A step that few other lines took: to another value or operator, or to a name that is not newly `brought`."""
    if swap := rewrites.only_oddity(text):
        old, new = swap.step
        said = f"{code(swap.text)} became {code(text[swap.start : swap.end])} here"
        if len(old) == len(new) == 1 and new[0] not in brought:
            yield "odd_name" if old[0].isidentifier() and old[0].lower() not in _VALUES else "odd_value", said


class _Reviewer:
    """Each public method gives its sign in words, or nothing if the statement does not show it."""

    def __init__(self, program: Program, changed: Sequence[Changed], failing: Sequence[int]) -> None:
        self._program, run = program, program.run
        self._unused, self._counts = cache(self._find_unused), cache(self._count_words)
        headlines = "\n".join(run.tests[test].message.partition("\n")[0] for test in failing[:_LOOKED_AT])
        self._parameters = cache(partial(parameters_of, program))
        self._missing = {found[1] or found[2] for found in _MISSING.finditer(headlines)}
        self._unset = {name for found in _MISSING.finditer(headlines) if (name := self._if_unset(*found.groups()))}
        self._unset.update(*map(self._no_longer_set, changed))

    def _no_longer_set(self, one: Changed) -> list[str]:
        old, new = (set_by(one.path, one.side(side)) if self._missing else [] for side in ("old", "new"))
        return [name for name in old if name in self._missing and name not in new]

    def _if_unset(self, attribute: str | None, variable: str | None) -> str | None:
        """A missing name that several lines use is no misspelling. The line that should set it is at fault."""
        use = rf"\bself\.{attribute}\b" if attribute else rf"(?<![.\w]){variable}\b"
        texts = [source.text for source in self._program.run.sources if (attribute or variable or "") in source.text]
        if attribute and any(re.search(rf"\.{attribute}\s*(:.*)?=[^=]|def {attribute}\b", text) for text in texts):
            return None
        return (attribute or variable) if sum(len(re.findall(use, text)) for text in texts) > 1 else None

    def after_unused(self, place: Place) -> str:
        """It may have been meant to read a variable that nothing reads."""
        statement = self._program.statement(place)
        unused = self._unused(Place(place.file, statement.scope)) if statement.scope else []
        earlier = ((line, name) for line, name in unused if 0 < statement.line - line <= _NEAR)
        return next((f"{code(name)} is set at line {line} and never read" for line, name in earlier), "")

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
        is_private = (name := names[1]).startswith("_") and not name.endswith("__")
        if names[0] == "self" and is_private and self._counts(owner)[name] == 1:
            return f"nothing else in its class uses {code(name)}"
        other = next((other for other in beside if self._overwritten(other) == names), None)
        return f"line {program.statement(other).line} sets {code(name)} too" if other else ""

    def reads_unset(self, lines: Sequence[list[str]]) -> str:
        """It only suffers from a name that was not set."""
        words = (word for line in lines for word in re.findall(r"\w+", " ".join(line)))  # those in an f-string too
        return next((f"nothing has set {code(word)}, which it reads" for word in words if word in self._unset), "")

    def crossed(self, function: Place, lines: Sequence[list[str]]) -> str:
        """It gives one parameter to the attribute or keyword that is named after another."""
        names = self._parameters(function) if function.position else []
        for words in lines:
            line = " ".join(words)
            for name, value in _PASSED_ON.findall(f"( {line}" if line.endswith(",") else line):
                if name != value and name in names and value in names:
                    return f"it sets {code(name)} to {code(value)}, though there is a parameter {code(name)}"
        return ""

    def unsets(self, one: Changed) -> str:
        """It used to set a name that the error says is missing."""
        return next((f"{code(name)} used to be set here" for name in self._no_longer_set(one)), "")

    def lost_return(self, one: Changed, function: Place) -> str:
        """A function's last `return` was deleted, and it now ends without one."""
        if not function.position or not any(row.new is None and _RETURNS.search(row.old or "") for row in one.rows):
            return ""
        body = map(self._program.statement, self._body(function))
        endings = [statement.symbol for statement in body if statement.parent == function.position][-1:]
        is_at_end = one.end_line >= self._program.statement(function).last_line - 1
        return "its function now ends without a `return`" if is_at_end and not {"return", "raise"} & {*endings} else ""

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
        """The object and the attribute that a statement sets without reading it, if there is one."""
        words = words_of(self._program, place) if self._program.statement(place).symbol == "assign" else []
        sets_one = words[1:2] == ["."] and words[3:4] in (["="], [":"])
        return words[:3:2] if sets_one and words.count(words[2]) == 1 else []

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
