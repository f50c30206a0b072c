"""Signs that an encoded column is not the variable that its owner takes it for."""

import re

import numpy as np

from miate.data.odd_values import warn_of_odd_levels, warn_of_odd_numbers
from miate.data.table import Column
from miate.errors import MiateError
from miate.reading.entries import listing
from miate.support.limits import MAX_LEVELS

_FEWEST_OBSERVED = 10
# In fewer rows than this, distinct or consecutive values may well be chance.
_ROWS_TO_TELL_AN_IDENTIFIER = 30
IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key)$|^id[\W_]|^(seqn|mrn|index|unnamed: \d+)$"
    r"|^(p|u|pt|pat|hh|case|subj|subject|patient|person|record|user)id$)|[a-z]I[Dd]$"
)


def check_observed(column: Column) -> None:
    """Refuse a column with too few values, or with infinite ones."""
    name, n_observed, n = column.name, len(column.observed), len(column.values)
    if n_observed == 0:
        raise MiateError(f"Column {name!r} is empty: every value is missing. Leave it out.")
    if n_observed < min(_FEWEST_OBSERVED, n / 3):
        raise MiateError(
            f"Column {name!r} is nearly empty: {n_observed} of its {n:,} values are observed, "
            "too few to impute from. Leave it out."
        )
    infinite = column.data_rows(np.isinf(column.values))
    if len(infinite):
        raise MiateError(
            f"Column {name!r} is infinite in {len(infinite):,} of its rows, first in data row "
            f"{infinite[0]:,}. Correct them, or pass na_values=['inf', '-inf'] to impute them."
        )


def check_variable(column: Column, labelled: list[float]) -> None:
    """Refuse identifiers, dates and slips, and warn of odd values that are not `labelled`."""
    if column.kind == "numeric":
        _refuse_numeric_identifier(column)
        _refuse_numeric_dates(column)
        _refuse_stray_fraction(column)
        warn_of_odd_numbers(column, labelled)
    else:
        _refuse_many_levels(column)
        warn_of_odd_levels(column)


def check_duration(column: Column, labelled: list[float]) -> None:
    """Follow-up times may all differ, and need not be an identifier for that."""
    if column.kind == "numeric" and column.distinct[0] >= 0:
        _refuse_numeric_dates(column)
        # Many rows at nine years are the end of a study, and no code for missing.
        warn_of_odd_numbers(column, [*labelled, 9.0])


def _refuse_identifier(column: Column, sign: str) -> None:
    raise MiateError(
        f"Column {column.name!r} looks like an identifier, not a variable: {sign}. Leave it out."
    )


def _refuse_numeric_identifier(column: Column) -> None:
    distinct, n = column.distinct, len(column.observed)
    if n < _ROWS_TO_TELL_AN_IDENTIFIER or len(distinct) < n or not column.whole:
        return
    if IDENTIFIER_NAME.search(column.name):
        _refuse_identifier(column, "it has a different whole number in every row")
    if distinct[-1] - distinct[0] == n - 1:
        _refuse_identifier(column, f"it counts the rows from {distinct[0]:.0f}")


def _refuse_numeric_dates(column: Column) -> None:
    distinct = column.distinct
    if len(distinct) < 10 or distinct[0] < 1900_00_00 or distinct[-1] > 2100_00_00:
        return
    month, day = distinct // 100 % 100, distinct % 100
    if column.whole and np.all((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)):
        raise MiateError(
            f"Column {column.name!r} holds dates written as numbers, such as {distinct[0]:.0f}. "
            "Leave it out, or turn it into an age or the days since a start."
        )


def _refuse_stray_fraction(column: Column) -> None:
    observed = column.observed
    strays = observed[(observed != 0) & (observed != 1)]
    if len(observed) < 10 or not 0 < len(strays) <= max(1, len(observed) // 50):
        return
    distinct = np.unique(strays)
    both_present = len(column.distinct) == len(distinct) + 2
    # A rare 2 is an ordinary count, and many different fractions are proportions.
    if both_present and len(distinct) <= 3 and np.any(distinct % 1):
        raise MiateError(
            f"Column {column.name!r} is 0 or 1 in all but {len(strays):,} of its rows, which hold "
            f"{listing(distinct)}. Correct them, or list them in na_values= to impute them."
        )


def _refuse_many_levels(column: Column) -> None:
    n_levels, n = len(column.levels), len(column.observed)
    if n >= _ROWS_TO_TELL_AN_IDENTIFIER and n_levels > 0.8 * n:
        _refuse_identifier(column, f"it has {n_levels:,} different values in {n:,} rows")
    if n_levels > MAX_LEVELS:
        raise MiateError(
            f"Column {column.name!r} has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}. "
            "Group its levels, or leave it out."
        )
