"""Regressions as a journal prints them: side by side, with each factor's reference level."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from miate.analyses import complete_cases
from miate.analyses.findings import Findings
from miate.analyses.regression.bound_model import Model
from miate.analyses.regression.model_set import models_of
from miate.analyses.regression.term_tests import tests_by_key
from miate.display.check import NotApplicable
from miate.display.names import plain_names, with_labels_in
from miate.display.rounding import Row, interval_text, p_text, ratio_places
from miate.display.text_table import DASH, TextTable
from miate.seams.estimates import Term

#: A row's cells, by the formula's term and then the row's label.
Cells = dict[str, dict[str, list[str]]]


def side_by_side(findings: Findings) -> Iterator[TextTable]:
    (plan, models), shown = models_of(findings), findings.in_print
    if len(plan.distinct_parts) > 1:
        raise NotApplicable("Other estimators share the table.")
    rows, tests = _by_key(shown.summary()), tests_by_key(findings)
    for subgroup in plan.subgroups.labels if plan.subgroups else [""]:
        columns, has_tests = {}, False
        for label, model in models.by_label.items():
            cells = _cells(model, _terms(shown, label, subgroup), rows)
            for source, lines in cells.items():
                if (
                    sum(
                        (t.estimator, t.source, t.subgroup, t.versus)
                        == (label, source, subgroup, "")
                        for t in shown.terms
                    )
                    > 1
                ):
                    test = ["", _p(tests[label, source, subgroup][-1])]
                    cells[source], has_tests = {_spoken(model, source): test} | lines, True
            columns[f"{label}: " * (len(models.by_label) > 1) + _heading(shown, model)] = cells
        notes = [findings.method_note(), *_splines(models.by_label.values())]
        if has_tests:
            notes.append("The p beside a term's name tests all of its coefficients at once.")
        responses = dict.fromkeys(model.outcome for model in models.by_label.values())
        outcomes = " and ".join(map(findings.subject_name, responses))
        where = f" ({findings.subgroup_name(subgroup)})" * bool(subgroup)
        title = f"Associations with {outcomes}{where}"
        yield _table(title, columns, notes)
    if plan.subgroups:
        alike = {key[:2]: test[-1] for key, test in tests.items() if key[2] is None}
        labels = {
            "Model": [m for m, _ in alike],
            "Term": [_spoken(models.by_label[m], term) for m, term in alike],
        }
        title = f"Tests that a term is the same at each level of {plan.analysis.by}"
        yield TextTable.of(title, labels, {"p": list(map(_p, alike.values()))})


def beside_complete_cases(findings: Findings) -> Iterator[TextTable]:
    (plan, models), shown = models_of(findings), findings.in_print
    if len(plan.distinct_parts) > 1:
        raise NotApplicable("Other estimators share the table.")
    if not plan.table.incomplete:
        return
    table = complete_cases.comparison(findings)
    ratios = {(term.estimator, term.term) for term in shown.terms if term.log}
    is_ratio = [key in ratios for key in zip(table["estimator"], table["term"], strict=True)]
    ends = ["estimate", "ci_low", "ci_high"]
    table.loc[is_ratio, ends] = np.exp(table.loc[is_ratio, ends].clip(upper=700))
    for label, model in models.by_label.items():
        own, columns = table[table["estimator"] == label], {}
        if own["rows"].nunique() == 1:
            continue
        terms = [t for t in shown.terms if t.estimator == label and t.primary and not t.versus]
        for analysis, rows in own.groupby("analysis", sort=False):
            heading = f"{str(analysis).capitalize()}, n = {rows['rows'].iloc[0]:,}"
            columns[heading] = _cells(model, terms, _by_key(rows), with_subgroups=True)
        notes = [f"Complete cases: {note}" for note in own["note"].unique() if note]
        name = f" ({label})" * (len(models.by_label) > 1)
        title = f"Complete cases and all rows{name}. {_heading(shown, model)}"
        yield _table(title, columns, [*notes, *_splines([model])])


def _by_key(table: Any) -> dict[tuple[str, str], Row]:
    return {(row["estimator"], row["term"]): row for row in table.to_dict("records")}


def _terms(shown: Findings, label: str, subgroup: str) -> list[Term]:
    own = (term for term in shown.terms if term.primary and not term.versus)
    return [term for term in own if (term.estimator, term.subgroup) == (label, subgroup)]


def _heading(shown: Findings, model: Model) -> str:
    return f"{(model.ratio or 'coefficient').capitalize()} ({shown.confidence})"


def _spoken(model: Model, source: str) -> str:
    """A term with several coefficients, by its columns."""
    names = model.design.sources[model.design.terms.index(source)]
    return " by ".join(map(plain_names(model.table), names)) + " (curve)" * (
        source in model.design.bases
    )


def _p(p_value: float) -> str:
    return DASH if np.isnan(p_value) else p_text(p_value)


def _cells(
    model: Model, terms: Sequence[Term], rows: Mapping[Any, Row], with_subgroups: bool = False
) -> Cells:
    plain, cells = plain_names(model.table), Cells()
    for term in terms:
        source, row = term.source, rows[term.estimator, term.term]
        lines = cells.setdefault(source, {})
        if source in model.design.references:
            lines.setdefault(plain(model.design.references[source]), ["reference", ""])
        if source not in model.design.bases:
            name = term.brief if with_subgroups else term.brief.removesuffix(f", {term.subgroup}")
            places = ratio_places(row) if term.log else None
            name = with_labels_in(name, model.table)
            lines[name] = [interval_text(row, places), _p(row["p_value"])]
    return cells


def _splines(models: Any) -> list[str]:
    has_curves = any(model.design.bases for model in models)
    return ["A curve's coefficients mean nothing alone, and are not shown."] * has_curves


def _table(title: str, columns: Mapping[str, Cells], notes: Sequence[str]) -> TextTable:
    lines: dict[str, dict[str, None]] = {}
    for cells in columns.values():
        for source, own in cells.items():
            lines.setdefault(source, {}).update(dict.fromkeys(own))
    rows = []
    for source, names in lines.items():
        for name in names:
            found = (cells.get(source, {}).get(name, ["", ""]) for cells in columns.values())
            rows.append([name, *(cell for pair in found for cell in pair)])
    header = ["Term", *(cell for heading in columns for cell in (heading, "p"))]
    return TextTable(title, header, rows, notes)
