"""A plan's estimates and influence values on the tables of a fit."""

from dataclasses import dataclass, replace

import xarray as xr

from miate.analyses.plan import Plan
from miate.imputation.contract import Fitted
from miate.inference.influence_values import InfluenceValues, influence_values
from miate.support.progress import Progress


@dataclass(frozen=True, eq=False)
class Measurement:
    """`Influence` wraps it."""

    fit: Fitted
    plan: Plan
    values: InfluenceValues

    def with_dataset(self, dataset: xr.Dataset) -> "Measurement":
        return replace(self, values=replace(self.values, dataset=dataset))


def measure(
    fit: Fitted, plan: Plan, m: int, progressbar: bool, draws: int | None = None
) -> Measurement:
    design, plan = fit.model.table.design, plan.trained_on(fit.tables, fit.random_seed)
    with Progress(progressbar) as progress:
        values = influence_values(fit.imputer, plan, m, fit.cores, progress, design, draws)
    return Measurement(fit, plan, values)
