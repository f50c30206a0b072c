"""The causal question for a time to an event: checks it, and turns arms' curves into effects."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from miate.analyses.effects import events
from miate.analyses.effects.arm_means import Designs
from miate.analyses.effects.causal import AIPW, IPW, Causal, Regression
from miate.analyses.effects.contrasted import Effects, design_notes, formulas
from miate.analyses.effects.overlap import STEADIER
from miate.analyses.effects.sample import Sample, Setting
from miate.analyses.survival import arm_losses, times
from miate.analyses.survival.arm_losses import Curve
from miate.analyses.survival.hazard_ratio import log_hazard_ratios
from miate.analyses.survival.hazards import Hazards
from miate.analyses.survival.time_grid import Horizons
from miate.analyses.view import Plan, Scoring, View
from miate.data.follow_up import CENSORED, EVENT, asked_times, is_in_days, read_follow_up
from miate.data.roles import Roles, Terms
from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas.algebra import join, variables
from miate.formulas.design_matrix import Design
from miate.seams.estimates import Estimates, Term
from miate.seams.sampling_design import SamplingDesign

#: The name of the outcome model.
COX = "cox"
_SCALES = {
    "risk": {
        "difference": "a risk difference",
        "ratio": "a risk ratio",
        "odds_ratio": "an odds ratio",
    },
    "rmst": {
        "difference": "a difference in restricted mean survival time",
        "ratio": "a ratio of restricted mean survival times",
    },
    # "difference" is every call's default, so it cannot be told from no choice.
    "hazard": dict.fromkeys(("difference", "ratio"), "a marginal hazard ratio"),
}
# A model of censoring must move IPW by this many standard errors: of the move, and of the estimate.
_BEYOND_CHANCE, _MATERIAL = 3.5, 0.5


class SurvivalEffects(Effects):
    """Its `roles` hold the times that were chosen, if none was asked for."""

    def __init__(
        self, table: Table, roles: Roles, setting: Setting, sampling: SamplingDesign | None
    ) -> None:
        assert roles.survival is not None
        self.survival = survival = roles.survival
        self.follow_up = read_follow_up(table, survival)
        super().__init__(table, roles, setting, sampling)
        self.scoring = Scoring(table[roles.outcome], self.follow_up.label)
        self.groups = times.groups_of(table, self.follow_up, setting)
        self.horizons = Horizons(self._times(), survival.measure == "rmst")
        if survival.at is None and survival.measure != "hazard":
            self.roles = replace(roles, survival=replace(survival, at=self.horizons.at.tolist()))
        self.description = self._described(
            self._subject(), _SCALES[survival.measure][setting.scale]
        )

    def _check_scale(self) -> None:
        if self.setting.scale not in _SCALES[self.survival.measure]:
            raise MiateError(
                f"scale={self.setting.scale!r} cannot be combined with "
                f'measure={self.survival.measure!r}, which has no odds. Use scale="ratio", or '
                'measure="risk".'
            )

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
        *first, last = map(_spelled, self.horizons.at)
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

    def censoring_terms(self, spec: Causal) -> Terms | None:
        """What `spec` lets censoring depend on within an arm; None if it has no such model."""
        if isinstance(spec, Regression) or self.survival.measure == "hazard":
            return None
        if (terms := self.survival.censoring_formula) is not None:
            return terms if variables(terms) or isinstance(spec, AIPW) else None
        return formulas(None, self.roles)[2] if isinstance(spec, AIPW) else None

    def plan(self, label: str, spec: Causal) -> Plan:
        self._require_suited(label, spec)
        designs, setting, terms = self.designs(spec), self.setting, self.censoring_terms(spec)
        censoring = None if terms is None else self._design(terms)
        term = self._term_of(label, spec, designs)

        def run(view: View) -> Estimates:
            sample = view.sample
            assert sample is not None
            earlier_notes = len(sample.notes)
            strict = not isinstance(spec, Regression)
            propensity = sample.propensity(designs.propensity, strict=strict)
            if isinstance(spec, IPW):
                sample.notes += propensity.overlap.weighting_notes()
            hazards = Hazards(sample, self.follow_up, self.horizons)
            if self.survival.measure == "hazard":
                curves = log_hazard_ratios(hazards, designs)
                named = tuple(term(name, True) for name in self._effect_names())
            else:
                means = [self._mean(hazards, spec, designs, censoring, a) for a in self._arms]
                first, *others = (self._rescaled(sample, label, a, means[a]) for a in self._arms)
                curves = [Curve(*map(np.subtract, other, first)) for other in others] + means
                named = self._curve_terms(
                    term, hazards, propensity.population.inverse_probability[0]
                )
            estimate, influence = map(np.concatenate, zip(*curves, strict=True))
            # Those steadier estimators take no Survival outcome.
            notes = (note.replace(f" {STEADIER}", "") for note in sample.notes[earlier_notes:])
            return Estimates(named, estimate, influence, tuple(notes))

        used = [designs.outcome, designs.propensity, designs.covariates, *filter(None, [censoring])]
        columns = (setting.outcome, setting.treatment, *(n for d in used for n in d.variables))
        return Plan(run, columns, self.description, design_notes(used))

    @property
    def _arms(self) -> range:
        return range(len(self.setting.arms))

    def _require_suited(self, label: str, spec: Causal) -> None:
        if not isinstance(spec, Regression | IPW | AIPW):
            raise MiateError(
                f"The estimator {label!r} cannot be combined with a Survival outcome, as it has no "
                'way to allow for censoring. Use "regression", "ipw" or "aipw".'
            )
        if self.survival.measure == "hazard" and not (isinstance(spec, IPW) and spec.normalize):
            raise MiateError(
                f'The estimator {label!r} cannot be combined with measure="hazard": the marginal '
                'hazard ratio comes from a weighted Cox model. Use "ipw", or measure="risk".'
            )
        if (status := self.follow_up.status) in variables(join(*formulas(spec, self.roles))):
            raise MiateError(f"A formula of {label!r} uses the status {status!r}. Remove it.")

    def _mean(
        self, hazards: Hazards, spec: Causal, designs: Designs, censoring: Design | None, arm: int
    ) -> Curve:
        if isinstance(spec, Regression):
            loss = arm_losses.regression(hazards, designs, arm)
        elif isinstance(spec, IPW):
            loss = arm_losses.weighting(hazards, designs, arm, spec.normalize, censoring)
        else:
            assert censoring is not None
            loss = arm_losses.augmented(hazards, designs, arm, censoring)
        if self.horizons.counts_time:
            return Curve(self.horizons.at - loss.estimate, -loss.influence)
        return loss

    def _rescaled(self, sample: Sample, label: str, arm: int, mean: Curve) -> Curve:
        """An arm's curve on the scale on which the effect is a difference."""
        scale, estimate = self.setting.scale, mean.estimate
        if scale == "difference":
            return mean
        rest = 1 - estimate if scale == "odds_ratio" else np.ones_like(estimate)
        if (wrong := np.minimum(estimate, rest) <= 1e-12).any():
            k = int(wrong.argmax())
            raise MiateError(
                f"scale={scale!r} has no finite logarithm, because {label} puts the "
                f"{self.setting.arms.spoken[arm]} arm at {estimate[k]:.3g} by time "
                f'{self.horizons.at[k]:g}{sample.where}. Use scale="difference", or other times.'
            )
        return Curve(np.log(estimate / rest), mean.influence / (estimate * rest)[:, None])

    def _effect_names(self) -> list[str]:
        arms, estimand = self.setting.arms, self.setting.estimand.name
        return [
            _indexed(estimand, arms.contrast(arm), time)
            for arm in self._arms[1:]
            for time in self.horizons.at
        ]

    def _curve_terms(
        self, term: Callable[..., Term], hazards: Hazards, weights: np.ndarray
    ) -> tuple[Term, ...]:
        """The effects, and then each arm's means, with the values that they can take."""
        at, is_risk = self.horizons.at.tolist(), not self.horizons.counts_time
        highest = [1.0 if is_risk else time for time in at]
        means = [
            term(
                _indexed("mean", name, time),
                primary=False,
                bounds=(0.0, high),
                risk=is_risk,
                trials=_trials(hazards, arm, time, weights) if is_risk else 0.0,
            )
            for arm, name in enumerate(self.setting.arms.names)
            for time, high in zip(at, highest, strict=True)
        ]
        effects = []
        for k, name in enumerate(self._effect_names()):
            reference, other, high = means[k % len(at)], means[len(at) + k], highest[k % len(at)]
            if self.setting.scale == "difference":
                effects.append(term(name, bounds=(-high, high), risk=is_risk))
            else:
                effects.append(term(name, True, rests_on=(reference.term, other.term)))
        return *effects, *means

    def doubts(self, views: Sequence[View], specs: Iterable[Any]) -> Iterator[str]:
        """Warnings that hold however the gaps are filled."""
        yield from filter(None, [self.follow_up.guess])
        yield from times.thin_times(self.groups, self.horizons.at, self.follow_up.name_of(EVENT))
        spec = next((spec for spec in specs if isinstance(spec, IPW)), None)
        is_unmodelled = self.survival.censoring_formula is None
        if spec is None or not is_unmodelled or self.survival.measure == "hazard":
            return
        with suppress(MiateError):  # Then there is no model of censoring to judge by.
            if any(self._censoring_matters(view, spec, a) for view in views for a in self._arms):
                yield (
                    "Dependent censoring: who is censored depends on the confounders, by enough "
                    'to bias "ipw", which takes it to be independent within each arm. Prefer '
                    '"aipw", or give Survival a censoring_formula= (--censoring-formula).'
                )

    def _censoring_matters(self, view: View, spec: IPW, arm: int) -> bool:
        assert view.sample is not None
        hazards, designs = Hazards(view.sample, self.follow_up, self.horizons), self.designs(spec)
        plain, modelled = (
            arm_losses.weighting(hazards, designs, arm, True, censoring)
            for censoring in (None, designs.covariates)
        )
        own, of_move = (
            np.linalg.norm(values, axis=1) / values.shape[1]
            for values in (plain.influence, modelled.influence - plain.influence)
        )
        least = np.maximum(_BEYOND_CHANCE * of_move, _MATERIAL * own)
        return bool(np.any(np.abs(modelled.estimate - plain.estimate) > least + 1e-9))


def _trials(hazards: Hazards, arm: int, time: float, weights: np.ndarray) -> float:
    """`Term.trials`, from the rows whose state at `time` is known."""
    cohort = hazards.cohort(arm)

    def thin_rows() -> tuple[np.ndarray, np.ndarray] | None:
        known = (cohort.cause != CENSORED) | (cohort.time >= time)
        happened = ((cohort.cause == EVENT) & (cohort.time <= time))[known]
        return (happened, cohort.rows[known]) if events.are_few(happened) else None

    thin = hazards.sample.once(("thin rows", arm, time), (), thin_rows)
    return 0.0 if thin is None else events.trials(thin[0], weights[thin[1]])


def _spelled(time: float) -> str:
    return f"{time:.12g}"


def _indexed(name: str, label: str, time: float) -> str:
    labels = list(filter(None, [label, f"t={_spelled(time)}" * bool(np.isfinite(time))]))
    return f"{name}[{', '.join(labels)}]" if labels else name
