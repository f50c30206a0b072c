"""E-values: how strong unmeasured confounding would have to be to explain an effect away.

From VanderWeele and Ding, Sensitivity analysis in observational research: introducing the E-value.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from miate.analyses.describing import moments
from miate.analyses.effects.effect import Effect, effect_of
from miate.analyses.findings import Findings
from miate.analyses.survival.product_limit import aalen_johansen
from miate.analyses.survival.time_grid import Horizons
from miate.analyses.survival.time_to_event import TimeToEvent
from miate.analyses.survival.times import FEWEST
from miate.data.follow_up import EVENT
from miate.display.check import NotApplicable
from miate.display.rounding import interval_text
from miate.display.text_table import TextTable, number
from miate.inference.pooled import Pooled
from miate.working_models.risk_sets import Cohort

#: What stands in for the risk ratio, and a sentence that says how.
BASES = {
    "risk ratio": "",
    "ratio of the arms' risks": "The risk ratio is that of the arms' adjusted risks.",
    "ratio of means": "The ratio of the arms' means stands in for the risk ratio.",
    "hazard ratio, rare event": (
        "The hazard ratio stands in for the risk ratio, as the risk of the event is under 15%."
    ),
    "hazard ratio, common event": (
        "As the risk of the event is 15% or more, the risk ratio is approximated from the hazard "
        "ratio h as (1 - 0.5^sqrt(h)) / (1 - 0.5^sqrt(1/h))."
    ),
    "standardised difference": (
        "The risk ratio is approximated as exp(0.91 d), where d is the difference in means over "
        "the outcome's standard deviation within the arms."
    ),
}
_LOG_RATIO_PER_DEVIATION, _RARE = 0.91, 0.15
_INTERVAL = ["estimate", "ci_low", "ci_high"]


def e_value(ratio: float) -> float:
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def e_value_of_limit(low: float, high: float) -> float:
    """For the limit nearer to 1. No confounding is needed where the interval includes it."""
    return e_value(float(np.clip(1, low, high)))


def e_values(findings: Findings) -> pd.DataFrame:
    effect, rows, _ = effect_of(findings)[1], [], findings.planned
    for position, found, basis in _risk_ratios(findings, effect):
        if findings.impossible[position] or not (np.isfinite(found) & (found > 0)).all():
            found = np.full(3, np.nan)
        term, values = findings.terms[position], (e_value(found[0]), e_value_of_limit(*found[1:]))
        rows.append((term.estimator, term.term, *found, *values, basis))
    columns = ["risk_ratio", "ci_low", "ci_high", "e_value", "e_value_limit", "basis"]
    return pd.DataFrame(rows, columns=["estimator", "term", *columns])


def _risk_ratios(findings: Findings, effect: Effect) -> Iterator[tuple[int, np.ndarray, str]]:
    """For each effect: its place, a risk ratio with its limits, and a key of `BASES`."""
    intervals = findings.summary(means=True)[_INTERVAL].to_numpy()
    # A difference between subgroups is not an effect of treatment.
    terms = {k: t for k, t in enumerate(findings.terms) if t.estimator in effect.designs}
    effects = {k: term for k, term in terms.items() if term.primary and not term.versus}
    means = {(t.estimator, t.time, t.subgroup, t.arm): k for k, t in terms.items() if not t.primary}
    outcome = effect.outcome
    for position, term in effects.items():
        found = intervals[position]
        if isinstance(outcome, TimeToEvent) and not outcome.is_risk:
            yield position, *_from_hazard(outcome, found)
        elif outcome.scale == "ratio":
            yield position, found, "risk ratio" if outcome.is_risk else "ratio of means"
        elif outcome.is_risk or term.log:
            basis = "ratio of the arms' risks" if outcome.is_risk else "ratio of means"
            places = [means[term.estimator, term.time, term.subgroup, k] for k in (0, term.arm)]
            yield position, _ratio_of_means(findings, position, places), basis
        else:
            ratio = np.exp(_LOG_RATIO_PER_DEVIATION * found / _deviation(effect))
            yield position, ratio, "standardised difference"


def _from_hazard(outcome: TimeToEvent, found: np.ndarray) -> tuple[np.ndarray, str]:
    if outcome.survival.measure != "hazard":
        raise NotApplicable(
            'There is no E-value for measure="rmst". Use measure="risk" in Survival, which has one.'
        )
    follow_up, weights = outcome.follow_up, outcome.table.row_weights
    cohort = Cohort(follow_up.time, follow_up.cause, np.arange(len(weights)))
    # The risk by the last time asked for, while it is steady. Censoring hides it from a count.
    end = min(outcome.horizons.at.max(), cohort.time[-min(FEWEST, len(weights))])
    risk, _ = aalen_johansen(cohort, weights[cohort.rows], Horizons(np.array([end]), False))
    seen = (follow_up.cause == EVENT) & (follow_up.time <= outcome.horizons.at.max())
    if max(risk[0], np.average(seen, weights=weights)) < _RARE:
        return found, "hazard ratio, rare event"
    root = np.sqrt(found)
    return (1 - 0.5**root) / (1 - 0.5 ** (1 / root)), "hazard ratio, common event"


def _ratio_of_means(findings: Findings, position: int, places: list[int]) -> np.ndarray:
    """With the interval that scale="ratio" would give, to first order."""
    means = findings.values[places]
    # An arm with no event has a risk that is zero but for rounding.
    if means.min() <= 1e-6 * means.max():
        return np.full(3, np.nan)
    slopes = np.zeros((1, len(findings.terms)))
    slopes[0, places] = -1 / means[0], 1 / means[1]
    term = replace(findings.terms[position], log=True, risk=False, bounds=(0, np.inf), rests_on=())
    ratio = findings.martingale.mapped(np.log([means[1] / means[0]]), slopes)
    return Pooled((term,), ratio, findings.pooling).summary().loc[0, _INTERVAL].to_numpy(float)


def _deviation(effect: Effect) -> float:
    """The standard deviation of the observed outcomes about their own arm's mean."""
    table = effect.table
    outcome, treatment = effect.outcome.scoring.column, table[effect.roles.treatment]
    weights = table.row_weights
    arms = [(treatment.values == code) & ~outcome.missing for code in treatment.distinct]
    arms = [rows for rows in arms if rows.sum() > 1]
    variances = [
        moments(effect.outcome.scoring(outcome.values[rows]), weights[rows])[1] for rows in arms
    ]
    return float(np.sqrt(np.average(variances, weights=[weights[rows].sum() for rows in arms])))


def e_value_table(findings: Findings) -> Iterator[TextTable]:
    table = e_values(findings)
    ratios = [interval_text(row, 2, "risk_ratio") for row in table.to_dict("records")]
    numbers = {
        f"Risk ratio ({findings.confidence})": ratios,
        "E-value": [number(value, 2) for value in table["e_value"]],
        "E-value of the nearer limit": [number(value, 2) for value in table["e_value_limit"]],
    }
    notes = [
        "To explain the estimate away, an unmeasured confounder would need a risk ratio of at "
        "least the E-value with both the treatment and the outcome, or more with one of them. "
        "The last column is what would make the interval include no effect; it is 1 if the "
        "interval already does.",
        *(BASES[basis] for basis in table["basis"].unique()),
    ]
    yield TextTable.of(
        "E-values for unmeasured confounding", findings.row_names(table), numbers, notes
    )
