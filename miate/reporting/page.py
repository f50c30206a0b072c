"""One self-contained page: the result, the checks, the model and a methods paragraph."""

import base64
import io
import warnings
from html import escape
from importlib import metadata, resources
from typing import Any

import matplotlib
from matplotlib import style
from matplotlib.figure import Figure

from miate import html
from miate.compat import groups_of
from miate.data.survey import Survey
from miate.diagnostics.check import Check, Drawing, drawings_of, status_of, table_as_text, words_of
from miate.diagnostics.diagnosis import diagnose
from miate.estimators.analysis import Analysis
from miate.estimators.causal import Causal
from miate.imputation.model import ImputationModel
from miate.questions.answer import Answer
from miate.questions.design_statement import design_sentences
from miate.reporting.forest import forest
from miate.result import Result, plain_result

_MOST_PLOTS, _LONGEST_OPEN, _LONGEST_TABLE = 6, 12, 500
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "miate"}
# The page may load nothing and run nothing, whatever the data's names hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(result: Result) -> str:
    diagnosis, answer = diagnose(result), plain_result(result)
    title = f"Estimates of {result.description}"
    doubts = html.paragraphs(f"Warning: {warning}" for warning in result.warnings)
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("miate", "pymc", "arviz"))
    css = resources.files("miate.reporting").joinpath("page.css").read_text("utf-8")
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"{html.element('title', title)}<style>{css}</style></head><body>",
        html.element("h1", title),
        html.paragraphs(answer.preamble()[1:]),
        f"<aside>{doubts}</aside>" if doubts else "",
        f"<h2>Result</h2><div>{html.table(answer.display())}</div>",
        html.paragraphs(answer.footnotes()[:1]),
        _image(forest(answer), "The estimates and their intervals"),
        f"<h2>Checks</h2>{diagnosis._repr_html_()}",
        *map(_section, diagnosis.values()),
        f"<h2>Imputation model</h2>{result.fit._repr_html_()}",
        f"<h2>Methods, to adapt</h2>{html.paragraphs([methods(answer)])}",
        html.element("footer", f"Random seed {result.fit.random_seed}. Report by {versions}."),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def methods(answer: Answer) -> str:
    fit, model = answer.fit, answer.fit.model
    table = model.table
    estimators = ", ".join(dict.fromkeys(term.estimator for term in answer.terms))
    sentences = [f"From {len(table):,} rows we estimated {answer.description} ({estimators})."]
    if answer.question is not None and (adjusted := _adjustment(answer.question.analysis)):
        sentences.append(
            f"We adjusted {adjusted}, and assumed positivity and no other confounding."
        )
    if table.survey is not None:
        sentences += _design(table.survey, answer)
    level = f"{100 * answer.level:g}% {answer.interval_name}"
    if not table.incomplete:
        sentences.append(f"No value was missing. {level} come from the influence functions.")
    else:
        gaps = ", ".join(f"{name} ({table[name].missing.mean():.1%})" for name in table.incomplete)
        posterior = groups_of(fit.idata)["posterior"]
        sizes, by_nutpie = posterior.sizes, posterior.attrs.get("sampler") == "nutpie"
        added = ", with a term added for drawing the parameters" * answer.has_parameter_part
        sentences += [
            f"Values were missing in {gaps}, and were assumed {model.assumption}.",
            f"We drew m = {answer.m} completed data sets from a Bayesian joint model, written as a "
            "chain of conditional models in PyMC and sampled with "
            f"the No-U-Turn sampler{' of nutpie' * by_nutpie} "
            f"({sizes['chain']} x {sizes['draw']:,} draws; {fit.convergence}).",
            *_kind_of_model(model),
            "Estimates are averages over the completed data sets.",
            f"{level} come from the martingale representation of Guan and Yang (A unified "
            f"inference framework for multiple imputation using martingales){added}. Unlike "
            "Rubin's rule, it does not need the estimator and imputation model to be congenial.",
        ]
    return " ".join([*sentences, f"We used miate {metadata.version('miate')}."])


def _design(survey: Survey, answer: Answer) -> list[str]:
    sentences = design_sentences(survey, answer)
    if survey.design.is_weighted:
        sentences.append("Every model and estimate was weighted.")
    units = "rows" if survey.columns.cluster is None else "clusters"
    within = " within strata" * (survey.columns.strata is not None)
    return [
        *sentences,
        f"Variances are linearised, with {units} as drawn with replacement{within}.",
    ]


def _kind_of_model(model: ImputationModel) -> list[str]:
    sentences = [model.explanation.replace(" is used", " was used")] if model.explanation else []
    if model.is_flexible:
        sentences.append(
            "It regressed each incomplete column on the treatment, the outcome and the other "
            "columns, on the scale of normal scores, with splines, interactions and a varying "
            "spread under empirical Bayes shrinkage."
        )
    return sentences


def _adjustment(analysis: Analysis) -> str:
    """The columns adjusted for, by estimator where their formulas differ."""
    same: dict[frozenset[str], tuple[str, list[str]]] = {}
    for label, spec in analysis.specs.items():
        if isinstance(spec, Causal):
            names = analysis.require_effects().adjusted_for(spec)
            text = f"for {', '.join(names) or 'no confounder'}"
            same.setdefault(frozenset(names), (text, []))[1].append(label)
    return "; ".join(
        text + f" ({', '.join(labels)})" * (len(same) > 1) for text, labels in same.values()
    )


def _section(check: Check) -> str:
    drawings = list(drawings_of(check).items())
    images = [_image(d, f"Plot of the {check.name} check {name or ''}") for name, d in drawings]
    if rest := images[_MOST_PLOTS:]:
        images[_MOST_PLOTS:] = [_folded(f"{len(rest)} more plots", "".join(rest))]
    shown = table_as_text(check)
    table = f"<div>{html.table(shown.head(_LONGEST_TABLE))}</div>"
    if len(shown) > _LONGEST_OPEN:
        first = f"the first {_LONGEST_TABLE} of " * (len(shown) > _LONGEST_TABLE)
        table = _folded(f"Table: {first}{len(shown):,} rows", table)
    heading = f"<h3>{check.name.capitalize()} <mark>{status_of(check)}</mark></h3>"
    body = html.paragraphs([words_of(check)]) + "".join(images) + table
    return f'<section class="{status_of(check)}">{heading}{body}</section>'


def _folded(summary: str, content: str) -> str:
    return f"<details>{html.element('summary', summary)}{content}</details>"


def _image(drawing: Drawing, description: str) -> str:
    """The plot as SVG, whose text the browser sets: it has the glyphs that Matplotlib lacks."""
    buffer = io.BytesIO()
    with style.context("default"), matplotlib.rc_context(_SVG), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(drawing.size, layout="constrained")
        drawing.on(figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description.strip())}" src="data:image/svg+xml;base64,{encoded}">'
