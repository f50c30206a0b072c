"""One self-contained page: a paper's tables and figures, the checks, and the methods."""

import base64
import io
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from html import escape
from importlib import metadata, resources
from typing import Any

import matplotlib
from matplotlib import style
from matplotlib.figure import Figure

from miate.diagnostics.diagnosis import diagnose, headline_of
from miate.diagnostics.tipping import Sensitivity, in_print, parameters_of
from miate.display import html
from miate.display.axes import Drawing
from miate.display.check import Check, drawings_of, status_of, table_as_text, words_of
from miate.display.text_table import TextTable
from miate.questions.answer import Answer
from miate.reporting.forest import forest
from miate.reporting.manuscript import sections
from miate.reporting.methods import methods
from miate.support.guest import ONE_AT_A_TIME

_MOST_PLOTS, _LONGEST_OPEN, _LONGEST_TABLE = 6, 12, 500
_LONGEST_UNBROKEN, _LONGEST_WORD, _LONGEST_UNWRAPPED = 20, 18, 14
_SVG: Any = {"svg.fonttype": "none", "svg.hashsalt": "miate"}
# The page may load nothing and run nothing, whatever the data's names hold.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(answer: Answer, sensitivities: Sequence[Sensitivity]) -> str:
    diagnosis = diagnose(answer, sensitivities)
    title, tables = (
        answer.labelled(f"Estimates of {answer.description}"),
        sections(answer, sensitivities),
    )
    doubts = html.paragraphs(f"Warning: {warning}" for warning in answer.warnings)
    if not diagnosis.ok:
        doubts += html.paragraphs([headline_of(diagnosis)])
    css = resources.files("miate.reporting").joinpath("page.css").read_text("utf-8")
    # The page's heading need not be repeated.
    first, *others = tables["estimates"]
    first = replace(first, title="Estimates") if first.title == title else first
    varied = [
        _table(table)
        + _image(_curve(sensitivity), f"Sensitivity to the values of {sensitivity.column}")
        for table, sensitivity in zip(tables["sensitivity"], sensitivities, strict=True)
    ]
    parts = [
        '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"{html.element('title', title)}<style>{css}</style></head><body>",
        html.element("h1", title),
        html.paragraphs(answer.preamble()[1:]),
        f"<aside>{doubts}</aside>" if doubts else "",
        _part("Result", map(_table, [*tables["outcomes"], first, *others])),
        _image(forest(answer, rubin=False), "The estimates and their intervals"),
        *(
            _figure(answer.labelled(caption), drawing)
            for part in answer.parts
            for caption, drawing in part.figures(answer)
        ),
        _part("At baseline", map(_table, tables["baseline"])),
        _part("What adjustment and imputation change", map(_table, tables["comparison"])),
        _part("Sensitivity analyses", [*map(_table, tables["robustness"]), *varied]),
        _part("Checks", [diagnosis._repr_html_(), *map(_section, diagnosis.values())]),
        "<h2>Methods, to adapt</h2>",
        html.paragraphs(methods(answer, bool(tables["robustness"]), sensitivities)),
        *map(_table, _imputation_model(answer)),
        html.element("footer", f"Report by miate {metadata.version('miate')}."),
        "</body></html>\n",
    ]
    return "\n".join(parts)


def _part(heading: str, contents: Iterable[str]) -> str:
    body = "".join(contents)
    return body and html.element("h2", heading) + body


def _figure(caption: str, drawing: Drawing) -> str:
    note = html.element("small", caption)
    return f'<figure class="short">{_image(drawing, caption)}{note}</figure>'


def _curve(sensitivity: Sensitivity) -> Drawing:
    if len(parameters_of(sensitivity)) > 1:
        return Drawing(sensitivity.plot, 5.0)
    curves = len(in_print(sensitivity).tipping_point())
    return Drawing(sensitivity.plot, 3.6 + 0.11 * curves)


def _imputation_model(answer: Answer) -> list[TextTable]:
    model, header = answer.fit.model, ["Column and terms", "Distribution", "Values"]
    table = TextTable("The imputation model", header, model.printed(), labels=2)
    return [table] if model.table.incomplete else []


def _table(table: TextTable) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(_cell(tag, t, k < table.labels) for k, t in enumerate(cells))}</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    return (
        f'<figure class="{"long" if len(table.rows) > _LONGEST_UNBROKEN else "short"}">'
        f"{html.element('figcaption', table.title)}<div><table>"
        f"<thead>{row('th', table.header)}</thead><tbody>{body}</tbody></table></div>"
        f"{html.element('small', ' '.join(table.notes))}</figure>"
    )


def _cell(tag: str, text: str, is_label: bool) -> str:
    kind, content = "label" if is_label else "number", escape(text)
    if max(map(len, text.split()), default=0) > _LONGEST_WORD:
        kind += " breakable"
    if tag == "td" and len(text) <= _LONGEST_UNWRAPPED:
        kind += " whole"
    if not is_label:  # A narrow page may break it only before its interval.
        content = content.replace(" to ", "&nbsp;to&nbsp;").replace("% CI", "%&nbsp;CI")
    return f'<{tag} class="{kind}">{content}</{tag}>'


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
    with (
        ONE_AT_A_TIME,
        style.context("default"),
        matplotlib.rc_context(_SVG),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        figure = Figure(drawing.size, layout="constrained")
        drawing.on(figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description.strip())}" src="data:image/svg+xml;base64,{encoded}">'
