"""A result's tables as a journal prints them. The report and `write_tables` share them."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from miate.analyses import complete_cases
from miate.diagnostics.tipping import Sensitivity, in_print, tipping_sentences
from miate.diagnostics.tipping_grid import SensitivityGrid, frontier
from miate.display.check import NotApplicable
from miate.display.rounding import p_texts
from miate.display.text_table import DASH, MINUS, TextTable, number
from miate.questions.answer import Answer

PLACES = ("baseline", "outcomes", "estimates", "comparison", "robustness", "sensitivity")


def sections(answer: Answer, sensitivities: Sequence[Sensitivity]) -> dict[str, list[TextTable]]:
    """The tables that apply, by their place in a paper. An analysis may bring its own for any."""
    usual: dict[str, Callable[[Answer], Iterable[TextTable]]] = {
        "estimates": _estimates,
        "comparison": _comparison,
        "sensitivity": partial(_sensitivity, sensitivities),
    }
    own = [part.tables() for part in answer.plan.distinct_parts] if answer.plan else []
    found: dict[str, list[TextTable]] = {place: [] for place in PLACES}
    for place, tables in found.items():
        for make in [makers[place] for makers in own if place in makers]:
            with suppress(NotApplicable):
                tables += list(make(answer))
        if place in usual and not tables:
            with suppress(NotApplicable):
                tables += list(usual[place](answer))
    return {place: [_labelled(answer, t) for t in tables] for place, tables in found.items()}


def _labelled(answer: Answer, table: TextTable) -> TextTable:
    title, *header = map(answer.labelled, [table.title, *table.header])
    return replace(table, title=title, header=header, notes=list(map(answer.labelled, table.notes)))


def _capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _estimates(answer: Answer) -> Iterator[TextTable]:
    table = answer.summary()
    numbers = {answer.heading: answer.interval_texts(table), "p": p_texts(table)}
    if answer.has_families:
        bands = [answer.confint("simultaneous", estimator=name) for name in answer.estimators]
        together = table.assign(**pd.concat(bands, ignore_index=True)[["ci_low", "ci_high"]])
        numbers[f"Simultaneous {answer.confidence}"] = answer.interval_texts(together, centre=None)
    if answer.is_widened.any():
        numbers["df"] = [number(freedom, 0) for freedom in table["df"]]
    notes = [answer.method_note(), *answer.notes()]
    if answer.has_families:
        notes.append("An estimator's simultaneous intervals cover all of its effects at once.")
    yield TextTable.of(
        f"Estimates of {answer.description}", answer.row_names(table), numbers, notes
    )


def _comparison(answer: Answer) -> Iterator[TextTable]:
    table, title = complete_cases.comparison(answer), "Unadjusted, complete-case and imputed"
    if not answer.fit.model.table.incomplete:
        table = table[table["analysis"] != complete_cases.COMPLETE]
        table = table.replace({"analysis": {complete_cases.IMPUTED: "adjusted"}})
        title = "Unadjusted and adjusted"
    labels = {"Analysis": list(map(_capital, table["analysis"]))} | answer.row_names(table)
    is_crude = table["analysis"] == complete_cases.UNADJUSTED
    labels["Estimator"] = list(np.where(is_crude, "", labels["Estimator"]))
    numbers = {
        "n": [f"{rows:,}" for rows in table["rows"]],
        answer.heading: answer.interval_texts(table),
    }
    numbers["p"] = p_texts(table)
    notes = ["The unadjusted estimate uses every row with an outcome and an arm."] * any(is_crude)
    if answer.planned.subgroups:
        notes.append("n counts the rows of all subgroups.")
    doubted = table[~table["note"].isin(["", "impossible"])]
    for (analysis, note), rows in doubted.groupby(["analysis", "note"], sort=False):
        names = answer.title(*rows["estimator"].unique())
        notes.append(f"{_capital(str(analysis))} ({names}): {note}")
    yield TextTable.of(f"{title} estimates", labels, numbers, notes)


def _sensitivity(sensitivities: Sequence[Sensitivity], answer: Answer) -> Iterator[TextTable]:
    answer = answer.in_print if any(term.ratio for term in answer.terms) else answer
    for sensitivity in sensitivities:
        title = f"Sensitivity to the missing values of {sensitivity.column}"
        notes = [sensitivity.description, *tipping_sentences(sensitivity)]
        notes += [
            f"Warning: {text}" for text in sensitivity.warnings if text not in answer.warnings
        ]
        if isinstance(sensitivity, SensitivityGrid):
            table = frontier(sensitivity)
            numbers = {
                _capital(name): table[name].str.replace("-", MINUS) for name in table.columns[2:]
            }
            labels = {"Term": answer.term_names(table["term"])} | answer.row_names(table)
            yield TextTable.of(title, labels, numbers, notes)
            continue
        table, keys = in_print(sensitivity).summary(), [sensitivity.parameter, "term"]
        if any(term.source for term in answer.terms):
            keys.reverse()
        table["cell"] = answer.interval_texts(table)
        wide = table.pivot_table("cell", keys, "estimator", "first", sort=False).fillna(DASH)
        grid, terms = (wide.index.get_level_values(key) for key in (sensitivity.parameter, "term"))
        labels = {"Term": answer.term_names(terms)} if terms.nunique() > 1 else {}
        labels[_capital(sensitivity.parameter)] = [
            f"{value:.4g}".replace("-", MINUS) for value in grid
        ]
        numbers = {answer.title(str(name)): wide[name] for name in wide}
        yield TextTable.of(f"{title}. {answer.heading}", labels, numbers, notes)
