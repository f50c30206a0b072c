"""Sensitivity analyses: advised where no argument can mend a check, and taken in to settle it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from miate.diagnostics.check import Check, Finding, unsettled_in
from miate.errors import MiateError
from miate.imputation.families.flexible import Flexible
from miate.imputation.model import ImputationModel
from miate.questions.answer import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@runtime_checkable
class Stress(Protocol):
    """What `miate.sensitivity` returns."""

    column: str
    parameter: str
    description: str
    warnings: tuple[str, ...]

    def summary(self) -> pd.DataFrame: ...

    def tipping_point(self) -> pd.DataFrame: ...

    def plot(self, ax: "Axes | None" = None) -> "Axes": ...


def read_stresses(answer: Answer, given: Any) -> list[Stress]:
    stresses = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    keys, own = ["estimator", "term"], answer.summary()
    for stress in stresses:
        if not isinstance(stress, Stress):
            raise MiateError(
                "sensitivity= takes what miate.sensitivity returns, or a list of such, not a "
                f"{type(stress).__name__}."
            )
        table = stress.summary()
        # A delta of zero changes nothing, so it repeats the result, give or take new imputations.
        unmoved = table[(table[stress.parameter] == 0) & (stress.parameter == "delta")]
        both = unmoved.merge(own, on=keys)
        gaps = (both["estimate_x"] - both["estimate_y"]).abs()
        if (
            stress.column not in answer.fit.model.table.incomplete
            or not table[keys].drop_duplicates().equals(own[keys])
            or (gaps > (both["ci_high_y"] - both["ci_low_y"]) / 4).any()
        ):
            raise MiateError(
                f"sensitivity= has an analysis of {stress.column!r} that was made from another "
                "result. Call miate.sensitivity on this one."
            )
    return stresses


def tipping_sentences(stress: Stress) -> Iterator[str]:
    grid = stress.summary().dropna(subset="estimate")[stress.parameter]
    if grid.nunique() < 2:
        return
    table = stress.tipping_point()
    for row in table[table["tips"]].itertuples():
        name = row.estimator + f", {row.term}" * (table["term"].nunique() > 1)
        ends = " and ".join(f"{x:.3g}" for x in (row.downwards, row.upwards) if not np.isnan(x))
        change = "excludes" if row.verdict == "includes" else "includes"
        yield f"For {name}, the interval first {change} no effect at {stress.parameter} {ends}."
    if not table["tips"].any():
        yield f"No conclusion changes for {stress.parameter} from {grid.min():g} to {grid.max():g}."


def to_stress(problem: str, model: ImputationModel, name: str) -> Finding:
    """The finding of a `problem` that only a sensitivity analysis of the column can settle."""
    column, hidden = model.table[name], model.joint.hidden[name]
    scale = hidden.family.delta_scale if isinstance(hidden.family, Flexible) else "value"
    if column.kind == "nominal" and len(column.distinct) > 2:
        grid = f"slope=[-1, 1], category={column.spelled[-1]!r}"
    else:
        is_own_scale = scale == "value" and not hidden.shifts_predictor
        step = float(f"{column.observed.std() / 2:.1g}") if is_own_scale else 0.5
        grid = f"delta=[{-step:g}, {step:g}]"
    advice = (
        f"See whether the conclusion rests on it: run miate.sensitivity(result, {name!r}, {grid}), "
        "and give that as sensitivity= to diagnose() or report()."
    )
    return Finding(problem, advice, name)


def fixed_slopes(name: str) -> str:
    """Advice for a model of values missing not at random that the data do not support."""
    return (
        f"Do not rely on the fitted slope. Leave {name!r} out of missingness=, and try slopes "
        f"that you can defend with miate.sensitivity(result, {name!r}, slope=[...])."
    )


def settled(check: Check, stresses: Sequence[Stress]) -> Check:
    """`check`, passed if the conclusion holds when each column in doubt is moved either way."""
    columns = unsettled_in(check)
    relevant = [s for s in stresses if s.column in columns and _goes_both_ways(s)]
    if not columns or {stress.column for stress in relevant} != set(columns):
        return check
    found = [f"With {s.column!r} varied: {' '.join(tipping_sentences(s))}" for s in relevant]
    tips = any(stress.tipping_point()["tips"].any() for stress in relevant)
    advice = "The conclusion rests on values that were not seen. Report these tipping points."
    verdict = " ".join([check.verdict, *found])
    return replace(check, ok=not tips, verdict=verdict, advice=advice * tips)


def _goes_both_ways(stress: Stress) -> bool:
    grid = stress.summary().dropna(subset="estimate")[stress.parameter]
    return bool(grid.min() < 0 < grid.max())
