"""Table 1 of a regression: its variables, as observed and as imputed."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from miate.analyses.describing import KEYS, Variable, as_printed
from miate.analyses.findings import Findings
from miate.analyses.regression.model_set import Models, models_of
from miate.data.follow_up import EVENT
from miate.display.check import TABLES
from miate.display.names import plain_names
from miate.display.text_table import TextTable
from miate.formulas import algebra


def participants(findings: Findings, m: int) -> pd.DataFrame:
    """For all rows, and by the response if that is an event."""
    plan, models = models_of(findings)
    table, weights, sets = plan.table, plan.table.row_weights, findings.tables(m)
    terms = algebra.join(*(model.formula.terms for model in models.by_label.values()))
    as_levels = {*algebra.categorical_variables(terms), plan.analysis.by}
    for formula in (model.formula for model in models.by_label.values()):
        as_levels |= {formula.status, *formula.strata}
    variables = [Variable.of(table[name], name in as_levels) for name in plan.columns]

    def describe(values: Mapping[str, np.ndarray], rows: np.ndarray) -> np.ndarray:
        parts = (v.describe(values[v.column.name][rows], weights[rows]) for v in variables)
        return np.concatenate([[rows.sum()], *parts])

    seen, everyone = {name: table[name].values for name in plan.columns}, np.ones(len(table), bool)
    groups = {"all": everyone} | _by_event(models)
    columns = {f"observed[{name}]": describe(seen, rows) for name, rows in groups.items()}
    if table.incomplete:
        completed = (plan.samples(imputed)[models][0].values for imputed in sets)
        columns["imputed[all]"] = np.mean([describe(v, everyone) for v in completed], axis=0)
    keys = [("", "", "rows"), *(key for variable in variables for key in variable.keys)]
    return pd.DataFrame(keys, columns=KEYS).assign(**columns)


def _by_event(models: Models) -> dict[str, np.ndarray]:
    model = next(iter(models.by_label.values()))
    if follow_up := model.follow_up:
        happened = follow_up.cause == EVENT
        return {"no event": ~happened, follow_up.name_of(EVENT): happened}
    column = model.scoring.column
    if not (model.is_binary or 0 < len(model.levels) <= 4):
        return {}
    return {f"{column.name} = {column.show(v)}": column.values == v for v in column.distinct}


def participant_tables(findings: Findings) -> Iterator[TextTable]:
    plan, models = models_of(findings)
    if len(plan.distinct_parts) > 1:
        return
    table = as_printed(participants(findings, TABLES))
    numbers = {"All": table["observed[all]"]}
    numbers |= {name: table[f"observed[{name}]"] for name in _by_event(models)}
    notes = ["Counts are of rows. All other figures use the sampling weights."]
    notes *= plan.table.weights is not None
    if plan.table.incomplete:
        numbers["All, after imputation"] = table["imputed[all]"]
        notes.append(
            "Percentages are of the observed values. The last column is the average over "
            f"{TABLES} imputed data sets."
        )
    labels = {"Variable": table["variable"].map(plain_names(plan.table)), "": table["statistic"]}
    yield TextTable.of("Characteristics of the sample", labels, numbers, notes)
