"""The syntax of one formula, declaration or domain, in Alchemy's language and its dialects."""

import functools
import re
from dataclasses import dataclass
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from faultloc_engine.core import formulas as logic
from faultloc_engine.core.formulas import BARE_CONSTANT, Atom, Formula, Term, Var
from faultloc_engine.core.schema import NAME
from faultloc_engine.core.text import QUOTED, excerpt, unquote
from faultloc_engine.errors import FormatError

MAX_DEPTH = 50
MAX_FORMULA_LENGTH = 1_000_000
MAX_RANGE = 10_000_000

# A quantifier reaches as far right as it can: the grammar's shift/reduce conflicts resolve to just that.
_GRAMMAR = rf"""
?formula: implication | formula "<=>" implication           -> iff
?implication: disjunction | disjunction "=>" implication    -> implies
?disjunction: conjunction (_OR conjunction)*
?conjunction: unary (_AND unary)*
?unary: "!" unary                                           -> negation
    | "*" atom                                              -> either_sign
    | QUANTIFIER term ("," term)* formula                   -> quantified
    | "(" formula ")" | "[" formula "]" | atom
    | term "=" term                                         -> equals
    | term _DIFFERS term                                    -> differs
atom: WORD "(" (term ("," term)*)? ")"
term: WORD | MARKED | STRING

declaration: WORD "(" (type ("," type)*)? ")"
!type: WORD "!"?

domain: WORD "=" "{{" (member ","?)* "}}"
?member: WORD | STRING | DOTS

QUANTIFIER.2: /(exists?|forall)(?=\s+[?\w])/i
_OR.2: /v(?![\w'])|\|\|?/
_AND: "^" | "," | "&&" | "&"
_DIFFERS: "!=" | "=/="
DOTS: /\.\.\.?/
MARKED: /(\+\??|\?){NAME}/
WORD: /{BARE_CONSTANT}/
STRING: /{QUOTED}/
%ignore /\s+/
"""

_UNSUPPORTED = (
    (r"^P\(.*\)\s*=\s*[\d.]", "a probability constraint"),
    (rf"^{NAME}\s+(?!v\b){NAME}\s*\([\w\s,]*\)$", "a function declaration"),
    (r"\w\s*\([^()]*\w\s*\(", "a function term"),
    (r"<(?!=>)|(?<!=)>", "a comparison of numbers"),
    (r"[\w)]\s*[+*%]\s*[\w(]|\w\s+[-/]\s+\w", "arithmetic"),
    (r"\w\?\s*[,)]", "an at-most-one argument (`type?`)"),
    (r":-", "a Datalog rule"),
)


@dataclass(frozen=True, slots=True)
class EitherSign(Atom):
    """Alchemy's `*P(x)`, which stands for one formula with the atom and one with its negation."""


@v_args(inline=True)
class _Builder(Transformer[Token, Any]):
    """Builds formulas whose terms are all `Var`s that hold the tokens as spelt; `_resolve` sorts them out."""

    def term(self, token: Token) -> Var:
        return Var(str(token))

    def atom(self, name: Token, *args: Var) -> Atom:
        return Atom(str(name), args)

    def either_sign(self, atom: Atom) -> Formula:
        return EitherSign(atom.predicate, atom.args)

    def differs(self, left: Var, right: Var) -> Formula:
        return logic.Not(logic.Equals(left, right))

    def conjunction(self, *operands: Formula) -> Formula:
        return logic.And(operands)

    def disjunction(self, *operands: Formula) -> Formula:
        return logic.Or(operands)

    def equals(self, left: Var, right: Var) -> Formula:
        return logic.Equals(left, right)

    def negation(self, operand: Formula) -> Formula:
        return logic.Not(operand)

    def implies(self, left: Formula, right: Formula) -> Formula:
        return logic.Implies(left, right)

    def iff(self, left: Formula, right: Formula) -> Formula:
        return logic.Iff(left, right)

    def quantified(self, word: Token, *parts: Any) -> Formula:
        body: Formula = parts[-1]
        for variable in reversed(parts[:-1]):
            body = logic.ForAll(variable, body) if word.lower() == "forall" else logic.Exists(variable, body)
        return body

    def type(self, *tokens: Token) -> str:
        return "".join(tokens)

    def declaration(self, *tokens: str) -> list[str]:
        return list(map(str, tokens))

    domain = declaration


@functools.cache
def _parser() -> Lark:
    return Lark(_GRAMMAR, parser="lalr", start=["formula", "declaration", "domain"], transformer=_Builder())


def _parse(text: str, start: str) -> Any:
    try:
        return _parser().parse(text, start=start)
    except UnexpectedInput as error:
        unquoted = re.sub(QUOTED, "S", text[:2000]).strip()
        for pattern, construct in _UNSUPPORTED:
            if start != "domain" and re.search(pattern, unquoted):
                raise FormatError(
                    f"{excerpt(text)} uses {construct}, which is not supported. State it with a predicate and facts."
                ) from None
        ended = getattr(getattr(error, "token", None), "type", "") == "$END"
        problem = "it ends too soon" if ended else f"{excerpt(text[error.pos_in_stream :])} is not expected"
        example = {"formula": "P(x) ^ !Q(x, A) => R(x)", "declaration": "P(type, type)", "domain": "type = {A, B}"}
        raise FormatError(
            f"Cannot read the {start} {excerpt(text)}: {problem}. A {start} looks like `{example[start]}`."
        ) from None


def marks_variables(text: str) -> bool:
    """Whether a text is in pracmln's dialect, where `?x` is a variable and any other word a constant."""
    return re.search(r"[(,]\s*\+?\?\w", re.sub(QUOTED, "", text)) is not None


def parse_formula(text: str, marked: bool | None = None) -> tuple[Formula, tuple[Var, ...]]:
    """A formula and its `+` variables. Words in lower case are variables, unless variables are `marked` with `?`."""
    if len(text) > MAX_FORMULA_LENGTH:
        raise FormatError(f"A formula has over {MAX_FORMULA_LENGTH:,} characters. Use a quantifier.")
    raw: Formula = _parse(text, "formula")
    level = [raw]
    for _ in range(MAX_DEPTH):
        level = [child for part in level for child in logic.children(part)]
    if level:
        raise FormatError(f"{excerpt(text)} is nested more than {MAX_DEPTH} deep. Write it as several formulas.")
    return _resolve(raw, marks_variables(text) if marked is None else marked)


def _resolve(raw: Formula, marked: bool) -> tuple[Formula, tuple[Var, ...]]:
    per_constant: dict[Var, None] = {}

    def term(spelt: Term) -> Term:
        token = spelt.name if isinstance(spelt, Var) else spelt
        if token[0] not in "+?" and (marked or not token[0].islower()):
            return unquote(token)
        variable = Var(token.lstrip("+?"))
        if token[0] == "+":
            per_constant[variable] = None
        return variable

    def walk(part: Formula) -> Formula:
        if isinstance(part, Atom):
            return type(part)(part.predicate, tuple(map(term, part.args)))
        if isinstance(part, logic.Equals):
            return logic.Equals(term(part.left), term(part.right))
        if isinstance(part, logic.Exists | logic.ForAll):
            variable, body = term(part.variable), walk(part.body)
            if not isinstance(variable, Var):
                raise FormatError(f"The constant {variable} follows a quantifier. Variables start in lower case.")
            return type(part)(variable, body) if variable in logic.free_variables(body) else body
        return logic.map_children(part, walk)

    return walk(raw), tuple(per_constant)


def parse_declaration(text: str) -> tuple[str, list[str]]:
    """The name and the types of `Name(type, type!)`."""
    name, *types = _parse(text, "declaration")
    return name, types


def parse_domain(text: str) -> tuple[str, list[str]]:
    """The name and the constants of `type = {A, B}` or `type = {1, ..., 10}`."""
    name, *members = _parse(text, "domain")
    constants: list[str] = []
    for at, member in enumerate(members):
        if not member.startswith("."):
            constants.append(unquote(member))
            continue
        ends = members[at - 1 : at + 2 : 2] if at else []
        if len(ends) != 2 or not all(re.fullmatch(r"-?[0-9]{1,18}", end) for end in ends):
            raise FormatError(f"The range in {name} needs a whole number on each side, as in {{1, ..., 10}}.")
        first, last = map(int, ends)
        if not 0 <= last - first <= MAX_RANGE - len(constants):
            raise FormatError(f"The range {first} to {last} must ascend and hold at most {MAX_RANGE:,} constants.")
        constants += map(str, range(first + 1, last))
    return name, constants
