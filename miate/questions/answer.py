"""Pooled estimates with the fit and plan that they came from, and the words for them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from miate.analyses.findings import Findings
from miate.analyses.plan import Plan
from miate.display.displayed import decimals
from miate.display.rounding import p_text
from miate.errors import MiateError, require_count
from miate.imputation.contract import Fitted
from miate.inference.leverage import with_leverage
from miate.inference.martingale import decompose
from miate.inference.pooled import Pooling
from miate.questions.design_statement import design_sentences
from miate.questions.doubting import gather
from miate.questions.measurement import Measurement, measure
from miate.questions.trials import under_each_rule
from miate.seams.estimates import Values
from miate.support.threads import single_threaded_blas


@dataclass(frozen=True, eq=False, repr=False)
class Answer(Findings):
    """What a `Result` wraps."""

    fit: Fitted
    #: For one that was loaded: by package, the version that saved it.
    saved_by: Mapping[str, str] | None = None

    def tables(self, m: int) -> Iterator[Values]:
        require_count("m", m)
        return self.fit.tables(m if self.fit.model.table.incomplete else 1)

    def repeated(self, plan: Plan) -> Self:
        with single_threaded_blas():
            found = measure(self.fit, plan, self.m, progressbar=False)
            values, plan = found.values, found.plan
            martingale, _ = decompose(values.dataset, self.fit.imputer, self.martingale.design)
        martingale = with_leverage(martingale, values.terms, values.leverage)
        return replace(
            self, terms=values.terms, martingale=martingale, plan=plan, doubts=values.doubts
        )

    def alternatives(self) -> dict[str, Self]:
        return {
            rule: self if fit is self.fit else replace(self, fit=fit).repeated(self.planned)
            for rule, fit in under_each_rule(self.fit)
        }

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

    def notes(self) -> list[str]:
        return [note for part in self.parts for note in part.notes(self)]

    def footnotes(self) -> list[str]:
        text = self.method_note()
        if any(term.log for term in self.terms):
            text += " The errors of a ratio are those of its logarithm."
        elif self.estimators == ("contrast",):
            text += " The p-value tests a contrast of 0. For a ratio, log=True tests 1."
        return [text, *self.notes(), *(f"Warning: {warning}" for warning in self.warnings)]

    def display(self) -> pd.DataFrame:
        """The summary as text, with two digits of each standard error."""
        summary, rows = self.summary(), []
        errors = summary.columns.intersection(["se", "rubin_se", "mc_se", "martingale_se"])
        for term, row in zip(
            (t for t in self.terms if t.primary), summary.to_dict("records"), strict=True
        ):
            places = dict.fromkeys(errors, decimals(row["se"])) | {"df": 0}
            spread = row["se"] * row["estimate"] if term.log else row["se"]
            places |= dict.fromkeys(("estimate", "ci_low", "ci_high"), decimals(spread))
            row["p_value"] = p_text(row["p_value"])
            rows.append(row | {name: f"{row[name]:.{n}f}" for name, n in places.items()})
        shown = pd.DataFrame(rows).replace("nan", "-").drop(columns=["rubin_se"] * self.is_by_rubin)
        return shown if self.is_widened.any() else shown.drop(columns="df")


def conclude(measurement: Measurement, pooling: Pooling) -> Answer:
    """Pool, and warn of every reason to doubt the answer."""
    fit, plan, values = measurement.fit, measurement.plan, measurement.values
    if pooling.variance == "rubin" and values.dataset.sizes["table"] < 2:
        raise MiateError('variance="rubin" needs m of 2 or more. Raise m.')
    with single_threaded_blas():
        martingale, flat = decompose(values.dataset, fit.imputer, fit.model.table.design)
        doubts = gather(measurement, martingale, flat)
    martingale = with_leverage(martingale, values.terms, values.leverage)
    return Answer(values.terms, martingale, pooling, plan, plan.description, doubts, fit)
