"""Every regression family, fitted to one completed table by one call."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from miate.errors import MiateError, require_choice
from miate.working_models.level_models import multinomial_model, ordinal_model
from miate.working_models.matched_sets import MatchedSets, conditional_model
from miate.working_models.mean_models import (
    DISTRIBUTIONS,
    fit_negative_binomial,
    mean_model,
)
from miate.working_models.orthonormal import Basis
from miate.working_models.proportional_hazards import RiskSets, Trend, check_hazards, cox_model
from miate.working_models.regression_model import Coefficient, Model, Rows, maximise


class Family(NamedTuple):
    #: The first is the default.
    links: tuple[str, ...]
    #: What a response must be, in words and as a test.
    needs: str
    allows: Callable[[np.ndarray], np.ndarray]
    #: How many events the responses amount to.
    events: Callable[[np.ndarray], float]


def _is_binary(y: np.ndarray) -> np.ndarray:
    return (y == 0) | (y == 1)


def _is_share(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y <= 1)


def _is_code(y: np.ndarray) -> np.ndarray:
    return (y >= 0) & (y % 1 == 0)


def _rarer(y: np.ndarray) -> float:
    return min(y.sum(), len(y) - y.sum())


def _counts(y: np.ndarray) -> np.ndarray:
    return np.bincount(y.astype(int))


FAMILIES = {
    "gaussian": Family(("identity", "log"), "finite", np.isfinite, len),
    "binomial": Family(("logit", "probit", "log", "identity"), "from 0 to 1", _is_share, _rarer),
    "poisson": Family(("log", "identity"), "0 or more", lambda y: y >= 0, np.count_nonzero),
    "negative_binomial": Family(("log",), "0 or more", lambda y: y >= 0, np.count_nonzero),
    "gamma": Family(("log", "inverse", "identity"), "positive", lambda y: y > 0, len),
    "ordinal": Family(("logit",), "a level", _is_code, lambda y: len(y) - _counts(y).max()),
    "multinomial": Family(("logit",), "a level", _is_code, lambda y: _counts(y).min()),
    "cox": Family(("log",), "0 or 1", _is_binary, np.sum),
    "conditional_logistic": Family(("logit",), "0 or 1", _is_binary, _rarer),
}


@dataclass(frozen=True, eq=False)
class RegressionFit:
    family: str
    terms: tuple[Coefficient, ...]
    #: (term,): for the columns as they were given.
    coefficients: np.ndarray
    #: (term, row): as `Estimates` has them.
    influence: np.ndarray
    #: The rows that tell something of the coefficients. Others are in a matched set with no case or
    #: no control, or are never at risk at an event.
    used: np.ndarray
    _response: np.ndarray
    _rows: Rows
    _model: Model
    _fit: Any
    _sets: RiskSets | MatchedSets | None

    def means(self) -> np.ndarray:
        """(row,): the expected response, or (level, row): each level's chance."""
        means = self._model.means(self._fit)
        return means if self._sets is None else _laid(means, self.used, self._response.copy())

    def leverage(self) -> np.ndarray:
        """(row,): leaving a row out moves a coefficient by about influence / (1 - leverage) / n."""
        leverage = self._model.leverage(self._fit).clip(0, 1)
        return _laid(leverage, self.used, np.zeros(len(self._response)))

    def dispersion(self) -> float:
        """Pearson's, which is near 1 if a count's variance is as its family says; else NaN."""
        if self.family == "negative_binomial":
            variance = (means := self.means()) + self.coefficients[-1] * means**2
        elif self.family in DISTRIBUTIONS:
            variance = DISTRIBUTIONS[self.family].variance(means := self.means())
        else:
            return np.nan
        squares = (self._response - means) ** 2 / np.maximum(variance, 1e-300)
        return float(self._rows.weights @ squares / (len(means) - len(self._rows.names)))

    def events_per_coefficient(self) -> float:
        """Unweighted, for each column but the intercept. Without events, rows count."""
        events = FAMILIES[self.family].events(self._rows.y)
        return float(events) / max(1, len(self._rows.names) - 1)

    def proportional_hazards(self, groups: Mapping[str, Sequence[int]]) -> dict[str, Trend]:
        """For "cox". Each group lists positions in `terms`."""
        assert isinstance(self._sets, RiskSets)
        return check_hazards(self._fit, self._sets, self._model.layout, groups)


def fit_regression(
    family: str,
    link: str | None,
    matrix: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    *,
    names: Sequence[str],
    what: str,
    offset: np.ndarray | None = None,
    time: np.ndarray | None = None,
    strata: np.ndarray | None = None,
    levels: Sequence[str] = (),
    start: RegressionFit | None = None,
) -> RegressionFit:
    """Fit `response` on `matrix`, which is (column, row) with the intercept first, as `names` is.

    A response with `levels` holds their positions. That of "cox" is 1 for an event at `time`.
    `strata` are those of "cox", or the matched sets. `weights` are positive, on any scale.
    `start` is the same model's fit to another table. It saves time, and changes no result.
    """
    link = link_of(family, link)
    n, response = len(response), np.asarray(response, dtype=float)
    offset, weights = np.zeros(n) if offset is None else offset, weights / weights.mean()
    _require_values(family, matrix, response, offset, names, what)
    sets = _sets(family, response, time, strata, what, start)
    used, within = np.arange(n), ""
    if sets is not None:
        used, matrix = sets.rows, matrix.take(sets.rows, axis=1)
        within = " among those at risk"
        if family != "cox" or len(sets.starts) > 1:
            matrix = _within(matrix, sets.starts)
            within = " within each stratum" if family == "cox" else " within each matched set"
    basis = _basis(matrix, names, within, what)
    earlier = None if start is None else start.coefficients
    rows = Rows(basis, response[used], weights[used], offset[used], names, levels, what, earlier)
    # A trial step may leave the range of a mean. Its height is then NaN, and it is shortened.
    with np.errstate(all="ignore"):
        if family == "negative_binomial":
            model, fit = fit_negative_binomial(rows)
        else:
            model = _model(family, link, rows, sets)
            fit = maximise(model, rows)
    coefficients = model.layout @ fit.coefficients.ravel()
    influence = fit.influence(n * model.layout.reshape(-1, *fit.coefficients.shape))
    if model.logs_last:
        coefficients[-1] = np.exp(coefficients[-1])
        influence[-1] *= coefficients[-1]
    if sets is not None:
        influence = _laid(influence, used, np.zeros((len(influence), n)))
    terms = tuple(model.terms)
    return RegressionFit(
        family, terms, coefficients, influence, used, response, rows, model, fit, sets
    )


def link_of(family: str, link: str | None) -> str:
    """The link, or the family's default. Refuses one that the family does not have."""
    require_choice("family", family, FAMILIES)
    links = FAMILIES[family].links
    if link not in (None, *links):
        listed = " or ".join(map(repr, links))
        raise MiateError(f"family={family!r} has no link={link!r}. Use {listed}.")
    return link or links[0]


def _model(family: str, link: str, rows: Rows, sets: RiskSets | MatchedSets | None) -> Model:
    if isinstance(sets, RiskSets):
        return cox_model(rows, sets)
    if sets is not None:
        return conditional_model(rows, sets)
    if family in DISTRIBUTIONS:
        return mean_model(rows, family, link)
    return ordinal_model(rows) if family == "ordinal" else multinomial_model(rows)


def _require_values(
    family: str,
    matrix: np.ndarray,
    response: np.ndarray,
    offset: np.ndarray,
    names: Sequence[str],
    what: str,
) -> None:
    totals = [*matrix.sum(axis=1), offset.sum(), response.sum()]
    for name, total in zip([*map(repr, names), "The offset", "The response"], totals, strict=True):
        if not np.isfinite(total):
            raise MiateError(
                f"{name} is not finite in some rows of {what}. Look for a logarithm of 0 or less, "
                "or a division by 0."
            )
    if (wrong := response[~FAMILIES[family].allows(response)]).size:
        raise MiateError(
            f"The response of {what} must be {FAMILIES[family].needs} for family={family!r}, but "
            f"is {wrong[0]:g} in some rows. Recode it, or use another family."
        )
    may_be_constant = family in ("cox", "poisson", "negative_binomial") and response.any()
    if not (np.ptp(response) or may_be_constant):
        cause = "No row has an event" if family == "cox" else "The response is the same in all rows"
        raise MiateError(f"{cause} in {what}, so there is nothing to fit. Use more rows.")


def _sets(
    family: str,
    response: np.ndarray,
    time: np.ndarray | None,
    strata: np.ndarray | None,
    what: str,
    start: RegressionFit | None,
) -> RiskSets | MatchedSets | None:
    if family == "cox":
        assert time is not None
        given = time, response, np.zeros(len(time)) if strata is None else strata
        known = None if start is None else start._sets
        if isinstance(known, RiskSets) and all(map(np.array_equal, known.made_from, given)):
            return known
        return RiskSets(*given)
    if (strata is None) == (family == "conditional_logistic"):
        raise MiateError(
            f"Only a Cox model may have strata(), and a conditional logistic one must: see {what}. "
            "In another family, make the strata a term."
        )
    if strata is None:
        return None
    if not (sets := MatchedSets(response, strata)).rows.size:
        raise MiateError(f"No matched set of {what} has both a case and a control. Check strata().")
    return sets


def _within(matrix: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """The columns less their means in each stratum, and exactly 0 where they are constant in it."""
    sizes = np.diff(starts, append=matrix.shape[1])
    matrix = matrix - matrix[:, starts].repeat(sizes, axis=1)
    matrix -= (np.add.reduceat(matrix, starts, axis=1) / sizes).repeat(sizes, axis=1)
    matrix[0] = 1.0
    return matrix


def _basis(matrix: np.ndarray, names: Sequence[str], within: str, what: str) -> Basis:
    if within and len(names) == 1:
        raise MiateError(f"There is no coefficient in {what}, which has no intercept. Add a term.")
    if matrix.shape[1] <= len(names):
        raise MiateError(f"{matrix.shape[1]} rows are too few for {what}. Use fewer terms.")
    basis = Basis(matrix)
    if not basis.redundant.size:
        return basis
    column, fix = basis.redundant[0], "Remove it."
    if not basis.constant[column] and matrix[column].any():
        cause = "repeats " + ", ".join(repr(names[k]) for k in basis.partners(column))
    elif "each" in within or matrix[column].any():
        cause = "is constant"
    else:
        cause, fix = "is 0 in every row", "Merge an empty level with another, or remove the term."
    raise MiateError(
        f"{names[column]!r} {cause}{within}, so it has no coefficient in {what}. {fix}"
    )


def _laid(values: np.ndarray, rows: np.ndarray, whole: np.ndarray) -> np.ndarray:
    whole[..., rows] = values
    return whole
