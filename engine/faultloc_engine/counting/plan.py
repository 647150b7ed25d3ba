"""The expression for a generating function that the rules produce. Domain sizes and weights stay symbolic."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from faultloc_engine.counting.program import Size, Term


class _Node:
    @cached_property
    def symbols(self) -> frozenset[int]:
        """The symbols whose values the expression needs from outside."""
        sizes: list[Size] = []
        bound: set[int] = set()
        match self:
            case Product(constant, _):
                sizes = [size for term in constant for size in term.factors]
            case Power(factors, _, _):
                sizes = list(factors)
            case Paired(symbol, factors, _) | Convolution(symbol, factors, _, _):
                sizes, bound = list(factors), {symbol}
            case Binomial(size, true, false, _):
                sizes, bound = [size], {true, false}
        return frozenset(size.symbol for size in sizes).union(*(child.symbols for child in self._children())) - bound

    @cached_property
    def sources(self) -> frozenset[int]:
        own = frozenset(term.source for term in self.constant) if isinstance(self, Product) else frozenset()
        return own.union(*(child.sources for child in self._children()))

    def _children(self) -> tuple[Plan, ...]:
        match self:
            case Product(_, parts) | Either(parts):
                return parts
            case Convolution(_, _, left, body):
                return left, body
            case Power(body=body) | Paired(body=body) | Binomial(body=body):
                return (body,)
        return ()


@dataclass(frozen=True)
class Product(_Node):
    """exp(constant terms) times the independent parts (R2, R3)."""

    constant: tuple[Term, ...]
    parts: tuple[Plan, ...]


@dataclass(frozen=True)
class Power(_Node):
    """body ^ (Π factors / divisor)  (R5)."""

    factors: tuple[Size, ...]
    divisor: int
    body: Plan


@dataclass(frozen=True)
class Paired(_Node):
    """body, in which `symbol` is the size of a domain of pairs (R1)."""

    symbol: int
    factors: tuple[Size, ...]
    body: Plan


@dataclass(frozen=True)
class Binomial(_Node):
    """Σ_k C(size, k) · body,  with `true` = k and `false` = size - k  (R6)."""

    size: Size
    true: int
    false: int
    body: Plan


@dataclass(frozen=True)
class Either(_Node):
    """The sum over the two values of a ground atom (R6 on a domain of one)."""

    cases: tuple[Plan, Plan]


@dataclass(frozen=True)
class Convolution(_Node):
    """Σ_i (coefficient of degree i in `left`) · body,  with `symbol` = i  (R4).

    The indeterminate of `left` is the source `-symbol`, and its degree is at most Π `degree`.
    """

    symbol: int
    degree: tuple[Size, ...]
    left: Plan
    body: Plan


Plan = Product | Power | Paired | Binomial | Either | Convolution

_SCALAR = 2000  # what one step costs when it is not taken on a whole array, in array elements


def cost(plan: Plan, sizes: Mapping[int, float]) -> float:
    """Roughly how many array elements evaluating a plan touches."""

    def product(factors: tuple[Size, ...]) -> float:
        return math.prod(max(sizes[symbol] - less, 0) for symbol, less in factors)

    if not plan.symbols:
        return 1
    match plan:
        case Product(constant, parts):
            return 1 + len(constant) + sum(cost(part, sizes) for part in parts)
        case Power(_, _, body):
            return 2 + cost(body, sizes)
        case Paired(symbol, factors, body):
            return cost(body, {**sizes, symbol: product(factors)})
        case Binomial(size, true, false, body):
            count = product((size,))
            return (count + 1) * (10 + cost(body, {**sizes, true: count / 2, false: count / 2}))
        case Either(cases):
            return 5 + sum(cost(case, sizes) for case in cases)
        case Convolution(symbol, degree, left, body):
            count = product(degree)
            return _SCALAR * cost(left, sizes) + (count + 1) * (10 + cost(body, {**sizes, symbol: count / 2}))
