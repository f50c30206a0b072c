"""A question's estimates and influence values on the tables of a fit."""

from dataclasses import dataclass, replace

import xarray as xr

from miate.imputation.fitted import FittedModel
from miate.inference.influence_values import InfluenceValues, influence_values
from miate.questions.question import Question
from miate.support.progress import Progress


@dataclass(frozen=True, eq=False)
class Measurement:
    """`Influence` wraps it."""

    fit: FittedModel
    question: Question
    values: InfluenceValues

    def with_dataset(self, dataset: xr.Dataset) -> "Measurement":
        return replace(self, values=replace(self.values, dataset=dataset))


def measure(fit: FittedModel, question: Question, m: int, progressbar: bool) -> Measurement:
    design = fit.model.table.design
    with Progress(progressbar) as progress:
        values = influence_values(fit.imputer, question, m, fit.cores, progress, design)
    return Measurement(fit, question, values)
