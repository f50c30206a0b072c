"""A user's own estimators: a function that gives influence values or a model, or an equation."""

import inspect
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.equations import solve
from miate.analyses.foreign_models import ForeignModel, held_warnings
from miate.analyses.foreign_scores import library_of
from miate.analyses.part import Part
from miate.analyses.sample import Sample
from miate.data.table import Table
from miate.errors import MiateError
from miate.seams.estimates import Estimates, Term

# Of a DataFrame, and perhaps of `weights`.
UserFunction = Callable[..., Any]


class _OwnCode(Estimator):
    function: Any

    @property
    def _label(self) -> str:
        name = getattr(self.function, "__name__", "")
        return name if name.isidentifier() else "custom"

    def _as_code(self) -> str:
        return getattr(self.function, "__name__", "...")

    @property
    def _spoken(self) -> str:
        return f"our own function {getattr(self.function, '__name__', self.function)}"

    def _columns(self, analysis: Analysis) -> None:
        return None


@dataclass(frozen=True)
class Function(_OwnCode):
    function: UserFunction
    name: None = None

    def _part(self, label: str, analysis: Analysis, table: Table) -> Part:
        return _FunctionPart(label, self.function, table.weights is not None)


@dataclass(frozen=True)
class EstimatingEquation(_OwnCode):
    """The `theta` at which the rows of `function(frame, theta)` sum to zero.

    `start` is a number, a sequence, or a mapping from names to numbers. `theta` arrives as a
    number or an array in that order. `function` returns, for each row, one value per parameter,
    and must be smooth in `theta`. miate applies any sampling weights, so `function` must not.
    """

    function: Callable[[pd.DataFrame, Any], Any]
    start: float | Sequence[float] | Mapping[str, float]
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise MiateError("EstimatingEquation needs a function(frame, theta), and then a start.")
        _named_numbers(self.start, "theta", "The start of an EstimatingEquation")

    def _part(self, label: str, analysis: Analysis, table: Table) -> Part:
        return _equation_part(label, self)


class _FunctionPart(Part):
    """The function's first call shows whether it gives influence values or a fitted model."""

    def __init__(self, label: str, function: UserFunction, is_weighted: bool) -> None:
        super().__init__(label, self._first)
        self._label, self._function, self._who = label, function, f"The estimator {label!r}"
        parameter = _weights_parameter(function)
        if is_weighted and parameter is None:
            raise MiateError(
                f"{self._who} takes no argument named weights, so it would ignore weights=. Write "
                "it as function(frame, weights), returning a weighted model, or the weighted "
                "estimate and each row's influence for a unit of weight; or use "
                "EstimatingEquation, which is weighted for you."
            )
        # Without sampling weights, a default of the function's own stays in force.
        self._weighs = parameter and (is_weighted or parameter.default is parameter.empty)

    def _call(self, frame: pd.DataFrame, weights: np.ndarray) -> Any:
        return self._function(frame, **({"weights": weights.copy()} if self._weighs else {}))

    def _first(self, sample: Sample) -> Estimates:
        frame, returned = sample.frame(), None
        index = frame.index
        try:
            with held_warnings() as caught:
                returned = self._call(frame, sample.weights)
        finally:  # A model's warnings become doubts.
            for w in () if library_of(returned) else caught:
                warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
        if library_of(returned):
            self._run = model = ForeignModel(self._label, self._call, returned)
            self.description, self._leverage = model.description, model.leverage
            return model(sample)
        self._run = self._later
        return self._read(returned, index, sample)

    def _later(self, sample: Sample) -> Estimates:
        index = (frame := sample.frame()).index
        return self._read(self._call(frame, sample.weights), index, sample)

    def _read(self, returned: Any, index: pd.Index, sample: Sample) -> Estimates:
        label, who = self._label, self._who
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise MiateError(
                f"{who} must return (estimate, influence values) or a fitted statsmodels or "
                f"lifelines model, not a {type(returned).__name__}. To have the influence values "
                "derived, use EstimatingEquation."
            )
        names, estimate = _named_numbers(returned[0], "estimate", f"The estimate of {label!r}")
        values = returned[1]
        labelled = isinstance(returned[0], Mapping | pd.Series)
        if labelled and isinstance(values, Mapping | pd.DataFrame):
            values = _in_order(values, names, who)
        influence = _per_row(values, len(names), index, who)
        _require_finite(influence, sample, who)
        terms = tuple(Term(label, name) for name in names)
        return Estimates(terms, estimate, influence * sample.weights)

    def methods(self, findings: Any) -> Iterator[str]:
        if isinstance(self._run, ForeignModel):
            yield (
                f"The estimator {self._label} gave {self.description}, whose scores gave their "
                "influence values."
            )


def _weights_parameter(function: UserFunction) -> inspect.Parameter | None:
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # Some compiled functions have no signature.
        return None
    return next((p for p in parameters[1:] if p.name == "weights"), None)


def _equation_part(label: str, equation: EstimatingEquation) -> Part:
    who = f"The estimating equation {label!r}"
    names, start = _named_numbers(equation.start, "theta", who)
    terms = tuple(Term(label, name) for name in names)
    scalar = not isinstance(equation.start, Mapping) and np.ndim(equation.start) == 0  # type: ignore[arg-type]

    def run(sample: Sample) -> Estimates:
        frame = sample.frame()

        def rows(theta: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                returned = equation.function(frame.copy(), theta[0] if scalar else theta.copy())
            return _per_row(returned, len(names), frame.index, who) * sample.weights

        _require_finite(rows(start), sample, who)
        return Estimates(terms, *solve(rows, start, who + sample.where))

    return Part(f"the root of {label}", run)


def _numbers(value: Any, who: str) -> np.ndarray:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise MiateError(f"{who} must be real numbers in a regular array.") from None


def _named_numbers(value: Any, stem: str, who: str) -> tuple[tuple[str, ...], np.ndarray]:
    names = None
    if isinstance(value, Mapping | pd.Series):
        names, value = tuple(str(key) for key, _ in value.items()), [x for _, x in value.items()]
    numbers = _numbers(value, who)
    if numbers.ndim > 1 or numbers.size == 0 or not np.isfinite(numbers).all():
        raise MiateError(f"{who} must be a finite number or a vector of them, not {value!r}.")
    if names is None:
        names = tuple(f"{stem}[{j}]" for j in range(numbers.size)) if numbers.ndim else (stem,)
    if len(set(names)) < len(names):
        raise MiateError(f"{who} repeats a name: {', '.join(names)}.")
    return names, numbers.reshape(-1)


def _in_order(values: Any, names: tuple[str, ...], who: str) -> Any:
    by_name = {str(key): column for key, column in values.items()}
    if set(by_name) == set(names):
        return [by_name[name] for name in names]
    if isinstance(values, pd.DataFrame) and isinstance(values.columns, pd.RangeIndex):
        return values
    raise MiateError(
        f"{who} has estimates named {list(names)} but influence values named {list(by_name)}."
    )


def _per_row(values: Any, size: int, index: pd.Index, who: str) -> np.ndarray:
    """`values` shaped (size, rows), in the table's order of rows."""
    n = len(index)

    def aligned(part: Any) -> Any:
        if not isinstance(part, pd.Series | pd.DataFrame) or part.index.equals(index):
            return part
        if len(part) != n or part.index.equals(pd.RangeIndex(n)):
            return part
        if not (index.is_unique and part.index.is_unique and part.index.isin(index).all()):
            raise MiateError(f"{who} gave values with an index that is not the data's.")
        return part.reindex(index)

    values = list(values.values()) if isinstance(values, Mapping) else values
    listed = isinstance(values, list | tuple) and len(values) == size
    array = _numbers(
        [aligned(part) for part in values] if listed else aligned(values), f"{who}'s values"
    )
    if array.shape == (n, size) and not listed:
        return array.T
    if array.shape == (size, n) or (array.shape == (n,) and size == 1):
        return array.reshape(size, n)
    raise MiateError(
        f"{who} gave values of shape {array.shape}, for {n} rows and {size} estimates. "
        "Every row needs one value per estimate: give 0 to a row that plays no part."
    )


def _require_finite(values: np.ndarray, sample: Sample, who: str) -> None:
    bad = ~np.isfinite(values).all(axis=0)
    if bad.any():
        frame = sample.frame()
        gaps = [repr(name) for name in frame.columns[frame[bad].isna().all()]]
        hint = f" They lack {', '.join(gaps)}, which the model does not impute." if gaps else ""
        raise MiateError(f"{who} gave values that are not finite for {bad.sum()} rows.{hint}")
