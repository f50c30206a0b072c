"""The family that a column gets when the user names none."""

import numpy as np

from miate.data.table import Column
from miate.imputation.families import shapes
from miate.imputation.families.base import Family
from miate.imputation.families.continuous import (
    Beta,
    Censored,
    Gamma,
    LogNormal,
    Normal,
    TruncatedNormal,
    TwoPart,
)
from miate.imputation.families.discrete import Bernoulli, NegativeBinomial, Nominal, Ordinal
from miate.seams.needs import Relation

MOST_ORDINAL_LEVELS = 10
_LARGEST_SUMMED_COUNT = 40
_PILE_SHARE = 0.05
_RARE_SHARE = 0.02
# A shape outscores the true one by this much log-likelihood in about 2% of samples at most.
_CLEAR_LEAD = 2.0


def infer_family(column: Column, *, categorical: bool = False, response: bool = False) -> Family:
    """A family that only gives values which `column` could hold.

    `categorical` says that a formula reads the column through `C()`.
    """
    y, distinct = column.observed, len(column.distinct)
    if distinct == 2:
        return Bernoulli()
    if column.kind == "ordinal":
        return Ordinal()
    if column.kind == "nominal" or categorical:
        return Nominal()
    few_levels = distinct <= MOST_ORDINAL_LEVELS and len(y) >= 3 * distinct
    is_count = _looks_like_count(column, response) and (response or not few_levels)
    if is_count and not _has_floor(column, rival=shapes.negative_binomial(y)):
        return NegativeBinomial()
    if few_levels:
        return Ordinal()
    # A complete response is never imputed, so it keeps the linear mean of the analysis.
    if y.min() < 0 or (response and not column.missing.any()):
        return Normal()
    if y.min() == 0:
        return _family_from_zero(column)
    return Beta() if y.max() < 1 else _positive_family(y, symmetric=True)


def response_family(column: Column, relation: Relation) -> Family:
    """That of the analysis, so that the two agree, if it can give the column's values."""
    family, link, y = relation.family, relation.link, column.observed
    if len(column.distinct) == 2:
        return Bernoulli("probit" if link == "probit" else "logit")
    if family in ("multinomial", "ordinal"):
        return Nominal() if family == "multinomial" else Ordinal()
    if family is None or column.kind != "numeric":
        return infer_family(column, response=True)
    if link == "identity" or (link is None and family == "gaussian"):
        # Nothing may be imputed between the few values of a score.
        if not (column.missing.any() and len(column.distinct) <= MOST_ORDINAL_LEVELS):
            return Normal()
    elif link in (None, "log") and family != "binomial":
        # A robust variance allows for overdispersed counts, so the imputations must have them too.
        if family in ("poisson", "negative_binomial") and column.whole and y.min() >= 0:
            return NegativeBinomial()
        if y.min() >= 0:
            return Gamma() if y.min() > 0 else TwoPart(Gamma())
    return infer_family(column, response=True)


def _family_from_zero(column: Column) -> Family:
    y = column.observed
    clipped = Censored(0, 1 if y.max() == 1 else None)
    if np.mean(y == 0) >= _PILE_SHARE:
        if _has_floor(column, rival=shapes.two_part(y)):
            return clipped
        return TwoPart(_positive_family(y[y > 0], symmetric=False))
    # A few zeros do not make a long tail normal.
    amount = _positive_family(y[y > 0], symmetric=True)
    if y.max() == 1 or isinstance(amount, TruncatedNormal):
        return clipped
    return TwoPart(amount, constant_chance=True)


def _has_floor(column: Column, rival: float) -> bool:
    """Whether it is clearly a normal cut off at zero, whose linear mean a log link would bend."""
    y = column.observed
    return len(y) * (shapes.clipped_normal(y, column.whole) - rival) > _CLEAR_LEAD


def _looks_like_count(column: Column, response: bool) -> bool:
    """Whole numbers that start at zero and thin out to the right, unlike a bounded score."""
    y = column.observed
    if not column.whole or y.min() != 0 or np.mean(y == y.max()) > _RARE_SHARE:
        return False
    skewed = np.mean((y - y.mean()) ** 3) > 0
    return bool(skewed and y.max() <= _LARGEST_SUMMED_COUNT * (5 if response else 1))


def _positive_family(y: np.ndarray, *, symmetric: bool) -> Family:
    """The best of three shapes, by the mean log-likelihood of the observed values."""
    if y.min() == y.max():
        return Gamma()
    fits: dict[Family, float] = {LogNormal(): shapes.log_normal(y), Gamma(): shapes.gamma(y)}
    if symmetric:
        # The linear mean of a normal suits the analysis, so it wins all but clear losses.
        fits[TruncatedNormal(0)] = shapes.normal(y) + 0.01
    return max(fits, key=fits.__getitem__)
