"""How many tables at the posterior mean the variance needs."""

import numpy as np

# The noise in the variance falls with rows x tables, so long tables need fewer.
_FIRST_CELLS, _FEWEST, _MOST_AT_FIRST = 60_000, 20, 40
_LONG_TABLE_CELLS, _FEWEST_IF_LONG = 4_000_000, 8
_MOST_CELLS, _MOST = 1_000_000, 80
#: The Monte Carlo error allowed in a standard error, as a share of it. That much noise is
#: what 1,250 degrees of freedom would give, so it costs an interval nothing.
_PRECISION = 0.02
# Judged at the default m, so that the tables do not depend on the one that is asked for.
_TABLES = 100


def reference_counts(rows: int) -> list[int]:
    """The numbers of tables at which to ask `is_precise`. The last has to do."""
    fewest = np.clip(_LONG_TABLE_CELLS // rows, _FEWEST_IF_LONG, _FEWEST)
    counts = [int(np.clip(_FIRST_CELLS // rows, fewest, _MOST_AT_FIRST))]
    while 2 * counts[-1] <= min(_MOST, _MOST_CELLS / rows):
        counts.append(2 * counts[-1])
    return counts


def is_precise(values: np.ndarray) -> bool:
    """Whether one term's influence values, (table, row), pin down its standard error.

    They do not when a few rows have weights that swing widely with their imputed cells.
    """
    mean, count = values.mean(axis=0), len(values)
    deviations = values - mean
    squares = np.einsum("ij,ij->i", deviations, deviations)
    variance = mean @ mean + squares.mean() / _TABLES
    # What each table adds to that variance, to first order, against the mean of the others.
    parts = 2 * deviations @ mean + squares * (1 / _TABLES - 2 / (count - 1))
    return bool(parts.std(ddof=1) / np.sqrt(count) <= 2 * _PRECISION * variance)
