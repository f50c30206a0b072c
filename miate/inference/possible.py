"""Estimates that the outcome does not allow, and intervals that keep to what it does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from miate.seams.estimates import Term

# A logistic fit to an arm with no event stops this near its bound, on either side.
_ROUNDING = 1e-6
_MOST_NAMED = 3


def with_widest_bounds(terms: Sequence[Term], bounds: np.ndarray) -> tuple[Term, ...]:
    """`bounds` is (table, term, end). An imputed outcome may pass the observed range."""
    ends = zip(
        bounds[..., 0].min(axis=0).tolist(), bounds[..., 1].max(axis=0).tolist(), strict=True
    )
    return tuple(replace(term, bounds=pair) for term, pair in zip(terms, ends, strict=True))


def _outside(terms: Sequence[Term], values: np.ndarray) -> np.ndarray:
    low, high = np.array([term.bounds for term in terms]).T
    slack = _ROUNDING * (high - low)
    return (values < low - slack) | (values > high + slack)


def impossible(terms: Sequence[Term], values: np.ndarray) -> np.ndarray:
    """Which of the reported `values` lie out of bounds, or are ratios of means that do."""
    outside = _outside(terms, values)
    wrong = {(term.estimator, term.term) for term, out in zip(terms, outside, strict=True) if out}
    return outside | [any((t.estimator, name) in wrong for name in t.rests_on) for t in terms]


def impossible_warning(terms: Sequence[Term], values: np.ndarray) -> str:
    """A sentence on the estimates that lie out of bounds, or nothing."""
    outside = np.flatnonzero(_outside(terms, values)).tolist()
    outside.sort(key=lambda k: not terms[k].primary)
    if not outside:
        return ""
    first = {terms[k].estimator: k for k in reversed(outside)}
    named = [
        f"{terms[k].estimator} puts {terms[k].term} at {values[k]:.3g}, where the outcome allows "
        f"only {terms[k].bounds[0]:.3g} to {terms[k].bounds[1]:.3g}"
        for k in sorted(first.values())[:_MOST_NAMED]
    ]
    return (
        f"Impossible estimate: {'; '.join(named)}. Do not report it. Extreme weights, few events "
        "or a model that extrapolates can cause this: correct any wild value in the confounders, "
        'or use trim=0.1 or estimand="ATO". The estimators "tmle" and "balancing" stay in range.'
    )


def risk_intervals(
    terms: Sequence[Term],
    values: np.ndarray,
    se: np.ndarray,
    ends: np.ndarray,
    tail: float,
    worth: float,
) -> np.ndarray:
    """`ends`, (2, term), with those of risks and their differences kept to possible values.

    In an exact interval, each row counts as `worth` of one.
    """
    ends, outside = ends.copy(), _outside(terms, values)
    for k, term in enumerate(terms):
        if not term.risk or (outside[k] and term.primary):
            continue
        if term.trials:
            exact = _binomial(float(np.clip(values[k], 0, 1)), se[k], term.trials, tail, worth)
            wide = min(ends[0, k], exact[0]), max(ends[1, k], exact[1])
            ends[:, k] = wide if outside[k] else exact
        ends[:, k] = ends[:, k].clip(*term.bounds)
    return ends


def _binomial(
    risk: float, se: float, trials: float, tail: float, worth: float
) -> tuple[float, float]:
    """Clopper and Pearson's interval, for as many rows as would give this standard error."""
    spread = risk * (1 - risk)
    rows = min(trials, spread / se**2) if spread > _ROUNDING and se > 0 else trials
    events, others = worth * rows * risk, worth * rows * (1 - risk)
    low = special.betaincinv(events, others + 1, tail) if risk > _ROUNDING else 0.0
    high = special.betaincinv(events + 1, others, 1 - tail) if risk < 1 - _ROUNDING else 1.0
    return low, high
