"""Univariate distributions: the leaves of SPNs, RSPNs and TFLMs.

Parameters are arrays, so one object can stand for a whole table of distributions, such as one for each subclass of
each symbol. A value of NaN is missing: it is summed out, so its probability is 1.

All are exponential families, `log p(x) = coefficients · statistics(x) + log_base(x)`. Scoring many values under many
distributions, and gathering weighted totals to fit them, are therefore one matrix product each.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from faultloc_engine.core.arrays import Floats
from faultloc_engine.core.inputs import numbers_of
from faultloc_engine.errors import EngineError, ModelError

MAX_CATEGORIES = 10_000
MAX_MAGNITUDE = 1e100  # Squares and their sums stay finite.


class Distribution(ABC):
    """A table of distributions of one family; with scalar parameters, a single one."""

    FAMILY: ClassVar[str]
    SUPPORT: ClassVar[str]

    @classmethod
    @abstractmethod
    def pooled(cls, values: Floats) -> Self:
        """One broad distribution for all of `values`, for `refit` to shrink towards."""

    @abstractmethod
    def parameters(self) -> dict[str, Any]:
        """The constructor's arguments."""

    @abstractmethod
    def mean(self) -> Floats:
        """The expected value."""

    @abstractmethod
    def mode(self) -> Floats:
        """The most probable value."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """`count` draws from a single distribution."""

    @abstractmethod
    def coefficients(self) -> Floats:
        """The weight of each statistic in the log-probability. Shape (*table, statistics)."""

    @abstractmethod
    def _statistics(self, values: Floats) -> list[Any]: ...

    @abstractmethod
    def _expected_statistics(self) -> Floats: ...

    @abstractmethod
    def _from_totals(self, totals: Floats) -> Self: ...

    @abstractmethod
    def _supports(self, values: Floats) -> NDArray[np.bool_]: ...

    @classmethod
    def stack(cls, singles: Sequence[Self]) -> Self:
        """Single distributions as one table."""
        rows = [single.parameters() for single in singles]
        return cls(**{key: [row[key] for row in rows] for key in rows[0]})

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the table."""
        return self.mean().shape

    def statistics(self, values: Floats) -> Floats:
        """The sufficient statistics, all 0 for a missing value. Shape (statistics, *values)."""
        missing = np.isnan(values)
        rows = np.array(self._statistics(values), dtype=np.float64)
        return np.where(missing, 0.0, rows) if missing.any() else rows

    def log_base(self, values: Floats) -> Floats | float:
        """The part of the log-probability that no parameter affects."""
        return 0.0

    def log_prob(self, values: ArrayLike) -> Floats:
        """The log-probability or log-density of `values`, broadcast against the table."""
        array = np.asarray(values, dtype=np.float64)
        statistics = np.moveaxis(self.statistics(array), 0, -1)
        # A statistic of 0 must cancel the -inf of an impossible value.
        terms = np.where(statistics == 0, 0.0, self.coefficients()) * statistics
        return np.asarray(terms.sum(axis=-1) + self.log_base(array))

    def refit(self, totals: Floats, strength: float) -> Self:
        """Fit to `totals` (*table, statistics) of `statistics`, plus `strength` imaginary draws from `self`."""
        return self._from_totals(totals + strength * self._expected_statistics())

    def check(self, values: Floats, name: str) -> None:
        """Raise `EngineError` if the variable `name` has a value outside the family's support."""
        wrong = ~(self._supports(values) | np.isnan(values))
        if wrong.any():
            raise EngineError(
                f"{name} has the value {values[wrong][0]:g}, but it is {self.FAMILY}: "
                f"give {self.SUPPORT}, or NaN where it is unknown."
            )

    def to_dict(self) -> dict[str, Any]:
        """Plain data for `distribution_from_dict`."""
        return {"family": self.FAMILY} | {key: np.asarray(value).tolist() for key, value in self.parameters().items()}

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={np.round(value, 4).tolist()}" for key, value in self.parameters().items())
        return f"{type(self).__name__}({arguments})"


class Bernoulli(Distribution):
    """1 with probability `p`, otherwise 0."""

    FAMILY = "bernoulli"
    SUPPORT = "0 or 1"

    def __init__(self, p: ArrayLike) -> None:
        self.p = _parameter(p, "A Bernoulli's p", 0.0, 1.0)

    @classmethod
    def pooled(cls, values: Floats) -> Self:
        return cls((np.sum(values == 1) + 0.5) / (np.sum(~np.isnan(values)) + 1.0))

    def parameters(self) -> dict[str, Any]:
        return {"p": self.p}

    def mean(self) -> Floats:
        return self.p

    def mode(self) -> Floats:
        return np.asarray(self.p > 0.5, dtype=np.float64)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return (rng.random(count) < self.p).astype(np.float64)

    def coefficients(self) -> Floats:
        return log(self._expected_statistics())

    def _statistics(self, values: Floats) -> list[Any]:
        return [1 - values, values]

    def _expected_statistics(self) -> Floats:
        return np.stack([1 - self.p, self.p], axis=-1)

    def _from_totals(self, totals: Floats) -> Self:
        # Rounding must not make a smoothed estimate certain.
        return type(self)(np.clip(totals[..., 1] / totals.sum(axis=-1), 1e-15, 1 - 1e-15))

    def _supports(self, values: Floats) -> NDArray[np.bool_]:
        return np.asarray((values == 0) | (values == 1))


class Categorical(Distribution):
    """The value `i` with probability `p[..., i]`."""

    FAMILY = "categorical"
    SUPPORT = f"a whole number from 0 to the largest that the model was built with (below {MAX_CATEGORIES:,})"

    def __init__(self, p: ArrayLike) -> None:
        self.p = probabilities(p, "A categorical's p")

    @classmethod
    def pooled(cls, values: Floats) -> Self:
        counts = np.bincount(values[(values >= 0) & (values < MAX_CATEGORIES)].astype(np.intp), minlength=1) + 0.5
        return cls(counts / counts.sum())

    def parameters(self) -> dict[str, Any]:
        return {"p": self.p}

    def mean(self) -> Floats:
        return np.asarray(self.p @ np.arange(self.p.shape[-1]))

    def mode(self) -> Floats:
        return np.asarray(self.p.argmax(axis=-1), dtype=np.float64)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.choice(len(self.p), size=count, p=self.p / self.p.sum()).astype(np.float64)

    def coefficients(self) -> Floats:
        return log(self.p)

    def _statistics(self, values: Floats) -> list[Any]:
        return [values == category for category in range(self.p.shape[-1])]

    def _expected_statistics(self) -> Floats:
        return self.p

    def _from_totals(self, totals: Floats) -> Self:
        return type(self)(totals / totals.sum(axis=-1, keepdims=True))

    def _supports(self, values: Floats) -> NDArray[np.bool_]:
        return np.asarray((values >= 0) & (values < self.p.shape[-1]) & (values == np.floor(values)))


class Gaussian(Distribution):
    """A normal distribution.

    Statistics are taken about `origin` (by default the mean), so that values far from 0 lose no digits. `refit` never
    gives a variance under `floor`: without one, EM shrinks a component onto a repeated value.
    """

    FAMILY = "gaussian"
    SUPPORT = f"a number of magnitude below {MAX_MAGNITUDE:g}"
    RELATIVE_FLOOR = 1e-3

    def __init__(self, mean: ArrayLike, variance: ArrayLike, origin: float | None = None, floor: float = 0.0) -> None:
        self.location, self.variance = np.broadcast_arrays(
            _parameter(mean, "A Gaussian's mean", -MAX_MAGNITUDE, MAX_MAGNITUDE),
            _parameter(variance, "A Gaussian's variance", MAX_MAGNITUDE**-1, 4 * MAX_MAGNITUDE**2),
        )
        centre = self.location.mean() if origin is None else origin
        self.origin = float(_parameter(centre, "A Gaussian's origin", -MAX_MAGNITUDE, MAX_MAGNITUDE))
        self.floor = float(floor)

    @classmethod
    def pooled(cls, values: Floats) -> Self:
        known = values[np.abs(values) < MAX_MAGNITUDE]
        if not known.size:
            return cls(0.0, 1.0, floor=cls.RELATIVE_FLOOR)
        variance = max(float(known.var()), 1e-90) if np.ptp(known) else 1.0
        return cls(known.mean(), variance, floor=cls.RELATIVE_FLOOR * variance)

    @classmethod
    def stack(cls, singles: Sequence[Self]) -> Self:
        return cls([single.location for single in singles], [single.variance for single in singles])

    def parameters(self) -> dict[str, Any]:
        return {"mean": self.location, "variance": self.variance, "origin": self.origin, "floor": self.floor}

    def mean(self) -> Floats:
        return self.location

    def mode(self) -> Floats:
        return self.location

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.normal(self.location, np.sqrt(self.variance), count)

    def coefficients(self) -> Floats:
        shift, precision = self.location - self.origin, 1 / self.variance
        constant = -0.5 * (np.log(2 * np.pi * self.variance) + shift**2 * precision)
        return np.stack([constant, shift * precision, -0.5 * precision], axis=-1)

    def _statistics(self, values: Floats) -> list[Any]:
        shifted = values - self.origin
        return [np.ones_like(values), shifted, shifted * shifted]

    def _expected_statistics(self) -> Floats:
        shift = self.location - self.origin
        return np.stack([np.ones_like(shift), shift, self.variance + shift**2], axis=-1)

    def _from_totals(self, totals: Floats) -> Self:
        shift, square = totals[..., 1] / totals[..., 0], totals[..., 2] / totals[..., 0]
        return type(self)(self.origin + shift, np.maximum(square - shift**2, self.floor), self.origin, self.floor)

    def _supports(self, values: Floats) -> NDArray[np.bool_]:
        return np.asarray(np.abs(values) < MAX_MAGNITUDE)


class Poisson(Distribution):
    """A count with mean `rate`."""

    FAMILY = "poisson"
    SUPPORT = "a whole number from 0"

    def __init__(self, rate: ArrayLike) -> None:
        self.rate = _parameter(rate, "A Poisson's rate", 1e-300, MAX_MAGNITUDE)

    @classmethod
    def pooled(cls, values: Floats) -> Self:
        known = values[(values >= 0) & (values < MAX_MAGNITUDE)]
        return cls((known.sum() + 0.5) / (known.size + 1.0))

    def parameters(self) -> dict[str, Any]:
        return {"rate": self.rate}

    def mean(self) -> Floats:
        return self.rate

    def mode(self) -> Floats:
        return np.asarray(np.floor(self.rate))

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return rng.poisson(self.rate, count).astype(np.float64)

    def coefficients(self) -> Floats:
        return np.stack([-self.rate, np.log(self.rate)], axis=-1)

    def log_base(self, values: Floats) -> Floats:
        return -log_factorial(np.nan_to_num(values))

    def _statistics(self, values: Floats) -> list[Any]:
        return [np.ones_like(values), values]

    def _expected_statistics(self) -> Floats:
        return np.stack([np.ones_like(self.rate), self.rate], axis=-1)

    def _from_totals(self, totals: Floats) -> Self:
        return type(self)(totals[..., 1] / totals[..., 0])

    def _supports(self, values: Floats) -> NDArray[np.bool_]:
        return np.asarray((values >= 0) & (values < MAX_MAGNITUDE) & (values == np.floor(values)))


_FAMILIES: dict[str, type[Distribution]] = {
    "bernoulli": Bernoulli,
    "categorical": Categorical,
    "gaussian": Gaussian,
    "poisson": Poisson,
}


def family_named(name: str) -> type[Distribution]:
    """The class of the family called `name`."""
    if not isinstance(name, str) or name not in _FAMILIES:
        raise ModelError(f"There is no distribution called {name!r}. Choose from {', '.join(_FAMILIES)}.")
    return _FAMILIES[name]


def distribution_from_dict(data: Mapping[str, Any]) -> Distribution:
    """The distribution that `Distribution.to_dict` described."""
    return family_named(data["family"])(**{key: value for key, value in data.items() if key != "family"})


def probabilities(values: ArrayLike, what: str) -> Floats:
    """`values`, checked to be distributions along the last axis."""
    array = _parameter(values, what, 0.0, 1.0)
    if array.ndim == 0 or np.any(np.abs(array.sum(axis=-1) - 1) > 1e-6):
        raise EngineError(f"{what} must be a list of probabilities that add up to 1.")
    return array


def log(values: ArrayLike) -> Floats:
    """The logarithm, quietly -inf at 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(values))


def log_factorial(counts: ArrayLike) -> Floats:
    """log(n!) for each n, without SciPy, which is slow to import."""
    distinct, index = np.unique(counts, return_inverse=True)
    return np.array([math.lgamma(count + 1) for count in distinct.tolist()])[index].reshape(np.shape(counts))


def _parameter(values: ArrayLike, what: str, low: float, high: float) -> Floats:
    array = numbers_of(values, what)
    inside = (array >= low) & (array <= high)
    if not inside.all():
        raise EngineError(f"{what} must be from {low:g} to {high:g}, not {array[~inside][0]:g}.")
    return array
