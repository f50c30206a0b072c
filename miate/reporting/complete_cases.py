"""The estimates beside two simpler ones: with no adjustment, and with no imputation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.descriptive import Descriptive
from miate.analyses.effects.causal import IPW, Causal
from miate.data.table import Table
from miate.diagnostics.check import NotApplicable
from miate.errors import MiateError
from miate.inference.design_variance import covariance_of_sum
from miate.inference.martingale import Martingale
from miate.inference.pooled import Pooled
from miate.questions.answer import Answer
from miate.questions.doubting import HARMLESS
from miate.questions.question import Question
from miate.questions.variants import variant
from miate.support.threads import single_threaded_blas

UNADJUSTED, COMPLETE, IMPUTED = "unadjusted", "complete cases", "imputed"
#: In place of an estimator's name.
CRUDE = "crude"
_KEYS, _NUMBERS = ["estimator", "term"], ["estimate", "se", "ci_low", "ci_high", "p_value"]


def comparison(answer: Answer) -> pd.DataFrame:
    question, model = asked(answer), answer.fit.model
    imputed = answer.summary().assign(analysis=IMPUTED, rows=len(model.table))
    specs, parts = question.analysis.specs, []
    if question.roles and any(isinstance(spec, Causal) for spec in specs.values()):
        # With no confounder every population has the same effect, so the terms keep their names.
        survival = question.roles.survival
        roles = replace(
            question.roles,
            confounders=(),
            outcome_formula=None,
            propensity_formula=None,
            survival=survival and replace(survival, censoring_formula=None),
        )
        crude = variant(model, question, roles=roles, estimators=[IPW(name=CRUDE)], trim=None)
        parts.append(_without_imputation(answer, crude, crude.analysis.columns, UNADJUSTED))
    for label, spec in specs.items():
        # One at a time, so that one's failure leaves the others their estimates.
        alone = question if len(specs) == 1 else _alone(answer, question, label)
        # A user's function may read any column.
        is_known = isinstance(spec, Causal | Descriptive)
        columns = alone.analysis.columns if is_known else tuple(alone.analysis.table.columns)
        found = _without_imputation(answer, alone, columns, COMPLETE)
        parts.append(found.assign(estimator=label))
    table = pd.concat([*parts, imputed], ignore_index=True)
    table["note"] = table["note"].fillna("")
    order = np.argsort(pd.factorize(table["term"])[0], kind="stable")
    return table.iloc[order][["analysis", *_KEYS, "rows", *_NUMBERS, "note"]].reset_index(drop=True)


def asked(answer: Answer) -> Question:
    if answer.question is None or not set(answer.question.terms) <= set(answer.terms):
        raise NotApplicable(
            "This result is a contrast, or was loaded without its estimators. Use the result that "
            "it came from, or miate.pool(miate.analyze(result.fit, ...))."
        )
    return answer.question


def _alone(answer: Answer, question: Question, label: str) -> Question:
    spec = question.analysis.specs[label]
    plain = {"estimand": "ATE", "scale": "difference", "trim": None}
    options: dict[str, Any] = {} if isinstance(spec, Causal) else plain
    return variant(answer.fit.model, question, estimators=[spec], **options)


def _without_imputation(
    answer: Answer, question: Question, columns: Sequence[str], analysis: str
) -> pd.DataFrame:
    """The summary of `question` in the rows that have all of `columns`, or why there is none."""
    model, table = answer.fit.model, question.analysis.table
    rows = np.flatnonzero(~np.any([table[name].missing for name in columns], axis=0))
    wanted = [(term.estimator, term.term) for term in question.terms if term.primary]
    blank = pd.DataFrame(wanted, columns=_KEYS).assign(analysis=analysis, rows=len(rows))
    try:
        if len(rows) < 2:
            raise MiateError("Fewer than two rows are complete.")
        # The model's own columns, whose treatment is not yet recoded.
        source = replace(model.table, columns={**table.columns, **model.table.columns})
        among = _of_rows(source, rows)
        again = variant(model, question, table=among)
        if _subject(again) != _subject(question):
            raise MiateError("The complete rows lack some values of the outcome.")
        with single_threaded_blas():
            found = again({})
    except MiateError as error:
        return blank.assign(**dict.fromkeys(_NUMBERS, np.nan), note=f"No estimate. {error}")

    terms = found.influence / len(rows)
    covariance = covariance_of_sum(terms, among.design)
    none = np.zeros_like(covariance)
    parts = Martingale(
        *(found.estimate, found.estimate[None], covariance, covariance, none, none),
        *(terms, np.zeros_like(terms), among.design),
    )
    summary = blank.merge(Pooled(found.terms, parts, answer.pooling).summary(), "left", _KEYS)
    notes = (*found.notes, *(doubt.text for doubt in again.doubts if doubt.text.startswith("Few")))
    kinds = dict.fromkeys(n.partition(":")[0] for n in notes if not n.startswith(HARMLESS))
    note = pd.Series(" ".join(f"{kind}." for kind in kinds), summary.index)
    note = note.mask(summary["estimate"].isna(), "No estimate. The complete rows lack this term.")
    return summary.assign(note=note.mask(summary.get("note", note) == "impossible", "impossible"))


def _subject(question: Question) -> str:
    """It changes if fewer levels make the outcome count in another way."""
    effects = question.analysis.effects
    return question.description if effects is None else effects.scoring.label


def _of_rows(table: Table, rows: np.ndarray) -> Table:
    """Under a design the rows are a domain of it, so every cluster stays."""
    columns = {
        name: replace(c, values=c.values[rows], rows=rows if c.rows is None else c.rows[rows])
        for name, c in table.columns.items()
    }
    if (survey := table.survey) is None:
        return Table(table.frame.iloc[rows], columns, table.encoding)
    weights, cluster = survey.design.weights[rows], survey.design.cluster[rows]
    design = replace(survey.design, weights=weights / weights.mean(), cluster=cluster)
    return Table.of(replace(survey, design=design, rows=survey.rows[rows]), columns, table.encoding)
