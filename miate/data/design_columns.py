"""Read and check the columns that state a sampling design."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from miate.data.columns import encode_column, is_off_on
from miate.data.survey import DesignColumns, Survey
from miate.data.table import Column, Encoding
from miate.errors import MiateError, raise_all, require_one_column
from miate.reading.entries import Marks, fold, identity, listing, plain
from miate.seams.sampling_design import SamplingDesign, effective_count
from miate.support.doubts import Gravity, warn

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
    n, problems = len(frame), []
    read = {
        "weights": np.ones(n),
        "strata": np.zeros(n, np.intp),
        "cluster": np.arange(n),
        "subset": np.ones(n, bool),
    }
    readers = {"weights": _weights, "strata": _codes, "cluster": _codes, "subset": _flags}
    cells = {}
    for argument, name in names.given.items():
        try:
            cells[argument] = series = find(name)
            read[argument] = readers[argument](series, name, encoding.marks(series.name))
        except MiateError as problem:
            problems.append(f"{argument}={name!r}: {problem}")
    raise_all(problems)

    rows = np.flatnonzero(read["subset"] & (read["weights"] > 0))
    if not len(rows):
        raise MiateError(f"subset={names.subset!r} is true in no row that has a positive weight.")
    # Surveys number their clusters afresh in each stratum.
    pairs, cluster = np.unique(read["strata"] * n + read["cluster"], return_inverse=True)
    design = SamplingDesign(_with_mean_one(read["weights"][rows]), cluster[rows], pairs // n)
    _require_replication(design, names)
    if (lonely := np.flatnonzero(design.stratum_sizes == 1)).size:
        first_rows = np.unique(read["strata"], return_index=True)[1][lonely]
        _warn_of_lonely(names, cells["strata"].iloc[first_rows].tolist())
    _warn_of_heavy(design.weights, rows, names)
    return Survey(names, design, frame, rows)


def _refuse(rows: np.ndarray, fault: str, fix: str) -> None:
    if rows.any():
        count = "1 row" if rows.sum() == 1 else f"{rows.sum():,} rows"
        raise MiateError(
            f"It is {fault} in {count} (data row {listing(np.flatnonzero(rows) + 1)}). {fix}"
        )


def _weights(series: pd.Series, name: str, marks: Marks) -> np.ndarray:
    column = encode_column(series, name, marks, nominal=False)
    if column.levels:
        raise MiateError(
            f"It has the levels {listing(column.levels)}, and weights must be numbers. To analyse "
            "only some rows, use subset=."
        )
    weights, zero = column.values, "a row that does not count takes a weight of 0"
    _refuse(column.missing, "missing", f"A weight cannot be imputed. Fill it in; {zero}.")
    _refuse(weights < 0, "negative", f"Correct it; {zero}.")
    _refuse(np.isinf(weights), "infinite", f"Correct it; {zero}.")
    if not weights.any():
        raise MiateError("It is 0 in every row, which leaves nothing to analyse.")
    return np.where(weights > _AS_GOOD_AS_ZERO * weights.max(), weights, 0.0)


def _with_mean_one(weights: np.ndarray) -> np.ndarray:
    fraction, exponent = np.frexp(weights / weights.max())
    rounded = np.ldexp(np.rint(np.ldexp(fraction, _WEIGHT_BITS)), exponent - _WEIGHT_BITS)
    return rounded / rounded.mean()


def _codes(series: pd.Series, name: str, marks: Marks) -> np.ndarray:
    """0, 1, ... in order of appearance. Floats could not tell long identifiers apart."""
    try:
        codes, cells = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise MiateError("Its codes must be numbers or text.") from None
    keys = [None if c in marks else fold(plain(c) if isinstance(c, float) else c) for c in cells]
    # The extra last entry serves code -1, which pandas gives to its own missing values.
    codes = pd.factorize(np.array([*keys, None], dtype=object))[0][codes]
    fix = "It cannot be imputed. Fill it in, and see that na_values= lists none of its codes."
    _refuse(codes < 0, "missing", fix)
    return codes


def _flags(series: pd.Series, name: str, marks: Marks) -> np.ndarray:
    column = encode_column(series, name, marks, nominal=False)
    fix = "Whether a row is in the subset cannot be imputed. Fill it in, or impute it with by=."
    _refuse(column.missing, "missing", fix)
    levels = column.spelled
    is_on = [identity(level) in (1.0, "true", "yes") for level in levels]
    if not (is_off_on(levels) or is_on == [True]):
        if len(levels) == 1:
            raise MiateError(f"It is {listing(levels)} in every row, and true in none.")
        raise MiateError(
            f"It holds {listing(levels)}. Make it true/false, 1/0 or yes/no, with true for the "
            "rows to analyse."
        )
    return column.values == column.distinct[is_on.index(True)]


def _require_replication(design: SamplingDesign, names: DesignColumns) -> None:
    units = "row" if names.cluster is None else f"cluster of {names.cluster!r}"
    if design.occupied < 2:
        raise MiateError(f"Only one {units} is left to analyse, and a variance needs two or more.")
    if design.degrees_of_freedom == 0:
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
