"""What `analyze`, `pool`, `estimate` and `load` return."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import pandas as pd
import xarray as xr

from miate.analyses.describing import as_printed
from miate.analyses.regression.term_tests import term_tests
from miate.display.displayed import Displayed
from miate.imputation.families import Family
from miate.models import Fit
from miate.questions.answer import Answer
from miate.questions.design_statement import design_effects
from miate.questions.measurement import Measurement
from miate.support.atomic import replacing
from miate.support.endings import require_ending
from miate.support.guest import guest
from miate.support.wrapper import Wrapper, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from miate.analyses.regression.predictions import Predictions
    from miate.analyses.survival.curves import Curves
    from miate.diagnostics import Diagnosis


@guest
class Influence(Wrapper[Measurement]):
    """Estimates and influence values, draw by draw.

    `dataset` holds, for each term:

    - `estimate` and its complete-data covariance `within` (with `other_term`), for each imputed
      data set (`table`);
    - `influence`, for each `row` of each `draw` of the data at the posterior mean, times the
      row's sampling weight;
    - `gamma`, the mean covariance within rows of influence and score, for each `parameter`.

    Attributes:
        dataset: An xarray Dataset.
        fit: The imputation model's posterior.
    """

    @property
    def dataset(self) -> xr.Dataset:
        return self._plain.values.dataset

    @property
    def fit(self) -> Fit:
        return wrap(Fit, self._plain.fit)

    def __repr__(self) -> str:
        return f"Influence values for {self._plain.plan.description}\n{self.dataset!r}"


@guest
class Result(Wrapper[Answer], Displayed):
    """Pooled estimates and their intervals, from `regress`, `estimate`, `pool` or `load`.

    Attributes:
        fit: The imputation model's posterior.
        description: What was estimated, as a phrase.
        warnings: Every reason found to doubt the result, the gravest first: an impossible
            estimate; a variable never observed in a group; suspect values or a guessed event; no
            convergence; signs of bias or of a wrong interval; what miate settled for you. When one
            problem causes another, only the cause is listed.
        level: The confidence level.
        m: The number of imputed data sets.
    """

    @property
    def fit(self) -> Fit:
        return wrap(Fit, self._plain.fit)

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

    def summary(self, *, means: bool = False, exponentiate: bool = False) -> pd.DataFrame:
        """A row for each estimator and term; with `means`, also for each arm's mean.

        `mc_se` is the Monte Carlo error of the estimate. `p_value` tests a difference of 0, or a
        ratio of 1. It and the interval use a t distribution with `df` degrees of freedom. If any
        estimate lies outside what the outcome allows, a last column `note` says "impossible" there.

        `exponentiate` turns a model's coefficients and their intervals into odds, rate or hazard
        ratios. As for every ratio, the errors stay those of the logarithm.
        """
        return self._plain.exponentiated(exponentiate).summary(means=means)

    def confint(
        self,
        method: str = "wald",
        *,
        level: float | None = None,
        means: bool = False,
        estimator: str | None = None,
        exponentiate: bool = False,
    ) -> pd.DataFrame:
        """Confidence intervals, of every estimator or of one.

        Args:
            method: "wald" is the estimate ± a t quantile times `se`. "quantile" takes the
                percentiles of the wild bootstrap. "simultaneous" is a bootstrap band that covers
                all the rows shown at once. "rubin" follows Rubin's rules, with the same allowance
                for small samples.
            level: By default the result's.
            means: As in `summary`.
            estimator: Show this one's rows alone.
            exponentiate: As in `summary`.
        """
        pooled = self._plain.exponentiated(exponentiate)
        return pooled.confint(method, level=level, means=means, estimator=estimator)

    def joint_test(self) -> pd.DataFrame:
        """For each estimator, a test of no effect: in any arm, in any subgroup, at any time.

        `statistic` is Wald's, scaled to an F distribution with `df_effects` and `df` degrees of
        freedom. It has Hotelling's scaling. With one effect, `p_value` is that of `summary`. It is
        NaN if a design has fewer degrees of freedom than there are effects.
        """
        return self._plain.joint_test()

    def term_tests(self) -> pd.DataFrame:
        """For a regression: a test of each term of the formula, such as a factor or a spline.

        The columns are as in `joint_test`. Under `by`, each term is tested in each subgroup, and
        "by subgroup" tests that it is the same in all.
        """
        return term_tests(self._plain)

    def predict(self, at: Any, *, estimator: str | None = None) -> "Predictions":
        """For a regression: its mean, risk or ratio at chosen values, with a band and a plot.

        The columns that are left out keep their median, or their commonest level. A Cox or a
        conditional logistic model gives ratios to a row that has those in every column.

        Args:
            at: A column, for its whole range; a dict of values by column, for all their
                combinations, in which None is the whole range; or a DataFrame of points.
            estimator: The model's name; by default the last.

        Returns:
            An object with `summary()`, `plot()` and `description`.
        """
        from miate.analyses.regression.predictions import predict

        return predict(self._plain, at, estimator)

    def baseline(self, *, formatted: bool = False, m: int = 20) -> pd.DataFrame:
        """Table 1: the confounders by arm, as observed and as imputed.

        A number gets its mean, standard deviation and quartiles; the formatted table has the
        quartiles only if it is skewed. A level gets a count and a percentage, so put `C()` round
        numbers that are codes. The columns are:

        - `observed[all]`, `observed[a = 0]`, ...: the observed values, and the number missing;
        - `imputed[a = 0]`, ...: the average over the imputed data sets;
        - `smd[observed]`, `smd[imputed]`: the standardised mean difference before adjustment;
        - `smd_adjusted[ipw, aipw]`, ...: the same under those estimators' weights or matches.

        A standardised difference is treated less control, over the root of the arms' mean variance
        before adjustment. Of three or more arms it is the largest between any two. Under survey
        weights, counts are of rows and all else is weighted. With `by`, the table is of all
        subgroups together. A regression's has the variables of its formula, by the response if
        that is an event.

        Args:
            formatted: Give text such as "43.2 (11.8)", as a journal prints it, and not numbers.
            m: The number of imputed data sets to average over.
        """
        table = self._plain.baseline(m)
        return as_printed(table) if formatted else table

    def comparison(self) -> pd.DataFrame:
        """The unadjusted and the complete-case estimates, beside the imputed ones.

        The column `analysis` says which a row is:

        - "unadjusted": the crude contrast, in the rows with an outcome and an arm. For a time to an
          event it is Kaplan-Meier, Aalen-Johansen, or Cox with the treatment alone;
        - "complete cases": the same estimator, in the rows with every variable that it uses. For a
          function of your own, those are the rows with every imputed column;
        - "imputed": that of `summary`.

        All use the sampling design. `rows` is the number that each used. `note` has any reason to
        doubt one, or why there is none. A trial also gets a row for each rule for dropout.
        """
        from miate.analyses.complete_cases import comparison

        return comparison(self._plain)

    def e_values(self) -> pd.DataFrame:
        """How strong unmeasured confounding would have to be to explain each effect away.

        `e_value` is for the estimate, and `e_value_limit` for the confidence limit nearer to no
        effect. Both come from `risk_ratio`, and `basis` says how that was found:

        - a risk ratio or a ratio of means is taken as it is;
        - a risk difference or an odds ratio gives way to the ratio of the arms' adjusted risks;
        - a difference in means gives about exp(0.91 d), where d is the difference over the observed
          outcome's standard deviation within the arms;
        - a hazard ratio h gives about h if the risk by the end of follow-up, allowing for
          censoring, is under 15%, and else (1 - 0.5^√h) / (1 - 0.5^√(1/h)).

        `e_value_limit` is 1 if the interval includes no effect. A difference between subgroups has
        no E-value, and a restricted mean survival time and a `contrast` are refused. The method is
        VanderWeele and Ding's (Annals of Internal Medicine, 2017).
        """
        from miate.analyses.effects.paper.e_values import e_values

        return e_values(self._plain)

    def covariance(self, *, means: bool = False) -> pd.DataFrame:
        """The joint covariance of the terms."""
        return self._plain.covariance(means=means)

    def bootstrap(self, *, means: bool = False) -> pd.DataFrame:
        """The wild bootstrap's draws of each term's error, a row for each replicate.

        They are centred on zero, and on the log scale for a ratio.
        """
        return self._plain.bootstrap(means=means)

    def design_effects(self, *, means: bool = False) -> pd.DataFrame:
        """For each term, what weights, strata and clusters do to the variance from sampling.

        `design_effect` is that variance over the one from a simple random sample of as many rows,
        and `effective_rows` is the size of a simple random sample that would be as precise. For
        a subgroup's estimate too, it counts the rows of all subgroups. The simple sample is drawn
        with replacement.
        """
        return design_effects(self._plain, means)

    def curves(self, estimator: str | None = None) -> "Curves | Predictions":
        """For a `Survival` outcome: each arm's adjusted risk over time, and the differences.
        For a `Dose`: the mean outcome at each dose. Both have simultaneous bands.

        They come from the same imputed data sets: by "aipw" if the result has it, and for a dose
        by the first estimator. Risks are at about 25 times up to the last of `at`, or fewer in a
        long data set. A dose's curve spans `at` and the middle 95% of the observed doses.

        Returns:
            An object with `summary()` and `plot()`. For risks, the summary has `curve`, `time`,
            `estimate`, `se`, `ci_low`, `ci_high`, `band_low`, `band_high` and `at_risk`.
            `plot(difference=True)` draws each arm's difference from the reference, and
            `plot(subgroup="sex=1")` another level of `by` than the first.
        """
        from miate.analyses.survival.curves import curves_of

        own = (part.curves(self._plain, estimator) for part in self._plain.parts)
        return next(filter(None, own), None) or curves_of(self._plain, estimator)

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
        `t` gives a ratio as a ratio. The new result has no `comparison` and no `e_values`.
        """
        answer = self._plain.contrast(function, name, log=log)
        return wrap(type(self), replace(answer, description=f"a function of {self.description}"))

    def diagnose(self, *, sensitivity: Any = ()) -> "Diagnosis":
        """Run every check of `miate.diagnostics` that applies, and gather the verdicts.

        `sensitivity` is what `miate.sensitivity` returned for this result, or a list of such. A
        check that asked for one passes if it covers what was advised, and the conclusion holds.
        """
        from miate.diagnostics.diagnosis import diagnose
        from miate.diagnostics.sensitivity_advice import read_sensitivities

        return diagnose(self._plain, read_sensitivities(self._plain, sensitivity))

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        estimators: str | Iterable[str] | None = None,
        rubin: bool = True,
    ) -> "Axes":
        """A forest plot, of all `estimators` or of some. `rubin` adds Rubin's intervals."""
        from miate.reporting.forest import forest

        return forest(self._plain, estimators, rubin).on(ax)

    def report(self, path: str | os.PathLike[str], *, sensitivity: Any = ()) -> None:
        """Write one self-contained HTML page: a paper's tables, the checks and the methods.

        `sensitivity` is what `miate.sensitivity` returned for this result, or a list of such.
        """
        from miate.diagnostics.sensitivity_advice import read_sensitivities
        from miate.reporting.page import page

        require_ending("report", path)
        sensitivities = read_sensitivities(self._plain, sensitivity)
        with replacing(path) as draft:
            draft.write_text(page(self._plain, sensitivities), "utf-8", "xmlcharrefreplace")

    def write_tables(
        self, path: str | os.PathLike[str], *, sensitivity: Any = (), verbatim: bool = False
    ) -> None:
        """Write the report's tables for a manuscript: Table 1, the outcomes, the effects and more.

        Args:
            path: A file that ends in .docx, .xlsx, .tex, .md or .csv. Excel gets a sheet for each
                table, and needs the extra "excel". LaTeX gets tables to input, which need only the
                package longtable. Greek, accents and mathematical signs become its commands. Other
                scripts need LuaLaTeX, XeLaTeX or their own package; without, they print as Unicode
                numbers, and miate warns.
            sensitivity: What `miate.sensitivity` returned for this result, or a list of such.
            verbatim: As in `export`.
        """
        from miate.diagnostics.sensitivity_advice import read_sensitivities
        from miate.reporting.manuscript import sections
        from miate.storage.table_files import write_tables

        require_ending("tables", path)
        found = sections(self._plain, read_sensitivities(self._plain, sensitivity))
        write_tables(path, [table for tables in found.values() for table in tables], verbatim)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, with its data, model and draws, as one NetCDF file for `miate.load`."""
        from miate.storage.saved_results import save

        require_ending("save", path)
        save(self._plain, path)

    def export(
        self, path: str | os.PathLike[str], m: int | None = None, *, verbatim: bool = False
    ) -> None:
        """Write the original data and `m` imputed data sets in long form, for mice or Stata.

        Args:
            path: A file that ends in .csv, .dta, .parquet or .xlsx.
            m: The number of imputed data sets; by default, those that the estimates used.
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


@guest
def load(path: str | os.PathLike[str], *, families: Iterable[Family | type[Family]] = ()) -> Result:
    """Open what `Result.save` wrote. Nothing in the file is run as code.

    Args:
        path: The file.
        families: Your own distributions that the model uses. A class that is already defined under
            its saved name is found without this.
    """
    from miate.storage import saved_results

    return wrap(Result, saved_results.load(path, families))
