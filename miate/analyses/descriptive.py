"""Estimators with no treatment in sight: means, proportions and quantiles."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real

import numpy as np
from scipy import special

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.effects.events import trials
from miate.analyses.part import Part
from miate.analyses.sample import Sample
from miate.analyses.scoring import Scoring
from miate.data.table import Column, Table
from miate.errors import MiateError, suggest
from miate.seams.estimates import Estimates, Term
from miate.seams.needs import Relation
from miate.seams.sampling_design import effective_count
from miate.support.doubts import headed

_FEWEST_IN_TAIL = 5


def _means(terms: tuple[Term, ...], values: np.ndarray, weights: np.ndarray) -> Estimates:
    # Summed as the weights are, so that the mean of ones is exactly 1.
    means = (values * weights).sum(axis=1) / weights.sum()
    return Estimates(terms, means, weights * (values - means[:, None]))


def _risks(terms: tuple[Term, ...], happened: np.ndarray, sample: Sample, name: str) -> Estimates:
    """`_means` of events, (term, row), in the column `name`."""
    seen = ~sample.table[name].missing[sample.rows]
    risks = (
        replace(term, bounds=(0.0, 1.0), risk=True, trials=trials(rows[seen], sample.weights[seen]))
        for term, rows in zip(terms, happened, strict=True)
    )
    return _means(tuple(risks), happened, sample.weights)


class _OfColumn(Estimator):
    column: str

    def _columns(self, analysis: Analysis) -> tuple[str, ...]:
        return (str(self.column),)

    def _relations(self, analysis: Analysis) -> list[Relation]:
        return [Relation(str(self.column))]


@dataclass(frozen=True)
class Mean(_OfColumn):
    """The mean of a column."""

    column: str
    _: KW_ONLY
    name: str | None = None

    def _part(self, label: str, analysis: Analysis, table: Table) -> Part:
        name = str(self.column)
        scoring = Scoring.of(table[name], "The column", indicator=False)
        terms = (Term(label, name),)
        is_risk = np.array_equal(scoring(table[name].distinct), [0, 1])

        def run(sample: Sample) -> Estimates:
            values = scoring(sample.column(name))[None]
            if is_risk:
                return _risks(terms, values, sample, name)
            return _means(terms, values, sample.weights)

        return Part(f"the mean of {scoring.label}", run)


@dataclass(frozen=True)
class Proportion(_OfColumn):
    """The share of rows in which a column is strictly `below` or `above` a value, or is `category`.

    With none of these: the share of the higher of two values, or else of every level.
    """

    column: str
    _: KW_ONLY
    below: Hashable = None
    above: Hashable = None
    category: Hashable = None
    name: str | None = None

    def __post_init__(self) -> None:
        if self.category is not None and (self.below is not None or self.above is not None):
            raise MiateError("Proportion takes category=, or below= and above=, but not both.")

    def _part(self, label: str, analysis: Analysis, table: Table) -> Part:
        name = str(self.column)
        column = table[name]
        if self.below is None and self.above is None:
            levels = self._levels(column)
            events = [f"{name} = {column.show(level)}" for level in levels]

            def happens(values: np.ndarray) -> np.ndarray:
                return values == levels[:, None]
        else:
            low = -np.inf if self.above is None else _bound(column, "above", self.above)
            high = np.inf if self.below is None else _bound(column, "below", self.below)
            if low >= high:
                raise MiateError(f"Nothing is both above={self.above!r} and below={self.below!r}.")
            event = name if self.below is None else f"{name} < {self.below}"
            if self.above is not None:
                both = self.below is not None
                event = f"{self.above} < {event}" if both else f"{name} > {self.above}"
            events = [event]

            def happens(values: np.ndarray) -> np.ndarray:
                return ((values > low) & (values < high))[None]

        terms = tuple(Term(label, f"P({event})") for event in events)

        def run(sample: Sample) -> Estimates:
            result = _risks(terms, happens(sample.column(name)).astype(float), sample, name)
            doubts = tuple(
                headed(
                    "empty_proportion",
                    f"{term.term} is {share:g}{sample.where} in an imputed data set, so its "
                    "standard error and p-value mean little. Report its interval.",
                )
                for term, share in zip(terms, result.estimate, strict=True)
                if share in (0, 1)
            )
            return replace(result, doubts=doubts)

        return Part("the proportion with " + ", ".join(events), run)

    def _levels(self, column: Column) -> np.ndarray:
        if self.category is not None:
            return np.array([_code(column, "category", self.category)])
        if len(column.distinct) == 2:
            return column.distinct[1:]
        if not column.levels:
            raise MiateError(
                f"Say which proportion of {column.name!r} is wanted: below=, above= or category=."
            )
        return column.distinct


def _code(column: Column, argument: str, level: Hashable) -> float:
    known = column.levels or tuple(column.distinct.tolist())
    if level not in known:
        raise MiateError(
            f"{argument}={level!r} is not a value of {column.name!r}.{suggest(level, known[:200])}"
        )
    return float(known.index(level) if column.levels else level)  # type: ignore[arg-type]


def _bound(column: Column, argument: str, value: Hashable) -> float:
    if column.kind == "ordinal":
        return _code(column, argument, value)
    if column.levels:
        raise MiateError(f"The levels of {column.name!r} have no order. Use category= instead.")
    if not isinstance(value, Real) or not np.isfinite(float(value)):
        raise MiateError(f"{argument}={value!r} must be a number, as {column.name!r} is.")
    return float(value)


@dataclass(frozen=True)
class Quantile(_OfColumn):
    """The quantile `q` of a continuous column; 0.5 is the median."""

    column: str
    q: float = 0.5
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.q, Real) and 0 < self.q < 1):
            raise MiateError(f"q={self.q!r} must lie strictly between 0 and 1.")

    def _part(self, label: str, analysis: Analysis, table: Table) -> Part:
        name, q = str(self.column), self.q
        what = f"the {q:g} quantile of {name}"
        if table[name].levels:
            raise MiateError(f"{name!r} has levels, and so no quantile. Use Proportion.")
        terms = (Term(label, f"{name}[q={q:g}]"),)
        normal = special.ndtri(q)
        # Hall and Sheather's (1988) bandwidth for a 95% interval, without its factor n ** (-1/3).
        width = (1.96**2 * 1.5 * np.exp(-(normal**2)) / (2 * np.pi * (2 * normal**2 + 1))) ** (
            1 / 3
        )

        def run(sample: Sample) -> Estimates:
            values, weights = sample.column(name), sample.weights
            n, tail = effective_count(weights), min(q, 1 - q)
            if n * tail < _FEWEST_IN_TAIL:
                rows = f"{n:.0f} {'effective ' * bool(np.ptp(weights))}rows{sample.where}"
                raise MiateError(
                    f"Fewer than {_FEWEST_IN_TAIL} of the {rows} lie beyond {what}, too few for a "
                    "variance. Use a q nearer 0.5."
                )
            step = min(width * n ** (-1 / 3), 0.9 * tail)
            (low, estimate, high), nearest = _quantiles(values, weights, q, step)
            # Ties, in standard errors of the share of rows below the quantile.
            tied = weights[values == nearest] / len(values)
            lump = (tied.sum() - tied.max()) * np.sqrt(n / (q * (1 - q)))
            cause = f"{tied.sum():.1%} of the rows{sample.where} are tied at {what}"
            if lump > 4 or low == high:
                raise MiateError(
                    f"{cause}, so it is not asymptotically normal and has no valid variance. "
                    f"Use Proportion({name!r}, below=...) instead."
                )
            below = (values <= estimate).astype(float)
            influence = weights * (weights @ below / len(below) - below) * (high - low) / (2 * step)
            doubts = (headed("tied_quantile", f"{cause}, so its interval is rough."),) * int(
                lump > 1
            )
            return Estimates(terms, np.array([estimate]), influence[None], doubts)

        return Part(what, run)


def _quantiles(
    values: np.ndarray, weights: np.ndarray, q: float, step: float
) -> tuple[np.ndarray, float]:
    """Those at q - step, q and q + step, and the value nearest to the middle one."""
    levels = [q - step, q, q + step]
    if not np.ptp(weights):  # The same numbers, without a full sort.
        return np.quantile(values, levels), float(np.quantile(values, q, method="nearest"))
    order = np.lexsort((weights, values))
    # Each value stands at the middle of its weight, with the least at 0 and the greatest at 1.
    places = weights[order].cumsum() - weights[order] / 2
    places = (places - places[0]) / (places[-1] - places[0])
    return np.interp(levels, places, values[order]), values[order[np.abs(places - q).argmin()]]
