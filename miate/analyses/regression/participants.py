"""Table 1 of a regression: its variables, as observed and as imputed."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from miate.analyses.findings import Findings
from miate.analyses.regression.model_set import Models, models_of
from miate.analyses.sample_table import described, sample_tables
from miate.data.follow_up import EVENT
from miate.display.text_table import TextTable
from miate.formulas import algebra


def participants(findings: Findings, m: int) -> pd.DataFrame:
    """For all rows, and by the response if that is an event."""
    models = models_of(findings)[1]
    terms = algebra.join(*(model.formula.terms for model in models.by_label.values()))
    as_levels: set[object] = {*algebra.categorical_variables(terms)}
    for formula in (model.formula for model in models.by_label.values()):
        as_levels |= {formula.status, *formula.strata}
    return described(findings, models, m, as_levels, _by_event(models))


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
    models = models_of(findings)[1]
    return sample_tables(findings, models, _by_event(models))
