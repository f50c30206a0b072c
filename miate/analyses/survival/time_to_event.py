"""The outcome that is a time to an event: each arm has a mean at each time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from miate.analyses.analysis import Analysis
from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs
from miate.analyses.effects.arms import Arms
from miate.analyses.effects.method import Formulas, Method, formulas
from miate.analyses.effects.outcome import Outcome
from miate.analyses.scoring import Scoring
from miate.analyses.survival import arm_losses, times
from miate.analyses.survival.hazard_ratio import log_hazard_ratios
from miate.analyses.survival.hazards import Hazards
from miate.analyses.survival.time_grid import Horizons
from miate.data.follow_up import CENSORED, EVENT, asked_times, is_in_days, read_follow_up
from miate.data.roles import Roles
from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas.algebra import describe, join, variables
from miate.seams.needs import Terms
from miate.support.doubts import Doubt, Gravity, headed

_SCALES = {
    "risk": {
        "difference": "risk difference",
        "ratio": "risk ratio",
        "odds_ratio": "odds ratio",
    },
    "rmst": {
        "difference": "difference in restricted mean survival time",
        "ratio": "ratio of restricted mean survival times",
    },
    # "difference" is every call's default, so it cannot be told from no choice.
    "hazard": dict.fromkeys(("difference", "ratio"), "marginal hazard ratio"),
}
# In standard errors of the move, and of the estimate: how far a model of censoring must move it.
_BEYOND_CHANCE, _MATERIAL = 3.5, 0.5


class TimeToEvent(Outcome):
    """Its `roles` hold the times that were chosen, if none was asked for."""

    model, steadier = "cox", ""

    def __init__(self, table: Table, analysis: Analysis, roles: Roles) -> None:
        assert roles.survival is not None
        self.table, self.roles, self.scale = table, roles, analysis.scale
        self.survival = survival = roles.survival
        if analysis.outcome_model not in (None, self.model):
            raise MiateError(
                f"outcome_model={analysis.outcome_model!r} cannot be combined with a Survival "
                "outcome, whose models are Cox's. Leave it out."
            )
        self.follow_up = read_follow_up(table, survival)
        if self.scale not in _SCALES[survival.measure]:
            raise MiateError(
                f"scale={self.scale!r} cannot be combined with measure={survival.measure!r}, which "
                'has no odds. Use scale="ratio", or measure="risk".'
            )
        self.scoring = Scoring(table[roles.outcome], self.follow_up.label)
        arms = Arms.of(table[roles.treatment])
        self.groups = times.groups_of(table, self.follow_up, arms, analysis.by)
        self.horizons = Horizons(self._times(), survival.measure == "rmst")
        self.times = [time if time < np.inf else None for time in self.horizons.at.tolist()]
        self.has_means = survival.measure != "hazard"
        if survival.at is None and self.has_means:
            self.roles = replace(roles, survival=replace(survival, at=self.times))
        self.subject, self.measure = self._subject(), _SCALES[survival.measure][self.scale]
        self.mean_name = "risk" if survival.measure == "risk" else "restricted mean"

    def _times(self) -> np.ndarray:
        measure = self.survival.measure
        if self.survival.at is None:
            if measure == "hazard":
                return np.array([np.inf])
            return times.chosen_times(self.groups, only_last=measure == "rmst")
        at = asked_times(self.table, self.survival)
        if measure == "rmst" and not at.all():
            raise MiateError("at=0 leaves no time for a restricted mean. Ask for later times.")
        times.require_followed(self.groups, at, self.roles.outcome)
        return at

    def _subject(self) -> str:
        survival, event = self.survival, self.follow_up.label
        *first, last = map("{:.12g}".format, self.horizons.at)
        when = f"{survival.time} = {', '.join(first)}{' and ' * bool(first)}{last}"
        when += " days" * is_in_days(self.table, survival)
        if survival.measure == "hazard":
            kind = "cause-specific hazard" if len(self.follow_up.causes) > 1 else "hazard"
            return f"the {kind} of {event}" + f" up to {when}" * (survival.at is not None)
        when += " (times chosen by default)" * (survival.at is None)
        if survival.measure == "risk":
            return f"the risk of {event} by {when}"
        counted = ", counting the time after a competing event," * (len(self.follow_up.causes) > 1)
        return f"the time without {event}{counted} up to {when}"

    def require(self, label: str, method: Method) -> None:
        if not method._allows_censoring:
            raise MiateError(
                f"The estimator {label!r} cannot be combined with a Survival outcome, as it has no "
                'way to allow for censoring. Use "regression", "ipw" or "aipw".'
            )
        if not (self.has_means or method._has_hazard_ratio):
            raise MiateError(
                f'The estimator {label!r} cannot be combined with measure="hazard": the marginal '
                'hazard ratio comes from a weighted Cox model. Use "ipw", or measure="risk".'
            )
        if (status := self.follow_up.status) in variables(join(*method._formulas(self.roles))):
            raise MiateError(f"A formula of {label!r} uses the status {status!r}. Remove it.")

    def censoring_terms(self, method: Method) -> Terms | None:
        """What `method` lets censoring depend on within an arm; None if it has no such model."""
        given, confounders = self.survival.censoring_formula, formulas(self.roles).covariates
        return method._censoring(given, confounders) if self.has_means else None

    def means(self, method: Method, sample: ArmSample, designs: Designs) -> list[ArmMean]:
        hazards = Hazards(sample, self.follow_up, self.horizons)
        if not self.has_means:
            return log_hazard_ratios(hazards, designs)
        losses = [method._loss(hazards, designs, arm) for arm in range(len(sample.arms))]
        if self.horizons.counts_time:
            return [ArmMean(self.horizons.at - lost, -influence) for lost, influence in losses]
        return losses

    def bounds(self, sample: ArmSample) -> list[tuple[float, float]]:
        return [(0.0, 1.0 if self.is_risk else time) for time in self.horizons.at.tolist()]

    def known(self, sample: ArmSample, arm: int, time: float | None) -> tuple[np.ndarray, ...]:
        def at_time() -> tuple[np.ndarray, ...]:
            cohort = Hazards(sample, self.follow_up, self.horizons).cohort(arm)
            known = (cohort.cause != CENSORED) | (cohort.time >= time)
            return cohort.rows[known], ((cohort.cause == EVENT) & (cohort.time <= time))[known]

        return sample.once(("known", arm, time), (), at_time)

    def require_logarithm(self, label: str, sample: ArmSample, arm: int, mean: np.ndarray) -> None:
        room = np.minimum(mean, 1 - mean) if self.scale == "odds_ratio" else mean
        if (wrong := room <= 1e-12).any():
            k = int(wrong.argmax())
            raise MiateError(
                f"scale={self.scale!r} has no finite logarithm, because {label} puts the "
                f"{sample.arms.spoken[arm]} arm at {mean[k]:.3g} by time "
                f'{self.horizons.at[k]:g}{sample.where}. Use scale="difference", or other times.'
            )

    def doubts(
        self, samples: Sequence[ArmSample], designs: Sequence[tuple[Method, Designs]]
    ) -> Iterator[Doubt]:
        yield from self.follow_up.doubts
        yield from times.thin_times(self.groups, self.horizons.at, self.follow_up.name_of(EVENT))
        blind = [own for method, own in designs if method._weighting and own.censoring is None]
        if not (blind and self.has_means and self.survival.censoring_formula is None):
            return
        with suppress(MiateError):  # Then there is no model of censoring to judge by.
            arms = range(len(samples[0].arms))
            if any(self._censoring_matters(s, blind[0], arm) for s in samples for arm in arms):
                yield headed(
                    "dependent_censoring",
                    'who is censored depends on the confounders, by enough to bias "ipw", which '
                    'takes it to be independent within each arm. Prefer "aipw", or give Survival '
                    "a censoring_formula= (--censoring-formula).",
                    Gravity.VALUES,
                )

    def _censoring_matters(self, sample: ArmSample, designs: Designs, arm: int) -> bool:
        hazards = Hazards(sample, self.follow_up, self.horizons)
        plain, modelled = (
            arm_losses.weighting(hazards, either, arm, normalize=True)
            for either in (designs, designs._replace(censoring=designs.covariates))
        )
        own, of_move = (
            np.linalg.norm(values, axis=1) / values.shape[1]
            for values in (plain.influence, modelled.influence - plain.influence)
        )
        least = np.maximum(_BEYOND_CHANCE * of_move, _MATERIAL * own)
        return bool(np.any(np.abs(modelled.estimate - plain.estimate) > least + 1e-9))

    def did(self, method: Method, own: Formulas) -> str:
        if not self.has_means:
            return (
                "fitted a Cox model of the treatment alone under its weights, taking censoring to "
                "be independent within each arm"
            )
        curve = "Aalen-Johansen" if len(self.follow_up.causes) > 1 else "Kaplan-Meier"
        is_modelled = self.censoring_terms(method) is not None
        return method._did_over_time(curve, is_modelled) or method._did(own)

    def model_words(self, terms: Terms, fitted: str) -> str:
        on = describe(terms)
        return f"a Cox model for each cause, with Efron's rule for ties, fitted {fitted}, on {on}"
