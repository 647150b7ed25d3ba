"""Evaluate a plan in log space, together with the expected exponent of each tracked source.

The expectations are the derivatives of log Z by the weights, carried forward through the expression. Taking them so,
rather than as a ratio of two values of Z, keeps their digits when log Z is in the hundreds of millions.
"""

import functools
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from faultloc_engine.core.arrays import Floats, Ints, offsets, runs
from faultloc_engine.counting.plan import Binomial, Convolution, Either, Paired, Plan, Power, Product
from faultloc_engine.counting.program import Size
from faultloc_engine.errors import TooLargeError

Sizes = Mapping[int, Floats]  # each symbol's value in each of a batch of cases
_BATCH = 1 << 14
_MAX_PRODUCT = 30_000_000


class Value(NamedTuple):
    """A log weight and expectations for each case of a batch, or for each coefficient of a polynomial."""

    log: Floats
    expected: dict[int, Floats]

    def take(self, at: Ints) -> "Value":
        return Value(self.log[at], {source: values[at] for source, values in self.expected.items()})

    def spread(self, cases: int) -> "Value":
        """The same with every array at full length."""
        expected = {source: np.broadcast_to(values, cases) for source, values in self.expected.items()}
        return Value(np.broadcast_to(self.log, cases), expected)

    def times(self, other: "Value") -> "Value":
        expected = dict(self.expected)
        for source, values in other.expected.items():
            expected[source] = expected[source] + values if source in expected else values
        return Value(self.log + other.log, expected)

    def power(self, exponent: Floats) -> "Value":
        log = np.where(exponent > 0, self.log, 0.0) * exponent
        return Value(log, {source: values * exponent for source, values in self.expected.items()})

    def sums(self, starts: Ints) -> "Value":
        """The sum of each run of cases."""
        lengths = np.diff(starts, append=len(self.log))
        high = np.maximum.reduceat(self.log, starts)
        shares = np.exp(self.log - np.repeat(np.where(high > -np.inf, high, 0.0), lengths))
        total = np.maximum(np.add.reduceat(shares, starts), 1.0)  # below 1 only where nothing is possible
        expected = {
            source: np.add.reduceat(values * shares, starts) / total for source, values in self.expected.items()
        }
        return Value(high + np.log(total), expected)


def joined(values: Sequence[Value]) -> Value:
    """One batch from several."""
    sources = {source for value in values for source in value.expected}
    expected = {s: np.concatenate([v.expected.get(s, np.zeros(len(v.log))) for v in values]) for s in sources}
    return Value(np.concatenate([value.log for value in values]), expected)


def merged(keys: Floats | Ints, value: Value) -> Value:
    """The sum of the cases that share each key, by ascending key."""
    order = np.argsort(keys, kind="stable")
    return value.take(order).sums(np.flatnonzero(np.diff(keys[order], prepend=-np.inf)))


class Evaluator:
    def __init__(self, weights: Sequence[float], tracked: Container[int]) -> None:
        self._weights, self._tracked = weights, tracked

    def value(self, plan: Plan, sizes: Sizes, cases: int = 1) -> Value:
        """The plan's value in each case. One that depends on no size is a single case, which broadcasts."""
        cases = cases if plan.symbols else 1
        match plan:
            case Product(_, parts):
                values = (self.value(part, sizes, cases) for part in parts)
                return functools.reduce(Value.times, values, self._constant(plan, sizes, cases))
            case Power(factors, divisor, body):
                return self.value(body, sizes, cases).power(_product(factors, sizes, cases) / divisor)
            case Paired(symbol, factors, body):
                return self.value(body, {**sizes, symbol: _product(factors, sizes, cases)}, cases)
            case Either(options):
                both = joined([self.value(option, sizes, cases).spread(cases) for option in options])
                return both.take(np.arange(2 * cases).reshape(2, cases).T.ravel()).sums(2 * np.arange(cases))
            case Binomial():
                return self._binomial(plan, sizes, cases)
            case Convolution():
                return joined([self._convolution(plan, _case(sizes, at)) for at in range(cases)])

    def _constant(self, plan: Product, sizes: Sizes, cases: int) -> Value:
        log, expected = np.zeros(cases), dict[int, Floats]()
        for source, sign, factors, forbidden in plan.constant:
            if source < 0 or not (self._weights[source] or source in self._tracked):
                continue
            count = sign * _product(factors, sizes, cases)
            log += np.where(count > 0, -np.inf, 0.0) if forbidden else self._weights[source] * count
            if source in self._tracked:
                expected[source] = expected.get(source, 0) + count
        return Value(log, expected)

    def _binomial(self, plan: Binomial, sizes: Sizes, cases: int) -> Value:
        totals = _product((plan.size,), sizes, cases)
        starts = offsets(totals.astype(np.int64) + 1)
        owners, partial = [], []
        for first in range(0, starts[-1], _BATCH):
            terms = np.arange(first, min(first + _BATCH, starts[-1]))
            case = np.searchsorted(starts, terms, side="right") - 1
            total, true = totals[case], (terms - starts[case]).astype(np.float64)
            inner = {symbol: values[case] for symbol, values in sizes.items() if symbol in plan.body.symbols}
            value = self.value(plan.body, {**inner, plan.true: true, plan.false: total - true}, len(terms))
            changes = np.flatnonzero(np.diff(case, prepend=-1))
            partial.append(value.times(_choose(total, true)).spread(len(terms)).sums(changes))
            owners.append(case[changes])
        return merged(np.concatenate(owners), joined(partial))

    def _convolution(self, plan: Convolution, sizes: Sizes) -> Value:
        left = self._polynomial(plan.left, sizes, -plan.symbol)
        degrees = left.expected.pop(-plan.symbol)
        inner = {symbol: np.repeat(values, len(degrees)) for symbol, values in sizes.items()}
        return (
            left.times(self.value(plan.body, {**inner, plan.symbol: degrees}, len(degrees)))
            .spread(len(degrees))
            .sums(np.array([0]))
        )

    def _polynomial(self, plan: Plan, sizes: Sizes, marker: int) -> Value:
        """One case's coefficients in the source `marker`. Their degrees stand among the expectations."""
        if marker not in plan.sources:
            return self.value(plan, sizes).times(Value(np.zeros(1), {marker: np.zeros(1)}))
        match plan:
            case Product(constant, parts):
                degree = sum(
                    (t.sign * _product(t.factors, sizes, 1) for t in constant if t.source == marker), np.zeros(1)
                )
                result = self._constant(plan, sizes, 1).times(Value(np.zeros(1), {marker: degree}))
                for part in parts:
                    result = _multiply(result, self._polynomial(part, sizes, marker), marker)
                return result
            case Power(factors, divisor, body):
                return _raise(
                    self._polynomial(body, sizes, marker), int(_product(factors, sizes, 1)[0]) // divisor, marker
                )
            case Paired(symbol, factors, body):
                return self._polynomial(body, {**sizes, symbol: _product(factors, sizes, 1)}, marker)
            case Either(options):
                return _collect(joined([self._polynomial(option, sizes, marker) for option in options]), marker)
        terms = [
            self._polynomial(plan.body, {**sizes, **inner}, marker).times(coefficient)
            for inner, coefficient in self._summands(plan, sizes)
        ]
        return _collect(joined([term.spread(len(term.log)) for term in terms]), marker)

    def _summands(self, plan: Binomial | Convolution, sizes: Sizes) -> Iterator[tuple[Sizes, Value]]:
        if isinstance(plan, Binomial):
            total = _product((plan.size,), sizes, 1)
            for true in np.arange(total[0] + 1).reshape(-1, 1):
                yield {plan.true: true, plan.false: total - true}, _choose(total, true)
        else:
            left = self._polynomial(plan.left, sizes, -plan.symbol)
            for at, degree in enumerate(left.expected.pop(-plan.symbol).reshape(-1, 1)):
                yield {plan.symbol: degree}, left.take(np.array([at]))


def _product(factors: Sequence[Size], sizes: Sizes, cases: int) -> Floats:
    product = np.ones(cases)
    for symbol, less in factors:
        product *= np.maximum(sizes[symbol] - less, 0) if less else sizes[symbol]
    return product


def _case(sizes: Sizes, at: int) -> Sizes:
    return {symbol: values[at : at + 1] for symbol, values in sizes.items()}


def _choose(total: Floats, part: Floats) -> Value:
    return Value(gammaln(total + 1) - gammaln(part + 1) - gammaln(total - part + 1), {})


def _collect(terms: Value, marker: int) -> Value:
    """Add up the coefficients of equal degree."""
    degrees = terms.expected[marker]
    result = merged(degrees, terms)
    result.expected[marker] = np.unique(degrees)
    return result


def _multiply(left: Value, right: Value, marker: int) -> Value:
    if len(left.log) * len(right.log) > _MAX_PRODUCT:
        raise TooLargeError("Counting needs a polynomial of too high a degree for these domains.")
    first, second = runs(np.full(len(left.log), len(right.log)))
    return _collect(left.take(first).times(right.take(second)), marker)


def _raise(base: Value, exponent: int, marker: int) -> Value:
    if len(base.log) == 1 or exponent == 0:
        return base.take(np.array([0])).power(np.array([float(exponent)]))
    if len(base.log) == 2:  # the binomial theorem
        count = np.arange(exponent + 1.0)
        low, high = base.take(np.array([0])).power(exponent - count), base.take(np.array([1])).power(count)
        return low.times(high).times(_choose(count[-1:], count))
    half = _raise(base, exponent // 2, marker)
    square = _multiply(half, half, marker)
    return _multiply(square, base, marker) if exponent % 2 else square
