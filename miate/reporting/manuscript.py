"""A result's tables as a journal prints them. The report and `write_tables` share them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from miate.diagnostics.check import TABLES, NotApplicable
from miate.diagnostics.compared_arms import arm_labels, causal_question
from miate.diagnostics.labels import estimator_names
from miate.diagnostics.tipping import Sensitivity, tipping_sentences
from miate.questions.answer import Answer, p_text
from miate.reporting import baseline, complete_cases, e_values
from miate.reporting.arm_outcomes import observed_outcomes
from miate.reporting.measures import is_of_risks, means_of, term_names
from miate.reporting.rounding import Row, interval_text, interval_texts, places_for
from miate.support.text_table import DASH, MINUS, TextTable, number


def sections(answer: Answer, sensitivities: Sequence[Sensitivity]) -> dict[str, list[TextTable]]:
    """The tables that apply, by subject, in the order of a paper."""
    makers: dict[str, Callable[[Answer], Iterator[TextTable]]] = {
        "baseline": _baseline,
        "arms": _arms,
        "effects": _effects,
        "comparison": _comparison,
        "e_values": _e_values,
        "sensitivity": partial(_sensitivity, sensitivities),
    }
    found = {}
    for subject, make in makers.items():
        try:
            found[subject] = list(make(answer))
        except NotApplicable:
            found[subject] = []
    return found


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _p_values(table: pd.DataFrame) -> list[str]:
    return [DASH if np.isnan(p) else p_text(p) for p in table["p_value"]]


def _level(answer: Answer) -> str:
    return f"{100 * answer.level:g}% CI"


def _heading(answer: Answer) -> str:
    return f"{_capital(answer.measure or 'estimate')} ({_level(answer)})"


def _labels(answer: Answer, table: pd.DataFrame) -> dict[str, list[str]]:
    """The estimators, and the terms unless the heading already names the only one."""
    labels = {"Estimator": list(map(estimator_names, table["estimator"]))}
    if table["term"].nunique() > 1 or not answer.measure:
        labels["Term"] = list(map(term_names(answer), table["term"]))
    return labels


def _table(
    title: str,
    labels: Mapping[str, Sequence[str]],
    numbers: Mapping[str, Sequence[str]],
    notes: Sequence[str],
) -> TextTable:
    rows = list(zip(*labels.values(), *numbers.values(), strict=True))
    return TextTable(title, [*labels, *numbers], rows, list(filter(None, notes)), len(labels))


def _baseline(answer: Answer) -> Iterator[TextTable]:
    table = baseline.as_printed(baseline.baseline(answer, TABLES))
    arms = arm_labels(causal_question(answer))
    labels = {"Variable": table["variable"], "": table["statistic"]}
    adjusted = {
        f"SMD after {estimator_names(name.partition('[')[2][:-1])}": table[name]
        for name in table
        if name.startswith("smd_adjusted[")
    }
    between = f"{arms[1]} less {arms[0]}" if len(arms) == 2 else "the largest between any two arms"
    notes = [f"SMD: standardised mean difference, {between}."]
    if answer.fit.model.table.weights is not None:
        notes.append("Counts are of rows. All other figures use the sampling weights.")
    observed = {"All": table["observed[all]"]} | {arm: table[f"observed[{arm}]"] for arm in arms}
    observed["SMD"] = table["smd[observed]"]
    if "smd[imputed]" not in table:
        yield _table("Baseline characteristics by arm", labels, observed | adjusted, notes)
        return
    own = "Percentages are of the observed values."
    yield _table("Baseline characteristics by arm, as observed", labels, observed, [own, *notes])
    imputed = {arm: table[f"imputed[{arm}]"] for arm in arms}
    imputed |= {"SMD before adjustment": table["smd[imputed]"]} | adjusted
    kept = table["statistic"] != "missing, n"
    labels, imputed = ({k: v[kept] for k, v in part.items()} for part in (labels, imputed))
    notes.insert(0, f"Each figure is the average over {TABLES} imputed data sets.")
    yield _table("Baseline characteristics by arm, after imputation", labels, imputed, notes)


def _arms(answer: Answer) -> Iterator[TextTable]:
    question = causal_question(answer)
    effects, table = question.analysis.require_effects(), question.analysis.table
    scoring, treatment = effects.scoring, table[effects.setting.treatment]
    rows = list(observed_outcomes(effects))
    summary = answer.summary(means=True).to_dict("records")
    lines: dict[tuple[str, str], list[Row]] = {}
    for mean in sorted(means_of(answer), key=lambda mean: mean.arm):
        lines.setdefault((mean.estimator, mean.where), []).append(summary[mean.position])
    places = places_for([row for line in lines.values() for row in line])
    kind = (
        "risk" if is_of_risks(effects) else "restricted mean" if effects.roles.survival else "mean"
    )
    for (estimator, where), line in lines.items():
        label = ", ".join(filter(None, [f"Adjusted {kind}", estimator_names(estimator), where]))
        rows.append([label, *(interval_text(row, places) for row in line)])

    notes = [
        f"An adjusted {kind} ({_level(answer)}) is what the population would have if all of it "
        "were in that arm."
    ] * bool(lines)
    if treatment.missing.any():
        notes.append(
            f"The arm is missing in {treatment.missing.sum():,} more rows, which count only in "
            "the adjusted figures."
        )
    if table.weights is not None:
        notes.append("Counts are of rows. All other figures use the sampling weights.")
    yield TextTable(f"Outcome by arm: {scoring.label}", ["", *arm_labels(question)], rows, notes)


def _effects(answer: Answer) -> Iterator[TextTable]:
    table = answer.summary()
    numbers = {_heading(answer): interval_texts(answer, table), "p": _p_values(table)}
    if answer.has_several_arms:
        bands = [answer.confint("simultaneous", estimator=name) for name in answer.estimators]
        together = table.assign(**pd.concat(bands, ignore_index=True)[["ci_low", "ci_high"]])
        limits = [text.partition("(")[2][:-1] or text for text in interval_texts(answer, together)]
        numbers[f"Simultaneous {_level(answer)}"] = limits
    if answer.is_widened.any():
        numbers["df"] = [number(freedom, 0) for freedom in table["df"]]
    notes = [answer.method_note(), *answer.joint_notes()]
    if answer.has_several_arms:
        notes.append("An estimator's simultaneous intervals cover all of its effects at once.")
    yield _table(f"Estimates of {answer.description}", _labels(answer, table), numbers, notes)


def _comparison(answer: Answer) -> Iterator[TextTable]:
    table, title = complete_cases.comparison(answer), "Unadjusted, complete-case and imputed"
    if not answer.fit.model.table.incomplete:
        table = table[table["analysis"] != complete_cases.COMPLETE]
        table = table.replace({"analysis": {complete_cases.IMPUTED: "adjusted"}})
        title = "Unadjusted and adjusted"
    labels = {"Analysis": list(map(_capital, table["analysis"]))} | _labels(answer, table)
    is_crude = table["analysis"] == complete_cases.UNADJUSTED
    labels["Estimator"] = list(np.where(is_crude, "", labels["Estimator"]))
    numbers = {
        "n": [f"{rows:,}" for rows in table["rows"]],
        _heading(answer): interval_texts(answer, table),
    }
    numbers["p"] = _p_values(table)
    notes = ["The unadjusted estimate uses every row with an outcome and an arm."] * any(is_crude)
    if answer.question and answer.question.analysis.subgroups:
        notes.append("n counts the rows of all subgroups.")
    doubted = table[~table["note"].isin(["", "impossible"])]
    for (analysis, note), rows in doubted.groupby(["analysis", "note"], sort=False):
        names = ", ".join(map(estimator_names, rows["estimator"].unique()))
        notes.append(f"{_capital(str(analysis))} ({names}): {note}")
    yield _table(f"{title} estimates", labels, numbers, notes)


def _e_values(answer: Answer) -> Iterator[TextTable]:
    table = e_values.e_values(answer)
    ratios = [interval_text(row, 2, "risk_ratio") for row in table.to_dict("records")]
    numbers = {
        f"Risk ratio ({_level(answer)})": ratios,
        "E-value": [number(value, 2) for value in table["e_value"]],
        "E-value of the nearer limit": [number(value, 2) for value in table["e_value_limit"]],
    }
    notes = [
        "To explain the estimate away, an unmeasured confounder would need a risk ratio of at "
        "least the E-value with both the treatment and the outcome, or more with one of them. "
        "The last column is what would make the interval include no effect; it is 1 if the "
        "interval already does.",
        *(e_values.BASES[basis] for basis in table["basis"].unique()),
    ]
    yield _table("E-values for unmeasured confounding", _labels(answer, table), numbers, notes)


def _sensitivity(sensitivities: Sequence[Sensitivity], answer: Answer) -> Iterator[TextTable]:
    for sensitivity in sensitivities:
        table, keys = sensitivity.summary(), [sensitivity.parameter, "term"]
        table["cell"] = interval_texts(answer, table)
        wide = table.pivot_table("cell", keys, "estimator", "first", sort=False).fillna(DASH)
        grid, terms = (wide.index.get_level_values(key) for key in keys)
        labels = {"Term": list(map(term_names(answer), terms))} if terms.nunique() > 1 else {}
        labels[_capital(sensitivity.parameter)] = [
            f"{value:.4g}".replace("-", MINUS) for value in grid
        ]
        numbers = {estimator_names(name): wide[name] for name in wide}
        title = f"Sensitivity to the missing values of {sensitivity.column}. {_heading(answer)}"
        notes = [sensitivity.description, *tipping_sentences(sensitivity)]
        notes += [
            f"Warning: {text}" for text in sensitivity.warnings if text not in answer.warnings
        ]
        yield _table(title, labels, numbers, notes)
