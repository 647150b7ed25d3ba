"""Exchangeable distribution templates (Nath 2015, definition 4): distributions over any number of true-or-false atoms.

The order of the atoms does not matter, so evidence is three counts. Every method takes the counts of many objects.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.distributions import Bernoulli, log, log_factorial
from faultloc_engine.core.settings import check_choice, check_number


class Counts(NamedTuple):
    """How many of each object's atoms are true, false and unknown."""

    true: Floats
    false: Floats
    unknown: Floats

    def take(self, objects: Any) -> "Counts":
        return Counts(self.true[objects], self.false[objects], self.unknown[objects])


class EDT(ABC):
    """A template with one parameter."""

    FAMILY: ClassVar[str]

    def __init__(self, parameter: float) -> None:
        self.parameter = parameter

    @classmethod
    @abstractmethod
    def fit(cls, counts: Counts, prior: Self | None = None, strength: float = 1.0) -> Self:
        """Estimate from `counts`, smoothed towards `prior`."""

    @abstractmethod
    def log_evidence(self, counts: Counts) -> Floats:
        """The log-probability of the known atoms, with the unknown ones summed out."""

    @abstractmethod
    def marginal(self, counts: Counts) -> Floats:
        """The probability that one unknown atom is true, given the known ones."""

    @abstractmethod
    def sample(self, counts: Counts, rng: np.random.Generator) -> Floats:
        """How many of the unknown atoms are true, in one draw given the known ones."""

    def mode(self, counts: Counts) -> tuple[Floats, Floats]:
        """How many of the unknown atoms are true in the most probable assignment, and its log-probability.

        In both families that log-probability is convex in the number of true atoms, so the answer is none or all.
        """
        true, false, unknown = counts
        if_none = self.log_evidence(Counts(true, false + unknown, 0 * unknown))
        if_all = self.log_evidence(Counts(true + unknown, false, 0 * unknown))
        return np.where(if_all > if_none, unknown, 0.0), np.maximum(if_all, if_none)

    def to_dict(self) -> dict[str, Any]:
        return {"family": self.FAMILY, "parameter": self.parameter}

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.parameter:.4g})"


class BernoulliEDT(EDT):
    """Each atom is true with probability `parameter`, independently (example 1)."""

    FAMILY = "bernoulli"

    def __init__(self, p: float) -> None:
        check_number("A Bernoulli EDT's p", p, 0, 1)
        super().__init__(float(p))

    @classmethod
    def fit(cls, counts: Counts, prior: Self | None = None, strength: float = 1.0) -> Self:
        totals = np.array([counts.false.sum(), counts.true.sum()])
        return cls(float(Bernoulli(prior.parameter if prior else 0.5).refit(totals, strength).p))

    def log_evidence(self, counts: Counts) -> Floats:
        if_false, if_true = log([1 - self.parameter, self.parameter])
        return (
            np.where(counts.true > 0, if_true, 0) * counts.true + np.where(counts.false > 0, if_false, 0) * counts.false
        )

    def marginal(self, counts: Counts) -> Floats:
        return np.full(len(counts.true), self.parameter)

    def sample(self, counts: Counts, rng: np.random.Generator) -> Floats:
        return rng.binomial(counts.unknown.astype(np.int64), self.parameter).astype(np.float64)


class PoissonEDT(EDT):
    """The number k of true atoms among n is Poisson with rate `parameter`, truncated at n (example 2).

        P(assignment) = (λᵏ / k!) / C(n, k) / Σ_{i ≤ n} λⁱ / i!

    The published formula lacks C(n, k), and so does not make the count Poisson. Time is O(min(n, λ)) an object.
    """

    FAMILY = "poisson"

    def __init__(self, rate: float) -> None:
        check_number("A Poisson EDT's rate", rate, 1e-12, 1e9)
        super().__init__(float(rate))

    @classmethod
    def fit(cls, counts: Counts, prior: Self | None = None, strength: float = 1.0) -> Self:
        """Match the expected number of known true atoms to the observed: maximum likelihood, if none is unknown."""
        known = counts.true + counts.false
        sizes, index = np.unique(known + counts.unknown, return_inverse=True)
        visible = np.bincount(index, known, len(sizes))
        wanted = counts.true.sum() + strength * (prior.parameter if prior else 1.0)
        blank = Counts(0 * sizes, 0 * sizes, sizes)

        def expected(rate: float) -> float:
            return float(visible @ cls(rate).marginal(blank)) + strength * rate

        low = high = 1.0
        while expected(high) < wanted and high < 2.5e8:
            high *= 4
        while expected(low) > wanted and low > 4e-12:
            low /= 4
        for _ in range(30):
            middle = math.sqrt(low * high)
            low, high = (middle, high) if expected(middle) < wanted else (low, middle)
        return cls(high)

    def log_evidence(self, counts: Counts) -> Floats:
        size = counts.true + counts.false + counts.unknown
        none_true = counts.true * math.log(self.parameter) + log_factorial(size - counts.true) - log_factorial(size)
        return none_true + self._completions(counts)[1] - self._completions(Counts(0 * size, 0 * size, size))[1]

    def marginal(self, counts: Counts) -> Floats:
        chances = self._completions(counts)[0]
        return np.asarray(chances @ np.arange(chances.shape[1]) / np.maximum(counts.unknown, 1))

    def sample(self, counts: Counts, rng: np.random.Generator) -> Floats:
        chances = self._completions(counts)[0]
        return np.asarray((log(chances) + rng.gumbel(size=chances.shape)).argmax(axis=1), dtype=np.float64)

    def _completions(self, counts: Counts) -> tuple[Floats, Floats]:
        """P(j unknown atoms are true) for each j, and the log of the total weight relative to that of j = 0."""
        # Each term is at most λ / (j + 1) of the one before, so those past the Poisson's tail are negligible.
        last = min(counts.unknown.max(initial=0), self.parameter + 12 * math.sqrt(self.parameter) + 40)
        j, unknown = np.arange(int(last)), counts.unknown[:, None]
        left = np.maximum(unknown - j, 0)
        ratios = self.parameter * left / ((j + 1) * np.maximum(left + counts.false[:, None], 1))
        terms = np.cumsum(np.column_stack([np.zeros(len(unknown)), log(ratios)]), axis=1)
        total = np.logaddexp.reduce(terms, axis=1)
        return np.exp(terms - total[:, None]), total


_FAMILIES: dict[str, type[EDT]] = {"bernoulli": BernoulliEDT, "poisson": PoissonEDT}


def edt_named(name: str) -> type[EDT]:
    """The class of the template called `name`."""
    check_choice("A relation's distribution", name, list(_FAMILIES))
    return _FAMILIES[name]


def edt_from_dict(data: Mapping[str, Any]) -> EDT:
    """The template that `EDT.to_dict` described."""
    return edt_named(data["family"])(data["parameter"])
