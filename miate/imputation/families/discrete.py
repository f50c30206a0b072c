"""Families over levels and counts."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import pairwise
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from scipy import special

from miate.data.table import Column
from miate.errors import MiateError, require_choice
from miate.imputation.families.base import Family, Start, Tensor
from miate.imputation.families.continuous import Normal
from miate.imputation.families.special import (
    FAR,
    log1mexp,
    log_ndtr,
    log_ndtr_between,
    log_sigmoid,
    pick,
)

PROBIT_PER_LOGIT = 0.6


class _Levels(Family):
    """A family over the levels that were observed, and no others."""

    @property
    def _coded(self) -> bool:
        return True

    def values(self, observed: np.ndarray) -> np.ndarray:
        return np.unique(observed)


@dataclass(frozen=True)
class Bernoulli(_Levels):
    """One of two levels; `eta` is the logit or probit of the second."""

    link: Literal["logit", "probit"] = "logit"

    def __post_init__(self) -> None:
        require_choice("link", self.link, ("logit", "probit"))

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        return (log_sigmoid if self.link == "logit" else log_ndtr)((2 * y - 1) * eta)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        return ((rng.logistic if self.link == "logit" else rng.normal)(eta) > 0).astype(float)

    def _holds(self, y: np.ndarray) -> np.ndarray:
        levels, counts = np.unique(y, return_counts=True)
        return np.isin(y, levels[np.argsort(-counts)[:2]])

    def _start(self, y: np.ndarray) -> Start:
        if self.link == "logit":
            return Start((special.logit(y.mean()),), (1.0,), {})
        return Start((special.ndtri(y.mean()),), (PROBIT_PER_LOGIT,), {})


@dataclass(frozen=True)
class _ManyLevels(_Levels):
    _labels: tuple[str, ...] = field(default=(), repr=False, kw_only=True)

    def _bind(self, column: Column) -> Family:
        if len(column.distinct) == 2:
            return Bernoulli()
        return replace(self, _labels=tuple(map(column.show, column.distinct)))


@dataclass(frozen=True)
class Nominal(_ManyLevels):
    """Unordered levels: a multinomial logit, with a predictor for each level but the first."""

    @property
    def _predictors(self) -> tuple[str, ...]:
        return self._labels[1:]

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        peak = disconnected_grad(reduce(pt.maximum, eta, 0.0))
        total = pt.add(pt.exp(-peak), *(pt.exp(each - peak) for each in eta))
        return pick([0.0, *eta], y) - peak - pt.log(total)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        return rng.gumbel([np.zeros_like(eta[0]), *eta]).argmax(axis=0).astype(float)

    def _start(self, y: np.ndarray) -> Start:
        counts = np.bincount(y.astype(int))
        return Start(tuple(np.log(counts[1:] / counts[0])), (1.0,) * (len(counts) - 1), {})


@dataclass(frozen=True)
class Ordinal(_ManyLevels):
    """Ordered levels: a cumulative logit with estimated cut points, the first held at zero."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {f"cut{k}": "increasing" for k in range(2, len(self._labels))}

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        cuts = [np.float64(0), *parameters]
        gaps = [log1mexp(low - high) for low, high in pairwise(cuts)]
        below, above = pick([-FAR, *cuts], y), pick([*cuts, FAR], y)
        return log_sigmoid(eta - below) + log_sigmoid(above - eta) + pick([0.0, *gaps, 0.0], y)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        return np.searchsorted([0.0, *parameters], rng.logistic(eta)).astype(float)

    def _start(self, y: np.ndarray) -> Start:
        cuts = special.logit(np.cumsum(np.bincount(y.astype(int)))[:-1] / len(y))
        return Start((-cuts[0],), (1.0,), dict(zip(self.parameters, np.diff(cuts), strict=True)))


@dataclass(frozen=True)
class Rounded(Normal):
    """A normal value rounded to a whole number from `low` to `high`; the ends take the tails."""

    low: int
    high: int

    def __post_init__(self) -> None:
        if not (self.low % 1 == 0 and self.high % 1 == 0 and self.high - self.low >= 2):
            raise MiateError(
                f"{self!r} needs whole-number bounds that span three levels or more. "
                "For two levels, use Bernoulli()."
            )

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        (sigma,) = parameters
        below = y - pt.switch(y <= self.low, FAR, 0.5)
        above = y + pt.switch(y >= self.high, FAR, 0.5)
        return log_ndtr_between((below - eta) * (1 / sigma), (above - eta) * (1 / sigma))

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        return np.clip(np.round(super().draw(rng, eta, *parameters)), self.low, self.high)

    def values(self, observed: np.ndarray) -> np.ndarray:
        return np.arange(self.low, self.high + 1)


@dataclass(frozen=True)
class Poisson(Family):
    """A count with mean `exp(eta)`."""

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        return y * eta - pt.exp(eta) - pt.gammaln(y + 1)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        return rng.poisson(np.exp(eta)).astype(float)

    def values(self, observed: np.ndarray) -> np.ndarray:
        # A sum over missing counts must end: it stops well past the largest one seen.
        return np.arange(np.ceil(1.5 * observed.max()) + 6)

    def _holds(self, y: np.ndarray) -> np.ndarray:
        return (y >= 0) & (y == np.round(y))

    def _start(self, y: np.ndarray) -> Start:
        return Start((np.log(y.mean()),), (min(y.std() / y.mean(), 1.0),), {})


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """A count with mean μ = `exp(eta)` and variance μ + μ² / shape."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"shape": "positive"}

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        (shape,) = parameters
        log_odds = eta - pt.log(shape)
        ways = pt.gammaln(y + shape) - pt.gammaln(shape) - pt.gammaln(y + 1)
        return ways + y * log_odds - (y + shape) * pt.softplus(log_odds)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        (shape,) = parameters
        return rng.poisson(rng.gamma(shape, np.exp(eta) / shape)).astype(float)

    def _start(self, y: np.ndarray) -> Start:
        excess = max(y.var() - y.mean(), y.mean() / 10)
        return replace(super()._start(y), parameters={"shape": y.mean() ** 2 / excess})
