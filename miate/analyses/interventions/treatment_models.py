"""What doses and regimes share: estimators that model the outcome, the treatment, or both."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.effects.method import formulas
from miate.analyses.findings import Findings
from miate.analyses.interventions.scenarios import ModelledSample, Scenarios
from miate.data.table import Table
from miate.formulas.algebra import join
from miate.seams.needs import Terms

#: By estimator, the terms of its "outcome" model, its "propensity" model, or both.
Models = Mapping[str, Mapping[str, Terms]]


class TreatmentModels(Scenarios):
    def __init__(self, analysis: Analysis, table: Table, models: Models, crude: Estimator) -> None:
        """`crude` is the estimator that adjusts for nothing."""
        assert analysis.roles is not None
        kind = type(analysis.roles.exposure).__name__
        super().__init__(kind, analysis, table, analysis.roles.treatments)
        self.models, self._crude = models, crude

    @property
    def weighting(self) -> dict[Terms, list[str]]:
        """By their propensity model, the estimators that have weights."""
        found: dict[Terms, list[str]] = {}
        for label, own in self.models.items():
            if "propensity" in own:
                found.setdefault(own["propensity"], []).append(label)
        return found

    def samples(self, findings: Findings, m: int) -> Iterator[ModelledSample]:
        """Each subgroup of `m` imputed data sets."""
        for imputed in findings.tables(m):
            yield from findings.planned.samples(imputed)[self]

    def unadjusted(self) -> Analysis:
        exposure = self.roles.exposure
        if self.roles.times:
            exposure = replace(exposure, treatments=dict.fromkeys(self.roles.treatments))  # type: ignore
        roles = replace(self.roles, confounders=(), exposure=exposure)
        roles = replace(roles, outcome_formula=None, propensity_formula=None)
        return replace(self.analysis, estimators={"crude": self._crude}, roles=roles)

    def extended(self, analysis: Analysis, response: str, terms: Terms) -> Analysis:
        model = "outcome" if response == self.roles.outcome else "propensity"
        own = join(getattr(formulas(self.roles), model), terms)
        return replace(analysis, roles=replace(self.roles, **{f"{model}_formula": own}))  # type: ignore
