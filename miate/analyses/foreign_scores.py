"""The influence of each row on a fitted statsmodels or lifelines model, from the model's scores.

Neither library is imported: their objects are known by the names of their classes.
"""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from miate.errors import MiateError
from miate.reading.entries import listing
from miate.working_models.regression_fit import fit_regression

_LIKELIHOODS = "Logit", "Probit", "Poisson", "NegativeBinomial", "NegativeBinomialP", "MNLogit"
_STATSMODELS = "OLS", "WLS", "GLM", *_LIKELIHOODS, "OrderedModel", "RLM", "PHReg"
_LIFELINES = "CoxPHFitter", "WeibullAFTFitter", "LogNormalAFTFitter", "LogLogisticAFTFitter"
_JOINED = "its rows are not independent. Use GLM or OLS, and give miate cluster="
_REFUSED = {
    **dict.fromkeys(("GEE", "NominalGEE", "OrdinalGEE", "MixedLM", "GLS", "GLSAR"), _JOINED),
    "ConditionalLogit": "its scores belong to matched sets. Use miate.regress with strata()",
    "QuantReg": "its scores have no derivative. For a quantile by group, use miate.Quantile",
}
_PENALISED = "it is penalised or constrained, so its scores do not sum to 0. Use a plain fit"
_UNKNOWN_DESIGN = (
    "lifelines does not keep its covariates, and they are not the data's own columns. Write any "
    "transformation in formula=, as in 'np.log(bili) + C(stage)', and keep the data's index"
)
_MAD = 0.6744897501960817
_SINGULAR, _STEP = 1e-13, 1e-4


class Scored(NamedTuple):
    """Rows are in the model's own order."""

    names: list[str]
    estimate: np.ndarray
    #: (row, parameter): what each row adds to the estimate. They sum to the distance that is left
    #: to the solution.
    shifts: np.ndarray
    #: (row, parameter): the column that each multiplies.
    columns: np.ndarray
    #: The rows' index, if the model was given one.
    labels: pd.Index | None
    weights: np.ndarray
    #: Whether the library takes a weight for a number of people.
    counts_people: bool = False
    #: The clusters that the model was told of.
    groups: Any = None
    #: For a model with one linear predictor, each row's weight in its hat matrix.
    curvature: np.ndarray | None = None


def library_of(returned: object) -> str | None:
    homes = {kind.__module__.partition(".")[0] for kind in type(returned).__mro__}
    return min(homes & {"statsmodels", "lifelines"}, default=None)


def kind_of(fitted: Any) -> str:
    return type(getattr(fitted, "model", None) or fitted).__name__


def scored(fitted: Any, rows_of: Callable[[pd.Index], pd.DataFrame]) -> Scored:
    """`rows_of` finds the data's rows by their labels. An error's text is the end of a sentence."""
    kind, known = kind_of(fitted), (*_STATSMODELS, *_LIFELINES)
    if kind not in known:
        other = f"miate has no scores for it. Use EstimatingEquation, or any of {', '.join(known)}"
        raise MiateError(_REFUSED.get(kind, other))
    if not hasattr(fitted, "params" if kind in _STATSMODELS else "params_"):
        raise MiateError("it is not fitted. Return what its fit() gives")
    with np.errstate(all="ignore"):
        return _statsmodels(fitted) if kind in _STATSMODELS else _lifelines(fitted, rows_of)


def _statsmodels(fitted: Any) -> Scored:
    model, kind = fitted.model, kind_of(fitted)
    is_marked = any(getattr(fitted, mark, None) for mark in ("regularized", "k_constr"))
    if is_marked or type(fitted).__name__.startswith(("Regularized", "L1")):
        raise MiateError(_PENALISED)
    if getattr(fitted, "cov_type", "").lower().startswith(("hac", "nw")):
        raise MiateError(f"cov_type={fitted.cov_type!r} says that {_JOINED}")
    if dropped := len(getattr(model.data, "missing_row_idx", ())):
        raise MiateError(
            f"it dropped {dropped:,} rows with a missing value. Impute every column that it uses, "
            "and look for a logarithm or a root of a negative number"
        )
    x, names = np.asarray(model.exog, dtype=float), list(map(str, model.data.xnames))
    estimate, weights = np.asarray(fitted.params, dtype=float).ravel("F"), np.ones(len(x))
    columns = np.column_stack([x, np.ones((len(x), len(estimate) - x.shape[1]))])
    curvature = None
    if kind in ("OLS", "WLS"):
        curvature = weights = weights * model.weights
        scores = x * (weights * (model.endog - x @ estimate))[:, None]
        information = x.T * weights @ x
    elif kind == "GLM":  # The scale cancels.
        weights, scores = model.iweights, model.score_obs(estimate, scale=1.0)
        information = -model.hessian(estimate, scale=1.0, observed=True)
        curvature = model.hessian_factor(estimate, scale=1.0, observed=False)
    elif kind == "RLM":
        scores, information = _with_scale(fitted, x)
    elif kind == "OrderedModel":  # Its own differences take no account of a column's unit.
        steps = _STEP / np.sqrt((columns**2).mean(axis=0))
        scores = _slopes(model.loglikeobs, estimate, steps)
        information = -_slopes(
            lambda at: _slopes(model.loglikeobs, at, steps).sum(axis=0), estimate, steps
        )
    elif kind == "PHReg":  # A row that is never at risk has NaN.
        scores = np.nan_to_num(model.score_residuals(estimate)) if model.ties != "efron" else None
        information = -model.hessian(estimate)
    else:
        scores, information = model.score_obs(estimate), -model.hessian(estimate)
    if kind in ("Logit", "Probit", "Poisson"):
        curvature = np.abs(model.hessian_factor(estimate))
    if kind == "MNLogit":
        levels = list(model._ynames_map.values())[1:]
        names = [f"{level}: {name}" for level in levels for name in names]
        columns = np.tile(x, len(levels))
    if scores is not None:
        shifts = _solved(scores, information, [*names, "scale"])[:, : len(estimate)]
    elif model.entry is None:
        given = {"time": model.endog, "strata": model.strata, "offset": model.offset}
        shifts = _efron(x, model.status, weights, names, estimate, **given)
    else:
        raise MiateError('it has no scores for entry= with ties="efron". Use ties="breslow"')
    counts = kind == "GLM" and bool(np.any(model.freq_weights != 1))
    groups = model.groups if kind == "PHReg" else getattr(fitted, "cov_kwds", {}).get("groups")
    labels = model.data.row_labels
    return Scored(names, estimate, shifts, columns, labels, weights, counts, groups, curvature)


def _with_scale(fitted: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RLM's equations and that of its scale, which moves the coefficients if errors are skewed."""
    u, norm = np.asarray(fitted.resid) / fitted.scale, fitted.model.M
    if not np.isclose(np.median(np.abs(u)), _MAD):
        raise MiateError("miate has scores only for its default scale. Leave that as it is")
    width, outside = 0.5 * len(u) ** -0.2, np.abs(u) > _MAD
    density = np.exp(-(((np.abs(u) - _MAD) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
    scores = np.column_stack([x * norm.psi(u)[:, None], outside - outside.mean()])
    by_residual = np.column_stack([x * norm.psi_deriv(u)[:, None], density * np.sign(u)])
    return scores, by_residual.T @ np.column_stack([x, u]) / fitted.scale


def _lifelines(fitted: Any, rows_of: Callable[[pd.Index], pd.DataFrame]) -> Scored:
    is_cox = kind_of(fitted) == "CoxPHFitter"
    if np.any(fitted.penalizer):
        raise MiateError(_PENALISED)
    if fitted._censoring_type.value != "right":
        raise MiateError("miate has its scores only for right censoring. Use fit()")
    if is_cox and (fitted.baseline_estimation_method != "breslow" or fitted.entry_col):
        raise MiateError("it has no scores with entry_col= or a parametric baseline. Use PHReg")
    index, estimate = fitted.params_.index, fitted.params_.to_numpy()
    names = [str(name) if is_cox else ": ".join(map(str, name)) for name in index]
    time, event, weights = (
        np.asarray(values, dtype=float)
        for values in (fitted.durations, fitted.event_observed, fitted.weights)
    )
    labels = fitted.durations.index
    rows = rows_of(labels)
    try:
        design = fitted.regressors.transform_df(rows)
        x = (design["beta_"] if is_cox else design)[index].to_numpy(dtype=float)
    except Exception:  # Which one depends on how the column was named.
        raise MiateError(_UNKNOWN_DESIGN) from None
    spread = x.std(axis=0, ddof=1)
    if not np.allclose(np.where(spread < 1e-8, 1, spread), fitted._norm_std):
        raise MiateError(_UNKNOWN_DESIGN)
    groups = fitted._clusters if is_cox else None
    if is_cox:
        strata = fitted._predicted_partial_hazards_.index if fitted.strata else None
        shifts = _efron(x, event, weights, names, estimate, time=time, strata=strata)
    else:
        entry, blocks = np.asarray(fitted.entry), index.get_level_values(0)
        sliced, late = sys.modules["lifelines.utils"].DataframeSlicer(design), entry > 0

        def log_likelihoods(at: np.ndarray) -> np.ndarray:
            named = {block: at[blocks == block] for block in blocks}
            logs = event * fitted._log_hazard(named, time, sliced)
            logs += late * fitted._cumulative_hazard(named, np.where(late, entry, time), sliced)
            return weights * (logs - fitted._cumulative_hazard(named, time, sliced))

        if not np.isclose(log_likelihoods(estimate).sum(), fitted.log_likelihood_, rtol=1e-9):
            raise MiateError(_UNKNOWN_DESIGN)
        scores = _slopes(log_likelihoods, estimate, _STEP / np.sqrt((x**2).mean(axis=0)))
        units = np.outer(fitted._norm_std, fitted._norm_std)
        shifts = _solved(scores, fitted._hessian_ * units, names)
    counts = bool(np.any(weights != 1)) and not fitted.robust
    return Scored(names, estimate, shifts, x, labels, weights, counts, groups)


def _efron(
    x: np.ndarray, event: Any, weights: Any, names: list[str], estimate: Any, **given: Any
) -> np.ndarray:
    """Both libraries' score residuals ignore Efron's rule for ties, so these are miate's own."""
    if given["strata"] is not None:
        given["strata"] = pd.Index(given["strata"]).factorize()[0]
    matrix = np.vstack([np.ones(len(x)), x.T])
    own = fit_regression(
        "cox", None, matrix, event, weights, names=["", *names], what="the Cox model", **given
    )
    return (own.influence.T + own.coefficients - estimate) / len(x)


def _slopes(function: Callable[[Any], Any], at: np.ndarray, steps: np.ndarray) -> np.ndarray:
    changes = [function(at + step) - function(at - step) for step in np.diag(steps)]
    return np.column_stack(changes) / (2 * steps)


def _solved(scores: np.ndarray, information: np.ndarray, names: list[str]) -> np.ndarray:
    if not (np.isfinite(information).all() and np.isfinite(scores).all()):
        raise MiateError("its scores are not finite. Look for separation, and rescale its columns")
    unit = np.sqrt(np.abs(np.diag(information)))
    unit[unit == 0] = 1
    left, sizes, right = np.linalg.svd(information / np.outer(unit, unit))
    if sizes[-1] <= _SINGULAR * sizes[0]:
        loose = [names[k] for k in np.flatnonzero(np.abs(right[-1]) > 0.01)]
        raise MiateError(
            f"the data do not determine {listing(loose)}. Remove a term that repeats others, or "
            "merge a level that is empty or predicts the response perfectly"
        )
    return scores / unit @ (left / sizes) @ right / unit
