"""The effect of a treatment: each estimator's means of the arms, turned into contrasts."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from miate.analyses.analysis import Analysis
from miate.analyses.effects import events
from miate.analyses.effects.arm_sample import ArmMean, ArmSample, Designs
from miate.analyses.effects.arms import Arms
from miate.analyses.effects.cross_fitting import Learnt
from miate.analyses.effects.method import Formulas, Method, formulas
from miate.analyses.effects.outcome import SCALES, Outcome
from miate.analyses.effects.population import read_estimand
from miate.analyses.few_clusters import between_shares
from miate.analyses.findings import Findings
from miate.analyses.part import Part
from miate.analyses.plan import Plan
from miate.analyses.sample import Subgroup
from miate.analyses.survival.time_to_event import TimeToEvent
from miate.data.table import Table
from miate.errors import MiateError, require_choice
from miate.formulas.algebra import join, variables, within_levels
from miate.formulas.design_matrix import Design
from miate.seams.estimates import Estimates, Term, Values
from miate.seams.needs import Terms
from miate.support.doubts import Doubt, Gravity, headed


class Effect(Part):
    """All the estimators of one effect. They share each design, and each fit of it."""

    def __init__(self, analysis: Analysis, table: Table) -> None:
        assert analysis.roles is not None
        self.analysis, self.table, self.roles = analysis, table, (roles := analysis.roles)
        self.methods_by_label = {
            label: method
            for label, method in analysis.estimators.items()
            if isinstance(method, Method)
        }
        require_choice("scale", analysis.scale, SCALES)
        require_choice("link", roles.link, ("logit", "probit"))
        if analysis.by in (*roles.outcome_columns, roles.treatment):
            raise MiateError(
                f"by={analysis.by!r} cannot be the outcome or the treatment: subgroups must be "
                'settled before treatment. For the effect among the treated, use estimand="ATT".'
            )
        if roles.outcome == roles.treatment:
            raise MiateError(f"{roles.outcome!r} cannot be both the outcome and the treatment.")
        if len(table[roles.outcome].distinct) < 2:
            raise MiateError(f"The outcome {roles.outcome!r} has one value, so no effect to find.")
        self.arms = Arms.of(table[roles.treatment])
        self.estimand = read_estimand(analysis, table)
        self.outcome = (TimeToEvent if roles.survival else Outcome)(table, analysis, roles)
        self.measure, self.is_family = self.outcome.measure, self.arms.are_many
        self.description = (
            f"the average effect of {roles.treatment} ({self.arms.compared}) on "
            f"{self.outcome.subject}{self.estimand.words(self.arms)}, "
            f"as a{'n' * self.measure.startswith('o')} {self.measure}"
        )
        self._built: dict[Hashable, Design] = {}
        self.designs: dict[str, Designs] = {}
        for label, method in self.methods_by_label.items():
            self.outcome.require(label, method)
            method._require(label, self.arms, table.design)
            censoring = self.outcome.censoring_terms(method)
            designs = self._designs(own := method._formulas(roles), censoring)
            learnt = {k: self._learnt(getattr(own, k), *v) for k, v in method._learners.items()}
            self.designs[label] = designs._replace(**learnt)
        self._terms = {label: self._term_of(label) for label in self.designs}

    @property
    def subject(self) -> str:
        return self.outcome.scoring.label

    @property
    def usual_designs(self) -> Designs:
        """Those of the question itself, whatever formulas its estimators have."""
        return self._designs(formulas(self.roles), None)

    def _designs(self, own: Formulas, censoring: Terms | None) -> Designs:
        def design(terms: Terms) -> Design:
            if terms not in self._built:
                self._built[terms] = Design(terms, self.table, [self.roles.treatment])
            return self._built[terms]

        outcome, propensity, covariates = map(design, own)
        return Designs(
            outcome, propensity, covariates, None if censoring is None else design(censoring)
        )

    def _learnt(self, terms: Terms, learner: Any, folds: int) -> Any:
        if self.roles.survival:
            raise MiateError("learner= cannot be combined with a Survival outcome. Leave it out.")
        design = Learnt(within_levels(terms, self.roles.treatment), self.table, learner, folds)
        return self._built.setdefault(design.key, design)

    def sample(self, table: Table, values: Values, subgroup: Subgroup, rehearsal: Any) -> ArmSample:
        return ArmSample(self, table, values, subgroup, rehearsal)

    def estimate(self, label: str, sample: ArmSample) -> Estimates:
        method, designs, earlier = (
            self.methods_by_label[label],
            self.designs[label],
            len(sample.doubts),
        )
        # An estimator with no weights can extrapolate past the overlap, but the user must hear so.
        propensity = sample.propensity(designs.propensity, strict=method._weighting is not None)
        if method._weighting == "propensity":
            is_augmented = "outcome" in method._rests_on
            sample.doubts += propensity.overlap.weighting_doubts(method._title, is_augmented)
        found = [
            ArmMean(np.atleast_1d(mean.estimate), np.atleast_2d(mean.influence))
            for mean in self.outcome.means(method, sample, designs)
        ]
        if self.outcome.has_means:
            first, *others = (self._rescaled(label, sample, *pair) for pair in enumerate(found))
            found = [ArmMean(*map(np.subtract, other, first)) for other in others] + found
        estimate, influence = map(np.concatenate, zip(*found, strict=True))
        terms = self._named(label, sample, propensity.population.inverse_probability[0])
        return Estimates(
            terms, estimate, influence, (*redundant(designs), *sample.doubts[earlier:])
        )

    def leverage(self, label: str, sample: ArmSample) -> np.ndarray:
        """In the first model that it rests on, or the row's share of its arm's weight if more."""
        method, designs = self.methods_by_label[label], self.designs[label]
        weights = method._weights(sample, designs) if method._weighting else sample.weights
        share = weights / (sample.in_arm @ weights)[sample.arm]
        if not method._rests_on or method._learners:
            return share
        model = method._rests_on[0]
        is_glm = model == "outcome" and not self.roles.survival
        leverage = sample.leverage(getattr(designs, model), is_glm)
        return np.maximum(leverage, share) if method._weighting else leverage

    def _rescaled(self, label: str, sample: ArmSample, arm: int, mean: ArmMean) -> ArmMean:
        """An arm's mean on the scale on which the effect is a difference."""
        if self.analysis.scale == "difference":
            return mean
        self.outcome.require_logarithm(label, sample, arm, value := mean.estimate)
        rest = 1 - value if self.analysis.scale == "odds_ratio" else 1.0
        return ArmMean(np.log(value / rest), mean.influence / (value * rest)[:, None])

    def _named(self, label: str, sample: ArmSample, weights: np.ndarray) -> tuple[Term, ...]:
        """The effects and then each arm's means, with the values that the outcome allows them."""
        outcome, term, is_risk = self.outcome, self._terms[label], self.outcome.is_risk
        times = list(zip(outcome.times, outcome.bounds(sample), strict=True))
        means = {}
        for arm, name in enumerate(self.arms.names if outcome.has_means else ()):
            for time, bounds in times:
                trials = 0.0
                if is_risk:
                    rows, happened = outcome.known(sample, arm, time)
                    trials = events.trials(happened, weights[rows])
                mean = term("mean", name, arm, time)
                means[arm, time] = replace(
                    mean, primary=False, bounds=bounds, risk=is_risk, trials=trials
                )
        effects = []
        for arm in range(1, len(self.arms)):
            for time, (low, high) in times:
                effect = term(self.estimand.name, self.arms.contrast(arm), arm, time)
                if means and self.analysis.scale == "difference":
                    effects.append(replace(effect, bounds=(low - high, high - low), risk=is_risk))
                else:
                    divided = tuple(means[k, time].term for k in (0, arm) if means)
                    effects.append(replace(effect, log=True, rests_on=divided))
        return *effects, *means.values()

    def _term_of(self, label: str) -> Any:
        """A function that makes `label`'s terms, with what they all share."""
        method, designs, arms = self.methods_by_label[label], self.designs[label], len(self.arms)
        name, sampling = self.roles.treatment, self.table.design
        copies = {"outcome": 1 if name in designs.outcome.inputs else arms, "propensity": arms - 1}
        copies["propensity"] += method._balances
        fitted = {model: getattr(designs, model) for model in method._fits}
        coefficients = sum(copies[model] * (1 + len(d.names)) for model, d in fitted.items())
        of_clusters = 0.0
        if sampling is not None:
            # Traits of clusters cost nothing where the arms are compared within clusters.
            later_arms = self.table[name].filled == np.arange(1, arms)[:, None]
            of_clusters = sampling.between_share(1.0 * later_arms).sum() * max(
                (
                    between_shares(d, self.table).sum() + (name not in d.inputs)
                    for d in fitted.values()
                ),
                default=1,
            )
        return partial(_term, label, coefficients, float(of_clusters))

    def doubts(self, rehearsals: Sequence[ArmSample]) -> Iterator[Doubt]:
        designs = [(self.methods_by_label[label], own) for label, own in self.designs.items()]
        return self.outcome.doubts(rehearsals, designs)

    def settled(self, analysis: Analysis) -> Analysis:
        return replace(analysis, roles=self.outcome.roles)

    def extended(self, analysis: Analysis, response: str, terms: Terms) -> Analysis:
        model, roles = "outcome" if response == self.roles.outcome else "propensity", analysis.roles
        assert roles is not None
        own = {
            label: method._with_formula(model, join(getattr(method._formulas(roles), model), terms))
            for label, method in self.methods_by_label.items()
            if method._has_formula(model)
        }
        shared: Any = {f"{model}_formula": join(getattr(formulas(roles), model), terms)}
        estimators = {**analysis.estimators, **own}
        return replace(analysis, estimators=estimators, roles=replace(roles, **shared))

    def adjusted_for(self, label: str) -> tuple[str, ...]:
        names = variables(join(*self.methods_by_label[label]._adjustment(self.roles)))
        return tuple(name for name in names if name != self.roles.treatment)


def effect_of(findings: Findings) -> tuple[Plan, Effect]:
    return findings.part(
        Effect,
        'No causal estimator of arms was used. This needs miate.estimate with one, such as "aipw". '
        "A regression, a trial's visits, mediation, a dose and a treatment over time have none.",
    )


def _term(
    label: str, count: int, of_clusters: float, quantity: str, of: str, arm: int, time: float | None
) -> Term:
    brief = ", ".join(filter(None, [of, "" if time is None else f"t={time:.12g}"]))
    return Term(
        label,
        f"{quantity}[{brief}]" if brief else quantity,
        coefficients=count,
        cluster_coefficients=of_clusters,
        quantity=quantity,
        arm=arm,
        time=time,
        brief=brief,
    )


def redundant(designs: Iterable[Design | None]) -> Iterator[Doubt]:
    if dropped := {k: v for design in filter(None, designs) for k, v in design.dropped.items()}:
        yield headed(
            "redundant_columns", " ".join(dropped.values()), Gravity.NOTICE, tuple(dropped)
        )
