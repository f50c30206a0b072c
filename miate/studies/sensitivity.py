"""Run a sensitivity analysis: the same question, over a grid of departures from the assumption."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np
import pandas as pd

from miate.analyses.effects.arms import TWO_ARMS
from miate.analyses.plan import Plan
from miate.data.encode import including
from miate.data.treatment import arm_position
from miate.diagnostics.tipping import Sensitivity
from miate.diagnostics.tipping_grid import SensitivityGrid
from miate.errors import MiateError, suggest
from miate.formulas.derived import passive
from miate.imputation.contract import DeclaredModel, Fitted
from miate.imputation.declaring.passive import sources_of
from miate.imputation.fitted import FittedModel
from miate.imputation.model import ImputationModel
from miate.inference.pooled import Pooling
from miate.questions.answer import Answer, conclude
from miate.questions.measurement import measure
from miate.reading.entries import listing
from miate.studies import engines
from miate.studies.delta_surface import DeltaSurface, Point
from miate.studies.departures import Arm, Selection, Shift, is_missingness_of
from miate.studies.engines import Attempt
from miate.support.compat import container
from miate.support.doubts import Doubt, collecting, warn
from miate.support.guest import guest
from miate.support.progress import Progress
from miate.support.wrapper import Wrapper, unwrap

Grid = float | Iterable[float]
_MOST_NAMED = 12


@guest
def sensitivity(
    result: Wrapper[Answer],
    column: Hashable | list[Hashable],
    *,
    slope: Grid | None = None,
    delta: Grid | Mapping[Any, Grid] | None = None,
    arm: Hashable | None = None,
    category: object = None,
    link: Literal["logit", "probit"] | None = None,
    workers: int | None = None,
    client: Any = None,
    progressbar: bool = True,
) -> Sensitivity:
    """Ask `result`'s question again, with `column` missing not at random by known amounts.

    A grid of two or more values also gets the point 0, from which tipping points are measured.

    Args:
        result: A `Result`. Its estimators, m, level and seed are used.
        column: An incomplete column of the imputation model. For a trial, the outcome; or the
            column of one visit, or a list of such.
        slope: Values for the slope of being *observed* on the column's own value, on the scale of
            `link`. Positive means that the missing values are lower. Each is a new fit.
        delta: Values to add to the imputations, or to a discrete column's linear predictor.
            Positive means that the missing values are higher. Nothing is sampled again. A dict
            of values by arm gives all their combinations. In a trial, only the values after
            leaving are moved.
        arm: Depart in this arm alone: its level, or of two arms "treated" or "control".
        category: With `slope`, the level that it applies to. Unordered levels need one.
        link: With `slope`, "logit" or "probit"; by default that of the model.
        workers: Local processes. By default this process does the work.
        client: A `distributed.Client`, to run on a Dask cluster instead.
        progressbar: Whether to show progress on stderr.
    """
    if not isinstance(answer := unwrap(result), Answer):
        raise MiateError(
            f"sensitivity needs what estimate or pool returns, not a {type(result).__name__}."
        )
    plan, model = answer.planned, answer.fit.model
    columns = _columns(model, column)
    column = ", ".join(columns) if isinstance(column, list) else str(column)
    engines.require_engine(workers, client)
    if (slope is None) == (delta is None):
        raise MiateError("Give either slope= or delta=, such as delta=[-1, -0.5, 0, 0.5, 1].")
    arms = [] if arm is None else [_arm(plan, arm)]
    departure: Selection | Shift
    if slope is not None:
        if not isinstance(model, ImputationModel):
            raise MiateError(
                "slope= adds a Missingness to a chain of conditionals, and this imputation model "
                "is of another kind. Use delta=."
            )
        if columns != (column,):
            raise MiateError(f"slope= is for one of {listing(columns)}. For all, use delta=.")
        parameter, grids = "slope", {"slope": _grid("slope", slope)}
        link = link or _link(model, plan, column)
        departure = Selection.of(model, column, next(iter(arms), None), category, link)
    elif category is not None or link is not None:
        raise MiateError("category= and link= go with slope=, not with delta=.")
    else:
        parameter, grids = "delta", {}
        if not isinstance(delta, Mapping):
            grids["delta"] = _grid("delta", delta)
        elif arm is not None or not delta:
            raise MiateError("A dict in delta= names one or more arms, and takes no arm=.")
        else:
            arms = [_arm(plan, name) for name in delta]
            if len({own.position for own in arms}) < len(arms):
                raise MiateError(f"delta= names an arm twice, among {listing(delta)}.")
            for name, values in delta.items():
                key = f"delta[{name}]" if len(delta) > 1 else "delta"
                grids[key] = _grid(f"delta[{name!r}]", values)
        departure = Shift.of(model, columns, arms)

    grid = tuple(product(*grids.values()))
    job = _Point(answer.fit, plan, departure, grid, answer.m, answer.pooling, None)
    workers = (workers or 1) if client is None else None
    attempts = []
    with (
        Progress(progressbar) as progress,
        closing(engines.run(job, range(len(grid)), workers, client)) as finishing,
    ):
        progress.stage(f"Varying {parameter}", len(grid))
        for attempt in finishing:
            attempts.append(attempt)
            progress.advance()
    attempts.sort(key=lambda attempt: attempt.task)
    if all(attempt.error for attempt in attempts):
        raise MiateError(f"Every {parameter} failed. At {_written(grid[0])}: {attempts[0].error}")

    meaning = departure.meaning + _still_assumed(model, column, parameter)
    found = _gathered(answer, column, list(grids), meaning, grid, attempts)
    found = replace(found, arm=arms[0].name if arms else None, _moved=columns)
    for doubt in found.warnings:
        if doubt not in answer.warnings:
            warn("sensitivity", doubt)
    if isinstance(departure, Shift) and (idle := _why_idle(departure, model, plan)):
        warn("idle_shift", idle, columns=columns)
        return replace(found, warnings=(idle, *found.warnings))
    return found


def _why_idle(shift: Shift, model: DeclaredModel, plan: Plan) -> str:
    """A flat line that the method guarantees must not pass for a robust result."""
    name, analysis = list(shift.moved)[-1], plan.analysis
    if not any(rows[:, model.table[own].missing].any() for own, rows in shift.moved.items()):
        return f"No value of {name!r} is missing in that arm, so delta moves nothing."
    is_read = name in sources_of(plan.columns, model.table)
    is_read |= any(map(analysis.reads_any_column, analysis.estimators))
    if is_read or model.delta(name).spreads:
        return ""
    return (
        f"A shift in {name!r} cannot reach the outcome or the estimates: they do not use that "
        "column, and the row's other imputations stay as they were. That nothing moves is no sign "
        "of robustness. Shift the outcome itself, or use slope=, which fits the model again."
    )


@dataclass(frozen=True, eq=False)
class _Point:
    """Call it with a position on the grid to get the summary there, and the doubts."""

    fit: Fitted
    plan: Plan
    departure: Selection | Shift
    grid: tuple[Point, ...]
    m: int
    pooling: Pooling
    cores: int | None

    def __call__(self, position: int) -> tuple[pd.DataFrame, list[Doubt]]:
        # Every point has the same seed, so that Monte Carlo error does not roughen the curve.
        with collecting() as doubts:
            point = self.grid[position]
            if self._surface is None:
                measurement = measure(self._at(point), self.plan, self.m, progressbar=False)
            else:
                measurement = self._surface(point)
            return conclude(measurement, self.pooling).summary(), doubts

    def _at(self, point: Point) -> Fitted:
        return self.departure(self.fit, point, self.cores)

    @cached_property
    def _surface(self) -> DeltaSurface | None:
        moved = self.departure.moved if isinstance(self.departure, Shift) else {}
        is_exact = moved and all(self.fit.model.delta(name).is_exact for name in moved)
        if is_exact and all(part.is_linear for part in self.plan.distinct_parts):
            return DeltaSurface(self._at, self.plan, self.m, self.grid)
        return None

    def __reduce__(self) -> tuple[Any, ...]:
        fit, rest = self.fit, (self.departure, self.grid, self.m, self.pooling)
        if not isinstance(fit, FittedModel):
            return _with_plan, (fit, self.plan.analysis, rest)
        # A chain's fit holds machine code, so a worker gets the declaration and the draws.
        model = fit.model
        return _rebuilt, (
            (model.table, model.conditionals, model.needs, model.integrate, model.choice),
            (fit.posterior, fit.random_seed, fit.convergence),
            self.plan.analysis,
            rest,
        )


def _rebuilt(declared: Any, sampled: Any, asked: Any, rest: Any) -> _Point:
    posterior, *seed_and_convergence = sampled
    model = ImputationModel(*declared[:-1]).with_choice(declared[-1])
    fit = FittedModel(model, container({"posterior": posterior}), *seed_and_convergence)
    return _with_plan(fit, asked, rest)


def _with_plan(fit: Fitted, asked: Any, rest: Any) -> _Point:
    departure, grid, m, pooling = rest
    return _Point(fit, Plan(asked, fit.model.table), departure, grid, m, pooling, 1)


def _gathered(
    answer: Answer,
    column: str,
    parameters: Sequence[str],
    description: str,
    grid: Sequence[Point],
    attempts: Sequence[Attempt],
) -> Sensitivity:
    blank = answer.summary().drop(columns="note", errors="ignore")
    blank[blank.columns.drop(["estimator", "term"])] = np.nan
    tables = [blank if attempt.error else attempt.value[0] for attempt in attempts]
    table = pd.concat(tables, ignore_index=True)
    table = table.fillna({"note": ""})
    for k, name in enumerate(parameters):
        table.insert(k, name, np.repeat([point[k] for point in grid], len(blank)))
    parameter, *others = parameters
    parameter_kind = "delta" if others else parameter

    # Warnings of one kind differ in their figures from point to point; one example will do.
    kinds: dict[tuple, tuple[str, list[str]]] = {}
    raised = set()
    for value, attempt in zip(grid, attempts, strict=True):
        failed = Doubt("no_estimate", f"There is no estimate. {attempt.error}")
        for doubt in [failed] if attempt.error else attempt.value[1]:
            raised.add(doubt.text)
            if doubt.text not in answer.warnings:
                kinds.setdefault((doubt.kind, doubt.columns), (doubt.text, []))[1].append(
                    _written(value)
                )
    new = [f"At {parameter_kind} {_some(at)}: {text}" for text, at in kinds.values()]
    # A slope's points are new fits, to which only the doubts about the data need apply.
    raised |= {doubt.text for doubt in answer.fit.model.doubts}
    raised |= {doubt.text for doubt in answer.planned.doubts}
    old = [text for text in answer.warnings if parameter != "slope" or text in raised]
    ratios = frozenset((term.estimator, term.term) for term in answer.terms if term.log)
    paper = answer.in_print
    printed = {
        (term.estimator, term.term): term.log and not own.log
        for term, own in zip(paper.terms, answer.terms, strict=True)
        if term.primary and paper is not answer
    }
    curves = {(term.estimator, term.term) for term in paper.terms if term.quantity == "basis"}
    printed = {key: value for key, value in printed.items() if key not in curves} or printed
    doubts, measure, level = (*old, *new), paper.measure or "estimate", answer.level
    titles = {label: answer.title(label) for label in answer.estimators}
    labelled = dict(zip(blank["term"], paper.term_names(blank["term"]), strict=True))
    labelled[description] = answer.labelled(description)
    last = max(term.time or 0 for term in answer.terms)
    final = tuple(term.term for term in answer.terms if (term.time or 0) == last)
    shown = ratios, measure, None, titles, labelled, printed, tuple(others), final
    kind = SensitivityGrid if others else Sensitivity
    return kind(column, parameter, description, level, doubts, table, *shown)


def _written(point: Point) -> str:
    text = ", ".join(f"{value:g}" for value in point)
    return f"({text})" if point[1:] else text


def _some(points: Sequence[str]) -> str:
    points = list(dict.fromkeys(points))
    more = len(points) - _MOST_NAMED
    return ", ".join(points[:_MOST_NAMED]) + f" and {more} more" * (more > 0)


def _columns(model: DeclaredModel, given: Any) -> tuple[str, ...]:
    """The one that is named, or those of a trial's visits."""
    visits = model.purpose and model.purpose.visits
    names = list(map(str, given)) if isinstance(given, list) else [str(given)]
    if visits and names == [visits.measured]:
        names = list(visits.modelled)
    elif visits and names == [visits.asked.outcome]:
        raise MiateError(f"{given!r} is derived. Vary {visits.measured!r}, and it will follow.")
    elif len(names) != 1 and not (visits and names and set(names) <= set(visits.modelled)):
        raise MiateError(f"column={given!r} must be one column, or a list of a trial's visits.")
    columns = tuple(name for name in names if name in model.table.incomplete)
    _require_incomplete(model, (columns or names)[-1])
    return columns


def _require_incomplete(model: DeclaredModel, column: str) -> None:
    table = model.table
    if column in table.incomplete:
        return
    if column in passive(table):
        gaps = [name for name in sources_of([column], table) if name in table.incomplete]
        raise MiateError(f"Column {column!r} is derived. Vary {listing(gaps)}, and it will follow.")
    why = "has no missing value" if column in table.columns else "is not in the imputation model"
    hint = "" if column in table.columns else suggest(column, table.incomplete)
    choices = f"Use one of {listing(table.incomplete)}." if table.incomplete else "None has any."
    raise MiateError(f"Column {column!r} {why}.{hint} {choices}")


def _grid(argument: str, given: Any) -> tuple[float, ...]:
    try:
        values = np.array(list(given) if np.iterable(given) else [given], dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if isinstance(given, str | dict) or values.ndim != 1 or not np.isfinite(values).all():
        values = np.empty(0)
    if not len(values):
        raise MiateError(f"{argument}={given!r} must be a finite number, or a list of them.")
    if len(values) > 1:  # or the conclusion could tip before the grid begins
        values = np.append(values, 0)
    return tuple((np.unique(values) + 0.0).tolist())


def _arm(plan: Plan, arm: Hashable) -> Arm:
    if plan.analysis.roles is None:
        raise MiateError("This analysis has no treatment, so it has no arms. Leave out arm=.")
    if plan.analysis.roles.arms is None:
        raise MiateError("A dose or a treatment over time has no arms. Leave out arm=.")
    table = including(plan.table, [plan.analysis.roles.treatment])
    treatment = table[plan.analysis.roles.treatment]
    if treatment.missing.any():
        raise MiateError(
            f"The treatment {treatment.name!r} is missing in {treatment.missing.sum():,} rows, so "
            "their arm is not known. Leave out arm=."
        )
    has_two = len(treatment.distinct) == 2
    is_role = has_two and arm in TWO_ARMS
    position = TWO_ARMS.index(arm) if is_role else arm_position("arm", arm, treatment)
    return Arm(TWO_ARMS[position] if has_two else treatment.show(position), treatment, position)


def _link(model: ImputationModel, plan: Plan, column: str) -> Any:
    declared = (c.family for c in model.conditionals if is_missingness_of(c, column))
    return getattr(next(declared, model.purpose or plan.analysis.roles), "link", "logit")


def _still_assumed(model: DeclaredModel, column: str, parameter: str) -> str:
    names = [name for name in model.not_at_random if name != column or parameter == "delta"]
    return f" The MNAR model of {', '.join(names)} stays in force." if names else ""
