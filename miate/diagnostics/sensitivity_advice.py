"""Sensitivity analyses: advised where no argument can mend a check, and taken in to settle it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from miate.analyses.effects.arms import TWO_ARMS
from miate.diagnostics.tipping import Sensitivity, in_print, parameters_of, tipping_sentences
from miate.display.check import Check, Finding, unsettled_in
from miate.errors import MiateError
from miate.formulas.derived import with_passive
from miate.imputation.contract import DeclaredModel
from miate.imputation.model import ImputationModel
from miate.questions.answer import Answer

# In standard deviations, or in log odds: the least departure that puts a conclusion to the test.
_STEP = 0.5


def read_sensitivities(answer: Answer, given: Any) -> list[Sensitivity]:
    sensitivities = (
        [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    )
    keys, own = ["estimator", "term"], answer.summary()
    for sensitivity in sensitivities:
        if not isinstance(sensitivity, Sensitivity):
            raise MiateError(
                "sensitivity= takes what miate.sensitivity returns, or a list of such, not a "
                f"{type(sensitivity).__name__}."
            )
        table = sensitivity.summary()
        # A delta of zero changes nothing, so it repeats the result, give or take new imputations.
        unmoved = table[(table[parameters_of(sensitivity)] == 0).all(axis=1)]
        unmoved = unmoved[:0] if sensitivity.parameter == "slope" else unmoved
        both = unmoved.merge(own, on=keys)
        gaps = (both["estimate_x"] - both["estimate_y"]).abs()
        if (
            not set(sensitivity._moved) <= set(answer.fit.model.table.incomplete)
            or not table[keys].drop_duplicates().equals(own[keys])
            or (gaps > (both["ci_high_y"] - both["ci_low_y"]) / 4).any()
        ):
            raise MiateError(
                f"sensitivity= has an analysis of {sensitivity.column!r} that was made from "
                "another result. Call miate.sensitivity on this one."
            )
    return sensitivities


def _least(model: DeclaredModel, name: str, parameter: str) -> float:
    """`_STEP` as a delta or a slope, to one digit."""
    column = model.table[name]
    if parameter == "slope":
        is_by_unit = column.kind == "numeric" and len(column.distinct) > 2
        step = _STEP / max(column.observed.std(), 1e-300) if is_by_unit else _STEP
    else:
        step = _STEP * column.observed.std() if model.delta(name).is_own_scale else _STEP
    return float(f"{step:.1g}")


def _emptiest_arm(model: DeclaredModel, name: str) -> str | None:
    """The `arm=` that lacks the largest share of a column, if every row's arm is known."""
    arms = model.purpose and model.purpose.arms
    treatment = with_passive(model.table)[arms] if arms else None
    if treatment is None or treatment.missing.any():
        return None
    missing, codes = model.table[name].missing, treatment.distinct
    k = int(np.argmax([missing[treatment.values == code].mean() for code in codes]))
    return TWO_ARMS[k] if len(codes) == 2 else treatment.show(codes[k])


def _arms_to_vary(model: DeclaredModel, name: str) -> tuple[str | None, ...]:
    """Each `arm=` that would do, the best first. A shift of all arms' outcomes cancels out."""
    arm = _emptiest_arm(model, name)
    return (arm,) if model.needs and name in model.needs.responses else (None, arm)


def advise_sensitivity(problem: str, model: DeclaredModel, name: str) -> Finding:
    """The finding of a `problem` that only a sensitivity analysis of the column can settle."""
    if not isinstance(model, ImputationModel) and (refusal := model.delta(name).refusal):
        return Finding(problem, refusal)  # Only a chain has slope= to offer in its place.
    column, step = model.table[name], _least(model, name, "delta")
    grid = f"delta=[{-step:g}, {step:g}]"
    if column.kind == "nominal" and len(column.distinct) > 2:
        grid = f"slope=[-1, 1], category={column.spelled[-1]!r}"
    if (arm := _arms_to_vary(model, name)[0]) is not None:
        grid += f", arm={arm!r}"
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


def settled(check: Check, model: DeclaredModel, sensitivities: Sequence[Sensitivity]) -> Check:
    """`check`, passed if the conclusion holds when each column in doubt is moved as advised."""
    columns = unsettled_in(check)
    relevant = [found for found in sensitivities if set(found._moved) & set(columns)]
    if not relevant:
        return check
    tips = any(in_print(found).tipping_point()["tips"].any() for found in relevant)
    covered = {name for s in relevant for name in s._moved if _is_thorough(s, name, model)}
    if not tips and not covered >= set(columns):
        note = "The sensitivity analyses given do not cover the column, range and arm advised."
        return replace(check, verdict=f"{check.verdict} {note}")
    found = [
        f"With {s.column!r} varied{f' in the {s.arm} arm' * (s.arm is not None)}: {sentences}"
        for s in relevant
        if (sentences := " ".join(tipping_sentences(s)))
    ]
    advice = "The conclusion rests on values that were not seen. Report these tipping points."
    verdict = " ".join([check.verdict, *found])
    return replace(check, ok=not tips, verdict=verdict, advice=advice * tips)


def _is_thorough(sensitivity: Sensitivity, column: str, model: DeclaredModel) -> bool:
    """Whether it goes far enough both ways, in an arm where that can tell."""
    parameter = sensitivity.parameter
    grid = sensitivity.summary().dropna(subset="estimate")[parameter]
    is_wide = min(-grid.min(), grid.max()) >= _least(model, column, parameter)
    is_placed = model.purpose is None or sensitivity.arm in _arms_to_vary(model, column)
    return bool(is_wide and (is_placed or sensitivity._other_deltas))
