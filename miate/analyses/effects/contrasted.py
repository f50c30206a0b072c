"""The causal question: checks it, builds its designs, and turns arm means into effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from miate.analyses.effects import arm_means, balancing, events, matching, targeting
from miate.analyses.effects.arm_means import ArmMean, Designs
from miate.analyses.effects.causal import (
    AIPW,
    IPW,
    TMLE,
    Balancing,
    Causal,
    DoublyRobust,
    Matching,
    Regression,
    Weighting,
)
from miate.analyses.effects.population import ESTIMANDS, Estimand, Population
from miate.analyses.effects.sample import Sample, Setting
from miate.analyses.few_clusters import between_shares
from miate.analyses.view import Plan, Scoring, View
from miate.data.roles import Roles, Terms
from miate.data.table import Column, Table
from miate.data.treatment import arm_position
from miate.errors import MiateError, require_choice
from miate.formulas.algebra import join, split, variables
from miate.formulas.design_matrix import Design
from miate.formulas.expressions import hide
from miate.seams.estimates import Estimates, Term
from miate.seams.sampling_design import SamplingDesign

SCALES = {
    "difference": "a difference in means",
    "ratio": "a ratio of means",
    "odds_ratio": "an odds ratio",
}
_POPULATIONS = {
    "ATE": "",
    "ATT": " among the treated",
    "ATC": " among the controls",
    "ATO": " where the arms overlap (overlap weights)",
}


def read_estimand(name: str, trim: Any) -> Estimand:
    require_choice("estimand", name, ESTIMANDS)
    if trim is None:
        return Estimand(name)
    if name == "ATO":
        raise MiateError(
            'trim= has no use with estimand="ATO", whose weights already fade out the rows with '
            "extreme propensity scores. Use one or the other."
        )
    bounds: Any = (trim, 1 - float(trim)) if isinstance(trim, Real) else trim
    pair = isinstance(bounds, tuple | list) and [isinstance(b, Real) for b in bounds] == [True] * 2
    if not (pair and 0 <= bounds[0] < bounds[1] <= 1) or tuple(bounds) == (0, 1):
        raise MiateError(
            f"trim={trim!r} must be a number between 0 and 0.5, or the (low, high) range of "
            "propensity scores to keep, as in trim=0.1 or trim=(0.05, 0.9)."
        )
    return Estimand(name, (float(bounds[0]), float(bounds[1])))


def among_arms(estimand: Estimand, treatment: Column, treated: object, link: str) -> Estimand:
    """`estimand` with the arm that `treated` names, where there are three or more."""
    levels, name = treatment.spelled, treatment.name
    if len(levels) == 2:
        return estimand
    if link != "logit":
        raise MiateError(
            f"link={link!r} needs two arms. The {len(levels)} arms of {name!r} have a multinomial "
            "logistic propensity model. Leave link= out."
        )
    if estimand.name != "ATT":
        return estimand
    if treated is None:
        raise MiateError(
            f'With {len(levels)} arms, estimand="ATT" needs to be told whose effects are wanted, '
            f"as in treated={levels[1]!r} (--treated)."
        )
    return replace(estimand, treated=arm_position("treated", treated, treatment))


def formulas(spec: Causal | None, roles: Roles) -> tuple[Terms, Terms, Terms]:
    """The terms of an estimator's outcome model, propensity model and matching covariates."""
    outcome = propensity = None
    if isinstance(spec, Regression):
        outcome = spec.formula
    elif isinstance(spec, Weighting):
        propensity = spec.formula
    elif isinstance(spec, DoublyRobust):
        outcome, propensity = spec.outcome_formula, spec.propensity_formula

    def choose(what: str, response: str, *candidates: Terms | None) -> Terms:
        terms = next(terms for terms in (*candidates, roles.confounders) if terms is not None)
        if not isinstance(terms, str | tuple | list):
            raise MiateError(f"The {what} must be a formula or column names, not {terms!r}.")
        if isinstance(terms, str) and "~" in hide(terms):
            left, terms = split(terms)
            if left != response:
                raise MiateError(f"The {what} must describe {response!r}, not {left!r}.")
        terms = terms if isinstance(terms, str) else tuple(map(str, terms))
        for name in {roles.outcome, response} & set(variables(terms)):
            role = "outcome" if name == roles.outcome else "treatment"
            raise MiateError(f"The {what} cannot use the {role} {name!r} as a term. Remove it.")
        return terms

    return (
        choose("outcome formula", roles.outcome, outcome, roles.outcome_formula),
        choose("propensity formula", roles.treatment, propensity, roles.propensity_formula),
        choose("confounders", roles.treatment),
    )


def adjustment(spec: Causal, roles: Roles) -> tuple[Terms, Terms, Terms]:
    """`formulas`, with none of the terms on which this estimator's estimate does not rest."""
    outcome, propensity, matched = formulas(spec, roles)
    if not isinstance(spec, Matching):
        outcome = () if isinstance(spec, Weighting) else outcome
        return outcome, () if isinstance(spec, Regression) else propensity, ()
    outcome = outcome if spec.bias_correction else ()
    return (outcome, propensity, ()) if spec.distance == "propensity" else (outcome, (), matched)


def design_notes(designs: Sequence[Design]) -> tuple[str, ...]:
    notes = dict.fromkeys(note for design in designs for note in design.notes)
    return ("Redundant columns: " + " ".join(notes),) if notes else ()


class Effects:
    """Plans the causal estimators of one question, with each design built once."""

    def __init__(
        self, table: Table, roles: Roles, setting: Setting, sampling: SamplingDesign | None
    ) -> None:
        self.table, self.roles, self.setting, self._sampling = table, roles, setting, sampling
        self._designs: dict[Terms, Design] = {}
        if roles.outcome == roles.treatment:
            raise MiateError(f"{roles.outcome!r} cannot be both the outcome and the treatment.")
        if len(table[roles.outcome].distinct) < 2:
            raise MiateError(f"The outcome {roles.outcome!r} has one value, so no effect to find.")
        self.scoring = Scoring.of_outcome(table[roles.outcome], roles.event)
        self.scoring.require_model(
            setting.outcome_model, f"A {setting.outcome_model} outcome model"
        )
        self._check_scale()

        scale = SCALES[setting.scale]
        if self.scoring.binary and setting.scale != "odds_ratio":
            scale = f"a risk {setting.scale}"
        self.description = self._described(self.scoring.label, scale)

    def _described(self, outcome: str, scale: str) -> str:
        setting, estimand = self.setting, self.setting.estimand
        population, arms = _POPULATIONS[estimand.name], setting.arms
        if arms.are_many and estimand.arm is not None:
            population = f" among those in the {arms.levels[estimand.arm]} arm"
        if estimand.trim:
            low, high = estimand.trim
            population += f", smoothly trimmed to propensity scores from {low:g} to {high:g}"
        return (
            f"the average effect of {setting.treatment} ({arms.compared}) "
            f"on {outcome}{population}, as {scale}"
        )

    def _check_scale(self) -> None:
        scale, name = self.setting.scale, self.roles.outcome
        observed = self.scoring(self.scoring.column.observed)
        if scale == "odds_ratio" and (observed.min() < 0 or observed.max() > 1):
            reason = "is neither binary nor a proportion, so it has no odds"
        elif scale == "ratio" and observed.min() < 0:
            reason = "has negative values, so a ratio of its means has no meaning"
        elif scale == "ratio" and self.scoring.ranks:
            reason = "has ordered levels with no true zero, so a ratio of its means has no meaning"
        else:
            return
        raise MiateError(f'scale={scale!r}: the outcome {name!r} {reason}. Use scale="difference".')

    def designs(self, spec: Causal | None = None) -> Designs:
        return Designs(*map(self._design, formulas(spec, self.roles)))

    def _design(self, terms: Terms) -> Design:
        if terms not in self._designs:
            varying = (*self.setting.imputed, self.roles.treatment)
            self._designs[terms] = Design(terms, self.table, varying)
        return self._designs[terms]

    def plan(self, label: str, spec: Causal) -> Plan:
        designs, setting = self.designs(spec), self.setting
        arm_mean: Callable[[Sample, Designs, int], ArmMean]
        if isinstance(spec, Regression):
            arm_mean = arm_means.regression
        elif isinstance(spec, IPW):
            arm_mean = partial(arm_means.weighting, normalize=spec.normalize)
        elif isinstance(spec, AIPW):
            arm_mean = arm_means.augmented
        elif isinstance(spec, TMLE):
            arm_mean = partial(targeting.targeted, spec=spec)
        elif isinstance(spec, Balancing):
            arm_mean = balancing.balanced
        else:
            matching.require_two_arms(label, setting.arms)
            matching.require_simple_sample(label, self._sampling)
            arm_mean = partial(matching.matching, spec=spec)
        term = self._term_of(label, spec, designs)

        def run(view: View) -> Estimates:
            sample = view.sample
            assert sample is not None
            earlier_notes = len(sample.notes)
            # Regression can extrapolate where the arms do not overlap, but the user must hear so.
            strict = not isinstance(spec, Regression)
            propensity = sample.propensity(designs.propensity, strict=strict)
            if isinstance(spec, IPW):
                sample.notes += propensity.overlap.weighting_notes()
            means = [arm_mean(sample, designs, arm) for arm in range(len(setting.arms))]
            reference, *others = (
                _rescale(sample, self.scoring, label, arm, mean) for arm, mean in enumerate(means)
            )
            if isinstance(spec, Matching):
                sample.notes += matching.bias_notes(sample, designs, spec, means)
            elif isinstance(spec, TMLE):
                sample.notes += targeting.bound_notes(sample, designs, spec)
            elif isinstance(spec, Balancing):
                sample.notes += balancing.balancing_notes(sample, designs)
            effects = [
                ArmMean(other.estimate - reference.estimate, other.influence - reference.influence)
                for other in others
            ]
            return Estimates(
                self._terms(term, view, propensity.population),
                np.array([found.estimate for found in (*effects, *means)]),
                np.array([found.influence for found in (*effects, *means)]),
                tuple(sample.notes[earlier_notes:]),
            )

        used = (designs.outcome, designs.propensity, designs.covariates)
        columns = (setting.outcome, setting.treatment, *(n for d in used for n in d.variables))
        return Plan(run, columns, self.description, design_notes(used))

    def _term_of(self, label: str, spec: Causal, designs: Designs) -> Callable[..., Term]:
        """`Term`, with what all of one estimator's terms share."""
        return partial(
            Term,
            label,
            coefficients=self._coefficients(spec, designs),
            cluster_coefficients=self._cluster_coefficients(spec, designs),
        )

    def _terms(
        self, term: Callable[..., Term], view: View, population: Population
    ) -> tuple[Term, ...]:
        """The effect and each arm's mean, with the values that the outcome allows them."""
        setting, risk = self.setting, self.scoring.binary
        outcome = self.scoring(view.completed.values[setting.outcome])
        low, high = float(outcome.min()), float(outcome.max())
        means = []
        for arm, name in enumerate(setting.arms.names):
            trials = 0.0
            if risk:
                seen = events.observed_in_arm(view, arm)
                weights = population.inverse_probability[0][seen]
                trials = events.trials(outcome[view.rows][seen], weights)
            means.append(
                term(f"mean[{name}]", primary=False, bounds=(low, high), risk=risk, trials=trials)
            )
        effects = []
        for arm in range(1, len(means)):
            name = setting.arms.effect(setting.estimand.name, arm)
            if setting.scale == "difference":
                effects.append(term(name, bounds=(low - high, high - low), risk=risk))
            else:
                effects.append(term(name, True, rests_on=(means[0].term, means[arm].term)))
        return *effects, *means

    def _coefficients(self, spec: Causal, designs: Designs) -> int:
        arms = len(self.setting.arms)
        models = 1 if self.roles.treatment in designs.outcome.inputs else arms
        outcome = models * (1 + len(designs.outcome.names))
        propensity = (arms - 1 + isinstance(spec, Balancing)) * (1 + len(designs.propensity.names))
        return outcome * (not isinstance(spec, Weighting)) + propensity * isinstance(
            spec, Weighting | DoublyRobust
        )

    def _cluster_coefficients(self, spec: Causal, designs: Designs) -> float:
        """Traits of clusters cost nothing where the arms are compared within clusters."""
        if self._sampling is None:
            return 0.0
        name = self.roles.treatment
        later_arms = self.table[name].filled == np.arange(1, len(self.setting.arms))[:, None]
        treatment = self._sampling.between_share(1.0 * later_arms).sum()
        models = [designs.outcome] * (not isinstance(spec, Weighting))
        models += [designs.propensity] * isinstance(spec, Weighting | DoublyRobust)
        counts = [
            between_shares(model, self.table, self._sampling).sum() + (name not in model.inputs)
            for model in models
        ]
        return float(treatment * max(counts))

    def adjusted_for(self, spec: Causal) -> tuple[str, ...]:
        """The columns that `spec` adjusts for."""
        names = variables(join(*adjustment(spec, self.roles)))
        return tuple(name for name in names if name != self.roles.treatment)

    def weights(self, sample: Sample, spec: Causal) -> np.ndarray:
        """The weight that `spec` gives each row within its own arm."""
        designs = self.designs(spec)
        if isinstance(spec, TMLE):
            return targeting.bounded_weights(sample, designs, spec)[0]
        if isinstance(spec, Balancing):
            return balancing.balancing_weights(sample, designs)
        if not isinstance(spec, Matching):
            return sample.propensity(designs.propensity).population.inverse_probability[0]
        target = arm_means.target_weights(sample, designs)[0]
        control, treated = (
            matching.matched_weights(sample, designs, spec, arm, target) for arm in (0, 1)
        )
        return control + treated


def _rescale(sample: Sample, scoring: Scoring, label: str, arm: int, mean: ArmMean) -> ArmMean:
    """An arm's mean on the scale on which the effect is a difference."""
    setting, estimate, name = sample.setting, mean.estimate, sample.setting.arms.spoken[arm]
    if setting.scale == "difference":
        return mean
    odds, outcome = setting.scale == "odds_ratio", sample.outcome[sample.arm_rows[arm]]
    if not outcome.any() or (odds and (outcome == 1).all()):
        value = f"{outcome[0]:g}"
        if scoring.binary:
            value = scoring.column.show(scoring.column.distinct[int(outcome[0] == scoring.event)])
        cause = f"{setting.outcome!r} is {value} in every {name} row"
    elif estimate <= 0 or (odds and estimate >= 1):
        cause = f"{label} puts the {name} mean of {setting.outcome!r} at {estimate:.3g}"
    elif odds:
        return ArmMean(
            np.log(estimate / (1 - estimate)), mean.influence / (estimate * (1 - estimate))
        )
    else:
        return ArmMean(np.log(estimate), mean.influence / estimate)
    raise MiateError(
        f"scale={setting.scale!r} has no finite logarithm, because {cause}{sample.where}. "
        'Use scale="difference".'
    )
