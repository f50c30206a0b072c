"""Run a set of estimators on completed tables."""

from dataclasses import replace
from typing import Any

import numpy as np

from miate.analyses.choices import Estimator, read_estimators
from miate.analyses.custom import EstimatingEquation, plan_equation, plan_function
from miate.analyses.descriptive import Descriptive
from miate.analyses.effects import events
from miate.analyses.effects.arms import Arms
from miate.analyses.effects.causal import Causal, Regression
from miate.analyses.effects.contrasted import SCALES, Effects, among_arms, formulas, read_estimand
from miate.analyses.effects.sample import Sample, Setting
from miate.analyses.few_clusters import cluster_doubts, require_clusters
from miate.analyses.relied_on import working_models
from miate.analyses.subgroups import Subgroups
from miate.analyses.survival.survival_effects import SurvivalEffects
from miate.analyses.view import Plan, View
from miate.data.encode import including
from miate.data.follow_up import censored_time_hint
from miate.data.roles import Roles
from miate.data.table import Table
from miate.errors import MiateError, raise_all, require_choice
from miate.formulas.algebra import variables
from miate.seams.completed import CompletedTable, Values
from miate.seams.estimates import Estimates
from miate.seams.sampling_design import SamplingDesign


class Analysis:
    """Estimators checked against a table; call it with the imputed columns of each completion.

    The incomplete columns of `table` are taken to be the ones that will be imputed. The
    constructor rehearses on a copy with its gaps filled from observed values, so most errors come
    before any sampling. Nothing changes after that, so calls may come in any order from any thread.

    Attributes:
        terms: What each call estimates.
        columns: The table columns that the built-in estimators read.
        models: The ties between columns on which they rely.
        description: A phrase that says what is estimated.
        doubts: Warnings that hold however the gaps are filled.
    """

    def __init__(
        self,
        table: Table,
        roles: Roles | None,
        estimators: Any,
        *,
        estimand: str = "ATE",
        scale: str = "difference",
        by: str | None = None,
        trim: float | tuple[float, float] | None = None,
        outcome_model: str = "linear",
        design: SamplingDesign | None = None,
        treated: object = None,
    ) -> None:
        require_choice("scale", scale, SCALES)
        survival = roles and roles.survival
        if not survival:
            require_choice("outcome_model", outcome_model, ("linear", "logistic", "poisson"))
        population = read_estimand(estimand, trim)
        self.specs = read_estimators(estimators)
        causal = any(isinstance(spec, Causal) for spec in self.specs.values())
        if not causal and (estimand, scale, trim) != ("ATE", "difference", None):
            raise MiateError(
                "estimand=, scale= and trim= apply to causal estimators, and none was asked for."
            )
        if causal and roles and by in (*roles.outcome_columns, roles.treatment):
            raise MiateError(
                f"by={by!r} cannot be the outcome or the treatment: subgroups must be settled "
                'before treatment. For the effect among the treated, use estimand="ATT".'
            )

        # A user's function is not known to be safe in threads.
        self.thread_safe = all(isinstance(s, Causal | Descriptive) for s in self.specs.values())
        self.columns = _columns(self.specs, roles, by)
        models = (m for spec in self.specs.values() for m in working_models(spec, roles, by))
        self.models = tuple(dict.fromkeys(models))
        self._imputed = frozenset(table.incomplete)
        self.table = including(table, self.columns)
        raise_all(
            [
                f"Column {name!r} has missing values and is not in the imputation model. Add it, "
                "as a confounder or an auxiliary column, and fit again."
                for name in self.table.incomplete
                if name not in self._imputed
            ]
        )
        self._design = design
        self._weights = np.ones(len(table)) if design is None else design.weights
        self.subgroups = None if by is None else Subgroups(self.table[by], design)
        self.effects: Effects | None = None
        if causal and roles:
            require_choice("link", roles.link, ("logit", "probit"))
            arms = Arms.of(treatment := self.table[roles.treatment])
            setting = Setting(
                treatment=roles.treatment,
                outcome=roles.outcome,
                by=by,
                imputed=self._imputed,
                estimand=among_arms(population, treatment, treated, roles.link),
                scale=scale,
                link=roles.link,
                outcome_model=outcome_model,
                arms=arms,
            )
            kind = SurvivalEffects if survival else Effects
            self.effects = kind(self.table, roles, setting, design)
        self._plans = [self._plan(label, spec) for label, spec in self.specs.items()]
        self.description = "; ".join(dict.fromkeys(plan.description for plan in self._plans))
        self.description += "" if by is None else f", for each level of {by}"

        self._rehearsal: dict[str, Sample | None] = {}
        views = self._views({name: self.table[name].filled for name in self._imputed})
        require_clusters(views, design)
        rehearsed = [self._run(plan, views) for plan in self._plans]
        self.terms = tuple(term for result in rehearsed for term in result.terms)
        fitted = max(term.cluster_coefficients for term in self.terms)
        if self.subgroups:
            fitted = (1 + fitted) / self.subgroups.cluster_sets - 1
        self.doubts = list(cluster_doubts(views, design, fitted))
        if isinstance(effects := self.effects, SurvivalEffects):
            self.doubts += effects.doubts(views, self.specs.values())
        elif effects:
            self.doubts += censored_time_hint(self.table, effects.roles.outcome)
            if effects.roles.event is None:
                self.doubts += events.guessed_event(effects.scoring)
            self.doubts += events.few_events(effects.scoring, views)
        self._rehearsal = {view.where: view.sample and view.sample.as_lender() for view in views}
        self._settled = {
            plan: result
            for plan, result in zip(self._plans, rehearsed, strict=True)
            if not self._imputed or self._imputed.isdisjoint([*(plan.columns or self._imputed), by])
        }

    def __call__(self, values: Values) -> Estimates:
        """Estimate on the table completed by `values`, full-length encoded arrays by column."""
        views = self._views(values)
        result = Estimates.join(
            [self._settled.get(plan) or self._run(plan, views) for plan in self._plans]
        )
        _require_same_terms(result, self.terms)
        return result

    def weights(self, values: Values) -> dict[str, np.ndarray]:
        """For each estimator that weights or matches, every row's weight within its own arm.

        It includes the row's sampling weight.
        """
        weighted = {
            label: spec
            for label, spec in self.specs.items()
            if isinstance(spec, Causal) and not isinstance(spec, Regression)
        }
        result = {label: np.empty(len(self.table)) for label in weighted}
        for sample in self._samples(values) if weighted else ():
            for label, spec in weighted.items():
                result[label][sample.rows] = self.require_effects().weights(sample, spec)
        return result

    def propensity(self, values: Values) -> np.ndarray:
        """Every row's fitted chance of treatment, under the question's own propensity formula.

        With three or more arms, it has a first axis with the chance of each.
        """
        effects = self.require_effects()
        design, arms = effects.designs().propensity, effects.setting.arms
        chances = np.empty((len(arms), len(self.table)))
        for sample in self._samples(values):
            chances[:, sample.rows] = sample.propensity(design, strict=False).population.chances
        return chances if arms.are_many else chances[1]

    def covariates(self, values: Values) -> tuple[tuple[str, ...], np.ndarray]:
        """The names and values of the confounders' design columns, then of reference levels."""
        design, values = self.require_effects().designs().covariates, self.completed(values).values
        references = design.reference_levels(values)
        columns = np.column_stack([design.matrix(values)[:, 1:], *references.values()])
        return (*design.names, *references), columns

    def require_effects(self) -> Effects:
        if self.effects is None:
            raise MiateError("This analysis has no causal estimator, so no treatment to balance.")
        return self.effects

    def _plan(self, label: str, spec: Estimator) -> Plan:
        if isinstance(spec, Causal):
            return self.require_effects().plan(label, spec)
        if isinstance(spec, Descriptive):
            return spec._plan(label, self.table, self._design)
        if isinstance(spec, EstimatingEquation):
            return plan_equation(label, spec)
        return plan_function(label, spec, bool(self._design and self._design.is_weighted))

    def completed(self, values: Values) -> CompletedTable:
        """Every column in use, with its gaps filled from `values`."""
        checked = {name: self.table[name].values for name in self.columns}
        for name in self._imputed:
            if name in values:
                checked[name] = np.asarray(values[name], dtype=float)
            if name in checked and not (
                checked[name].shape == (len(self.table),) and np.isfinite(checked[name]).all()
            ):
                raise MiateError(f"The imputed data lack a value of {name!r} for some rows.")
        arm = checked[self.effects.setting.treatment].astype(np.intp) if self.effects else None
        return CompletedTable(checked, arm, self._weights)

    def _views(self, values: Values) -> list[View]:
        completed, effects = self.completed(values), self.effects
        groups: dict[str, np.ndarray | slice] = {"": slice(None)}
        if self.subgroups:
            split = self.subgroups.split(completed.values[self.subgroups.column.name])
            labels = (f" where {label}" for label in self.subgroups.labels)
            groups = dict(zip(labels, split, strict=True))
        views = []
        for where, rows in groups.items():
            sample = None
            if effects:
                setting = effects.setting
                outcome = effects.scoring(completed.values[setting.outcome])
                lender = self._rehearsal.get(where)
                sample = Sample(setting, completed, outcome, rows, where, lender)
            views.append(View(self.table, completed, rows, where, sample))
        return views

    def _samples(self, values: Values) -> list[Sample]:
        return [view.sample for view in self._views(values) if view.sample]

    def _run(self, plan: Plan, views: list[View]) -> Estimates:
        parts = [plan.run(view) for view in views]
        for part, view in zip(parts, views, strict=True):
            _require_same_terms(part, parts[0].terms)
            for values in part.influence:
                values -= values.sum() / len(values) * view.weights
        result = parts[0]
        if self.subgroups:
            result = self.subgroups.combine(parts, [view.rows for view in views])
        if not np.isfinite(result.estimate.sum() + np.vdot(result.influence, result.influence)):
            raise MiateError(
                f"The estimator {result.terms[0].estimator!r} overflowed. Look for extreme values "
                'in its columns; for an effect, try trim=0.1 or estimand="ATO".'
            )
        return replace(result, notes=tuple(dict.fromkeys((*plan.notes, *result.notes))))


def _columns(specs: dict[str, Estimator], roles: Roles | None, by: str | None) -> tuple[str, ...]:
    names: list[str] = []
    for label, spec in specs.items():
        if isinstance(spec, Descriptive):
            names += spec._columns()
        elif isinstance(spec, Causal):
            if roles is None:
                raise MiateError(
                    f"The estimator {label!r} needs an outcome, a treatment and confounders. Name "
                    "them, or use Mean, Proportion, Quantile, GLM or a function of your own."
                )
            terms = (*formulas(spec, roles), *formulas(None, roles), roles.censoring_formula or ())
            names += [*roles.outcome_columns, roles.treatment]
            names += [name for part in terms for name in variables(part)]
    return tuple(dict.fromkeys(names if by is None else [*names, by]))


def _require_same_terms(result: Estimates, expected: tuple[Any, ...]) -> None:
    if result.terms != expected:
        odd = next(iter(set(result.terms) ^ set(expected)), expected[0])
        raise MiateError(
            f"The estimator {odd.estimator!r} must return the same terms, in the same order, for "
            f"every data set and subgroup, but {odd.term!r} differs."
        )
