"""At each visit, a regression on the arm and the baseline, averaged over everyone."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.effects import events
from miate.analyses.effects.arms import Arms
from miate.analyses.effects.effect import redundant
from miate.analyses.effects.outcome import SCALES
from miate.analyses.few_clusters import between_shares
from miate.analyses.findings import Findings
from miate.analyses.part import Part
from miate.analyses.sample import Sample, Subgroup
from miate.analyses.scoring import Scoring
from miate.analyses.visits import trial_report
from miate.data.roles import Roles
from miate.data.table import Table
from miate.display.axes import Drawing
from miate.display.text_table import TextTable
from miate.errors import MiateError, require_choice
from miate.formulas.algebra import describe, variables
from miate.formulas.design_matrix import Design
from miate.seams.estimates import Estimates, Term, Values
from miate.support.doubts import Doubt, headed
from miate.working_models.glm import fit_glm, hat_values, mean_and_slope
from miate.working_models.orthonormal import Basis


@dataclass(frozen=True)
class Ancova(Estimator):
    """The estimator of a `Visits` outcome."""

    name: str | None = None

    _title = "ANCOVA"

    def _columns(self, analysis: Analysis) -> tuple[str, ...]:
        roles = _roles(analysis)
        return *roles.outcome_columns, roles.treatment, *variables(roles.confounders)

    def _part(self, label: str, analysis: Analysis, table: Table) -> Part:
        return Trial(label, analysis, table)


def _roles(analysis: Analysis) -> Roles:
    if analysis.roles is None or analysis.roles.visits is None:
        raise MiateError("Ancova is for an outcome that is a miate.Visits. Use Regression.")
    return analysis.roles


class _TrialSample(Sample):
    trial: "Trial"

    @property
    def groups(self) -> Mapping[str, np.ndarray]:
        arm, arms = self.column(self.trial.roles.treatment), self.trial.arms.spoken
        # An arm with nobody in it is refused when the model is fitted.
        return {f"{name} rows": arm == k for k, name in enumerate(arms) if k in arm}


class Trial(Part):
    """Its terms are the effects, their averages over the visits, and the arms' means."""

    def __init__(self, label: str, analysis: Analysis, table: Table) -> None:
        self.roles, self.scale = (roles := _roles(analysis)), analysis.scale
        assert roles.visits is not None
        if (analysis.estimand, analysis.trim) != ("ATE", None):
            raise MiateError("estimand= and trim= cannot be combined with Visits. Leave them out.")
        require_choice("scale", self.scale, SCALES)
        self.schedule, self.arms = roles.visits, Arms.of(table[roles.treatment])
        self.design = Design(roles.confounders, table)
        columns = [table[name] for name in self.schedule.analysed]
        # Nobody need have responded by the first visit.
        are_binary = [len(c.distinct) == 2 or c.spelled in ((0,), (1,)) for c in columns]
        self.is_risk = all(are_binary)
        if not self.is_risk and (any(are_binary) or self.scale == "odds_ratio"):
            odd = columns[are_binary.index(False)].name
            cause = "other visits have" if any(are_binary) else 'scale="odds_ratio" needs'
            raise MiateError(
                f"{odd!r} does not have the two levels that {cause}. For responders, compute one "
                "column for each visit with derived=."
            )
        self.scorings = [Scoring.of_outcome(column, roles.event) for column in columns]
        self.model = analysis.outcome_model or ("logistic" if self.is_risk else "linear")
        require_choice("outcome_model", self.model, ("linear", "logistic", "poisson"))
        for scoring in self.scorings:
            scoring.require_model(self.model, f"A {self.model} outcome model")
            scoring.require_scale(self.scale)
        self.measure, self.is_family = SCALES[self.scale], self.arms.are_many
        if self.is_risk and self.scale != "odds_ratio":
            self.measure = f"risk {self.scale}"
        is_direct = self.schedule.analysed == self.schedule.modelled
        self.is_linear = is_direct and (self.model, self.scale) == ("linear", "difference")
        last = self.scorings[-1]
        event = last.label.removeprefix(last.column.name)
        self.description = (
            f"the effect of {roles.treatment} ({self.arms.compared}) on {self.schedule.subject}"
            f"{event} at each visit, as a{'n' * self.measure.startswith('o')} {self.measure}"
        )
        of_clusters = 0.0
        if table.design is not None:
            # Traits of clusters cost nothing where the arms are compared within clusters.
            later_arms = table[roles.treatment].values == np.arange(1, len(self.arms))[:, None]
            share = table.design.between_share(1.0 * later_arms).sum()
            of_clusters = float(share * (share + between_shares(self.design, table).sum()))
        self._terms = tuple(
            replace(term, cluster_coefficients=of_clusters) for term in self._named(label)
        )

    def _named(self, label: str) -> Iterator[Term]:
        arms, visits = self.arms, list(enumerate(self.schedule.headings))
        is_ratio, fitted = self.scale != "difference", len(arms) + len(self.design.names)

        def term(quantity: str, of: str, arm: int, time: float | None, visit: str) -> Term:
            brief = ", ".join(filter(None, [of, visit]))
            own = Term(label, f"{quantity}[{brief}]", is_ratio, coefficients=fitted, brief=brief)
            if self.is_risk and not is_ratio:
                own = replace(own, bounds=(-1.0 * (quantity == "ATE"), 1.0), risk=True)
            return replace(own, quantity=quantity, arm=arm, time=time)

        for arm in range(1, len(arms)):
            yield from (term("ATE", arms.contrast(arm), arm, *visit) for visit in visits)
        for arm in range(1, len(arms)):
            yield replace(term("ATE", arms.contrast(arm), arm, None, "average"), primary=False)
        for arm, name in enumerate(arms.names):
            means = (term("mean", name, arm, *visit) for visit in visits)
            yield from (replace(mean, primary=False, log=False) for mean in means)

    def sample(self, table: Table, values: Values, subgroup: Subgroup, rehearsal: Any) -> Sample:
        sample = _TrialSample(table, values, subgroup, rehearsal)
        sample.trial = self
        return sample

    def _designs(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal, and (column, row): as it is, and with everyone in each arm."""
        covariates = self.design.matrix(sample.values)[sample.rows].T
        arm, others = sample.column(self.roles.treatment), np.arange(1, len(self.arms))[:, None]
        own, *each = (
            np.vstack([covariates[:1], np.full(len(arm), given) == others, covariates[1:]])
            for given in (arm, *range(len(self.arms)))
        )
        basis = Basis(own)
        if len(arm) <= len(basis.coordinates) or any(basis.outside(x).any() for x in each):
            raise MiateError(
                f"The arms cannot be compared{sample.where}: one has too few people, or the "
                "confounders tell which arm a person is in. Adjust for less, or merge subgroups."
            )
        return basis.coordinates, basis.transform @ (np.array(each) - basis.centre[:, None])

    def _fixed(self, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        return sample.once("designs", self.design.variables, partial(self._designs, sample))

    def estimate(self, label: str, sample: Sample) -> Estimates:
        (x, each), weights = self._fixed(sample), sample.weights
        y = np.array([scoring(sample.column(scoring.column.name)) for scoring in self.scorings])
        # All are (arm, visit, row).
        if self.model == "linear":
            solved = sample.once(
                "solved", self.design.variables, lambda: np.linalg.solve(x * weights @ x.T, x)
            )
            coefficients = y * weights @ solved.T
            fitting = (each @ weights @ solved)[:, None] * (weights * (y - coefficients @ x))
            predicted = coefficients @ each
        else:
            fits = [fit_glm(self.model, x, own, weights, "outcome model") for own in y]
            eta = np.array([fit.coefficients for fit in fits]) @ each
            predicted, slope = mean_and_slope(self.model, eta)
            gradients = (slope * weights @ each.mT).swapaxes(0, 1)
            fitting = np.stack([f.influence(g) for f, g in zip(fits, gradients, strict=True)], 1)
        means = predicted @ weights / len(weights)
        influence = weights * (predicted - means[..., None]) + fitting
        # The estimate goes in front of its influence values, to share their arithmetic.
        both = scaled = np.concatenate([means[..., None], influence], axis=-1)
        if self.scale != "difference":
            self._require_logarithm(sample, y, means)
            rest = 1 - means if self.scale == "odds_ratio" else 1.0
            scaled = both / (means * rest)[..., None]
            scaled[..., 0] = np.log(means / rest)
        effects = scaled[1:] - scaled[0]
        found = np.vstack([*effects, effects.mean(axis=1), *both])
        return Estimates(self._terms, found[:, 0], found[:, 1:])

    def _require_logarithm(self, sample: Sample, y: np.ndarray, means: np.ndarray) -> None:
        inside = sample.column(self.roles.treatment) == np.arange(len(means))[:, None]
        crude = inside @ y.T / inside.sum(axis=1, keepdims=True)
        is_odd = np.minimum(crude, means) <= 0
        is_odd |= (np.maximum(crude, means) >= 1) & (self.scale == "odds_ratio")
        for arm, visit in np.argwhere(is_odd)[:1]:
            raise MiateError(
                f"scale={self.scale!r} has no finite logarithm, because the {self.arms.spoken[arm]}"
                f" mean of {self.schedule.analysed[visit]!r} is {crude[arm, visit]:.3g}"
                f'{sample.where}. Use scale="difference".'
            )

    def leverage(self, label: str, sample: Sample) -> np.ndarray:
        return hat_values(self._fixed(sample)[0], sample.weights)

    def doubts(self, rehearsals: Sequence[Sample]) -> Iterator[Doubt]:
        yield from redundant([self.design])
        if self.roles.event is None:
            yield from events.guessed_event(self.scorings[-1])
        few: dict[str, None] = {}
        for sample in rehearsals if self.is_risk else ():
            for visit, scoring in zip(self.schedule.headings, self.scorings, strict=True):
                y = scoring(scoring.column.values[sample.rows])
                seen = (y[rows][~np.isnan(y[rows])] for rows in sample.groups.values())
                if any(map(events.are_few, seen)):
                    few[visit] = None
        if few:
            yield headed(
                "few_events",
                f"at {', '.join(few)}, an arm has under ten people with the outcome, or without "
                "it. The intervals and p-values there are rough: report each arm's risk too.",
            )

    def notes(self, findings: Findings) -> Iterator[str]:
        if findings.planned.table.incomplete and self.schedule.asked.dropout != "MAR":
            own, other = ("martingale_se", "se") if findings.is_by_rubin else ("se", "rubin_se")
            yield (
                f"The martingale variance ({own}) is that of the estimate over repeated trials. "
                f"Rubin's ({other}) keeps the information lost to dropout as it is under MAR."
            )

    def methods(self, findings: Findings) -> Iterator[str]:
        kind = {"linear": "an analysis of covariance", "poisson": "a Poisson regression"}
        terms = f", adjusted for {describe(self.roles.confounders)}" * bool(self.design.names)
        yield (
            f"At each visit we compared the arms by {kind.get(self.model, 'a logistic regression')}"
            f"{terms}. An arm's adjusted {'risk' if self.is_risk else 'mean'} is that model's "
            "prediction for the arm, averaged over everyone."
        )

    def tables(self) -> Mapping[str, Callable[[Any], Iterable[TextTable]]]:
        return trial_report.TABLES

    def baseline(self, findings: Findings, m: int) -> pd.DataFrame:
        return trial_report.baseline(findings)

    def figures(self, findings: Findings) -> Iterator[tuple[str, Drawing]]:
        return trial_report.figures(findings, "risk" if self.is_risk else "mean")
