"""What `estimate` and `pool` return."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from miate.atomic import replacing
from miate.display import Displayed
from miate.endings import require_true_ending
from miate.front import Front, behind, front_of
from miate.imputation.fronts import Fit, as_fit
from miate.questions.answer import Answer
from miate.questions.design_statement import design_effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from miate.diagnostics import Diagnosis


class Result(Front[Answer], Displayed):
    """Effects with martingale intervals.

    Attributes:
        fit: The imputation model's posterior.
        description: What was estimated, as a phrase.
        warnings: Every reason found to doubt the result.
    """

    @property
    def fit(self) -> Fit:
        return as_fit(self._plain.fit)

    @property
    def description(self) -> str:
        return self._plain.description

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._plain.warnings

    @property
    def level(self) -> float:
        return self._plain.level

    @property
    def m(self) -> int:
        return self._plain.m

    def summary(self, *, means: bool = False) -> pd.DataFrame:
        """A row for each estimator and term; with `means`, also for each arm's mean.

        `mc_se` is the Monte Carlo error of the estimate. `p_value` tests a difference of 0, or a
        ratio of 1. It and the interval use a t distribution with `df` degrees of freedom. If any
        estimate lies outside what the outcome allows, a last column `note` says "impossible" there.
        """
        return self._plain.summary(means=means)

    def confint(
        self, method: str = "wald", *, level: float | None = None, means: bool = False
    ) -> pd.DataFrame:
        """Confidence intervals.

        `method` is "wald" (from the standard error), "quantile" (from the wild bootstrap),
        "simultaneous" (a bootstrap band that covers all rows at once) or "rubin".
        """
        return self._plain.confint(method, level=level, means=means)

    def covariance(self, *, means: bool = False) -> pd.DataFrame:
        """The joint covariance of the terms."""
        return self._plain.covariance(means=means)

    def bootstrap(self, *, means: bool = False) -> pd.DataFrame:
        """The wild bootstrap's draws of each term's error, a row for each replicate."""
        return self._plain.bootstrap(means=means)

    def design_effects(self, *, means: bool = False) -> pd.DataFrame:
        """For each term, what weights, strata and clusters do to the variance from sampling.

        `design_effect` is that variance over the one from a simple random sample of as many rows,
        and `effective_rows` is the size of a simple random sample that would be as precise.
        """
        return design_effects(self._plain, means)

    def contrast(
        self,
        function: Callable[[Mapping[Any, float]], float | Mapping[str, float]],
        name: str = "contrast",
        *,
        log: bool = False,
    ) -> Self:
        """A new result for a smooth function of the estimates, by the delta method.

        For example `result.contrast(lambda t: t["aipw"] - t["ipw"])`. `t` takes an estimator, a
        term, or both as in `t["aipw", "mean[treated]"]`. A dict gives several terms. With `log`, a
        positive function gets its interval on the log scale, and a p-value against 1 and not 0.
        """
        answer = self._plain.contrast(function, name, log=log)
        return front_of(
            type(self), replace(answer, description=f"a function of {self.description}")
        )

    def diagnose(self) -> "Diagnosis":
        """Run every check of `miate.diagnostics` that applies, and gather the verdicts."""
        from miate.diagnostics.diagnosis import diagnose

        return diagnose(self)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """A forest plot, with the martingale and Rubin intervals side by side."""
        from miate.reporting.forest import forest

        return forest(self._plain).on(ax)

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
        save(self._plain, path)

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

        export(self._plain.fit, path, self.m if m is None else m, verbatim)

    def _preamble(self) -> list[str]:
        return self._plain.preamble()

    def _display(self) -> pd.DataFrame:
        return self._plain.display()

    def _footnotes(self) -> list[str]:
        return self._plain.footnotes()


def plain_result(front: Result) -> Answer:
    return behind(front)


def as_result(plain: Answer) -> Result:
    return front_of(Result, plain)
