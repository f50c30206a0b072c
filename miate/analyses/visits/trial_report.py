"""What a trial's report adds: who left and when, the arms over time, and the rules side by side."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from miate.analyses.describing import KEYS, WEIGHTS_NOTE, Variable, as_printed
from miate.analyses.effects.arms import Arms
from miate.analyses.findings import Findings
from miate.data.attendance import Attendance
from miate.data.visit_outcome import RULES
from miate.display import axes
from miate.display.check import NotApplicable
from miate.display.names import plain_names
from miate.display.rounding import interval_text, p_texts, places_for
from miate.display.text_table import TextTable
from miate.formulas.algebra import categorical_variables
from miate.formulas.covariates import covariates


class _View:
    def __init__(self, findings: Findings) -> None:
        assert findings.plan is not None
        self.table, roles = findings.plan.table, findings.plan.analysis.roles
        assert roles is not None
        assert roles.visits is not None
        self.roles, self.schedule = roles, roles.visits
        self.arms = Arms.of(treatment := self.table[roles.treatment])
        self.inside = treatment.values == treatment.distinct[:, None]


def baseline(findings: Findings) -> pd.DataFrame:
    """As observed."""
    view = _View(findings)
    as_levels = {*categorical_variables(view.roles.confounders), view.roles.by}
    names = covariates(view.roles)
    described = [Variable.of(view.table[name], name in as_levels) for name in names]
    if not described:
        raise NotApplicable("There is no column of the baseline to describe.")
    groups = {"all": view.inside.any(axis=0)} | dict(
        zip(view.arms.labels, view.inside, strict=True)
    )
    keys = [("", "", "rows"), *(key for variable in described for key in variable.keys)]
    frame, weights = pd.DataFrame(keys, columns=KEYS), view.table.row_weights
    for name, rows in groups.items():
        parts = (v.describe(v.column.values[rows], weights[rows]) for v in described)
        frame[f"observed[{name}]"] = np.concatenate([[rows.sum()], *parts])
    return frame


def _baseline(findings: Findings) -> Iterator[TextTable]:
    table, view = as_printed(baseline(findings)), _View(findings)
    labels = {"Variable": table["variable"].map(plain_names(view.table)), "": table["statistic"]}
    numbers = dict(
        zip(["All", *view.arms.headings], map(table.get, table.columns[2:]), strict=True)
    )
    notes = [WEIGHTS_NOTE] * (view.table.weights is not None)
    yield TextTable.of("Baseline characteristics by arm, as observed", labels, numbers, notes)


def _outcomes(findings: Findings) -> Iterator[TextTable]:
    view = _View(findings)
    people, visits = Attendance(view.table, view.schedule), view.schedule.headings
    counted = {
        "Seen": people.seen,
        "Left since the visit before": people.left[:, None] == np.arange(len(visits)),
        "Missed it, and came back": ~people.seen & ~people.after,
        "Seen after an event": people.seen & people.after,
    }
    rows = [
        [f"{arm} (n = {inside.sum():,})" * (k == 0), visit]
        + [f"{own[inside, k].sum():,}" for own in counted.values() if own.any()]
        for arm, inside in zip(view.arms.headings, view.inside, strict=True)
        for k, visit in enumerate(visits)
    ]
    header = ["Arm", "Visit", *(name for name, own in counted.items() if own.any())]
    yield TextTable("Who left, and when", header, rows, labels=2)

    means, table = _means(findings), findings.summary(means=True)
    table["text"] = [
        interval_text(row, places_for(means.to_dict("records"))) for row in table.to_dict("records")
    ]
    first = means[means["arm"] == 0]
    names = zip(first["time"], first["subgroup"], strict=True)
    labels = {"Visit": [", ".join(filter(None, [visits[int(k)], group])) for k, group in names]}
    numbers = {
        arm: table["text"][means.index[means["arm"] == k]]
        for k, arm in enumerate(view.arms.headings)
    }
    yield TextTable.of(f"Adjusted means by arm ({findings.confidence})", labels, numbers)


def _means(findings: Findings) -> pd.DataFrame:
    parts = {k: [getattr(t, k) for t in findings.terms] for k in ("arm", "time", "subgroup")}
    table = findings.summary(means=True).assign(**parts)
    return table[[term.quantity == "mean" and term.time is not None for term in findings.terms]]


def _rules(findings: Findings) -> Iterator[TextTable]:
    """At the last visit, and on average."""
    visits = _View(findings).schedule.headings
    chosen = [t.quantity == "ATE" and t.time in (len(visits) - 1, None) for t in findings.terms]
    tables = []
    for rule, own in (findings.alternatives() or {"": findings}).items():
        table, rubin = (
            own.by_variance(v) for v in ("martingale", "rubin" if own.m > 1 else "martingale")
        )
        table, rubin = (side.summary(means=True)[chosen] for side in (table, rubin))
        tables.append(
            table.assign(
                rule=rule, rubin=findings.interval_texts(rubin, None), rubin_p=p_texts(rubin)
            )
        )
    table = pd.concat(tables).sort_index(kind="stable")
    labels = {"Term": findings.term_names(table["term"]), "Rule": table["rule"]}
    numbers = {f"{findings.heading}, over repeated trials": findings.interval_texts(table)}
    numbers["p"] = p_texts(table)
    if findings.m > 1:
        numbers |= {f"Rubin's {findings.confidence}": table["rubin"], "Rubin's p": table["rubin_p"]}
    meanings = "; ".join(f"{rule}: {RULES[rule]}" for rule in RULES if rule in set(table["rule"]))
    notes = [f"After leaving, outcomes are taken to do as follows. {meanings}." * bool(meanings)]
    yield TextTable.of("The rules for dropout, side by side", labels, numbers, notes)


TABLES = {"baseline": _baseline, "outcomes": _outcomes, "comparison": _rules}


def figures(findings: Findings, mean: str) -> Iterator[tuple[str, axes.Drawing]]:
    view = _View(findings)
    for group, means in _means(findings).groupby("subgroup", sort=False):
        where = f", where {group}" * bool(group)
        caption = f"Each arm's adjusted {mean} of {view.schedule.subject}, after imputation{where}"
        yield (
            caption,
            axes.Drawing(partial(_draw_means, view, means, f"{mean} ({findings.confidence})"), 3.4),
        )


def _draw_means(view: _View, means: pd.DataFrame, label: str, ax: "axes.Axes") -> None:
    for k, arm in enumerate(view.arms.headings):
        own = means[means["arm"] == k]
        reach = np.abs(own[["ci_low", "ci_high"]].to_numpy().T - own["estimate"].to_numpy())
        at = own["time"] + 0.1 * (k / (len(view.arms) - 1) - 0.5)
        ax.errorbar(at, own["estimate"], reach, label=axes.label(arm), ms=5, **axes.series(k))
    visits = [axes.label(visit, 12) for visit in view.schedule.headings]
    ax.set_xticks(range(len(visits)), visits, rotation=90 * (len(visits) > 8))
    axes.finish(ax, "", f"adjusted {label}")
