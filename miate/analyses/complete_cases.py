"""The estimates beside two simpler ones: with no adjustment, and with no imputation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from miate.analyses.findings import Findings
from miate.analyses.plan import Plan
from miate.data.table import Table
from miate.errors import MiateError
from miate.inference.leverage import without_gaps
from miate.inference.pooled import Pooled
from miate.support.doubts import Gravity
from miate.support.threads import single_threaded_blas

UNADJUSTED, COMPLETE, IMPUTED = "unadjusted", "complete cases", "imputed"
_KEYS, _NUMBERS = ["estimator", "term"], ["estimate", "se", "ci_low", "ci_high", "p_value"]


def comparison(findings: Findings) -> pd.DataFrame:
    plan, parts = findings.planned, []
    imputed = findings.summary().assign(analysis=IMPUTED, rows=len(plan.table))
    for crude in filter(None, (part.unadjusted() for part in findings.parts)):
        parts.append(_without_imputation(findings, plan.but(**vars(crude)), UNADJUSTED))
    for label, estimator in plan.analysis.estimators.items():
        # One at a time, so that one's failure leaves the others their estimates.
        alone = plan if len(plan.parts) == 1 else plan.but(estimators={label: estimator})
        parts.append(_without_imputation(findings, alone, COMPLETE))
    others = findings.alternatives().items()
    parts += [
        imputed,
        *(own.summary().assign(analysis=k, rows=len(plan.table)) for k, own in others),
    ]
    table = pd.concat(parts, ignore_index=True)
    table["note"] = table["note"].fillna("")
    order = np.argsort(pd.factorize(table["term"])[0], kind="stable")
    return table.iloc[order][["analysis", *_KEYS, "rows", *_NUMBERS, "note"]].reset_index(drop=True)


def _without_imputation(findings: Findings, plan: Plan, analysis: str) -> pd.DataFrame:
    """The summary of `plan` in the rows that have all of its columns, or why there is none."""
    (label,), table = plan.parts, plan.table
    columns = table.columns if plan.analysis.reads_any_column(label) else plan.columns
    rows = np.flatnonzero(~np.any([table[name].missing for name in columns], axis=0))
    wanted = [(term.estimator, term.term) for term in plan.terms if term.primary]
    blank = pd.DataFrame(wanted, columns=_KEYS).assign(analysis=analysis, rows=len(rows))
    try:
        if len(rows) < 2:
            raise MiateError("Fewer than two rows are complete.")
        # The model's own columns, whose treatment is not yet recoded.
        source = replace(plan.source, columns={**table.columns, **plan.source.columns})
        among = _of_rows(source, rows)
        again = plan.but(among)
        if again.parts[label].subject != plan.parts[label].subject:
            raise MiateError("The complete rows lack some values of the outcome.")
        with single_threaded_blas():
            found = again({})
            parts = without_gaps(again, found, among.design)
    except Exception as error:  # The user's own model may fail in any way on so few rows.
        if not (isinstance(error, MiateError) or plan.analysis.reads_any_column(label)):
            raise
        return blank.assign(**dict.fromkeys(_NUMBERS, np.nan), note=f"No estimate. {error}")

    summary = blank.merge(Pooled(found.terms, parts, findings.pooling).summary(), "left", _KEYS)
    doubts = (d for d in (*found.doubts, *again.own_doubts) if d.gravity == Gravity.MODEL)
    note = pd.Series(" ".join(dict.fromkeys(f"{d.title}." for d in doubts)), summary.index)
    note = note.mask(summary["estimate"].isna(), "No estimate. The complete rows lack this term.")
    return summary.assign(note=note.mask(summary.get("note", note) == "impossible", "impossible"))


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
