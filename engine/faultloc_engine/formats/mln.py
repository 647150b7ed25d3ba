"""Read and write `.mln` files: Alchemy's syntax, with the additions of Tuffy, pracmln and Forclift."""

import itertools
import math
import re
from collections.abc import Iterator

from faultloc_engine.core.formulas import Atom, Formula, Not, Var, constant_text, map_children, subformulas
from faultloc_engine.core.schema import NAME, Domain
from faultloc_engine.core.syntax import EitherSign, marks_variables, parse_declaration, parse_domain, parse_formula
from faultloc_engine.core.text import QUOTED, StrPath, excerpt, located, read_text, strip_comments, tidy, write_text
from faultloc_engine.errors import FormatError
from faultloc_engine.mln.model import HARD, MLN, Rule

MAX_STARS = 10
LOGX_OF_ZERO = -100.0  # pracmln's stand-in for log 0

NUMBER = r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_WEIGHT = re.compile(
    rf"(?P<fixed>@\s*)?(?:(?P<plain>{NUMBER})(?![0-9.,])(?!\s*(?:=|!=))"
    rf"|(?P<log>logx?)\(\s*(?P<top>{NUMBER})\s*(?:/\s*(?P<bottom>{NUMBER})\s*)?\)(?=\s*(?!v\s)[\w!(\[*]))"
)
_DECLARATION = re.compile(
    rf"(?P<action>action\s+)?(?P<closed>\*\s*)?(?P<head>(?P<name>{NAME})\s*\([^()]*\))"
    rf"(?:\s+(?P<true>{NUMBER})\s+(?P<false>{NUMBER}))?"
)
DOMAIN_START = re.compile(rf"{NAME}\s*=\s*\{{")
_OPEN_END = re.compile(r"(?:=>|[\^,|&]|[\s)]v)$")
_OPEN_START = re.compile(r"<?=>|[\^|&{]|v\s(?!\s*=\s*\{)")


def read_mln(path: StrPath) -> MLN:
    """Read a model. Whatever cannot be given its dialect's meaning raises `FormatError` with the file and line."""
    return parse_mln(read_text(path), str(path))


def parse_mln(text: str, source: str = "<model>") -> MLN:
    """Read a model from the text of a `.mln` file."""
    text = strip_comments(tidy(text), source)
    model, marked, fix_next = MLN(), marks_variables(text), False
    for line, statement in _statements(text):
        place = f"{source}:{line}"
        with located(place):
            if statement == "#fixweight":
                fix_next = True
            elif statement.startswith("#"):
                directive = re.split(r"[^#\w]", statement)[0][:40]
                raise FormatError(f"The directive {directive} is not supported. Remove it; comments start with //.")
            elif DOMAIN_START.match(statement):
                model.domain(*parse_domain(statement))
            elif utility := re.match(r"utility\s+(?![\s(])", statement):
                rules = _rules(statement[utility.end() :], marked, False, place)
                if rules[0].weight is None or rules[0].hard:
                    raise FormatError("A utility needs a number, as in `utility 20 Buys(x)`.")
                model.utilities += map(model.checked, rules)
            elif not _declare(model, statement, place):
                model.rules += map(model.checked, _rules(statement, marked, fix_next, place))
                fix_next = False
    if not model.predicates:
        raise FormatError(f"{source}: no predicate is declared. A model starts with lines like `Smokes(person)`.")
    return model


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement and its first line. One goes on while a bracket is open or a connective waits for an operand."""
    first, depth = 0, 0
    parts: list[str] = []
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if not line:
            continue
        if parts and depth <= 0 and not _OPEN_END.search(parts[-1][-3:]) and not _OPEN_START.match(line):
            yield first, " ".join(parts)
            parts, depth = [], 0
        first = first if parts else number
        parts.append(line)
        bare = re.sub(QUOTED, "", line)
        depth += sum(map(bare.count, "([{")) - sum(map(bare.count, ")]}"))
    if parts:
        yield first, " ".join(parts)


def _declare(model: MLN, statement: str, place: str) -> bool:
    """Take a statement as a declaration if it is one. A lone atom of a known predicate is a formula."""
    found = _DECLARATION.fullmatch(statement)
    if not found:
        return False
    if (known := model.predicates.get(found["name"])) and not found["action"] and not found["true"]:
        spelt = tuple(re.findall(NAME, found["head"])[1:])
        if spelt != known.types and not any(word in model.domains and len(word) > 1 for word in spelt):
            return False
    name, types = parse_declaration(found["head"])
    predicate = model.declare(name, *types, closed=bool(found["closed"]), action=bool(found["action"]))
    if found["true"]:  # Forclift: the factor for each true atom and for each false one
        atom = predicate(*(Var(f"x{at}") for at in range(predicate.arity)))
        for literal, factor in ((atom, float(found["true"])), (Not(atom), float(found["false"]))):
            if factor < 0:
                raise FormatError(f"The negative predicate weight {factor:g} is not supported. Use a quantifier.")
            if factor != 1:
                rule = Rule(literal, math.log(factor), place=place) if factor else Rule(~literal, HARD, place=place)
                model.rules.append(model.checked(rule))
    return True


def _rules(statement: str, marked: bool, fixed: bool, place: str) -> list[Rule]:
    weight = None
    if re.match(r"[-+]?[0-9]+,[0-9]", statement):
        raise FormatError(f"The weight in {excerpt(statement)} has a decimal comma. Write it with a point.")
    if found := _WEIGHT.match(statement):
        weight, fixed, statement = _weight(found), fixed or bool(found["fixed"]), statement[found.end() :]
    if statement.endswith("."):
        if weight is not None:
            raise FormatError("A formula has both a weight and the period that makes it hard. Remove one of them.")
        weight, statement = HARD, statement[:-1]
    formula, per_constant = parse_formula(statement, marked)
    return [Rule(signed, weight, per_constant, fixed, place) for signed in _signings(formula)]


def _weight(found: re.Match[str]) -> float:
    if found["plain"]:
        weight = float(found["plain"])
    else:
        top, bottom = float(found["top"]), float(found["bottom"] or 1)
        if top == 0 and found["log"] == "logx":
            return LOGX_OF_ZERO
        weight = math.log(top) - math.log(bottom) if top > 0 and bottom > 0 else math.nan
    if not math.isfinite(weight):
        raise FormatError(f"The weight {excerpt(found[0])} is not a finite number. End a hard formula with a period.")
    return weight


def _signings(formula: Formula) -> Iterator[Formula]:
    """The formula with each choice of signs for its `*` atoms."""
    stars = sum(isinstance(part, EitherSign) for part in subformulas(formula))
    if stars > MAX_STARS:
        raise FormatError(f"{stars} atoms marked * stand for {2**stars:,} formulas. Mark at most {MAX_STARS}.")

    def sign(part: Formula, signs: Iterator[bool]) -> Formula:
        if isinstance(part, EitherSign):
            atom = Atom(part.predicate, part.args)
            return atom if next(signs) else Not(atom)
        return map_children(part, lambda child: sign(child, signs))

    for choice in itertools.product((True, False), repeat=stars):
        yield sign(formula, iter(choice))


def domain_text(domain: Domain) -> str:
    constants = domain.constants
    if len(constants) > 3 and re.fullmatch("[0-9]{1,9}", constants[0]):
        first = int(constants[0])
        if constants == list(map(str, range(first, first + len(constants)))):
            return f"{domain.name} = {{{first}, ..., {constants[-1]}}}"
    return f"{domain.name} = {{{', '.join(map(constant_text, constants))}}}"


def format_mln(model: MLN) -> str:
    """The text of a `.mln` file that reads back as the same model."""
    sections = (
        [domain_text(domain) for domain in model.domains.values() if len(domain)],
        [str(predicate) for predicate in model.predicates.values()],
        # Brackets keep an unweighted lone atom from reading as a declaration.
        [f"({rule})" if rule.weight is None and isinstance(rule.formula, Atom) else str(rule) for rule in model.rules],
        [f"utility {rule}" for rule in model.utilities],
    )
    return "\n\n".join("\n".join(lines) for lines in sections if lines) + "\n"


def write_mln(model: MLN, path: StrPath) -> None:
    write_text(path, format_mln(model))
