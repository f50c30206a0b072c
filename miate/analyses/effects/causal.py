"""The base of every estimator of an effect, which brings the effect's checks, tables and words."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import pandas as pd

from miate.analyses.analysis import Analysis
from miate.analyses.effects import arm_means
from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs
from miate.analyses.effects.checks.imbalance import balance
from miate.analyses.effects.checks.positivity import overlap
from miate.analyses.effects.effect import Effect
from miate.analyses.effects.method import Method
from miate.analyses.effects.paper import sentences
from miate.analyses.effects.paper.arm_outcomes import outcome_table
from miate.analyses.effects.paper.baseline import baseline, baseline_tables
from miate.analyses.effects.paper.e_values import e_value_table
from miate.analyses.findings import Findings
from miate.analyses.survival import arm_losses
from miate.analyses.survival.curves import curve_drawings
from miate.analyses.survival.hazards import Hazards
from miate.data.table import Table
from miate.display.axes import Drawing
from miate.display.check import Check
from miate.display.text_table import TextTable


class Causal(Method):
    def _part(self, label: str, analysis: Analysis, table: Table) -> Effect:
        return _Reported(analysis, table)


@dataclass(frozen=True)
class _Crude(Causal):
    """Each arm's own mean, which is what weighting gives with no confounder."""

    name: str | None = None
    formula: None = None
    _own: ClassVar = {"propensity": "formula"}
    _allows_censoring = _has_hazard_ratio = True

    def _mean(self, sample: ArmSample, designs: Designs, arm: int) -> ArmMean:
        return arm_means.weighting(sample, designs, arm, normalize=True)

    def _loss(self, hazards: Hazards, designs: Designs, arm: int) -> ArmMean:
        return arm_losses.weighting(hazards, designs, arm, normalize=True)


class _Reported(Effect):
    def unadjusted(self) -> Analysis:
        # With no confounder every population has the same effect, so the terms keep their names.
        survival = self.outcome.roles.survival
        roles = replace(
            self.roles,
            confounders=(),
            outcome_formula=None,
            propensity_formula=None,
            survival=survival and replace(survival, censoring_formula=None),
        )
        return replace(self.analysis, estimators={"crude": _Crude()}, roles=roles, trim=None)

    def notes(self, findings: Findings) -> Iterator[str]:
        return sentences.notes(findings, self)

    def methods(self, findings: Findings) -> Iterator[str]:
        return sentences.methods(findings, self)

    def checks(self) -> Mapping[str, Callable[..., Check]]:
        return {"overlap": overlap, "balance": balance}

    def tables(self) -> Mapping[str, Callable[[Findings], Iterable[TextTable]]]:
        return {"baseline": baseline_tables, "outcomes": outcome_table, "robustness": e_value_table}

    def baseline(self, findings: Findings, m: int) -> pd.DataFrame:
        return baseline(findings, m)

    def figures(self, findings: Findings) -> Iterable[tuple[str, Drawing]]:
        return curve_drawings(findings) if self.roles.survival else ()
