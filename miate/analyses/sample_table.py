"""Table 1 of an analysis that has no arms: its variables, as observed and as imputed."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd

from miate.analyses.describing import KEYS, WEIGHTS_NOTE, Variable, as_printed
from miate.analyses.findings import Findings
from miate.analyses.part import Part
from miate.display.check import TABLES
from miate.display.names import plain_names
from miate.display.text_table import TextTable

#: By heading, which rows are in it.
Groups = Mapping[str, np.ndarray]


def described(
    findings: Findings, part: Part, m: int, as_levels: Collection[object], groups: Groups
) -> pd.DataFrame:
    """For all rows, and for each of the `groups`."""
    plan = findings.planned
    table, weights, sets = plan.table, plan.table.row_weights, findings.tables(m)
    variables = [
        Variable.of(table[name], name in (*as_levels, plan.analysis.by)) for name in plan.columns
    ]

    def describe(values: Mapping[str, np.ndarray], rows: np.ndarray) -> np.ndarray:
        parts = (v.describe(values[v.column.name][rows], weights[rows]) for v in variables)
        return np.concatenate([[rows.sum()], *parts])

    seen, everyone = {name: table[name].values for name in plan.columns}, np.ones(len(table), bool)
    groups = {"all": everyone, **groups}
    columns = {f"observed[{name}]": describe(seen, rows) for name, rows in groups.items()}
    if table.incomplete:
        completed = (plan.samples(imputed)[part][0].values for imputed in sets)
        columns["imputed[all]"] = np.mean([describe(v, everyone) for v in completed], axis=0)
    keys = [("", "", "rows"), *(key for variable in variables for key in variable.keys)]
    return pd.DataFrame(keys, columns=KEYS).assign(**columns)


def sample_tables(findings: Findings, part: Part, groups: Groups) -> Iterator[TextTable]:
    """The part's `baseline` in print, unless there is another part to give one."""
    plan = findings.planned
    if len(plan.distinct_parts) > 1 or (found := part.baseline(findings, TABLES)) is None:
        return
    table = as_printed(found)
    numbers = {"All": table["observed[all]"]}
    numbers |= {name: table[f"observed[{name}]"] for name in groups}
    notes = [WEIGHTS_NOTE] * (plan.table.weights is not None)
    if plan.table.incomplete:
        numbers["All, after imputation"] = table["imputed[all]"]
        notes.append(
            "Percentages are of the observed values. The last column is the average over "
            f"{TABLES} imputed data sets."
        )
    labels = {"Variable": table["variable"].map(plain_names(plan.table)), "": table["statistic"]}
    yield TextTable.of("Characteristics of the sample", labels, numbers, notes)
