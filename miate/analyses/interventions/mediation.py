"""Natural direct and indirect effects, from a model of the mediator and one of the outcome."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.effects.arms import Arms
from miate.analyses.effects.method import formulas
from miate.analyses.findings import Findings
from miate.analyses.interventions.scenarios import Mean, ModelledSample, Scenarios
from miate.data.roles import Roles
from miate.data.table import Table
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import Check, judged
from miate.display.names import plain_names
from miate.errors import MiateError, require_choice, require_one_column
from miate.formulas import algebra
from miate.reading.entries import listing
from miate.seams.estimates import Term
from miate.seams.needs import Relation, Terms
from miate.working_models.predicting import Predictor

# Each scenario's arm for the outcome, and its arm for the mediator.
_ARMS = (0, 0), (1, 0), (1, 1)
_EFFECTS = {"direct": (1, 0), "indirect": (2, 1), "total": (2, 0)}
_NODES, _MOST_OUTSIDE = 16, 0.1


@dataclass(frozen=True)
class Mediation(Estimator):
    """Split an effect into the part that goes through `mediator` and the rest.

    "direct" changes the treatment, and keeps the mediator as it would be under control.
    "indirect" then lets the mediator change too. Together they are the "total".

    Args:
        mediator: A column of numbers, or one with two levels.
        interaction: Whether the mediator's effect on the outcome may differ between the arms.
        outcome_formula: The outcome model's terms, if they are not those of the question. They may
            use the mediator. The treatment, the mediator and their `interaction` are added.
        mediator_formula: The mediator model's terms, if they are not the confounders. The
            treatment is added.
    """

    mediator: str
    interaction: bool = True
    _: KW_ONLY
    outcome_formula: Terms | None = None
    mediator_formula: Terms | None = None
    name: str | None = None
    _is_causal, _title = True, "Mediation"

    def __post_init__(self) -> None:
        require_one_column("mediator", self.mediator)
        require_choice("interaction", self.interaction, (True, False))
        object.__setattr__(self, "mediator", str(self.mediator))

    @property
    def _mediators(self) -> tuple[str, ...]:
        return (self.mediator,)

    def _formulas(self, roles: Roles) -> tuple[Terms, Terms]:
        """The terms of the mediator's model, and of the outcome's."""
        both, own = (roles.treatment, self.mediator), self.mediator_formula
        as_outcome = replace(roles, outcome=self.mediator, outcome_formula=None)
        first = algebra.join(both[:1], formulas(as_outcome, own).outcome)
        if roles.outcome in algebra.variables(first):
            raise MiateError(f"mediator_formula uses the outcome {roles.outcome!r}. Remove it.")
        product = ":".join(algebra.describe((name,)) for name in both) * self.interaction
        return first, algebra.join(both, product, formulas(roles, self.outcome_formula).outcome)

    def _columns(self, analysis: Analysis) -> tuple[str, ...]:
        roles = analysis.roles_for(self)
        return roles.outcome, *algebra.variables(algebra.join(*self._formulas(roles)))

    def _relations(self, analysis: Analysis) -> Iterator[Relation]:
        roles = analysis.roles_for(self)
        return map(Relation, (self.mediator, roles.outcome), self._formulas(roles))

    def _part(self, label: str, analysis: Analysis, table: Table) -> "_Mediated":
        return _Mediated(label, self, analysis, table)


class _Mediated(Scenarios):
    names = ("control", "treated, mediator as under control", "treated")

    def __init__(self, label: str, asked: Mediation, analysis: Analysis, table: Table) -> None:
        treatment = analysis.roles_for(asked).treatment
        super().__init__("Mediation", analysis, table, (treatment, asked.mediator))
        self.arms, self.mediator = Arms.of(table[treatment]), table[asked.mediator]
        if self.arms.are_many:
            raise MiateError(
                f"Mediation compares two arms, and {treatment!r} has {len(self.arms)}. Keep two of "
                "them with subset=."
            )
        self.is_binary = len(self.mediator.distinct) == 2
        self.terms = asked._formulas(self.roles)
        as_levels = algebra.categorical_variables(self.terms[1])
        if not self.is_binary and (self.mediator.levels or asked.mediator in as_levels):
            raise MiateError(
                f"The mediator {asked.mediator!r} has the levels {listing(self.mediator.spelled)}, "
                "and needs two levels or numbers. Score its levels, or merge them into two."
            )
        self._label, self.designs = label, {label: list(map(self.design, self.terms))}
        self.groups = {k: table[treatment].values == a for a, k in enumerate(self.arms.headings)}
        factors = (factor for term in algebra.parse(self.terms[1]) for factor in term)
        is_straight = all(f.plain for f in factors if asked.mediator in f.variables)
        # Two nodes are exact for a straight line, and for its derivatives.
        nodes, weights = hermegauss(2 if is_straight and self.outcome.model == "linear" else _NODES)
        self._rule = nodes, weights / weights.sum()
        self.describe(
            f"the natural direct and indirect effects, through {asked.mediator}, of {treatment} "
            f"({self.arms.compared})"
        )

    def contrasts(self, term: Term) -> Iterator[tuple[Term, int, int]]:
        return ((replace(term, term=name, arm=1), *pair) for name, pair in _EFFECTS.items())

    def _mediator_model(self, sample: ModelledSample) -> Predictor:
        name, design = self.mediator.name, self.designs[self._label][0]
        if self.is_binary:
            response = 1.0 * (sample.column(name) == self.mediator.distinct[1])
            return sample.model("logistic", design, name, response)
        return sample.model("linear", design, name, sample.column(name))

    def means(self, label: str, sample: ModelledSample) -> list[Mean]:
        return [self._mean(sample, *arms) for arms in _ARMS]

    def _mean(self, sample: ModelledSample, arm: int, mediator_arm: int) -> Mean:
        """The outcome's prediction in `arm`, averaged over the mediator's law in `mediator_arm`."""
        (first, second), shares = self.designs[self._label], sample.shares
        treatment, mediator = self.set_columns
        law, model = self._mediator_model(sample), sample.outcome_model(second)
        before = sample.matrix(first, {treatment: mediator_arm})
        centre, (nodes, weights) = law(before)[0], self._rule
        if self.is_binary:
            values, chances = self.mediator.distinct, np.array([1 - centre, centre])
            scores = np.array([-centre, 1 - centre])
        else:
            values, chances = centre + law.sigma * nodes[:, None], weights[:, None]
            scores = nodes[:, None] / law.sigma
        predicted, gradient = np.empty((len(values), len(shares))), 0.0
        for k, value in enumerate(values):
            matrix = sample.matrix(second, {treatment: arm, mediator: value})
            predicted[k], slope = model(matrix)
            gradient += model.gradient(shares * chances[k] * slope, matrix)
        # The derivative of an expectation is that of the same thing times the law's score.
        parts = chances * predicted
        mean = shares @ parts.sum(axis=0)
        influence = shares * (parts.sum(axis=0) - mean) + model.influence(np.asarray(gradient))
        influence += law.influence(law.gradient(shares * (parts * scores).sum(axis=0), before))
        if not self.is_binary:
            influence += (nodes**2 - 1) @ parts @ shares * law.sigma_influence
        return mean, influence

    def leverage(self, label: str, sample: ModelledSample) -> np.ndarray:
        return sample.outcome_model(self.designs[label][1]).leverage()

    def checks(self) -> Mapping[str, Callable[..., Check]]:
        return {self._label: self._overlap}

    def _overlap(self, findings: Findings) -> Check:
        """The direct effect needs treated rows with the mediator values of the controls."""
        name, column = plain_names(self.table)(self.mediator.name), self.mediator
        control, treated = (column.values[rows & ~column.missing] for rows in self.groups.values())
        low, high = (treated.min(), treated.max()) if len(treated) else (np.inf, -np.inf)
        outside = np.mean((control < low) | (control > high)) if len(control) else 1.0
        table = pd.DataFrame({"mediator": [column.name], "outside_share": [outside]})
        problem = (
            f"{outside:.0%} of the control rows have values of {name!r} beyond those of any "
            "treated row.",
            "The split into direct and indirect rests on the outcome model's form there. Say so, "
            "or report only the total.",
        )
        # Among exchangeable rows, two in every n + 1 would lie outside by chance.
        problems = [problem] * bool(outside > max(_MOST_OUTSIDE, 6 / (len(treated) + 1)))

        def draw(ax: "axes.Axes") -> None:
            edges = np.histogram_bin_edges(column.observed, min(30, len(column.distinct)))
            labels = [axes.label(findings.labelled(heading)) for heading in self.groups]
            ax.hist([control, treated], edges.tolist(), color=axes.COLOURS[:2], label=labels)
            axes.finish(ax, name, "rows")

        fine = f"The treated rows span the values of {name!r} of {1 - outside:.0%} of the controls."
        return judged(self._label, table, Drawing(draw), fine, problems)

    def methods(self, findings: Findings) -> Iterator[str]:
        treatment, mediator = self.set_columns
        law = (
            "a logistic regression" if self.is_binary else "a linear regression with normal errors"
        )
        yield (
            f"{findings.title(self._label)} used the mediation formula. The model of the mediator "
            f"was {law}: {algebra.written(mediator, self.terms[0])}. That of the outcome was "
            f"{self.outcome.model_words(self.terms[1], 'to both arms')}."
        )
        yield (
            "The natural direct effect changes the treatment and keeps the mediator as under "
            "control; the natural indirect effect changes the mediator alone, under treatment."
        )
        yield (
            "We assumed that both models were right, that the mediator came after the treatment "
            "and before the outcome, and that there was no unmeasured confounding of the "
            f"relations of {treatment} with the outcome, of {treatment} with {mediator}, or of "
            f"{mediator} with the outcome. We also assumed that the treatment affected no "
            "confounder of the last of these. Randomising the treatment does not rule out "
            "confounding of the mediator and the outcome."
        )
