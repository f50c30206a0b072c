"""What doses, regimes and mediation share: a mean under each scenario, and their contrasts."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.analysis import Analysis
from miate.analyses.effects.effect import redundant
from miate.analyses.effects.events import are_few
from miate.analyses.effects.outcome import SCALES, Outcome
from miate.analyses.effects.overlap import ROWS_PER_COEFFICIENT
from miate.analyses.few_clusters import between_shares
from miate.analyses.findings import Findings
from miate.analyses.part import Part
from miate.analyses.sample import Sample, Subgroup
from miate.analyses.sample_table import Groups, described, sample_tables
from miate.data.table import Table
from miate.display.rounding import interval_text, places_for
from miate.display.text_table import TextTable
from miate.errors import MiateError, require_choice
from miate.formulas import algebra
from miate.formulas.covariates import after_baseline
from miate.formulas.design_matrix import Design
from miate.seams.estimates import Estimates, Term, Values
from miate.seams.needs import Terms
from miate.support.doubts import Doubt, headed
from miate.working_models.orthonormal import Basis
from miate.working_models.predicting import Predictor

#: A scenario's mean, and each row's influence on it: about what leaving the row out takes away.
Mean = tuple[float, np.ndarray]


class ModelledSample(Sample):
    """Fits each working model on demand, once."""

    part: "Scenarios"

    @property
    def groups(self) -> Mapping[str, np.ndarray | slice]:
        own = {f"{k} rows": rows[self.rows] for k, rows in self.part.groups.items()}
        return {name: rows for name, rows in own.items() if rows.any()} or super().groups

    @property
    def outcome(self) -> np.ndarray:
        return self.part.outcome.scoring(self.column(self.part.roles.outcome))

    @property
    def shares(self) -> np.ndarray:
        return self.weights / self.weights.sum()

    def matrix(self, design: Design, given: Mapping[str, Any]) -> np.ndarray:
        """(column, row), with each `given` column set to a value, or to one for each row."""
        values = dict(self.values)
        for name, value in given.items():
            values[name] = values[name].copy()
            values[name][self.rows] = value
        return design.matrix(values).T[:, self.rows]

    def basis(self, design: Design) -> Basis:
        def make() -> Basis:
            basis = Basis(self.matrix(design, {}))
            size, n = basis.coordinates.shape
            if n <= size:
                raise MiateError(
                    f"There are only {n} rows{self.where}, too few for a model with "
                    f"{1 + len(design.names)} coefficients. Use fewer terms, or more rows."
                )
            kept = {
                n
                for j, own in enumerate(design.sources, 1)
                if j not in basis.redundant
                for n in own
            }
            for name in set(design.variables).intersection(self.part.set_columns) - kept:
                raise _determined(name, self.where)
            if n < ROWS_PER_COEFFICIENT * size:
                text = (
                    f"{size} coefficients rest on only {n} rows{self.where}, so the intervals are "
                    "too short. Use fewer terms."
                )
                self.doubts.append(headed("overfitted_model", text))
            return basis

        return self.once(("basis", id(design)), design.inputs, make)

    def model(self, family: str, design: Design, name: str, response: np.ndarray) -> Predictor:
        """Of the column `name`, whose values count as `response`."""

        def make() -> Predictor:
            what = f"the model of {name!r}{self.where}"
            return Predictor(family, self.basis(design), response, self.weights, what)

        return self.once(("model", id(design), name), (*design.inputs, name), make)

    def outcome_model(self, design: Design) -> Predictor:
        return self.model(self.part.outcome.model, design, self.part.roles.outcome, self.outcome)


class Scenarios(Part):
    """A subclass names its scenarios, and gives each estimator's `designs` and `means`.

    Attributes:
        set_columns: The columns to which a scenario gives values.
        groups: The observed rows that stand for each scenario, if there are such.
    """

    heading = "Scenario"
    names: Sequence[str]
    designs: Mapping[str, Sequence[Design]]

    def __init__(
        self, kind: str, analysis: Analysis, table: Table, set_columns: Sequence[str]
    ) -> None:
        assert analysis.roles is not None
        self.analysis, self.table, self.roles = analysis, table, (roles := analysis.roles)
        self.set_columns, self._built = set_columns, dict[Terms, Design]()
        self.groups: Groups = {}
        require_choice("scale", analysis.scale, SCALES)
        refused = {
            "A Survival outcome": roles.survival is not None,
            f"estimand={analysis.estimand!r}": analysis.estimand != "ATE",
            "trim=": analysis.trim is not None,
        }
        if name := next((name for name, is_asked in refused.items() if is_asked), None):
            fix = "Use whether the event happened by one time" if roles.survival else "Leave it out"
            raise MiateError(f"{name} cannot be combined with {kind}. {fix}.")
        if analysis.by in (roles.outcome, *after_baseline(roles), *set_columns):
            raise MiateError(
                f"by={analysis.by!r} has another role. Subgroups must be settled before treatment."
            )
        if len(table[roles.outcome].distinct) < 2:
            raise MiateError(f"The outcome {roles.outcome!r} has one value, so no effect to find.")
        self.outcome = Outcome(table, analysis, roles)
        self.measure = self.outcome.measure

    def describe(self, effect: str) -> None:
        article = "an" if self.measure.startswith("o") else "a"
        self.description = f"{effect} on {self.outcome.subject}, as {article} {self.measure}"

    @property
    def subject(self) -> str:
        return self.outcome.scoring.label

    def design(self, terms: Terms) -> Design:
        if terms not in self._built:
            design = self._built[terms] = Design(terms, self.table, self.set_columns)
            for factor, *others in algebra.parse(terms):
                name, is_lost = factor.variables[0], factor.label not in design.terms
                if is_lost and factor.plain and not others and name in self.set_columns:
                    raise _determined(name, "")
        return self._built[terms]

    def means(self, label: str, sample: ModelledSample) -> list[Mean]:
        raise NotImplementedError

    def contrasts(self, term: Term) -> Iterator[tuple[Term, int, int]]:
        """Each effect's `term`, its scenario, and the one that it is set against."""
        for k, name in enumerate(self.names[1:], 1):
            brief = f"{name} vs {self.names[0]}"
            yield replace(term, term=f"ATE[{brief}]", quantity="ATE", brief=brief, arm=k), k, 0

    def sample(self, table: Table, values: Values, subgroup: Subgroup, rehearsal: Any) -> Sample:
        sample = ModelledSample(table, values, subgroup, rehearsal)
        sample.part = self
        return sample

    def estimate(self, label: str, sample: ModelledSample) -> Estimates:
        earlier = len(sample.doubts)
        mean, influence = map(np.array, zip(*self.means(label, sample), strict=True))
        outcome = self.outcome.scoring(sample.values[self.roles.outcome])
        low, high = float(outcome.min()), float(outcome.max())
        term = replace(self._shared(label, sample), risk=self.outcome.is_risk, bounds=(low, high))
        means = [
            replace(term, term=f"mean[{name}]", primary=False, quantity="mean", brief=name)
            for name in self.names
        ]
        scaled, slope = self._rescaled(label, sample, mean)
        effects, steps = [], np.zeros((0, len(mean)))
        for effect, k, against in self.contrasts(replace(term, bounds=(low - high, high - low))):
            if self.analysis.scale != "difference":
                divided = means[against].term, means[k].term
                effect = replace(effect, log=True, risk=False, bounds=Term.bounds, rests_on=divided)
            effects.append(effect)
            steps = np.vstack([steps, np.subtract(*np.eye(len(mean))[[k, against]])])
        return Estimates(
            (*effects, *means),
            np.concatenate([steps @ scaled, mean]),
            np.vstack([steps * slope @ influence, influence]) * len(sample.weights),
            (*redundant(self.designs[label]), *sample.doubts[earlier:]),
        )

    def _shared(self, label: str, sample: ModelledSample) -> Term:
        def make() -> Term:
            designs, sampling, of_clusters = self.designs[label], self.table.design, 0.0
            if sampling is not None:
                # Traits of clusters cost nothing where the treatment varies within clusters.
                share = sampling.between_share(self.table[self.roles.treatment].filled[None])[0]
                of_clusters = share * max(between_shares(d, self.table).sum() for d in designs)
            count = 1 + max(len(design.names) for design in designs)
            return Term(label, "", coefficients=count, cluster_coefficients=float(of_clusters))

        return sample.once(("term", label), (), make)

    def _rescaled(self, label: str, sample: Sample, mean: np.ndarray) -> tuple[np.ndarray, Any]:
        """The means on the scale on which an effect is a difference, and its derivative."""
        if (scale := self.analysis.scale) == "difference":
            return mean, 1.0
        rest = 1 - mean if scale == "odds_ratio" else 1.0
        if (product := mean * rest).min() <= 1e-6 * np.abs(product).max():
            raise MiateError(
                f"scale={scale!r} has no finite logarithm, because {label} puts "
                f"mean[{self.names[(k := product.argmin())]}] at {mean[k]:.3g}{sample.where}. "
                'Use scale="difference".'
            )
        return np.log(mean / rest), 1 / product

    def doubts(self, rehearsals: Sequence[ModelledSample]) -> Iterator[Doubt]:
        yield from self.outcome.doubts(samples=(), designs=())
        scoring = self.outcome.scoring
        for sample in rehearsals if scoring.binary else ():
            for group, rows in sample.groups.items():
                seen = sample.outcome[rows][~scoring.column.missing[sample.rows][rows]]
                if are_few(seen):
                    yield headed(
                        "few_events",
                        f"the outcome {scoring.label} is seen in {seen.sum():,.0f} of "
                        f"{len(seen):,} {group}{sample.where}, so intervals and p-values are "
                        "rough. Report the counts, and adjust for few terms.",
                    )

    def tables(self) -> Mapping[str, Callable[[Findings], Iterable[TextTable]]]:
        return {
            "baseline": lambda findings: sample_tables(findings, self, self.groups),
            "outcomes": self._mean_tables,
        }

    def baseline(self, findings: Findings, m: int) -> pd.DataFrame:
        as_levels = algebra.categorical_variables(algebra.join(*self._built))
        return described(findings, self, m, as_levels, self.groups)

    def _mean_tables(self, findings: Findings) -> Iterator[TextTable]:
        summary = findings.summary(means=True).to_dict("records")
        pairs = zip(findings.terms, summary, strict=True)
        own = [(t, row) for t, row in pairs if not t.primary and t.estimator in self.designs]
        places, kind = places_for([row for _, row in own]) if own else 0, self.outcome.mean_name
        lines: dict[str, dict[str, str]] = {}
        for term, row in own:
            name = findings.term_names(pd.Index([term.term]))[0]
            lines.setdefault(findings.title(term.estimator), {})[name] = interval_text(row, places)
        if own:
            yield TextTable.of(
                f"Adjusted {kind} of {self.outcome.subject} ({findings.confidence})",
                {self.heading: list(next(iter(lines.values())))},
                {title: list(line.values()) for title, line in lines.items()},
                [f"Each is the {kind} that the whole population would have in that scenario."],
            )


def _determined(name: str, where: str) -> MiateError:
    return MiateError(
        f"{name!r} is constant{where}, or follows exactly from the other columns of its model, so "
        "nothing shows what it does. Leave out the column that repeats it."
    )
