"""Read and check the columns that state a sampling design."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from miate.data.columns import encode_column, is_off_on
from miate.data.repeated_rows import warn_of_counts_as_weights
from miate.data.survey import DesignColumns, Survey
from miate.data.table import Column, Encoding
from miate.errors import MiateError, raise_all, require_one_column
from miate.reading.entries import Marks, fold, identity, listing, plain
from miate.seams.sampling_design import SamplingDesign, effective_count
from miate.support.doubts import Gravity, warn
from miate.support.limits import MAX_ROWS

# pandas reads a zero in a SAS transport file as 5e-79.
_AS_GOOD_AS_ZERO = 1e-30
# The sampler magnifies a change in the last digit, so without rounding a result would depend on
# the weights' unit.
_WEIGHT_BITS = 30
_LARGEST_WEIGHT = 0.1
# A column is a trait of clusters if its rows would agree this seldom by chance.
_BY_CHANCE = 1e-4


def design_columns(**arguments: Hashable | None) -> DesignColumns:
    for argument, name in arguments.items():
        require_one_column(argument, name)
        if not isinstance(name, Hashable) or isinstance(name, bool):
            raise MiateError(
                f"{argument}= takes a column's name, not a {type(name).__name__}. Add the values "
                "to the data as a column, and name that."
            )
    return DesignColumns(**{k: str(name) for k, name in arguments.items() if name is not None})


def read_survey(
    frame: pd.DataFrame, names: DesignColumns, find: Callable[[str], pd.Series], encoding: Encoding
) -> Survey:
    """`find` gives the column of a name."""
    n, problems, cells = len(frame), [], {}

    def read(argument: str, reader: Callable[..., np.ndarray], default: Any, *more: Any) -> Any:
        if (name := getattr(names, argument)) is None:
            return default
        try:
            cells[argument] = series = find(name)
            return reader(series, name, encoding.marks(series.name), *more)
        except MiateError as problem:
            is_condition = argument not in cells and set(str(name)) & set("<>=")
            hint = f" For a condition, pass derived={{'kept': {name!r}}} and {argument}='kept'."
            problems.append(f"{argument}={name!r}: {problem}{hint * bool(is_condition)}")
            return default

    # A row that one column leaves out of the analysis may be blank in the others.
    flags = read("subset", _flags, np.ones(n))
    counts = read("frequency", _counts, np.ones(n, np.intp), flags != 0)
    weights = read("weights", _weights, np.ones(n), (flags != 0) & (counts > 0))
    analysed = (flags != 0) & (counts > 0) & (weights > 0)
    read("subset", _require_known, None, np.isnan(flags) & analysed)
    strata = read("strata", _codes, np.zeros(n, np.intp), analysed)
    clusters = read("cluster", _codes, np.zeros(n, np.intp), analysed)
    if names.frequency is not None and list(names.given.values()).count(names.frequency) > 1:
        problems.append(f"frequency={names.frequency!r} is also another column of the design.")
    raise_all(problems)
    if not analysed.any():
        raise MiateError(f"subset={names.subset!r} is true in no row that has a positive weight.")
    if names.weights and not (names.cluster or names.frequency):
        warn_of_counts_as_weights(frame[analysed], cells["weights"].name, weights[analysed])

    source = np.repeat(np.arange(n), counts)
    rows = np.flatnonzero(analysed[source])
    placed = ((strata >= 0) & (clusters >= 0))[source]
    units = clusters[source] if names.cluster else np.arange(len(source))
    _, first, stratum = np.unique(strata[source[placed]], return_index=True, return_inverse=True)
    # Surveys number their clusters afresh in each stratum.
    width = units.max() + 1
    pairs, cluster = np.unique(stratum * width + units[placed], return_inverse=True)
    design = SamplingDesign(
        _with_mean_one(weights[source[rows]]),
        cluster[analysed[source[placed]]],
        pairs // width,
        names.is_survey,
    )
    _require_replication(design, names)
    if (lonely := np.flatnonzero(design.stratum_sizes == 1)).size:
        _warn_of_lonely(names, cells["strata"].iloc[source[placed][first[lonely]]].tolist())
    _warn_of_heavy(design.weights, source[rows], names)
    if names.frequency is None:
        return Survey(names, design, frame, rows)
    people = frame.take(source)
    # Left as they were, the counts would be applied twice to a completed or exported table.
    people[cells["frequency"].name] = 1
    return Survey(names, design, people, rows, counts)


def _refuse(rows: np.ndarray, fault: str, fix: str) -> None:
    if rows.any():
        count = "1 row" if rows.sum() == 1 else f"{rows.sum():,} rows"
        raise MiateError(
            f"It is {fault} in {count} (data row {listing(np.flatnonzero(rows) + 1)}). {fix}"
        )


def _amounts(
    series: pd.Series, name: str, marks: Marks, needed: np.ndarray, what: str
) -> np.ndarray:
    """Weights or frequencies in the rows where they are `needed`, and 0 in the others."""
    column = encode_column(series[needed], name, marks, nominal=False)
    if column.levels:
        raise MiateError(
            f"It has the levels {listing(column.levels)}, and {what} must be numbers. To analyse "
            "only some rows, use subset=."
        )
    amounts, zero = np.zeros(len(series)), "a row that does not count takes 0"
    amounts[needed] = column.values
    fix = f"It cannot be imputed. Fill it in; {zero}, or is left out by subset=."
    _refuse(np.isnan(amounts), "missing", fix)
    _refuse(amounts < 0, "negative", f"Correct it; {zero}.")
    _refuse(np.isinf(amounts), "infinite", f"Correct it; {zero}.")
    if not amounts.any():
        rows = "row" if needed.all() else "row that is otherwise analysed"
        raise MiateError(f"It is 0 in every {rows}, which leaves nothing to analyse.")
    return amounts


def _weights(series: pd.Series, name: str, marks: Marks, needed: np.ndarray) -> np.ndarray:
    weights = _amounts(series, name, marks, needed, "weights")
    return np.where(weights > _AS_GOOD_AS_ZERO * weights.max(), weights, 0.0)


def _counts(series: pd.Series, name: str, marks: Marks, needed: np.ndarray) -> np.ndarray:
    """People outside the subset count in the design. A row that does not say how many is one."""
    is_given = needed | ~series.astype(object).map(marks.__contains__).to_numpy(bool)
    is_given &= needed | series.notna().to_numpy()
    counts = np.where(is_given, _amounts(series, name, marks, is_given, "frequencies"), 1)
    fix = "A frequency is a number of people. Give sampling weights as weights=."
    _refuse(np.abs(counts - np.rint(counts)) > 1e-6, "not a whole number", fix)
    if counts.sum() > MAX_ROWS:
        raise MiateError(
            f"It adds up to {counts.sum():,.0f} people, each of whom becomes a row, and the limit "
            f"is {MAX_ROWS:,}. If these are a survey's weights, give them as weights=."
        )
    return np.rint(counts).astype(np.intp)


def _with_mean_one(weights: np.ndarray) -> np.ndarray:
    fraction, exponent = np.frexp(weights / weights.max())
    rounded = np.ldexp(np.rint(np.ldexp(fraction, _WEIGHT_BITS)), exponent - _WEIGHT_BITS)
    return rounded / rounded.mean()


def _codes(series: pd.Series, name: str, marks: Marks, needed: np.ndarray) -> np.ndarray:
    """0, 1, ... in order of appearance, or -1. Floats could not tell long identifiers apart."""
    try:
        codes, cells = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise MiateError("Its codes must be numbers or text.") from None
    keys = [None if c in marks else fold(plain(c) if isinstance(c, float) else c) for c in cells]
    # The extra last entry serves code -1, which pandas gives to its own missing values.
    codes = pd.factorize(np.array([*keys, None], dtype=object))[0][codes]
    fix = "It cannot be imputed. Fill it in, and see that na_values= lists none of its codes."
    _refuse((codes < 0) & needed, "missing", fix)
    return codes


def _flags(series: pd.Series, name: str, marks: Marks) -> np.ndarray:
    """1 inside the subset, 0 outside it, and NaN where that is missing."""
    column = encode_column(series, name, marks, nominal=False)
    if not (levels := column.spelled):
        raise MiateError("It is missing in every row.")
    is_on = [identity(level) in (1.0, "true", "yes") for level in levels]
    if not (is_off_on(levels) or is_on == [True]):
        if len(levels) == 1:
            raise MiateError(f"It is {listing(levels)} in every row, and true in none.")
        raise MiateError(
            f"It holds {listing(levels)}. Make it true/false, 1/0 or yes/no, with true for the "
            "rows to analyse."
        )
    return np.where(column.missing, np.nan, column.values == column.distinct[is_on.index(True)])


def _require_known(series: pd.Series, name: str, marks: Marks, unknown: np.ndarray) -> np.ndarray:
    fix = "Whether a row is in the subset cannot be imputed. Fill it in, or impute it with by=."
    _refuse(unknown, "missing", fix)
    return unknown


def _require_replication(design: SamplingDesign, names: DesignColumns) -> None:
    units = "row" if names.cluster is None else f"cluster of {names.cluster!r}"
    if design.occupied < 2:
        raise MiateError(f"Only one {units} is left to analyse, and a variance needs two or more.")
    if design.stratum_sizes.max() == 1:
        raise MiateError(
            f"strata={names.strata!r}: Every stratum has only one {units}, which leaves nothing to "
            "estimate a variance from. Strata are the larger groups: if the two columns are "
            "swapped, swap them back, or else leave strata= out."
        )


def _warn_of_lonely(names: DesignColumns, strata: list[Any]) -> None:
    units = "row" if names.cluster is None else "cluster"
    warn(
        "lone_cluster",
        f"Only one {units} is in {'stratum' if len(strata) == 1 else 'each of the strata'} "
        f"{listing(strata)} of {names.strata!r}. It is compared with the whole sample, which tends "
        "to widen the intervals. If you dropped rows, keep them and use subset=; otherwise merge "
        "such a stratum with a similar one.",
    )


def _warn_of_heavy(weights: np.ndarray, rows: np.ndarray, names: DesignColumns) -> None:
    n, heaviest = len(weights), weights.argmax()
    if (share := weights[heaviest] / n) > max(_LARGEST_WEIGHT, 20 / n):
        warn(
            "heavy_row",
            f"Data row {rows[heaviest] + 1:,} has {share:.0%} of all the weight in "
            f"{names.weights!r}, and the {n:,} rows count as {effective_count(weights):,.0f}. "
            "Intervals may be too short. Check that weight, or cap the largest ones.",
            Gravity.VALUES,
        )


def cluster_trait_problems(column: Column, survey: Survey) -> Iterator[str]:
    """Refuse gaps in a column that describes whole clusters: rows are imputed one by one."""
    design = survey.design
    if not (design.is_clustered and column.missing.any()):
        return
    clusters = design.cluster[~column.missing]
    value = np.full(len(design.stratum), np.nan)
    value[clusters] = column.observed
    if not np.array_equal(value[clusters], column.observed):
        return
    # At most the chance that each further row of a cluster would repeat the first.
    commonest = np.unique(column.observed, return_counts=True)[1].max() / len(clusters)
    if commonest ** (len(clusters) - len(np.unique(clusters))) > _BY_CHANCE:
        return
    unknown = np.unique(design.cluster[np.isnan(value[design.cluster])])
    name, names = column.name, survey.columns
    rows = column.data_rows(column.missing)
    fixes = []
    if (column.missing & ~np.isnan(value[design.cluster])).any():
        keys = [key for key in (names.strata, names.cluster) if key is not None]
        fixes.append(
            "Where other rows of the cluster show the value, copy it, as in "
            f"data[{name!r}] = data.groupby({keys!r})[{name!r}].transform('first')."
        )
    if len(unknown):
        fixes.append(
            f"In {len(unknown):,} of the clusters no row shows it: look it up, or leave the column "
            "or those clusters out."
        )
    yield (
        f"Column {name!r} is the same for all rows of a cluster of {names.cluster!r}, and is "
        f"missing in {len(rows):,} of its rows (data row {listing(rows)}). Rows are imputed one "
        "by one, which would give a cluster several values and make the intervals too short. "
        + " ".join(fixes)
    )
