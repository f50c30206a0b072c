"""Table 1: the confounders by arm, as observed and as imputed, and how far the arms differ."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from miate.analyses.describing import KEYS, WEIGHTS_NOTE, Variable, as_printed
from miate.analyses.effects.checks.compared_arms import (
    PROPENSITY_WEIGHTS,
    ComparedArms,
    standardised_differences,
    weightings,
)
from miate.analyses.effects.effect import Effect, effect_of
from miate.analyses.findings import Findings
from miate.analyses.plan import Plan
from miate.display.check import TABLES, NotApplicable
from miate.display.names import plain_names
from miate.display.text_table import TextTable
from miate.formulas import algebra as formulas
from miate.formulas.covariates import covariates
from miate.support.threads import single_threaded_blas


def _differences(
    variable: Variable,
    values: np.ndarray,
    arms: Sequence[np.ndarray],
    sampling: np.ndarray,
    adjusted: Mapping[str, np.ndarray],
) -> np.ndarray:
    """(key, 1 + adjustment): on the row of the mean, or of each level's percentage."""
    found = np.full((len(variable.keys), 1 + len(adjusted)), np.nan)
    arms = [rows[~np.isnan(values[rows])] for rows in arms]
    if all(map(len, arms)):
        x = variable.matrix(values)
        before, after = standardised_differences(x, arms, sampling, adjusted, variable.has_levels)
        shown = [statistic in ("mean", "percent") for *_, statistic in variable.keys]
        found[shown] = np.column_stack([before, *after.values()])
    return found


def _variables(plan: Plan, effect: Effect) -> list[Variable]:
    roles, by = effect.roles, plan.analysis.by
    names = [*covariates(roles), *filter(None, [by])]
    names += [name for label in effect.designs for name in effect.adjusted_for(label)]
    given = roles.confounders, roles.outcome_formula or (), roles.propensity_formula or ()
    as_levels = {*formulas.categorical_variables(formulas.join(*given)), by}
    columns = [plan.table[name] for name in dict.fromkeys(names) if name in plan.columns]
    return [Variable.of(column, column.name in as_levels) for column in columns]


def baseline(findings: Findings, m: int) -> pd.DataFrame:
    (plan, effect), sets = effect_of(findings), findings.tables(m)
    variables, labels, table = _variables(plan, effect), effect.arms.labels, plan.table
    if not variables:
        raise NotApplicable("There is no confounder to describe.")
    treatment = table[effect.roles.treatment]
    sampling = table.row_weights

    def describe(values: Mapping[str, np.ndarray], rows: np.ndarray) -> np.ndarray:
        parts = (v.describe(values[v.column.name][rows], sampling[rows]) for v in variables)
        return np.concatenate([[len(rows)], *parts])

    def differences(
        values: Mapping[str, np.ndarray], arms: list[np.ndarray], weights: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        parts = (_differences(v, values[v.column.name], arms, sampling, weights) for v in variables)
        return np.vstack([np.full(1 + len(weights), np.nan), *parts]).T

    seen = {v.column.name: v.column.values for v in variables}
    arms = [np.flatnonzero(treatment.values == code) for code in treatment.distinct]
    columns = {"observed[all]": describe(seen, np.arange(len(table)))}
    columns |= {
        f"observed[{a}]": describe(seen, rows) for a, rows in zip(labels, arms, strict=True)
    }
    columns["smd[observed]"] = differences(seen, arms, {})[0]

    by_set = []
    with single_threaded_blas():
        for imputed in sets:
            compared = ComparedArms(plan, effect, imputed)
            arms, weights = compared.split(np.arange(len(table))), _over_subgroups(compared)
            described = [describe(compared.values, rows) for rows in arms]
            by_set.append([*described, *differences(compared.values, arms, weights)])
    names = [*(f"imputed[{arm}]" for arm in labels), "smd[imputed]"]
    adjusted = [f"smd_adjusted[{name}]" for name in weights]
    for name, values in zip([*names, *adjusted], np.mean(by_set, axis=0), strict=True):
        if table.incomplete or name in adjusted:
            columns[name] = values

    keys = [("", "", "rows"), *(key for variable in variables for key in variable.keys)]
    frame = pd.DataFrame(keys, columns=KEYS).assign(**columns)
    if treatment.missing.any():
        unknown = pd.DataFrame([(treatment.name, "", "missing")], columns=KEYS)
        unknown["observed[all]"] = float(treatment.missing.sum())
        frame = pd.concat([frame[:1], unknown, frame[1:]], ignore_index=True)
    return frame


def _over_subgroups(compared: ComparedArms) -> dict[str, np.ndarray]:
    """The estimators' weights, scaled so that a subgroup has the same share of every arm."""
    scaled = {name: w.copy() for name, w in compared.weights.items() if name != PROPENSITY_WEIGHTS}
    for weights in scaled.values():
        for subgroup in compared.subgroups.values():
            for rows in compared.split(subgroup):
                weights[rows] *= compared.sampling[subgroup].sum() / weights[rows].sum()
    return scaled


def baseline_tables(findings: Findings) -> Iterator[TextTable]:
    table, effect = as_printed(baseline(findings, TABLES)), effect_of(findings)[1]
    variables = table["variable"].map(plain_names(effect.table))
    arms, labels = effect.arms.headings, {"Variable": variables, "": table["statistic"]}
    keys = dict(zip(arms, effect.arms.labels, strict=True))
    adjusted = {
        f"SMD after {findings.title(*sharing)}": table[f"smd_adjusted[{name}]"]
        for name, sharing in weightings(effect).items()
    }
    between = f"{arms[1]} less {arms[0]}" if len(arms) == 2 else "the largest between any two arms"
    notes = [f"SMD: standardised mean difference, {between}."]
    if effect.table.weights is not None:
        notes.append(WEIGHTS_NOTE)
    observed = {"All": table["observed[all]"]} | {
        arm: table[f"observed[{keys[arm]}]"] for arm in arms
    }
    observed["SMD"] = table["smd[observed]"]
    if "smd[imputed]" not in table:
        yield TextTable.of("Baseline characteristics by arm", labels, observed | adjusted, notes)
        return
    own = "Percentages are of the observed values."
    yield TextTable.of(
        "Baseline characteristics by arm, as observed", labels, observed, [own, *notes]
    )
    imputed = {arm: table[f"imputed[{keys[arm]}]"] for arm in arms}
    imputed |= {"SMD before adjustment": table["smd[imputed]"]} | adjusted
    kept = table["statistic"] != "missing, n"
    labels, imputed = ({k: v[kept] for k, v in part.items()} for part in (labels, imputed))
    notes.insert(0, f"Each figure is the average over {TABLES} imputed data sets.")
    yield TextTable.of("Baseline characteristics by arm, after imputation", labels, imputed, notes)
