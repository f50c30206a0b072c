"""Whether a regression's assumptions hold, and whether the data can bear it."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from scipy import special
from scipy.sparse.csgraph import connected_components

from miate.analyses.findings import Findings
from miate.analyses.regression.bound_model import Model
from miate.analyses.regression.model_set import FEWEST_EVENTS, counted, models_of
from miate.analyses.sample import Sample
from miate.display import axes
from miate.display.axes import Drawing
from miate.display.check import Check, NotApplicable, judged
from miate.display.names import plain_names
from miate.support.threads import single_threaded_blas

_TABLES = 5
_FEWEST_IN_CELL, _MOST_INFLATION, _MOST_DISPERSION, _MOST_SHIFT = 3, 10, 1.5, 1.0
# The chance that a sound model fails the test of its hazards, over all its terms.
_FALSE_ALARM = 0.02
_WITH_EVENTS = ("binomial", "poisson", "negative_binomial", "ordinal", "multinomial", "cox")

Rows = Callable[[Model, Sample], Iterator[tuple]]


def _averaged(findings: Findings, check: Callable, rows: Rows, *numbers: str) -> pd.DataFrame:
    """`rows` gives a term and its `numbers`. They are averaged over imputed data sets."""
    (plan, models), families = models_of(findings), FAMILIES[check]
    with single_threaded_blas():
        found = [
            (label, sample.subgroup, *row)
            for imputed in findings.tables(_TABLES)
            for sample in plan.samples(imputed)[models]
            for label, model in models.by_label.items()
            if families is None or model.family in families
            for row in rows(model, sample)
        ]
    if not found:
        raise NotApplicable("No term of the model is of the kind that this check looks at.")
    keys = ["estimator", "subgroup", "term"]
    table = pd.DataFrame(found, columns=[*keys, *numbers])
    return table.groupby(keys, sort=False, as_index=False).mean()


def _judged(
    findings: Findings,
    name: str,
    table: pd.DataFrame,
    axis: tuple[str, str, float],
    words: tuple[str, str, str],
) -> Check:
    """`table` has `ok`, and a column `badness` to order by. `axis` is the column to plot, its
    label and its limit. `words` are templates on a row: all is well, a problem, and advice."""
    plain, (column, label, limit) = plain_names(findings.planned.table), axis
    several = table["estimator"].nunique() > 1
    table = table.assign(
        name=table["term"].map(plain_names(findings.planned.table, labelled=False)),
        where=[
            f" in {row.estimator}" * several + f" where {row.subgroup}" * bool(row.subgroup)
            for row in table.itertuples()
        ],
    )
    rows = table.sort_values("badness", ascending=False, kind="stable").to_dict("records")
    fine, *failing = words
    # An influential row is named once, for the coefficient that it moves most.
    failed = {row.get("row", k): row for k, row in reversed(list(enumerate(rows))) if not row["ok"]}
    problems = [
        (failing[0].format_map(r), failing[1].format_map(r)) for r in reversed(failed.values())
    ]
    names = list(map(findings.labelled, table["term"].map(plain) + table["where"]))

    def draw(ax: "axes.Axes") -> None:
        colours = np.where(table["ok"], axes.BLUE, axes.RED)
        ax.barh(axes.name_rows(ax, names), table[column], 0.6, color=colours)
        axes.guide(ax, limit)
        axes.finish(ax, label)

    unused = [name for name in ("subgroup",) if not table[name].any()]
    shown = table.drop(columns=["name", "where", "badness", *unused])
    drawing = Drawing(draw, axes.height_of(names))
    return judged(name, shown, drawing, fine.format_map(rows[0]), problems, plain)


def separation(findings: Findings) -> Check:
    """Levels in which next to no event, or next to no other row, was observed."""

    def rows(model: Model, sample: Sample) -> Iterator[tuple]:
        y, table = model.response(sample), model.table
        kinds = [y == k for k in range(len(model.levels))] or [y > 0]
        kinds = [y > 0, y < y.max()] if model.family in ("ordinal", "binomial") else kinds
        columns = zip(model.names[1:], model.order[1:], model.matrix(sample)[1:], strict=True)
        for name, place, x in columns:
            if np.isin(x, (0, 1)).all():
                read = (model.formula.response, *model.design.sources[place - 1])
                seen = ~np.any([table[column].missing[sample.rows] for column in read], axis=0)
                sides = [x == 1]
                if reference := model.design.references.get(model.design.terms[place - 1]):
                    own = np.array(model.sources) == model.design.terms[place - 1]
                    yield reference, _fewest(kinds, [~model.matrix(sample)[own].any(axis=0)], seen)
                else:
                    sides.append(x == 0)
                yield name, _fewest(kinds, sides, seen)

    table = _averaged(findings, separation, rows, "fewest")
    table = table.assign(ok=table["fewest"] >= _FEWEST_IN_CELL, badness=-table["fewest"])
    words = (
        "No level is near separation: the sparsest, {name!r}, has {fewest:,.0f} rows of its "
        "rarest outcome.",
        "{name!r} has only {fewest:.0f} observed rows of its rarest outcome{where}, so the "
        "coefficients that rest on it are biased away from zero.",
        "Merge that level with another, or leave the term out.",
    )
    axis = "fewest", "observed rows of the rarest outcome", _FEWEST_IN_CELL
    return _judged(findings, "separation", table, axis, words)


def _fewest(kinds: list[np.ndarray], sides: list[np.ndarray], seen: np.ndarray) -> int:
    return min(int((kind & side & seen).sum()) for kind in kinds for side in sides)


def events(findings: Findings) -> Check:
    """Events for each coefficient; in a model with no events, rows."""

    def rows(model: Model, sample: Sample) -> Iterator[tuple]:
        yield counted(model), model.fit(sample).events_per_coefficient()

    table = _averaged(findings, events, rows, "per_coefficient")
    count = table["per_coefficient"]
    words = (
        "There are at least {per_coefficient:,.1f} {term} for each coefficient.",
        "There are only {per_coefficient:.1f} {term} for each coefficient{where}, so the "
        "intervals and p-values are rough.",
        "Use fewer terms, or merge levels.",
    )
    table = table.assign(ok=count >= FEWEST_EVENTS, badness=-count)
    axis = "per_coefficient", "for each coefficient", FEWEST_EVENTS
    return _judged(findings, "events", table, axis, words)


def collinearity(findings: Findings) -> Check:
    """Fox and Monette's variance inflation factor, for each coefficient of a group of terms.

    Terms that share a column are one group, since a square is meant to go with its line.
    """

    def rows(model: Model, sample: Sample) -> Iterator[tuple]:
        sources = [set(model.design.sources[place - 1]) for place in model.order[1:]]
        shared = np.array([[bool(one & other) for other in sources] for one in sources])
        count, groups = connected_components(shared) if sources else (0, np.empty(0))
        if count > 1:
            covariance = np.cov(model.matrix(sample)[1:], aweights=sample.weights)
            correlation = covariance / np.sqrt(np.outer(*[np.diag(covariance)] * 2))
            precision = np.linalg.inv(correlation)
            for own in (np.flatnonzero(groups == k) for k in range(count)):
                block = np.ix_(own, own)
                logarithm = np.linalg.slogdet(correlation[block] @ precision[block])[1]
                name = ", ".join(sorted(set().union(*(sources[k] for k in own))))
                yield name, np.exp(logarithm / len(own))

    table = _averaged(findings, collinearity, rows, "inflation")
    table = table.assign(ok=table["inflation"] <= _MOST_INFLATION, badness=table["inflation"])
    words = (
        "The largest variance inflation factor is {inflation:.1f}, for {name!r}.",
        "The other terms nearly fix {name!r}{where}: its variance is inflated {inflation:,.0f} "
        "times.",
        "Its interval allows for that. If it is only adjusted for, nothing need change; otherwise "
        "leave out a term that repeats it.",
    )
    axis = "inflation", "variance inflation factor", _MOST_INFLATION
    return _judged(findings, "collinearity", table, axis, words)


def dispersion(findings: Findings) -> Check:
    """Pearson's statistic of a Poisson model, over its degrees of freedom."""

    def rows(model: Model, sample: Sample) -> Iterator[tuple]:
        fit = model.fit(sample)
        # The variance of a Poisson count's squared residual is 2 + 1 / mean.
        noise = np.sqrt(np.mean(2 + 1 / fit.means().clip(1e-3)) / len(fit.means()))
        yield model.formula.response, fit.dispersion(), max(_MOST_DISPERSION, 1 + 3 * noise)

    table = _averaged(findings, dispersion, rows, "dispersion", "limit")
    table = table.assign(ok=table["dispersion"] <= table["limit"], badness=table["dispersion"])
    words = (
        "The variance is at most {dispersion:.2f} times what a Poisson model expects.",
        "{name!r} varies {dispersion:.1f} times as much as a Poisson model expects{where}.",
        'The robust intervals allow for that, but family="negative_binomial" may shorten them.',
    )
    axis = "dispersion", "variance over that of a Poisson count", _MOST_DISPERSION
    return _judged(findings, "dispersion", table, axis, words)


def hazards(findings: Findings) -> Check:
    """Grambsch and Therneau's test that each term's hazard ratio is constant over time."""

    def rows(model: Model, sample: Sample) -> Iterator[tuple]:
        sources = np.array(model.sources[1:])
        groups = {term: np.flatnonzero(sources == term).tolist() for term in model.sources[1:]}
        for term, test in model.fit(sample).proportional_hazards(groups).items():
            yield term, test.chi_square, test.df

    table = _averaged(findings, hazards, rows, "chi_square", "df")
    p_value, limit = special.chdtrc(table["df"], table["chi_square"]), _FALSE_ALARM / len(table)
    table = table.assign(df=table["df"].round().astype(int), p_value=p_value, badness=-p_value)
    words = (
        "No hazard ratio changes with time beyond chance: of " + str(len(table)) + " tests, the "
        "least p is {p_value:.3f}, for {name!r}.",
        "The hazard ratio of {name!r} changes with time{where} (p = {p_value:.1g}), so its "
        "estimate is an average over this follow-up.",
        "If it is only adjusted for, put its levels or groups in strata(). Otherwise report it as "
        "an average, or compare risks at set times with miate.estimate.",
    )
    axis = "p_value", "p-value of a trend over time", limit
    return _judged(findings, "hazards", table.assign(ok=~(p_value < limit)), axis, words)


def influence(findings: Findings) -> Check:
    """For each slope, the row that moves it most, in the standard errors of the other rows."""
    models, found = models_of(findings)[1], []
    for term, values in zip(findings.terms, findings.martingale.row_terms, strict=True):
        if term.source and not term.versus:
            worst = np.arange(len(values)) == np.abs(values).argmax()
            shift = np.abs(values).max() / max(np.linalg.norm(values[~worst]), 1e-300)
            row = models.by_label[term.estimator].scoring.column.data_rows(worst)[0]
            found.append((term.estimator, "", term.term, int(row), shift))
    if not found:
        raise NotApplicable("The model has no slope.")
    table = pd.DataFrame(found, columns=["estimator", "subgroup", "term", "row", "shift"])
    table = table.assign(ok=table["shift"] <= _MOST_SHIFT, badness=table["shift"])
    words = (
        "No row moves a coefficient by more than {shift:.2f} standard errors.",
        "Data row {row:,} alone moves the coefficient of {name!r}{where} by about {shift:.1f} "
        "standard errors.",
        "Check that row's values. If they are right, report the model without it too; for a "
        "skewed column, try its logarithm.",
    )
    axis = "shift", "largest shift by one row, in standard errors", _MOST_SHIFT
    return _judged(findings, "influence", table, axis, words)


#: The families that each check is for. None is all.
FAMILIES: dict[Callable[..., Check], tuple[str, ...] | None] = {
    separation: _WITH_EVENTS,
    events: None,
    collinearity: None,
    dispersion: ("poisson",),
    hazards: ("cox",),
    influence: None,
}
