"""The methods section of a paper, with enough in it to repeat the analysis."""

import platform
from collections.abc import Iterator, Sequence
from importlib import metadata

from miate.data.survey import Survey
from miate.diagnostics.tipping import Sensitivity, parameters_of
from miate.formulas.derived import passive
from miate.questions.answer import Answer
from miate.questions.design_statement import design_sentences

GUAN_AND_YANG = (
    "Guan and Yang, A unified inference framework for multiple imputation using martingales"
)
_E_VALUE = (
    "VanderWeele and Ding, Sensitivity analysis in observational research: introducing the E-value"
)
_LIBRARIES = {"pymc": "PyMC", "arviz": "ArviZ", "numpy": "NumPy", "scipy": "SciPy"}


def methods(answer: Answer, has_e_values: bool, sensitivities: Sequence[Sensitivity]) -> list[str]:
    """The paragraphs."""
    parts = _question(answer), _imputation(answer), _intervals(answer, has_e_values, sensitivities)
    return [*(" ".join(sentences) for sentences in parts), _software(answer)]


def _question(answer: Answer) -> Iterator[str]:
    table = answer.fit.model.table
    is_one_model = len(answer.estimators) == 1 and any(term.source for term in answer.terms)
    names = f" ({answer.title(*answer.estimators)})" * (not is_one_model)
    yield f"From {len(table):,} rows we estimated {answer.description}{names}."
    for name, expression in table.encoding.derived.items():
        where = ", in each imputed data set" * (name in passive(table))
        if name != expression:  # Otherwise it is a formula's own response, such as log(y).
            yield f"We computed {name} as {expression}{where}."
    if table.survey is not None:
        yield from _design(table.survey, answer)
    if answer.plan is not None:
        yield from answer.plan.methods(answer)


def _design(survey: Survey, answer: Answer) -> Iterator[str]:
    yield from design_sentences(survey, answer)
    if not survey.columns.state_sampling:
        return
    if survey.design.is_weighted:
        yield "Every model and estimate was weighted."
    units = "rows" if survey.columns.cluster is None else "clusters"
    within = " within strata" * (survey.columns.strata is not None)
    yield f"Variances are linearised, with {units} as drawn with replacement{within}."


def _imputation(answer: Answer) -> Iterator[str]:
    fit, model = answer.fit, answer.fit.model
    table = model.table
    if not table.incomplete:
        yield "No value was missing."
        return
    gaps = ", ".join(f"{name} ({table[name].missing.mean():.1%})" for name in table.incomplete)
    sizes, (source, *sentences) = fit.posterior.sizes, model.methods()
    yield f"Values were missing in {gaps}, and were assumed {model.assumption}."
    yield f"We drew m = {answer.m} imputed data sets from {source}."
    yield from sentences
    yield (
        f"It was written in PyMC and sampled with {fit.sampler} "
        f"({sizes['chain']} x {sizes['draw']:,} draws; {fit.convergence})."
    )
    yield from filter(None, [fit.approximation])
    yield "Each estimator was run on each imputed data set, and its estimates were averaged."


def _intervals(
    answer: Answer, has_e_values: bool, sensitivities: Sequence[Sensitivity]
) -> Iterator[str]:
    level = f"{100 * answer.level:g}% {answer.interval_name}"
    if answer.is_by_rubin:
        yield f"The {level} come from Rubin's rule."
    elif answer.fit.model.table.incomplete:
        added = ", with a term added for drawing the parameters" * answer.has_parameter_part
        yield f"The {level} come from the martingale variance ({GUAN_AND_YANG}){added}."
        yield "Unlike Rubin's rule, it does not need the imputation and analysis to be congenial."
    else:
        yield f"The {level} come from the estimators' influence functions."
    if answer.allows_for_leverage:
        yield "Each row's term was corrected for its leverage, as in the HC2 sandwich variance."
    if any(term.log for term in answer.terms):
        yield "Ratios were averaged, and their intervals formed, on the log scale."
    if answer.has_families:
        yield (
            "Simultaneous intervals come from the largest standardised error in "
            f"{answer.pooling.replicates:,} wild bootstrap replicates, and the joint test is a "
            "Wald test with an F distribution."
        )
    if has_e_values:
        yield f"We assessed unmeasured confounding with E-values ({_E_VALUE})."
    for varied in sensitivities:
        table = varied.summary()
        grids = " and ".join(
            f"{name} = {', '.join(f'{value:g}' for value in table[name].unique())}"
            for name in parameters_of(varied)
        )
        yield (
            f"We repeated the analysis with {varied.column} missing not at random, at {grids}. "
            f"{varied.description}"
        )


def _software(answer: Answer) -> str:
    versions = answer.saved_by or {key: metadata.version(key) for key in ("miate", *_LIBRARIES)}
    used = [] if answer.saved_by else [f"Python {platform.python_version()}"]
    used += [f"{name} {versions[key]}" for key, name in _LIBRARIES.items() if key in versions]
    seed, other = answer.fit.random_seed, answer.pooling.seed
    return (
        f"We used miate {versions['miate']}, with {', '.join(used)}. The random seed was {seed}"
        f"{f', and {other} for the bootstrap' * (other != seed)}."
    )
