"""E-values: how strong unmeasured confounding would have to be to explain an effect away.

From VanderWeele and Ding, Sensitivity analysis in observational research: introducing the E-value.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from miate.diagnostics.check import NotApplicable
from miate.diagnostics.compared_arms import causal_question, moments
from miate.inference.pooled import Pooled
from miate.questions.answer import Answer
from miate.questions.question import Question
from miate.reporting.complete_cases import asked
from miate.reporting.measures import Mean, effects_of

#: What stands in for the risk ratio, and a sentence that says how.
BASES = {
    "risk ratio": "",
    "ratio of the arms' risks": "The risk ratio is that of the arms' adjusted risks.",
    "ratio of means": "The ratio of the arms' means stands in for the risk ratio.",
    "standardised difference": (
        "The risk ratio is approximated as exp(0.91 d), where d is the difference in means over "
        "the outcome's standard deviation within the arms."
    ),
}
_LOG_RATIO_PER_DEVIATION = 0.91
_INTERVAL = ["estimate", "ci_low", "ci_high"]


def e_value(ratio: float) -> float:
    ratio = max(ratio, 1 / ratio)
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def e_value_of_limit(low: float, high: float) -> float:
    """For the limit nearer to 1. No confounding is needed where the interval includes it."""
    return e_value(float(np.clip(1, low, high)))


def e_values(answer: Answer) -> pd.DataFrame:
    question = causal_question(answer)
    asked(answer)
    effects = question.analysis.require_effects()
    summary, rows = answer.summary(means=True), []
    for position, means in effects_of(answer).items():
        term, found = answer.terms[position], summary.loc[position, _INTERVAL].to_numpy(float)
        if effects.setting.scale == "ratio":
            basis = "risk ratio" if effects.scoring.binary else "ratio of means"
        elif effects.scoring.binary or term.log:
            basis = "ratio of the arms' risks" if effects.scoring.binary else "ratio of means"
            found = _ratio_of_means(answer, position, *means)
        else:
            basis = "standardised difference"
            found = np.exp(_LOG_RATIO_PER_DEVIATION * found / _deviation(question))
        if answer.impossible[position] or not (np.isfinite(found) & (found > 0)).all():
            found = np.full(3, np.nan)
        values = e_value(found[0]), e_value_of_limit(*found[1:])
        rows.append((term.estimator, term.term, *found, *values, basis))
    if not rows:
        raise NotApplicable("This result has no effect of treatment.")
    columns = ["risk_ratio", "ci_low", "ci_high", "e_value", "e_value_limit", "basis"]
    return pd.DataFrame(rows, columns=["estimator", "term", *columns])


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


def _deviation(question: Question) -> float:
    """The standard deviation of the observed outcomes about their own arm's mean."""
    effects, table = question.analysis.require_effects(), question.analysis.table
    outcome, treatment = effects.scoring.column, table[effects.setting.treatment]
    weights = np.ones(len(table)) if table.weights is None else table.weights
    arms = [(treatment.values == code) & ~outcome.missing for code in treatment.distinct]
    arms = [rows for rows in arms if rows.sum() > 1]
    variances = [moments(effects.scoring(outcome.values[rows]), weights[rows])[1] for rows in arms]
    return float(np.sqrt(np.average(variances, weights=[weights[rows].sum() for rows in arms])))
