"""What was observed of the outcome in each arm, before any adjustment or imputation."""

from collections.abc import Iterator

import numpy as np

from miate.analyses.effects.contrasted import Effects
from miate.analyses.survival.survival_effects import SurvivalEffects
from miate.data.follow_up import CENSORED, EVENT, FollowUp
from miate.diagnostics.compared_arms import moments
from miate.support.display import decimals
from miate.support.text_table import number

#: A label, and a cell for each arm.
Line = list[str]


def observed_outcomes(effects: Effects) -> Iterator[Line]:
    table, scoring = effects.table, effects.scoring
    treatment, missing = table[effects.setting.treatment], scoring.column.missing
    arms = [treatment.values == code for code in treatment.distinct]
    yield _counts("n", arms, np.True_)
    if isinstance(effects, SurvivalEffects):
        yield from _follow_up(effects.follow_up, scoring.column.name, arms)
        return
    if missing.any():
        yield _counts("Outcome missing, n", arms, missing)
    weights = table.row_weights
    seen = [rows & ~missing for rows in arms]
    outcomes = [scoring(scoring.column.values[rows]) for rows in seen]
    crude = [
        tuple(map(float, moments(y, weights[rows]))) if len(y) else (np.nan, np.nan)
        for y, rows in zip(outcomes, seen, strict=True)
    ]
    if scoring.binary:
        yield ["Events, n", *(f"{y.sum():,.0f}" for y in outcomes)]
        yield ["Observed risk", *(number(risk, 3) for risk, _ in crude)]
    else:
        places = decimals(crude[0][1] ** 0.5 / 2)
        cells = (f"{number(mean, places)} ({number(var**0.5, places)})" for mean, var in crude)
        yield ["Observed mean (SD)", *cells]


def _counts(label: str, arms: list[np.ndarray], which: np.ndarray | np.bool_) -> Line:
    return [label, *(f"{np.count_nonzero(rows & which):,}" for rows in arms)]


def _follow_up(follow_up: FollowUp, name: str, arms: list[np.ndarray]) -> Iterator[Line]:
    yield _counts("Events during all follow-up, n", arms, follow_up.cause == EVENT)
    if len(follow_up.causes) > 1:
        yield _counts("Competing events, n", arms, follow_up.cause > EVENT)
    yield _counts("Censored, n", arms, follow_up.cause == CENSORED)
    totals = [float(follow_up.time[rows].sum()) for rows in arms]
    places = decimals(min(totals) / 10)
    yield [f"Person-time (sum of {name})", *(number(total, places) for total in totals)]
