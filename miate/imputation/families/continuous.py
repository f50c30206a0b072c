"""Families that range over an interval, some with a pile of values on its ends."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from miate.errors import MiateError
from miate.imputation.families.base import Family, Start, Support, Tensor
from miate.imputation.families.special import log_ndtr, log_ndtr_between, log_sigmoid, normal_logp

_TINY = 1e-12


@dataclass(frozen=True)
class Normal(Family):
    """A normal value with mean `eta`."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"sigma": "scale"}

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        (sigma,) = parameters
        return normal_logp((y - eta) * (1 / sigma), sigma)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        return rng.normal(eta, parameters[0])


@dataclass(frozen=True)
class StudentT(Family):
    """A heavy-tailed value centred on `eta`, with estimated degrees of freedom."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"sigma": "scale", "nu": "positive"}

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        sigma, nu = parameters
        constant = pt.gammaln((nu + 1) / 2) - pt.gammaln(nu / 2) - pt.log(nu * np.pi * sigma**2) / 2
        return constant - (nu + 1) / 2 * pt.log1p(pt.sqr((y - eta) / sigma) / nu)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        sigma, nu = parameters
        return eta + sigma * rng.standard_t(nu, eta.shape)

    def _start(self, y: np.ndarray) -> Start:
        low, median, high = np.quantile(y, [0.25, 0.5, 0.75])
        spread = float((high - low) / (2 * special.ndtri(0.75))) or float(y.std())
        return Start((float(median),), (spread,), {"nu": 8.0})


@dataclass(frozen=True)
class LogNormal(Normal):
    """A positive value whose logarithm is normal with mean `eta`."""

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        return super().logp(pt.log(y), eta, *parameters) - pt.log(y)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        return rng.lognormal(eta, parameters[0])

    def to_predictor(self, y: np.ndarray) -> np.ndarray:
        return np.log(y)


@dataclass(frozen=True)
class Gamma(Family):
    """A positive value with mean `exp(eta)` and an estimated shape."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"shape": "positive"}

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, np.inf

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        (shape,) = parameters
        excess = pt.log(y) - eta
        constant = shape * pt.log(shape) - pt.gammaln(shape)
        return shape * (excess - pt.exp(excess)) + constant - pt.log(y)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        (shape,) = parameters
        return np.exp(eta) * np.maximum(rng.gamma(shape, 1 / shape, eta.shape), _TINY)

    def _start(self, y: np.ndarray) -> Start:
        variation = float(y.std() / y.mean()) or 1.0
        return Start((float(np.log(y.mean())),), (min(variation, 1.0),), {"shape": variation**-2})


@dataclass(frozen=True)
class Beta(Family):
    """A share strictly between 0 and 1, with mean `expit(eta)` and an estimated precision."""

    @property
    def parameters(self) -> Mapping[str, str]:
        return {"precision": "positive"}

    @property
    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        (precision,) = parameters
        a, b = precision * pt.sigmoid(eta), precision * pt.sigmoid(-eta)
        constant = pt.gammaln(precision) - pt.gammaln(a) - pt.gammaln(b)
        return constant + (a - 1) * pt.log(y) + (b - 1) * pt.log1p(-y)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        a, b = parameters[0] * special.expit([eta, -eta])
        return np.clip(rng.beta(a, b), _TINY, 1 - _TINY)

    def _start(self, y: np.ndarray) -> Start:
        mean = y.mean()
        precision = max(float(mean * (1 - mean) / y.var()) - 1, 0.5)
        unit = min(float(special.logit(y).std()), 1.0)
        return Start((float(special.logit(mean)),), (unit,), {"precision": precision})


@dataclass(frozen=True)
class _BoundedNormal(Normal):
    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        low, high = self.bounds
        if not low < high or (np.isinf(low) and np.isinf(high)):
            raise MiateError(f"{self!r} needs a finite bound, and low below high.")

    @property
    def bounds(self) -> tuple[float, float]:
        return (
            np.float64(-np.inf if self.low is None else self.low),
            np.float64(np.inf if self.high is None else self.high),
        )

    def _holds(self, y: np.ndarray) -> np.ndarray:
        low, high = self.bounds
        return (y >= low) & (y <= high)


@dataclass(frozen=True)
class TruncatedNormal(_BoundedNormal):
    """A normal value that only occurs between `low` and `high`: nothing piles up on the bounds."""

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        (sigma,) = parameters
        low, high = self.bounds
        if np.isinf(high):
            kept = log_ndtr((eta - low) / sigma)
        elif np.isinf(low):
            kept = log_ndtr((high - eta) / sigma)
        else:
            kept = log_ndtr_between((low - eta) / sigma, (high - eta) / sigma)
        return super().logp(y, eta, sigma) - kept

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        from scipy import stats  # slow to import

        (sigma,) = parameters
        low, high = ((bound - eta) / sigma for bound in self.bounds)
        return stats.truncnorm.ppf(rng.random(eta.shape), low, high, eta, sigma)


@dataclass(frozen=True)
class Censored(_BoundedNormal):
    """A normal value clipped to [`low`, `high`], so that rows pile up on the bounds.

    Leave one bound out for a detection limit. With `latent=True`, later conditionals see the value
    before clipping. Estimators always see the clipped one.
    """

    latent: bool = False

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        (sigma,) = parameters
        low, high = self.bounds
        z = (y - eta) * (1 / sigma)
        side = pt.switch(y <= low, 1.0, 0.0) - pt.switch(y >= high, 1.0, 0.0)
        return pt.switch(pt.eq(side, 0), normal_logp(z, sigma), log_ndtr(side * z))

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        return np.clip(super().draw(rng, eta, *parameters), *self.bounds)

    def _support(self, observed: np.ndarray) -> Support:
        return Support(tuple(bound for bound in self.bounds if np.isfinite(bound)), self.bounds)


@dataclass(frozen=True)
class TwoPart(Family):
    """Zero or a positive amount, such as earnings: a logistic model for which, `amount` for how
    much. With `constant_chance`, every row is as likely to be zero: for zeros too few to model."""

    amount: Family = Gamma()
    _: KW_ONLY
    constant_chance: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.amount, Family) or self.amount.bounds[0] != 0:
            raise MiateError(
                f"TwoPart(amount={self.amount!r}) needs a family of positive values, "
                "such as Gamma() or LogNormal()."
            )

    @property
    def parameters(self) -> Mapping[str, str]:
        return {**self.amount.parameters, **({"log_odds": "real"} if self.constant_chance else {})}

    @property
    def bounds(self) -> tuple[float, float]:
        return self.amount.bounds

    @property
    def _predictors(self) -> tuple[str, ...]:
        return ("",) if self.constant_chance else ("positive", "amount")

    def logp(self, y: Tensor, eta: Tensor, *parameters: Tensor) -> Tensor:
        positive, (log_odds, arguments) = y > 0, self._parts(eta, parameters)
        # Any value inside the range keeps the branch that is not taken finite.
        amount = self.amount.logp(pt.switch(positive, y, 0.5), *arguments)
        sign = pt.switch(positive, 1.0, -1.0)
        return log_sigmoid(sign * log_odds) + pt.switch(positive, amount, 0)

    def draw(self, rng: np.random.Generator, eta: Any, *parameters: float) -> np.ndarray:
        log_odds, arguments = self._parts(eta, parameters)
        positive = rng.logistic(log_odds, size=np.shape(arguments[0])) > 0
        return positive * self.amount.draw(rng, *arguments)

    def _parts(self, eta: Any, parameters: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        """The log odds of being positive, and the arguments of `amount`."""
        if self.constant_chance:
            return parameters[-1], (eta, *parameters[:-1])
        return eta[0], (eta[1], *parameters)

    def _support(self, observed: np.ndarray) -> Support:
        return Support((0.0,), self.bounds)

    def _start(self, y: np.ndarray) -> Start:
        amount = self.amount._start(y[y > 0])
        log_odds = np.log((np.sum(y > 0) + 0.5) / (np.sum(y == 0) + 0.5))
        if self.constant_chance:
            return Start(amount.centres, amount.units, {**amount.parameters, "log_odds": log_odds})
        return Start((log_odds, *amount.centres), (1.0, *amount.units), amount.parameters)
