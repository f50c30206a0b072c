"""Pooled estimates with their variances and intervals, as tables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from miate.errors import MiateError, require_choice, require_count
from miate.inference.bootstrap import WEIGHTS, replicate
from miate.inference.contrasts import linearise, reported
from miate.inference.degrees_of_freedom import linearised_freedom, row_freedom
from miate.inference.joint_test import wald_test
from miate.inference.martingale import Martingale
from miate.inference.possible import impossible, risk_intervals
from miate.inference.rubin import rubin_covariance, rubin_freedom, rubin_variance
from miate.seams.estimates import Term
from miate.support.seeds import stream

_NOTICEABLY_WIDER = 1.02


@dataclass(frozen=True)
class Pooling:
    """How the martingale becomes intervals."""

    level: float
    variance: str
    weights: str
    replicates: int
    seed: int

    def __post_init__(self) -> None:
        require_level(self.level)
        require_choice("variance", self.variance, ("martingale", "paper", "rubin"))
        require_choice("bootstrap_weights", self.weights, WEIGHTS)
        require_count("replicates", self.replicates, 100)


def require_level(level: object) -> None:
    if not isinstance(level, float) or not 0 < level < 1:
        raise MiateError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """The numbers of a result. Ratios are pooled, and have their errors, on the log scale."""

    terms: tuple[Term, ...]
    martingale: Martingale
    pooling: Pooling

    @property
    def level(self) -> float:
        return self.pooling.level

    @property
    def m(self) -> int:
        return self.martingale.m

    def summary(self, *, means: bool = False) -> pd.DataFrame:
        estimate, se = self.martingale.estimate, self._se
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = np.abs(np.where(estimate == 0, 0, estimate / se))
        marked = self.impossible & self.shown(means)
        return self.table(
            means,
            estimate=self.values,
            se=se,
            **self._interval("wald", self.level, self.shown(means)),
            p_value=2 * special.stdtr(self._freedom, -statistic),
            rubin_se=np.sqrt(rubin_variance(self.corrected)),
            mc_se=np.sqrt(self.martingale.monte_carlo),
            df=self._freedom,
            **({"martingale_se": self._usual._se} if self.is_by_rubin else {}),
            **({"note": np.where(marked, "impossible", "")} if marked.any() else {}),
        )

    def confint(
        self,
        method: str = "wald",
        *,
        level: float | None = None,
        means: bool = False,
        estimator: str | None = None,
    ) -> pd.DataFrame:
        require_choice("method", method, ("wald", "quantile", "simultaneous", "rubin"))
        level = self.level if level is None else level
        require_level(level)
        chosen = self.shown(means)
        if estimator is not None:
            require_choice("estimator", estimator, self.estimators)
            chosen &= [term.estimator == estimator for term in self.terms]
        table = self.table(means, **self._interval(method, level, chosen))
        return table[chosen[self.shown(means)]].reset_index(drop=True)

    def joint_test(self) -> pd.DataFrame:
        rows = []
        for estimator in self.estimators:
            own = self.shown(False) & [
                t.estimator == estimator and not t.is_baseline for t in self.terms
            ]
            rows.append((estimator, *self.test_of(own)))
        return pd.DataFrame(rows, columns=["estimator", "statistic", "df_effects", "df", "p_value"])

    def test_of(self, chosen: np.ndarray) -> tuple[float, int, float, float]:
        """`wald_test` of the terms that the mask `chosen` marks."""
        estimate = np.where(self.impossible, np.nan, self.martingale.estimate)[chosen]
        covariance = self._covariance[np.ix_(chosen, chosen)]
        np.fill_diagonal(covariance, self._se[chosen] ** 2)
        freedom = partial(self._joint_freedom, chosen)
        return wald_test(estimate, covariance, freedom, self.corrected.most_freedom)

    def covariance(self, *, means: bool = False) -> pd.DataFrame:
        shown = self.shown(means)
        index = pd.MultiIndex.from_frame(self.table(means))
        return pd.DataFrame(self._covariance[np.ix_(shown, shown)], index, index)

    def bootstrap(self, *, means: bool = False) -> pd.DataFrame:
        columns = pd.MultiIndex.from_frame(self.table(means))
        return pd.DataFrame(self.replicates[:, self.shown(means)], columns=columns)

    def exponentiated(self, wanted: bool = True) -> Self:
        """With its main terms taken for logarithms."""
        require_choice("exponentiate", wanted, (True, False))
        if not wanted:
            return self
        if any(term.arm is not None and term.primary and not term.log for term in self.terms):
            raise MiateError(
                "exponentiate=True is for a model's coefficients, and this effect is a difference. "
                'For a ratio, estimate it with scale="ratio" or "odds_ratio".'
            )
        terms = (replace(t, log=True, risk=False) if t.primary else t for t in self.terms)
        return replace(self, terms=tuple(terms))

    def contrast(
        self,
        function: Callable[[Mapping[Any, float]], float | Mapping[str, float]],
        name: str = "contrast",
        *,
        log: bool = False,
    ) -> Self:
        if not callable(function):
            raise MiateError("contrast needs a function, such as lambda t: t['aipw'] - t['ipw'].")
        old = self.martingale
        terms, value, jacobian = linearise(function, name, log, self.terms, old.estimate, self._se)
        return replace(self, terms=terms, martingale=old.mapped(value, jacobian))

    @property
    def estimators(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(term.estimator for term in self.terms))

    @property
    def is_widened(self) -> np.ndarray:
        """For each row of the summary, whether its few degrees of freedom show in its interval."""
        return (self._widened((1 + self.level) / 2) > _NOTICEABLY_WIDER)[self.shown(False)]

    @property
    def values(self) -> np.ndarray:
        return reported(self.terms, self.martingale.estimate)

    @property
    def impossible(self) -> np.ndarray:
        return impossible(self.terms, self.values)

    @property
    def has_parameter_part(self) -> bool:
        return self.pooling.variance != "paper"

    @property
    def is_by_rubin(self) -> bool:
        return self.pooling.variance == "rubin"

    def by_variance(self, variance: str) -> Self:
        return replace(self, pooling=replace(self.pooling, variance=variance))

    @cached_property
    def _usual(self) -> Self:
        return self.by_variance("martingale")

    @property
    def allows_for_leverage(self) -> bool:
        return self.has_parameter_part and self.martingale.unshrunk_terms is not None

    @cached_property
    def corrected(self) -> Martingale:
        """The martingale that the intervals come from."""
        return self.martingale.unshrunk() if self.allows_for_leverage else self.martingale

    @cached_property
    def _covariance(self) -> np.ndarray:
        if self.is_by_rubin:
            return rubin_covariance(self.corrected)
        return self.corrected.covariance(self.has_parameter_part)

    @cached_property
    def _se(self) -> np.ndarray:
        if self.is_by_rubin:
            return np.sqrt(np.diag(self._covariance))
        return self.corrected.se(self.has_parameter_part)

    @cached_property
    def _freedom(self) -> np.ndarray:
        if self.is_by_rubin:
            return rubin_freedom(self.corrected, self._usual._freedom)
        if self.pooling.variance == "paper":
            return np.full(len(self.terms), self.corrected.most_freedom)
        if not self.allows_for_leverage:
            return linearised_freedom(self.martingale, self._se, self.terms)
        each = zip(self.corrected.row_terms[:, None], self._se, self.terms, strict=True)
        return np.array([row_freedom(d / se, [t]) if se else np.inf for d, se, t in each])

    def _joint_freedom(self, chosen: np.ndarray, whitening: np.ndarray) -> float:
        if self.is_by_rubin or not self.allows_for_leverage:
            return 1 / np.mean(1 / np.minimum(self._freedom[chosen & (self._se > 0)], 1e12))
        terms = list(compress(self.terms, chosen))
        return row_freedom(whitening @ self.corrected.row_terms[chosen], terms)

    def _widened(self, probability: float) -> np.ndarray:
        """For each term, a quantile of its t distribution over the normal one."""
        return _t_quantile(self._freedom, probability) / special.ndtri(probability)

    @cached_property
    def replicates(self) -> np.ndarray:
        how = self.pooling
        rng = stream(how.seed, "bootstrap")
        if self.is_by_rubin:  # It has no terms to weight, so the errors are normal.
            zeros = np.zeros(len(self.terms))
            return rng.multivariate_normal(zeros, self._covariance, how.replicates, "ignore")
        return replicate(self.corrected, self.has_parameter_part, how.weights, how.replicates, rng)

    def shown(self, means: bool) -> np.ndarray:
        return np.array([means or term.primary for term in self.terms])

    def table(self, means: bool, **columns: np.ndarray) -> pd.DataFrame:
        labels = {
            "estimator": [t.estimator for t in self.terms],
            "term": [t.term for t in self.terms],
        }
        return pd.DataFrame({**labels, **columns})[self.shown(means)].reset_index(drop=True)

    def _interval(self, method: str, level: float, family: np.ndarray) -> dict[str, np.ndarray]:
        """The ends for every term. A simultaneous interval covers those in `family` at once."""
        # An exact interval needs no allowance for leverage.
        upper, plain_se = (1 + level) / 2, self.martingale.se(self.has_parameter_part)
        if method == "quantile":
            ends = np.quantile(self.replicates, [upper, 1 - upper], axis=0)
            below, above = ends * [[1], [-1]] * self._widened(upper)
        elif method == "simultaneous":
            varies = family & (self._se > 0)
            largest = np.abs(self.replicates[:, varies] / self._se[varies]).max(axis=1, initial=0)
            multiple = np.quantile(largest, level)
            widened = self._widened(special.ndtr(multiple)) if multiple else 1.0
            below = above = multiple * widened * self._se
            upper = max(upper, special.ndtr(multiple))
        elif method == "rubin" or self.is_by_rubin:
            variance = rubin_variance(self.corrected)
            if np.isnan(variance).any():
                raise MiateError(
                    "Rubin's rule needs m of 2 or more. Use method='wald', or raise m."
                )
            se, plain_se = np.sqrt(variance), np.sqrt(rubin_variance(self.martingale))
            freedom = self._usual._freedom if self.is_by_rubin else self._freedom
            below = above = _t_quantile(rubin_freedom(self.corrected, freedom), upper) * se
        else:
            below = above = _t_quantile(self._freedom, upper) * self._se
        estimate = self.martingale.estimate
        ends = reported(self.terms, np.array([estimate - below, estimate + above]))
        # Korn and Graubard's rule: an exact interval pays for a design's few degrees of freedom.
        worth = (special.ndtri(upper) / _t_quantile(self.corrected.most_freedom, upper)) ** 2
        low, high = risk_intervals(self.terms, self.values, plain_se, ends, 1 - upper, float(worth))
        return {"ci_low": low, "ci_high": high}


def _t_quantile(freedom: np.ndarray | float, probability: float) -> np.ndarray:
    return special.stdtrit(np.minimum(freedom, 1e12), probability)
