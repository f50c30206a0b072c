"""E-values: how strong unmeasured confounding would have to be to explain an effect away.

From VanderWeele and Ding, Sensitivity analysis in observational research: introducing the E-value.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from miate.analyses.effects.causal import Causal
from miate.analyses.effects.contrasted import Effects
from miate.analyses.survival.survival_effects import SurvivalEffects
from miate.data.follow_up import EVENT
from miate.diagnostics.check import NotApplicable
from miate.diagnostics.compared_arms import causal_question, moments
from miate.inference.pooled import Pooled
from miate.questions.answer import Answer
from miate.reporting.complete_cases import asked
from miate.reporting.measures import Mean, effects_of, is_between_subgroups, is_of_risks

#: What stands in for the risk ratio, and a sentence that says how.
BASES = {
    "risk ratio": "",
    "ratio of the arms' risks": "The risk ratio is that of the arms' adjusted risks.",
    "ratio of means": "The ratio of the arms' means stands in for the risk ratio.",
    "hazard ratio, rare event": (
        "The hazard ratio stands in for the risk ratio, as under 15% of the rows had the event."
    ),
    "hazard ratio, common event": (
        "As 15% or more of the rows had the event, the risk ratio is approximated from the hazard "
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


def e_values(answer: Answer) -> pd.DataFrame:
    effects, rows = causal_question(answer).analysis.require_effects(), []
    asked(answer)
    for position, found, basis in _risk_ratios(answer, effects):
        if answer.impossible[position] or not (np.isfinite(found) & (found > 0)).all():
            found = np.full(3, np.nan)
        term, values = answer.terms[position], (e_value(found[0]), e_value_of_limit(*found[1:]))
        rows.append((term.estimator, term.term, *found, *values, basis))
    columns = ["risk_ratio", "ci_low", "ci_high", "e_value", "e_value_limit", "basis"]
    return pd.DataFrame(rows, columns=["estimator", "term", *columns])


def _risk_ratios(answer: Answer, effects: Effects) -> Iterator[tuple[int, np.ndarray, str]]:
    """For each effect: its place, a risk ratio with its limits, and a key of `BASES`."""
    intervals = answer.summary(means=True)[_INTERVAL].to_numpy()
    if isinstance(effects, SurvivalEffects) and not is_of_risks(effects):
        yield from _from_hazards(answer, effects, intervals)
        return
    for position, means in effects_of(answer).items():
        found = intervals[position]
        if effects.setting.scale == "ratio":
            yield position, found, "risk ratio" if is_of_risks(effects) else "ratio of means"
        elif is_of_risks(effects) or answer.terms[position].log:
            basis = "ratio of the arms' risks" if is_of_risks(effects) else "ratio of means"
            yield position, _ratio_of_means(answer, position, *means), basis
        else:
            ratio = np.exp(_LOG_RATIO_PER_DEVIATION * found / _deviation(effects))
            yield position, ratio, "standardised difference"


def _from_hazards(
    answer: Answer, effects: SurvivalEffects, intervals: np.ndarray
) -> Iterator[tuple[int, np.ndarray, str]]:
    if effects.survival.measure != "hazard":
        raise NotApplicable(
            'There is no E-value for measure="rmst". Use measure="risk" in Survival, which has one.'
        )
    follow_up, specs = effects.follow_up, asked(answer).analysis.specs
    for position, term in enumerate(answer.terms):
        if not isinstance(specs.get(term.estimator), Causal) or is_between_subgroups(term.term):
            continue
        # The share by the last time asked for: the highest, which errs towards a lower E-value.
        happened = (follow_up.cause == EVENT) & (follow_up.time <= effects.horizons.at.max())
        if np.average(happened, weights=effects.table.weights) < _RARE:
            yield position, intervals[position], "hazard ratio, rare event"
        else:
            root = np.sqrt(intervals[position])
            yield position, (1 - 0.5**root) / (1 - 0.5 ** (1 / root)), "hazard ratio, common event"


def _ratio_of_means(answer: Answer, position: int, reference: Mean, other: Mean) -> np.ndarray:
    """With the interval that scale="ratio" would give, to first order."""
    places = [reference.position, other.position]
    means = answer.values[places]
    # An arm with no event has a risk that is zero but for rounding.
    if means.min() <= 1e-6 * means.max():
        return np.full(3, np.nan)
    slopes = np.zeros((1, len(answer.terms)))
    slopes[0, places] = -1 / means[0], 1 / means[1]
    term = replace(answer.terms[position], log=True, risk=False, bounds=(0, np.inf), rests_on=())
    ratio = answer.martingale.mapped(np.log([means[1] / means[0]]), slopes)
    return Pooled((term,), ratio, answer.pooling).summary().loc[0, _INTERVAL].to_numpy(float)


def _deviation(effects: Effects) -> float:
    """The standard deviation of the observed outcomes about their own arm's mean."""
    table = effects.table
    outcome, treatment = effects.scoring.column, table[effects.setting.treatment]
    weights = table.row_weights
    arms = [(treatment.values == code) & ~outcome.missing for code in treatment.distinct]
    arms = [rows for rows in arms if rows.sum() > 1]
    variances = [moments(effects.scoring(outcome.values[rows]), weights[rows])[1] for rows in arms]
    return float(np.sqrt(np.average(variances, weights=[weights[rows].sum() for rows in arms])))
