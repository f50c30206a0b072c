"""The mean outcome at each dose, by an outcome model or by stabilised weights."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.effects.overlap import weight_shares
from miate.analyses.findings import Findings
from miate.analyses.interventions.scenarios import Mean, ModelledSample
from miate.analyses.interventions.treatment_models import Models, TreatmentModels
from miate.data.exposures import Dose
from miate.data.table import Column, Table
from miate.errors import MiateError
from miate.formulas import algebra
from miate.formulas.covariates import curve
from miate.reading.entries import listing
from miate.seams.needs import Terms
from miate.seams.sampling_design import effective_count
from miate.support.doubts import Doubt, headed
from miate.working_models.predicting import Predictor

#: If normal confounders explain more of a normal dose's variance, the weights' own is infinite.
MOST_EXPLAINED = 0.25
STEADIER = 'Prefer "regression", or keep with subset= to people whose doses are more alike.'


class Weighting(NamedTuple):
    #: The normal models of the dose: with no term, and given the confounders.
    marginal: Predictor
    conditional: Predictor
    #: The ratio of their densities, times the sampling weight.
    weights: np.ndarray

    @property
    def explained(self) -> float:
        return 1 - (self.conditional.sigma / self.marginal.sigma) ** 2


class Doses(TreatmentModels):
    heading = "Dose"

    def __init__(self, analysis: Analysis, table: Table, models: Models, crude: Estimator) -> None:
        super().__init__(analysis, table, models, crude)
        dose = self.roles.exposure
        assert isinstance(dose, Dose)
        self.column = column = table[self.roles.treatment]
        if column.levels or len(column.distinct) < 3:
            raise MiateError(
                f"A Dose needs numbers with three or more values, and {column.name!r} has the "
                f"levels {listing(column.spelled)}. To compare those, leave Dose() out."
            )
        self.dose = replace(dose, at=dose.at or _quartiles(column))
        self.roles = replace(self.roles, exposure=self.dose)
        self.names = list(map(column.show, self.dose.at))
        self.is_family, self.curve = len(self.names) > 2, curve(dose)
        self.designs = {
            label: [self.design(algebra.join(self.curve, own.get("outcome", ())))]
            + [self.design(own[model]) for model in own.keys() - {"outcome"}]
            for label, own in models.items()
        }
        compared = f"{', '.join(self.names[1:])} vs {self.names[0]}"
        self.describe(f"the average effect of {column.name} ({compared})")

    def settled(self, analysis: Analysis) -> Analysis:
        return replace(analysis, roles=self.roles)

    def weights(self, sample: ModelledSample, terms: Terms) -> Weighting:
        name = self.column.name

        def make() -> Weighting:
            marginal, conditional = (
                sample.model("linear", self.design(own), name, sample.column(name))
                for own in ((), terms)
            )
            if not conditional.sigma > 1e-6 * marginal.sigma:
                raise MiateError(
                    f"The confounders determine the dose {name!r}{sample.where}, so nothing shows "
                    "what it does. Leave out the column that repeats it."
                )
            logarithm = (conditional.residuals**2 - marginal.residuals**2) / 2
            ratio = np.exp(logarithm.clip(-100, 100)) * conditional.sigma / marginal.sigma
            return Weighting(marginal, conditional, sample.weights * ratio)

        return sample.once(("weights", terms), (*algebra.variables(terms), name), make)

    def _model(self, label: str, sample: ModelledSample) -> Predictor:
        design, own = self.designs[label][0], self.models[label]
        if "outcome" in own:
            return sample.outcome_model(design)
        weights, what = self.weights(sample, own["propensity"]).weights, "the marginal model"
        basis = sample.basis(design)
        return Predictor(self.outcome.model, basis, sample.outcome, weights, what + sample.where)

    def means(self, label: str, sample: ModelledSample) -> list[Mean]:
        model, shares, found = self._model(label, sample), sample.shares, list[Mean]()
        terms = self.models[label].get("propensity")
        weighting = None if terms is None else self.weights(sample, terms)
        for dose in self.dose.at:
            matrix = sample.matrix(self.designs[label][0], {self.column.name: dose})
            predicted, slope = model(matrix)
            influence = model.influence(model.gradient(shares * slope, matrix))
            if weighting:
                influence += _through(weighting.marginal, influence) - _through(
                    weighting.conditional, influence
                )
            mean = shares @ predicted
            found.append((mean, influence + shares * (predicted - mean)))
        if weighting:
            sample.doubts += [
                headed("extreme_weights", f"{text} {STEADIER}", sign_of="poor overlap")
                for text in weight_problems(sample, weighting)
            ]
        return found

    def leverage(self, label: str, sample: ModelledSample) -> np.ndarray:
        return self._model(label, sample).leverage()

    def doubts(self, rehearsals: Sequence[ModelledSample]) -> Iterator[Doubt]:
        yield from super().doubts(rehearsals)
        low, high = self.column.distinct[[0, -1]]
        if outside := [f"{dose:g}" for dose in self.dose.at if not low <= dose <= high]:
            yield headed(
                "extrapolation",
                f"the observed doses run from {low:g} to {high:g}, so the means at "
                f"{', '.join(outside)} rest on the curve's form alone. Keep at= within that range.",
            )

    def methods(self, findings: Findings) -> Iterator[str]:
        name = self.column.name
        yield (
            f"We took {name} for a continuous treatment, and assumed that every dose compared was "
            "possible for everyone (positivity), and that there was no other confounding."
        )
        for label, own in self.models.items():
            terms = algebra.join(self.curve, own.get("outcome", ()))
            model = self.outcome.model_words(terms, "to all rows")
            if "outcome" in own:
                yield f"{findings.title(label)} averaged, at each dose, the predictions of {model}."
            else:
                density = algebra.written(name, own["propensity"])
                yield (
                    f"{findings.title(label)} used stabilised weights: the normal density of the "
                    f"dose, over that from the linear model {density}. "
                    f"The marginal structural model was {model}."
                )


def _through(model: Predictor, influence: np.ndarray) -> np.ndarray:
    """What fitting a normal density adds, if each row's weight is in proportion to it."""
    z = model.residuals
    on_mean = model.influence(model.gradient(influence * z / model.sigma))
    return on_mean + influence @ (z**2 - 1) * model.sigma_influence


def weight_problems(sample: ModelledSample, weighting: Weighting) -> list[str]:
    if weighting.explained > MOST_EXPLAINED:
        return [
            f"the confounders explain {weighting.explained:.0%} of the dose's variance"
            f"{sample.where}. Beyond {MOST_EXPLAINED:.0%}, normal weights have no finite variance, "
            "and the weighted estimate and its interval cannot be trusted."
        ]
    if not (found := weight_shares(weighting.weights, effective_count(sample.weights))):
        return []
    return [
        f"one row has {found[0]:.0%} of the weight{sample.where}, and the "
        f"{len(sample.weights):,} rows count as {found[1]:,.0f}. Intervals may be too short."
    ]


def _quartiles(column: Column) -> list[float]:
    """Rounded. Where most doses are one value, quantiles further out."""
    for tail in (0.25, 0.1, 0.01, 0):
        doses = np.quantile(column.observed, [tail, 0.5, 1 - tail], method="nearest")
        if spread := np.ptp(doses):
            break
    rounded = doses.round(1 - int(np.floor(np.log10(spread))))
    return (np.unique(rounded.clip(*column.distinct[[0, -1]])) + 0.0).tolist()
