"""One repeat of a simulation study: draw a table, fit once, and pool at every m."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from miate.data.encode import as_frame
from miate.datasets import simulate
from miate.errors import MiateError
from miate.formulas.derived import Derivation
from miate.imputation.fitted import fit_model
from miate.imputation.sampling.sampler import Request
from miate.inference.pooled import Pooling
from miate.inference.rubin import between
from miate.questions.answer import Answer, conclude
from miate.questions.asking import prepare, taken
from miate.questions.measurement import Measurement, measure
from miate.support.doubts import unannounced, warn
from miate.support.wrapper import Wrapper, unwrap

Generate = Callable[[np.random.Generator], Any]
Analyse = Callable[[Any, np.random.Generator, int], Wrapper[Measurement]]


@dataclass(frozen=True)
class Repeat:
    """Call it with a repeat's number to get that repeat's records."""

    generate: str | Generate
    n: int | None
    analysis: Mapping[str, Any] | Analyse
    m: tuple[int, ...]
    level: float
    replicates: int | None
    random_seed: int

    def __call__(self, repeat: int) -> list[dict[str, Any]]:
        for_data, for_analysis = np.random.SeedSequence([self.random_seed, repeat]).spawn(2)
        data, complete = self._draw(for_data)
        measured = self._analyse(data, np.random.default_rng(for_analysis))
        full = _full_sample(measured, complete)
        return [record for m in self.m for record in self._records(measured, m, full)]

    def _draw(self, seed: np.random.SeedSequence) -> tuple[Any, Any]:
        if isinstance(self.generate, str):
            assert self.n is not None
            return (
                simulate(self.generate, self.n, seed),
                simulate(self.generate, self.n, seed, complete=True),
            )
        drawn = self.generate(np.random.default_rng(seed))
        if not isinstance(drawn, tuple):
            return drawn, None
        if len(drawn) != 2:
            raise MiateError("generate must return a DataFrame, or (incomplete, complete).")
        first, second = (as_frame(table).isna().to_numpy().sum() for table in drawn)
        if second > first:
            raise MiateError(
                "generate's second data set lacks more values. Return (incomplete, complete)."
            )
        return drawn

    def _analyse(self, data: Any, rng: np.random.Generator) -> Measurement:
        m = max(self.m)
        if isinstance(self.analysis, Mapping):
            given = dict(self.analysis)
            sampling = taken(given, "draws", "tune", "chains", "target_accept")
            model, plan = prepare(data, **given)
            fit = fit_model(model, Request(cores=1, **sampling), rng, progressbar=False)
            return measure(fit, plan, m, progressbar=False)
        measured = unwrap(self.analysis(data, rng, m))
        if not isinstance(measured, Measurement) or measured.values.dataset.sizes["table"] < m:
            raise MiateError("analysis(data, rng, m) must return miate.analyze(fit, ..., m=m).")
        return measured

    def _records(self, measured: Measurement, m: int, full: np.ndarray) -> Iterator[dict[str, Any]]:
        first = measured.with_dataset(measured.values.dataset.isel(table=slice(m)))
        seed = measured.fit.random_seed
        pooling = Pooling(self.level, "martingale", "mammen", self.replicates or 100, seed)
        with unannounced():
            # Warnings are read from the result instead, since each belongs to one m.
            answer = conclude(first, pooling)
        parts, convergence = answer.corrected, measured.fit.convergence
        columns = {
            "estimate": parts.estimate,
            "full_estimate": full,
            **{
                f"{name}_variance": np.diag(getattr(parts, name))
                for name in ("data", "imputation", "parameter", "within")
            },
            "between_variance": between(parts),
            **self._intervals(answer),
        }
        for k, term in enumerate(measured.values.terms):
            if term.primary:
                yield {
                    **{"estimator": term.estimator, "term": term.term, "m": m, "log": term.log},
                    **{name: float(values[k]) for name, values in columns.items()},
                    "converged": bool(convergence.ok),
                    "rhat": convergence.rhat,
                    "ess": convergence.ess,
                    "divergences": convergence.divergences,
                    "warnings": list(answer.warnings),
                }

    def _intervals(self, answer: Answer) -> dict[str, np.ndarray]:
        """Each method's variance and interval, on the pooling scale."""
        paper = replace(answer, pooling=replace(answer.pooling, variance="paper"))
        tables = {"wald": answer.summary(means=True), "paper": paper.summary(means=True)}
        variances = {name: table["se"] ** 2 for name, table in tables.items()}
        if self.replicates:
            tables["quantile"] = answer.confint("quantile", means=True)
            variances["quantile"] = answer.bootstrap(means=True).var()
        if answer.m > 1:
            tables["rubin"] = answer.confint("rubin", means=True)
            variances["rubin"] = tables["wald"]["rubin_se"] ** 2
        logs, columns = np.array([term.log for term in answer.terms]), {}
        for name, table in tables.items():
            ends = table[["ci_low", "ci_high"]].to_numpy(copy=True)
            ends[logs] = np.log(ends[logs])
            columns[f"{name}_variance"] = variances[name].to_numpy()
            columns[f"{name}_low"], columns[f"{name}_high"] = ends.T
        return columns


def _full_sample(measured: Measurement, complete: Any) -> np.ndarray:
    """What the estimators give when no cell is missing; unknown without such a table."""
    unknown = np.full(len(measured.values.terms), np.nan)
    if complete is None:
        return unknown
    table, values = measured.fit.model.table, {}
    complete = as_frame(complete).rename(columns=str)
    if (survey := table.survey) is not None and len(complete) == survey.data_row_count:
        complete = complete.iloc[survey.data_rows]
    for name in table.incomplete:
        if name not in complete or len(complete) != len(table):
            raise MiateError(f"The complete data need the same rows, and a column {name!r}.")
        values[name] = _encoded_like(complete[name], table[name].values)
    try:
        return measured.plan(Derivation(table)(values)).estimate
    except MiateError as error:
        warn("no_full_sample", f"There is no full-sample estimate: {error}")
        return unknown


def _encoded_like(cells: pd.Series, encoded: np.ndarray) -> np.ndarray:
    """`cells` in the coding that `encoded` shows where it is observed."""
    seen = ~np.isnan(encoded)
    if pd.api.types.is_numeric_dtype(cells):
        numbers = cells.to_numpy(dtype=float, na_value=np.nan)
        if np.allclose(numbers[seen], encoded[seen]):
            return numbers
    codes = dict(zip(cells[seen], encoded[seen], strict=True))
    return np.array([codes.get(cell, np.nan) for cell in cells])
