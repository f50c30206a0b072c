"""Run a simulation study."""

import inspect
import os
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from miate import api
from miate.errors import MiateError, raise_all, require_choice, require_count, suggest
from miate.inference.pooled import require_level
from miate.studies import engines
from miate.studies.engines import Attempt
from miate.studies.folder import Folder
from miate.studies.performance import Study, Truth, failure_note, study_of, true_values
from miate.studies.repeat import Analyse, Generate, Repeat
from miate.support.doubts import warn
from miate.support.guest import guest
from miate.support.progress import Progress
from miate.support.seeds import RandomSeed, as_seed

_SCENARIO_ROWS = 3000
_SET_BY_THE_STUDY = ("data", "m", "level", "cores", "random_seed", "progressbar")
# When this many of the first repeats all fail, the design is at fault and not chance.
_HOPELESS = 10


@guest
def study(
    generate: str | Generate,
    analysis: Mapping[str, Any] | Analyse | None = None,
    *,
    repeats: int,
    truth: Truth = None,
    n: int | None = None,
    m: int | Iterable[int] = (100,),
    level: float = 0.95,
    replicates: int | None = 1000,
    random_seed: RandomSeed,
    workers: int | None = None,
    client: Any = None,
    folder: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
) -> Study:
    """Draw many data sets, analyse each, and measure bias, variance and coverage.

    Args:
        generate: A scenario of `miate.datasets.simulate`, or a function `generate(rng)` that
            returns a DataFrame or a pair `(incomplete, complete)`. `Study.congeniality` needs the
            pair.
        analysis: A dict of `miate.estimate` arguments, or a function `analysis(data, rng, m)` that
            returns `miate.analyze(...)`. For a scenario, a dict amends the paper's analysis: probit
            links, MNAR in "b" and "d", and regression, ipw_ht, aipw and matching.
        repeats: The number of data sets to draw.
        truth: The true value, or a mapping of them by term or by `(estimator, term)`. Give a ratio
            as a ratio. Without it there is no bias and no coverage.
        n: A scenario's number of rows; 3,000 by default.
        m: The numbers of imputations to compare. One fit serves them all, and a smaller number
            uses the first imputations.
        level: The confidence level.
        replicates: For the bootstrap's quantile interval; None leaves that interval out.
        random_seed: One seed gives one result, on any engine and any number of workers.
        workers: Local processes; by default one for each core. With 1, this process does the work.
            Workers compile once. A repeat whose worker dies is tried again, and fails if that
            keeps happening. Ctrl-C stops them, and cancels Dask's pending tasks.
        client: A `distributed.Client`, to run on a Dask cluster instead.
        folder: Keeps each repeat as it finishes. The same call then resumes, or adds repeats.
        progressbar: Whether to show progress on stderr.

    Returns:
        A `Study`. Failed repeats are left out of its figures, with a warning. If the first ten all
        fail, the study stops with the first error.
    """
    require_count("repeats", repeats, 2)
    require_level(level)
    if replicates is not None:
        require_count("replicates", replicates, 100)
    engines.require_engine(workers, client)
    if folder is not None and random_seed is None:
        raise MiateError("A study with a folder needs a random_seed, or it could not resume.")
    if isinstance(generate, str):
        n = _SCENARIO_ROWS if n is None else n
        analysis, truth = _of_scenario(generate, n, analysis, truth)
    elif not callable(generate):
        raise MiateError("generate must be a scenario's letter, or a function generate(rng).")
    elif n is not None:
        raise MiateError("n= is for scenarios. Your generate function sets its own number of rows.")
    analysis = _checked(analysis)
    _require_truth(truth)
    job = Repeat(generate, n, analysis, _counts(m), level, replicates, as_seed(random_seed))

    store = None if folder is None else Folder(folder, _settings(job))
    attempts = {} if store is None else store.finished(repeats)
    remaining = [repeat for repeat in range(repeats) if repeat not in attempts]
    if store is not None and store.is_causal and remaining:
        job = _as_in_format_1(job)
    with (
        Progress(progressbar) as progress,
        closing(engines.run(job, remaining, workers, client)) as finishing,
    ):
        progress.stage(f"Repeats ({len(attempts)} kept)" if attempts else "Repeats", len(remaining))
        for attempt in finishing:
            attempts[attempt.task] = attempt
            if attempt.error is None:
                if store is not None:
                    store.keep(attempt)
                true_values(truth, attempt.value)  # a wrong truth should not wait for the end
            _require_hope(attempts, min(repeats, _HOPELESS))
            progress.advance()

    found = study_of([attempts[repeat] for repeat in range(repeats)], truth, level)
    if len(found.failures):
        warn("failed_repeats", failure_note(found))
    return found


def _of_scenario(scenario: str, n: int, analysis: Any, truth: Truth) -> tuple[Any, Truth]:
    require_choice("generate", scenario, "abcde")
    require_count("n", n)
    if analysis is None or isinstance(analysis, Mapping):
        analysis = {
            **{"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"], "link": "probit"},
            "missingness": "MNAR" if scenario in "bd" else "MAR",
            "estimators": ["regression", "ipw_ht", "aipw", "matching"],
            **(analysis or {}),
        }
        usual = {"estimand": "ATE", "scale": "difference", "by": None, "trim": None}
        changed = [name for name, value in usual.items() if analysis.get(name, value) != value]
        if changed and truth is None:
            raise MiateError(f"With {changed[0]}= the scenario's truth is not -1. Give truth=.")
    return analysis, {"ATE": -1.0} if truth is None else truth


def _checked(analysis: Any) -> Mapping[str, Any] | Analyse:
    if callable(analysis):
        return analysis
    if not isinstance(analysis, Mapping):
        raise MiateError(
            "analysis must be a dict of miate.estimate arguments, or a function "
            "analysis(data, rng, m) that returns miate.analyze(...)."
        )
    known = inspect.signature(api.estimate).parameters
    problems = [
        f"analysis sets {name!r}, which is the study's to set. Remove it."
        if name in known
        else f"analysis has {name!r}, which miate.estimate does not take.{suggest(name, known)}"
        for name in analysis
        if name not in known or name in _SET_BY_THE_STUDY
    ]
    needed = ("outcome", "treatment", "confounders")
    raise_all([*problems, *(f"analysis needs {k!r}." for k in needed if k not in analysis)])
    return dict(analysis)


def _require_truth(truth: Truth) -> None:
    values = () if truth is None else truth.values() if isinstance(truth, Mapping) else [truth]
    if not all(isinstance(value, Real) and np.isfinite(float(value)) for value in values):
        raise MiateError(f"truth={truth!r} must be a finite number, or a mapping of them by term.")


def _counts(m: int | Iterable[int]) -> tuple[int, ...]:
    counts: list[Any] = list(m) if isinstance(m, Iterable) and not isinstance(m, str) else [m]
    for count in counts or [m]:
        require_count("m", count)
    return tuple(sorted(set(map(int, counts))))


def _settings(job: Repeat) -> dict[str, Any]:
    settings = dict(vars(job))
    if isinstance(job.analysis, Mapping):
        settings |= {f"analysis[{k!r}]": value for k, value in settings.pop("analysis").items()}
    return settings


def _as_in_format_1(job: Repeat) -> Repeat:
    if isinstance(job.analysis, Mapping):
        return replace(job, analysis={**job.analysis, "imputation": "causal"})
    warn(
        "older_default",
        'The repeats in this folder are from a release whose only imputation was "causal", and '
        'the default is now "auto". If the analysis function calls causal_model or estimate, its '
        "new repeats may use another model than the kept ones. Run them all in a new folder.",
    )
    return job


def _require_hope(attempts: Mapping[int, Attempt], first: int) -> None:
    if all(repeat in attempts and attempts[repeat].error for repeat in range(first)):
        raise MiateError(f"The first {first} repeats all failed. The first: {attempts[0].error}")
