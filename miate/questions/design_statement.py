"""What a result says of its sampling design."""

import numpy as np
import pandas as pd

from miate.data.survey import Survey
from miate.inference.design_variance import design_effect
from miate.inference.pooled import Pooled
from miate.seams.sampling_design import effective_count


def design_effects(pooled: Pooled, means: bool) -> pd.DataFrame:
    rows, design = pooled.martingale.row_terms, pooled.martingale.design
    effect = np.ones(len(rows)) if design is None else design_effect(rows, design)
    with np.errstate(divide="ignore"):
        return pooled.table(means, design_effect=effect, effective_rows=rows.shape[1] / effect)


def design_sentences(survey: Survey, pooled: Pooled) -> list[str]:
    if not survey.columns.state_sampling:
        return [survey.expansion]
    design, table = survey.design, design_effects(pooled, False).dropna()
    freedom = design.degrees_of_freedom
    sentences = [
        survey.expansion,
        f"The design has {survey.description}, and {freedom:,} degree{'s' * (freedom > 1)} of "
        "freedom.",
        survey.exclusion,
    ]
    if len(table) and not design.is_simple:
        sentences.append(
            f"The design effect is {_span(table['design_effect'], '.2f')}, so the effective sample "
            f"size is {_span(table['effective_rows'], ',.0f')}."
        )
    if design.is_weighted:
        sentences.append(f"By the weights alone it is {effective_count(design.weights):,.0f}.")
    return list(filter(None, sentences))


def _span(values: pd.Series, style: str) -> str:
    return " to ".join(dict.fromkeys(format(end, style) for end in (values.min(), values.max())))
