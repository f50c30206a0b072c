"""What `estimate` and `pool` return."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from miate.atomic import replacing
from miate.display import Displayed, decimals
from miate.endings import require_true_ending
from miate.imputation.fit import Fit
from miate.inference.pooled import Pooled
from miate.questions.question import Question

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from miate.diagnostics import Diagnosis


@dataclass(frozen=True, eq=False, repr=False)
class Result(Pooled, Displayed):
    """Effects with martingale intervals.

    Attributes:
        fit: The imputation model's posterior.
        description: What was estimated, as a phrase.
        warnings: Every reason found to doubt the result.
    """

    fit: Fit
    description: str
    warnings: tuple[str, ...]
    _question: Question | None

    def contrast(
        self,
        function: Callable[[Mapping[Any, float]], float | Mapping[str, float]],
        name: str = "contrast",
        *,
        log: bool = False,
    ) -> Self:
        result = super().contrast(function, name, log=log)
        return replace(result, description=f"a function of {self.description}")

    contrast.__doc__ = Pooled.contrast.__doc__

    def diagnose(self) -> "Diagnosis":
        """Run every check of `miate.diagnostics` that applies, and gather the verdicts."""
        from miate.diagnostics.diagnosis import diagnose

        return diagnose(self)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot, with the martingale and Rubin intervals side by side."""
        from miate.diagnostics.intervals import forest

        return forest(self).on(ax)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page: result, checks, model and a methods paragraph."""
        from miate.reporting.page import page

        require_true_ending("report", path)
        with replacing(path) as draft:
            draft.write_text(page(self), "utf-8", "xmlcharrefreplace")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its data, model and draws, as one NetCDF file for `miate.load`."""
        from miate.storage.saved_results import save

        require_true_ending("save", path)
        save(self, path)

    def export(
        self, path: str | os.PathLike[str], m: int | None = None, *, verbatim: bool = False
    ) -> None:
        """Write the original table and `m` completed ones in long form, for R's mice or Stata.

        Args:
            path: A file that ends in .csv, .dta, .parquet or .xlsx.
            m: The number of completed tables; by default, those that the estimates used.
            verbatim: In a CSV file, put no apostrophe before text that starts with =, +, - or @,
                although a spreadsheet may then run it as a formula.
        """
        from miate.storage.export import export

        export(self.fit, path, self.m if m is None else m, verbatim)

    def _preamble(self) -> list[str]:
        model = self.fit.model
        table = model._table
        rows = f"{len(table):,} rows"
        if table.incomplete:
            incomplete = np.any([table[name].missing for name in table.incomplete], axis=0).sum()
            rows += (
                f", {incomplete:,} of them incomplete, imputed {self.m} time{'s' * (self.m > 1)}"
            )
            rows += f". Cells are assumed {model._assumption}"
        else:
            rows += ", all complete"
        return [f"Estimates of {self.description}.", f"{rows}."]

    @property
    def _interval_name(self) -> str:
        kind = "t, with Welch-type degrees of freedom" if self._has_parameter_part else "normal"
        return f"Wald confidence intervals ({kind})"

    def _footnotes(self) -> list[str]:
        formula = "martingale" if self._has_parameter_part else "two-part martingale"
        text = f"{100 * self.level:g}% {self._interval_name} from the {formula} variance."
        if any(term.log for term in self._terms):
            text += " The errors of a ratio are those of its logarithm."
        elif all(term.estimator == "contrast" for term in self._terms):
            text += " The p-value tests a contrast of 0. For a ratio, log=True tests 1."
        return [text, *(f"Warning: {warning}" for warning in self.warnings)]

    def _display(self) -> pd.DataFrame:
        """The summary as text, with two digits of each standard error."""
        summary, rows = self.summary().drop(columns="df"), []
        for term, row in zip(
            (t for t in self._terms if t.primary), summary.to_dict("records"), strict=True
        ):
            places = dict.fromkeys(("se", "rubin_se", "mc_se"), decimals(row["se"]))
            spread = row["se"] * row["estimate"] if term.log else row["se"]
            places |= dict.fromkeys(("estimate", "ci_low", "ci_high"), decimals(spread))
            row["p_value"] = "<0.001" if row["p_value"] < 0.001 else f"{row['p_value']:.3f}"
            rows.append(row | {name: f"{row[name]:.{n}f}" for name, n in places.items()})
        return pd.DataFrame(rows).replace("nan", "-")
