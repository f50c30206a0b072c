"""The outcome in each arm: as it was observed, and adjusted."""

from collections.abc import Iterator

import numpy as np

from miate.analyses.describing import WEIGHTS_NOTE, moments
from miate.analyses.effects.effect import Effect, effect_of
from miate.analyses.findings import Findings
from miate.analyses.survival.time_to_event import TimeToEvent
from miate.data.follow_up import CENSORED, EVENT, FollowUp
from miate.display.displayed import decimals
from miate.display.names import plain_names
from miate.display.rounding import Row, interval_text, places_for
from miate.display.text_table import TextTable, number

#: A label, and a cell for each arm.
Line = list[str]


def outcome_table(findings: Findings) -> Iterator[TextTable]:
    effect, summary = effect_of(findings)[1], findings.summary(means=True).to_dict("records")
    table, kind, rows = effect.table, effect.outcome.mean_name, list(_observed(effect))
    lines: dict[tuple[str, str, str], list[Row]] = {}
    for term, row in zip(findings.terms, summary, strict=True):
        if term.arm is not None and not term.primary:
            time = "" if term.time is None else f"at time {term.time:.12g}"
            subgroup = findings.subgroup_name(term.subgroup)
            lines.setdefault((findings.title(term.estimator), time, subgroup), []).append(row)
    places = places_for([row for line in lines.values() for row in line])
    for names, line in lines.items():
        label = ", ".join(filter(None, [f"Adjusted {kind}", *names]))
        rows.append([label, *(interval_text(row, places) for row in line)])

    notes = [
        f"An adjusted {kind} ({findings.confidence}) is what the population would have if all of "
        "it were in that arm."
    ] * bool(lines)
    if unknown := table[effect.roles.treatment].missing.sum():
        notes.append(
            f"The arm is missing in {unknown:,} more rows, which count only in the adjusted "
            "figures."
        )
    if table.weights is not None:
        notes.append(WEIGHTS_NOTE)
    title = f"Outcome by arm: {findings.subject_name(effect.outcome.scoring.label)}"
    yield TextTable(title, ["", *effect.arms.headings], rows, notes)


def _observed(effect: Effect) -> Iterator[Line]:
    table, scoring = effect.table, effect.outcome.scoring
    treatment, missing = table[effect.roles.treatment], scoring.column.missing
    arms = [treatment.values == code for code in treatment.distinct]
    yield _counts("n", arms, np.True_)
    if isinstance(effect.outcome, TimeToEvent):
        yield from _follow_up(
            effect.outcome.follow_up, plain_names(table)(scoring.column.name), arms
        )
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
