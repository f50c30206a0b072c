"""A regression family's model of one table, and its maximum, if it has one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic, Literal, NamedTuple

import numpy as np

from miate.errors import MiateError
from miate.working_models.newton import Fit, Likelihood, newton
from miate.working_models.orthonormal import Basis

# No fit that exists has curvatures this unequal, and none fails unless its eta spread this far.
_FLAT, _RUN_AWAY = 1e12, 30.0
_AT_BOUND = 1e-7


class Coefficient(NamedTuple):
    name: str
    kind: Literal["intercept", "slope", "threshold", "dispersion"]
    #: For a slope, its column of the matrix.
    column: int = 0
    #: In a multinomial model, the level that is set against the first.
    level: str | None = None


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows that tell something of the coefficients, in the order that their family needs."""

    basis: Basis
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    names: Sequence[str]
    levels: Sequence[str]
    what: str
    #: An earlier table's coefficients.
    start: np.ndarray | None

    @property
    def terms(self) -> list[Coefficient]:
        slopes = (Coefficient(name, "slope", k) for k, name in enumerate(self.names) if k)
        return [Coefficient(self.names[0], "intercept"), *slopes]

    @property
    def layout(self) -> np.ndarray:
        """From the basis's coefficients to the columns'."""
        return self.basis.original(np.eye(len(self.names)))


@dataclass(frozen=True, eq=False)
class Model(Generic[Fit]):
    likelihood: Likelihood[Fit]
    #: The climb starts from the highest of these, or from the earlier table's fit.
    starts: Sequence[np.ndarray]
    terms: Sequence[Coefficient]
    #: (term, coefficient): takes the likelihood's flattened coefficients to those of `terms`.
    layout: np.ndarray
    means: Callable[[Fit], np.ndarray]
    leverage: Callable[[Fit], np.ndarray]
    #: What a term does if its coefficient is infinite; None where none can be.
    separation: str | None = "predicts the response perfectly in some rows"
    #: Limits of the mean that the link does not keep, and what to use if they are reached.
    bounds: tuple[float, float, str] | None = None
    #: Beyond this the likelihood cannot tell one event's eta from another's.
    largest_eta: float | None = None
    #: Whether the last coefficient is the logarithm of its term.
    logs_last: bool = False


def maximise(model: Model[Fit], rows: Rows) -> Fit:
    """The fit of greatest likelihood. Refuses, by term, one that is not finite and interior."""
    likelihood, starts, visited = model.likelihood, list(model.starts), list[Fit]()
    if rows.start is not None:
        starts.append(np.linalg.solve(model.layout, rows.start).reshape(starts[0].shape))
    heights = [likelihood.height(likelihood.eta(start)) for start in starts]
    first = starts[np.nan_to_num(heights, nan=-np.inf).argmax()]

    def model_at(coefficients: np.ndarray, eta: np.ndarray) -> Fit:
        visited[:] = [fit := likelihood.model_at(coefficients, eta)]
        return fit

    try:
        tolerance = max(1e-8, 1e-12 * len(rows.y))
        fit, step = newton(replace(likelihood, model_at=model_at), first, rows.what, tolerance)
        after = np.zeros_like(step)
        if (move := np.abs(step @ likelihood.design).max()) > 1e-7:
            fit, after = newton(likelihood, fit.coefficients + step, rows.what, np.inf)
    except MiateError:
        if not visited:
            raise
        raise _failure(model, rows, visited[0]) from None
    if refusal := _beyond_bounds(model, rows, fit):
        raise refusal
    if model.separation:
        # Near a maximum Newton's steps collapse. Towards infinity they keep their length.
        if np.abs(after @ likelihood.design).max() > max(1e-3, move / 4):
            raise _separation(model, rows, after)
        variances, axes = np.linalg.eigh(fit.inverse_hessian)
        if variances[-1] > _FLAT * variances[0]:
            raise _separation(model, rows, axes[:, -1])
        if model.largest_eta and rows.y @ (np.abs(fit.eta) > model.largest_eta) > 1:
            raise _separation(model, rows, fit.coefficients)
    return fit


def _failure(model: Model[Fit], rows: Rows, last: Fit) -> MiateError:
    if model.separation and not model.bounds and np.ptp(last.eta) > _RUN_AWAY:
        return _separation(model, rows, last.coefficients)
    return _beyond_bounds(model, rows, last) or MiateError(
        f"The fit of {rows.what} did not converge, chiefly in the coefficient of "
        f"{_leading(model, rows, last.coefficients)}. Look for extreme values in that column and "
        "in the response, or use fewer terms or another link."
    )


def _separation(model: Model, rows: Rows, direction: np.ndarray) -> MiateError:
    return MiateError(
        f"Separation: {_leading(model, rows, direction)} {model.separation}, so its coefficient in "
        f"{rows.what} is infinite. Merge rare levels, or remove the term."
    )


def _leading(model: Model, rows: Rows, direction: np.ndarray) -> str:
    """The terms that move the predictor most along `direction`."""
    spread = np.r_[0.0, rows.basis.scale[1:]][[term.column for term in model.terms]]
    sizes = np.abs(model.layout @ direction.ravel()) * spread
    chief = (model.terms[k].name for k in np.argsort(-sizes) if sizes[k] >= sizes.max() / 2)
    first, *others = map(repr, dict.fromkeys(chief))
    return f"{first} (with {', '.join(others[:3])})" if others else first


def _beyond_bounds(model: Model[Fit], rows: Rows, fit: Fit) -> MiateError | None:
    """These likelihoods stay concave beyond the bounds, where a row's own response allows it.

    So their greatest value within the bounds is on them just if the climb ends on or beyond them.
    """
    if model.bounds is None:
        return None
    (low, high, fix), means = model.bounds, model.means(fit)
    excess = np.maximum(low - means, means - high) / rows.y.mean()
    if excess.max() < -_AT_BOUND:
        return None
    row = excess.argmax()
    is_high, basis = means[row] > high - _AT_BOUND, rows.basis
    centred = np.linalg.solve(basis.transform, basis.coordinates[:, row])
    pushes = (centred * (model.layout @ fit.coefficients))[1:] * (1 if is_high else -1)
    cause = repr(rows.names[pushes.argmax() + 1]) if pushes.size else "the offset"
    return MiateError(
        f"In {rows.what}, the fitted {'risk' if np.isfinite(high) else 'mean'} of some rows "
        f"reaches {high if is_high else low:g}, chiefly through {cause}. The likelihood is "
        f"greatest on that boundary, where no interval is valid. Use {fix}."
    )


def own_leverage(moves: np.ndarray, bent: np.ndarray, score: np.ndarray) -> np.ndarray:
    """With several predictors: a row's share of the curvature along its own influence.

    Its influence `moves` its (predictor, row) eta, and its own curvature times that is `bent`.
    """
    return (moves * bent).sum(axis=0) / np.maximum((moves * score).sum(axis=0), 1e-300)
