"""The Markov logic network: declarations, weighted formulas and, for decisions, utilities."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from faultloc_engine.core.display import Shown
from faultloc_engine.core.formulas import Formula, Var, formula_text, free_variables, substitute
from faultloc_engine.core.inputs import refused
from faultloc_engine.core.rewriting import clauses, rename_apart
from faultloc_engine.core.schema import Schema
from faultloc_engine.errors import ModelError

HARD = math.inf
MAX_WEIGHT = 1e9  # beyond it, sums of weights lose the digits that tell worlds apart


@dataclass(frozen=True)
class Rule:
    """A formula and its weight. Each grounding of its free variables is one feature."""

    formula: Formula
    weight: float | None  # HARD for a constraint; None if it is still to be learned, which inference takes as 0
    per_constant: tuple[Var, ...] = ()  # the `+` variables: learning gives each of their values its own weight
    fixed: bool = False  # learning leaves the weight alone
    place: str = field(default="", compare=False)  # file:line, for messages

    @property
    def hard(self) -> bool:
        return self.weight == HARD

    def describe(self) -> str:
        """The formula and its place, for a message."""
        text = str(self.formula)
        return f"`{text if len(text) <= 200 else text[:200] + ' ...'}`" + f" ({self.place})" * bool(self.place)

    def __str__(self) -> str:
        text = formula_text(self.formula, self.per_constant)
        if self.weight is None or self.hard:
            return text + "." * self.hard
        return f"{'@' * self.fixed}{self.weight!r} {text}"


class MLN(Schema, Shown):
    """A Markov logic network:  P(world) ∝ exp(Σ weight · number of true groundings).

    >>> from faultloc_engine.core.formulas import variables
    >>> model = MLN()
    >>> smokes, cancer = model.declare("Smokes", "person"), model.declare("Cancer", "person")
    >>> (x,) = variables("x")
    >>> print(model.add(smokes(x) >> cancer(x), 1.5))
    1.5 Smokes(x) => Cancer(x)

    Richardson and Domingos (2006), "Markov Logic Networks".
    """

    def __init__(self, schema: Schema | None = None, rules: Iterable[Rule] = (), utilities: Iterable[Rule] = ()):
        super().__init__(schema)
        self.rules: list[Rule] = [self.checked(rule) for rule in rules]
        self.utilities: list[Rule] = [self.checked(rule) for rule in utilities]

    def add(self, formula: Formula | str, weight: float | None = HARD) -> Rule:
        """Add a formula, as an object or in Alchemy's syntax. Without a weight it is hard."""
        self.rules.append(self._rule(formula, weight))
        return self.rules[-1]

    def add_utility(self, formula: Formula | str, utility: float) -> Rule:
        """Add a formula whose every true grounding is worth `utility`."""
        if not math.isfinite(utility):
            raise ModelError(f"The utility of `{formula}` is {utility}. Give a finite number.")
        self.utilities.append(self._rule(formula, utility))
        return self.utilities[-1]

    def checked(self, rule: Rule) -> Rule:
        """A rule made fit for this model: types checked, bound variables renamed apart, constants in the domains."""
        if rule.weight is not None and not rule.hard and not abs(rule.weight) <= MAX_WEIGHT:
            raise ModelError(
                f"The weight of `{rule.formula}` is {rule.weight:g}. Give a number within ±{MAX_WEIGHT:g}, "
                "or make the formula or its negation hard."
            )
        formula = rename_apart(rule.formula)
        for variable in set(rule.per_constant) - set(free_variables(formula)):
            raise ModelError(f"+{variable} is bound by a quantifier in `{formula}`. Mark free variables only.")
        for kind, constant in self.constants_in(formula):
            self.domains[kind].add(constant)
        return replace(rule, formula=formula, weight=None if rule.weight is None else float(rule.weight))

    def expanded(self, constants: Schema | None = None) -> MLN:
        """A copy with one rule for each value of the `+` variables, drawn from the domains of `constants`."""
        domains = (constants or self).domains
        rules = []
        for rule in self.rules:
            types = self.variable_types(rule.formula)
            for values in itertools.product(*(domains[types[variable]] for variable in rule.per_constant)):
                formula = substitute(rule.formula, dict(zip(rule.per_constant, values, strict=True)))
                rules.append(replace(rule, formula=formula, per_constant=()))
        return MLN(self, rules, self.utilities)

    def as_clauses(self) -> MLN:
        """A copy in which, as in Alchemy, each formula's weight is divided equally among its clauses."""
        rules = []
        for rule in self.rules:
            parts = clauses(rule.formula)
            try:
                for part in parts:
                    self.variable_types(part)
            except ModelError:  # a clause like `x != y` cannot stand alone: its variables would have no type
                parts = [rule.formula]
            for part in parts:
                weight = None if rule.weight is None else rule.weight / len(parts)
                marked = tuple(variable for variable in rule.per_constant if variable in free_variables(part))
                rules.append(replace(rule, formula=part, weight=weight, per_constant=marked))
        return MLN(self, rules, self.utilities)

    def _rule(self, formula: Formula | str, weight: float | None) -> Rule:
        from faultloc_engine.core.syntax import parse_formula  # Lark loads only for those who write text

        if not isinstance(formula, str | Formula):
            raise refused(formula, "A formula", "its text, or combine atoms with ~, &, | and >>")
        parsed, marked = parse_formula(formula) if isinstance(formula, str) else (formula, ())
        return self.checked(Rule(parsed, weight, marked))

    def __str__(self) -> str:
        lines = [*map(str, self.predicates.values()), *map(str, self.rules), *(f"utility {u}" for u in self.utilities)]
        return "\n".join(lines) or repr(self)

    def __repr__(self) -> str:
        return f"MLN({len(self.predicates)} predicates, {len(self.rules)} rules)"
