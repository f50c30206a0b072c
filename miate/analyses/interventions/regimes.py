"""The mean outcome under each fixed regime: by sequential regressions, by weights, or by both."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.effects.overlap import weight_shares
from miate.analyses.findings import Findings
from miate.analyses.interventions.scenarios import Mean, ModelledSample
from miate.analyses.interventions.treatment_models import Models, TreatmentModels
from miate.data.columns import position_of
from miate.data.exposures import OverTime
from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas import algebra
from miate.formulas.covariates import after_baseline
from miate.formulas.design_matrix import Design
from miate.reading.entries import listing
from miate.seams.needs import Terms
from miate.seams.sampling_design import effective_count
from miate.support.doubts import Doubt, headed
from miate.working_models.glm import GLMFit, fit_glm, log_probabilities
from miate.working_models.predicting import Predictor

FEWEST_FOLLOWERS = 20
STEADIER = "Compare regimes that more people follow, or fewer times."


class Following(NamedTuple):
    """One regime at one time."""

    #: The model of that time's treatment.
    fit: GLMFit
    #: Each row's chance of the regime's level, and the derivative of its logarithm.
    chance: np.ndarray
    slope: np.ndarray
    #: For those who have kept to the regime, the sampling weight over their chance of doing so.
    weights: np.ndarray


class Regimes(TreatmentModels):
    heading = "Regime"

    def __init__(self, analysis: Analysis, table: Table, models: Models, crude: Estimator) -> None:
        super().__init__(analysis, table, models, crude)
        exposure = self.roles.exposure
        assert isinstance(exposure, OverTime)
        self.treatments, self.names = self.roles.treatments, [k for k, _ in exposure.regimes]
        for column in map(table.columns.__getitem__, self.treatments):
            if len(column.distinct) != 2:
                raise MiateError(
                    f"OverTime needs two levels at each time, and {column.name!r} has "
                    f"{listing(column.spelled)}. Recode it, or leave that time out."
                )
        #: For each regime, by treatment, its encoded level.
        self.levels = [dict(self._encoded(*regime)) for regime in exposure.regimes]
        for k, levels in enumerate(self.levels):
            if (first := self.levels.index(levels)) < k:
                names = listing([self.names[first], self.names[k]])
                raise MiateError(f"The regimes {names} are the same. Leave one out.")
        self.groups = {
            name: np.all([table[a].values == level for a, level in levels.items()], axis=0)
            for name, levels in zip(self.names, self.levels, strict=True)
        }
        self.designs = {
            label: [d for model, terms in own.items() for d in self._by_time(model, terms)]
            for label, own in models.items()
        }
        self.is_family = len(self.names) > 2
        compared = f"{', '.join(self.names[1:])} vs {self.names[0]}"
        self.describe(f"the average effect of regimes of {', '.join(self.treatments)} ({compared})")

    def _encoded(self, regime: str, levels: Sequence[object]) -> Iterator[tuple[str, float]]:
        for name, level in zip(self.treatments, levels, strict=True):
            column, subject = self.table[name], f"the treatment {name!r}"
            k = position_of(f"regimes[{regime!r}]", level, subject, column.spelled)
            yield name, column.distinct[k]

    def _by_time(self, model: str, terms: Terms) -> list[Design]:
        """With the terms that are known by then. An outcome model has every treatment so far."""
        later, is_outcome = after_baseline(self.roles), model == "outcome"
        terms = algebra.join(terms, self.treatments) if is_outcome else terms
        names = set(algebra.variables(terms))
        return [
            self.design(algebra.restrict(terms, names - {*later[later.index(a) + is_outcome :]}))
            for a in self.treatments
        ]

    def _designs_of(self, sample: ModelledSample, model: str, terms: Terms) -> list[Design]:
        return sample.once((model, terms), (), lambda: self._by_time(model, terms))

    def following(self, sample: ModelledSample, terms: Terms) -> list[list[Following]]:
        """By regime and time."""

        def make() -> list[list[Following]]:
            found: list[list[Following]] = [[] for _ in self.levels]
            designs, link = self._designs_of(sample, "propensity", terms), self.roles.link
            for name, design in zip(self.treatments, designs, strict=True):
                given, upper = sample.column(name), self.table[name].distinct[1]
                what, points = f"the model of {name!r}{sample.where}", sample.basis(design)
                fit = fit_glm(
                    link, points.coordinates, 1.0 * (given == upper), sample.weights, what
                )
                both = log_probabilities(link, fit.eta)
                for levels, own in zip(self.levels, found, strict=True):
                    logarithm, slope = both[int(levels[name] == upper)]
                    chance = np.exp(logarithm.clip(-25))
                    kept = (own[-1].weights if own else sample.weights) * (given == levels[name])
                    own.append(Following(fit, chance, slope, kept / chance))
            return found

        return sample.once(
            ("following", terms), (*algebra.variables(terms), *self.treatments), make
        )

    def _regressions(self, sample: ModelledSample, terms: Terms, k: int) -> list[tuple]:
        """By time: the model, its matrix under regime `k`, and its predictions with their slopes.

        The last is a model of the outcome. Each earlier one is a model of the next's predictions.
        """

        def make() -> list[tuple]:
            found: list[tuple] = []
            for design in reversed(self._designs_of(sample, "outcome", terms)):
                if found:
                    basis, what = sample.basis(design), f"a sequential regression{sample.where}"
                    model = Predictor(self.outcome.model, basis, found[0][2], sample.weights, what)
                else:
                    model = sample.outcome_model(design)
                matrix = sample.matrix(design, self.levels[k])
                found.insert(0, (model, matrix, *model(matrix)))
            return found

        inputs = *algebra.variables(terms), *self.treatments, self.roles.outcome
        return sample.once(("regressions", terms, k), inputs, make)

    def means(self, label: str, sample: ModelledSample) -> list[Mean]:
        return [self._mean(label, sample, k) for k in range(len(self.names))]

    def _mean(self, label: str, sample: ModelledSample, k: int) -> Mean:
        """The mean of the first predictions, plus at each time the followers' mean residual.

        Without weights the second part is left out, and without regressions every prediction is 0.
        """
        own, zero = self.models[label], np.zeros(len(sample.weights))
        steps = self._regressions(sample, own["outcome"], k) if "outcome" in own else []
        predicted = [step[2] for step in steps] or [zero] * len(self.treatments)
        predicted.append(sample.outcome)
        mean = sample.shares @ predicted[0]
        influence, shares = sample.shares * (predicted[0] - mean), [zero] * len(self.treatments)
        if "propensity" in own:
            times, later = self.following(sample, own["propensity"])[k], zero
            self._judge(label, sample, self.names[k], times[-1].weights)
            shares = [time.weights / time.weights.sum() for time in times]
            for t, time in reversed(list(enumerate(times))):
                residual = predicted[t + 1] - predicted[t]
                mean += (correction := shares[t] @ residual)
                influence += (terms := shares[t] * (residual - correction))
                later = later + terms  # A time's chance is in the weights of all later ones.
                influence -= time.fit.influence((later * time.slope) @ time.fit.design.T)
        carried = sample.shares
        for (model, matrix, _, slope), own_shares in zip(steps, shares, strict=False):
            gradient = model.gradient((carried - own_shares) * slope, matrix)
            influence += model.influence(gradient)
            carried = own_shares + model.pull(gradient)
        return mean, influence

    def _judge(self, label: str, sample: ModelledSample, regime: str, weights: np.ndarray) -> None:
        if (count := np.count_nonzero(weights)) < 2:
            raise MiateError(
                f"The regime {regime!r} is followed by {count} of the rows{sample.where}, so "
                f'{label} has nobody to weight. {STEADIER} Only "regression" can extrapolate.'
            )
        if found := weight_shares(weights, effective_count(sample.weights[weights > 0])):
            text = (
                f"one row has {found[0]:.0%} of the weight of the regime {regime!r}{sample.where}, "
                f"and its {count:,} followers count as {found[1]:,.0f}. Intervals may be too "
                f"short. {STEADIER}"
            )
            sample.doubts.append(headed("extreme_weights", text, sign_of="poor overlap"))

    def leverage(self, label: str, sample: ModelledSample) -> np.ndarray:
        """In the model of the outcome, or the row's share of its regime's weight if more."""
        own, found = self.models[label], []
        if "outcome" in own:
            found.append(self._regressions(sample, own["outcome"], 0)[-1][0].leverage())
        for *_, last in self.following(sample, own["propensity"]) if "propensity" in own else ():
            found.append(last.weights / last.weights.sum())
        return np.max(found, axis=0)

    def doubts(self, rehearsals: Sequence[ModelledSample]) -> Iterator[Doubt]:
        yield from super().doubts(rehearsals)
        few = [
            f"{count} rows{sample.where} follow {name!r}"
            for sample in rehearsals
            for name, rows in self.groups.items()
            if (count := rows[sample.rows].sum()) < FEWEST_FOLLOWERS
        ]
        if few:
            yield headed(
                "few_followers",
                f"as far as is observed, only {' and '.join(few[:4])}. Weighted estimates are then "
                f"rough, and regression extrapolates. {STEADIER}",
            )

    def notes(self, findings: Findings) -> Iterator[str]:
        counts = ", ".join(f"{name} {rows.sum():,}" for name, rows in self.groups.items())
        unknown = np.any([self.table[name].missing for name in self.treatments], axis=0).sum()
        more = f" In {unknown:,} other rows a missing treatment was imputed." * bool(unknown)
        yield f"Rows that follow each regime throughout: {counts}.{more}"

    def methods(self, findings: Findings) -> Iterator[str]:
        regimes = (
            f"{name} ({', '.join(self.table[a].show(level) for a, level in levels.items())})"
            for name, levels in zip(self.names, self.levels, strict=True)
        )
        yield (
            f"The regimes were {', '.join(regimes)}. We took the order in time to be baseline, "
            f"{', '.join(after_baseline(self.roles))}, then the outcome. At each time we assumed "
            "positivity, and no confounding but by what was measured before."
        )
        link = "logistic" if self.roles.link == "logit" else "probit"
        for label, own in self.models.items():
            did = []
            if "outcome" in own:
                terms = algebra.join(own["outcome"], self.treatments)
                model = self.outcome.model_words(terms, "to all rows")
                did.append(
                    f"the g-formula as sequential regressions, starting from {model}, and going "
                    "back in time with the terms known by then"
                )
            if "propensity" in own:
                did.append(
                    f"normalised inverse probability weights, from a {link} regression of each "
                    f"treatment on the earlier terms of {algebra.describe(own['propensity'])}"
                )
            joined = ". It corrected each regression by its residuals under ".join(did)
            yield f"{findings.title(label)} used {joined}."
