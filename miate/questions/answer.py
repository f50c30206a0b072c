"""Pooled estimates with the fit and question that they came from, and the words for them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from miate.analyses.effects.arms import Arms
from miate.analyses.effects.causal import Causal
from miate.analyses.effects.matching import can_match
from miate.imputation.fitted import FittedModel
from miate.inference.martingale import decompose
from miate.inference.pooled import Pooled, Pooling
from miate.questions.asking import WITHOUT_MATCHING
from miate.questions.design_statement import design_sentences
from miate.questions.doubting import gather
from miate.questions.measurement import Measurement
from miate.questions.question import Question
from miate.support.display import decimals
from miate.support.threads import single_threaded_blas

_MEASURE = re.compile(r".*, as an? ([^,;]+)(, for each level of .*)?", re.DOTALL)


@dataclass(frozen=True, eq=False, repr=False)
class Answer(Pooled):
    """`Result` wraps it. A saved one may have lost its `question`."""

    fit: FittedModel
    description: str
    warnings: tuple[str, ...]
    question: Question | None
    #: For one that was loaded: by package, the version that saved it.
    saved_by: Mapping[str, str] | None = None

    def preamble(self) -> list[str]:
        model = self.fit.model
        table = model.table
        rows = f"{len(table):,} rows"
        if table.incomplete:
            incomplete = np.any([table[name].missing for name in table.incomplete], axis=0).sum()
            rows += (
                f", {incomplete:,} of them incomplete, imputed {self.m} time{'s' * (self.m > 1)}"
            )
            rows += f". Values are assumed {model.assumption}"
        else:
            rows += ", all complete"
        design = [" ".join(design_sentences(table.survey, self))] if table.survey else []
        return [f"Estimates of {self.description}.", f"{rows}.", *design]

    @property
    def interval_name(self) -> str:
        kind = "normal"
        if self.has_parameter_part:
            kind = "t, with Welch-type degrees of freedom"
        elif self.martingale.design is not None:
            kind = "t, with the design's degrees of freedom"
        return f"Wald confidence intervals ({kind})"

    @property
    def arms(self) -> Arms | None:
        """Those of the causal estimators, unless this is a contrast of their terms."""
        if self.question is None or not set(self.question.terms) <= set(self.terms):
            return None
        effects = self.question.analysis.effects
        return None if effects is None else effects.setting.arms

    @property
    def measure(self) -> str:
        """Such as "risk ratio". It is empty unless every estimator is a causal one."""
        found = _MEASURE.fullmatch(self.description)
        specs = self.question.analysis.specs if self.question else {}
        is_causal = all(isinstance(specs.get(name), Causal) for name in self.estimators)
        return found[1] if found and is_causal else ""

    @property
    def has_several_arms(self) -> bool:
        """Whether three or more are compared, so that an estimator's effects are one family."""
        return self.arms is not None and self.arms.are_many

    def method_note(self) -> str:
        formula = "martingale" if self.has_parameter_part else "two-part martingale"
        text = f"{100 * self.level:g}% {self.interval_name} from the {formula} variance."
        if self.is_widened.any():
            text += " Few degrees of freedom (df) widen an interval."
        if any(term.trials and term.primary for term in self.terms):
            text += " A proportion with few events has an exact binomial interval instead."
        if self.estimators == WITHOUT_MATCHING and (reason := self._against_matching):
            text += f" Matching is left out, as it {reason}."
        return text

    @property
    def _against_matching(self) -> str:
        if self.question and self.question.roles and self.question.roles.survival:
            return "has no way to allow for censoring"
        if not can_match(self.martingale.design):
            return "has no sound variance under this design"
        return "compares only two arms" * self.has_several_arms

    def joint_notes(self) -> list[str]:
        if not self.has_several_arms:
            return []
        assert self.question is not None
        specs = self.question.analysis.specs
        tests = [
            f"{row.estimator}, p {'= ' * (not row.p_value < 0.001)}{p_text(row.p_value)}"
            for row in self.joint_test().dropna().itertuples()
            if isinstance(specs.get(str(row.estimator)), Causal)
        ]
        return [f"Joint test that no arm differs from another: {'; '.join(tests)}."] * bool(tests)

    def footnotes(self) -> list[str]:
        text = self.method_note()
        if any(term.log for term in self.terms):
            text += " The errors of a ratio are those of its logarithm."
        elif self.estimators == ("contrast",):
            text += " The p-value tests a contrast of 0. For a ratio, log=True tests 1."
        return [text, *self.joint_notes(), *(f"Warning: {warning}" for warning in self.warnings)]

    def display(self) -> pd.DataFrame:
        """The summary as text, with two digits of each standard error."""
        summary, rows = self.summary(), []
        for term, row in zip(
            (t for t in self.terms if t.primary), summary.to_dict("records"), strict=True
        ):
            places = dict.fromkeys(("se", "rubin_se", "mc_se"), decimals(row["se"])) | {"df": 0}
            spread = row["se"] * row["estimate"] if term.log else row["se"]
            places |= dict.fromkeys(("estimate", "ci_low", "ci_high"), decimals(spread))
            row["p_value"] = p_text(row["p_value"])
            rows.append(row | {name: f"{row[name]:.{n}f}" for name, n in places.items()})
        shown = pd.DataFrame(rows).replace("nan", "-")
        return shown if self.is_widened.any() else shown.drop(columns="df")


def p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else "-" if np.isnan(p_value) else f"{p_value:.3f}"


def conclude(measurement: Measurement, pooling: Pooling) -> Answer:
    """Pool, and warn of every reason to doubt the answer."""
    fit, question, values = measurement.fit, measurement.question, measurement.values
    with single_threaded_blas():
        martingale, flat = decompose(values.dataset, fit.imputer, fit.model.table.design)
        doubts = gather(measurement, martingale, flat)
    return Answer(values.terms, martingale, pooling, fit, question.description, doubts, question)
