"""Signs that an encoded column is not the variable that its owner takes it for."""

import re

import numpy as np

from miate.data.table import Column
from miate.errors import MiateError, warn
from miate.limits import MAX_LEVELS
from miate.reading.entries import fold, listing

_FEWEST_OBSERVED = 10
# In fewer rows than this, distinct or consecutive values may well be chance.
_ROWS_TO_TELL_AN_IDENTIFIER = 30
_IDENTIFIER_NAME = re.compile(
    r"(?i:(^|[\W_])(id|key)$|^id[\W_]|^(seqn|mrn|index|unnamed: \d+)$"
    r"|^(p|u|pt|pat|hh|case|subj|subject|patient|person|record|user)id$)|[a-z]I[Dd]$"
)
_CODES = np.array(
    [9, 99.9, 999.9, 9999.9, 99.99, 999.99]
    + [
        float(digit * (width - 1) + last)
        for width in range(2, 10)
        for digit, last in ("99", "98", "97", "88", "77")
    ]
)
_NEGATIVE_CODES = np.concatenate([-_CODES, [-7, -8]])
_SPREADSHEET_ERRORS = {"#value!", "#div/0!", "#ref!", "#null!", "#num!"}
_DOUBTFUL_LEVELS = {"?", "??", "--", "..", "n.a.", "missing", *_SPREADSHEET_ERRORS}


def check_observed(column: Column) -> None:
    """Refuse a column with too few values, or with infinite ones."""
    name, n_observed, n = column.name, len(column.observed), len(column.values)
    if n_observed == 0:
        raise MiateError(f"Column {name!r} is empty: every cell is missing. Leave it out.")
    if n_observed < min(_FEWEST_OBSERVED, n / 3):
        raise MiateError(
            f"Column {name!r} is nearly empty: {n_observed} of its {n:,} cells are observed, too "
            "few to impute from. Leave it out."
        )
    infinite = np.flatnonzero(np.isinf(column.values))
    if len(infinite):
        raise MiateError(
            f"Column {name!r} is infinite in {len(infinite):,} of its cells, first in data row "
            f"{infinite[0] + 1:,}. Correct them, or pass na_values=['inf', '-inf'] to impute them."
        )


def check_variable(column: Column) -> None:
    """Refuse identifiers, dates and slips, and warn of likely codes for missing."""
    if column.kind == "numeric":
        _refuse_numeric_identifier(column)
        _refuse_numeric_dates(column)
        _refuse_stray_fraction(column)
        _warn_of_codes(column)
    else:
        _refuse_many_levels(column)
        _warn_of_doubtful_levels(column)


def _refuse_identifier(column: Column, sign: str) -> None:
    raise MiateError(
        f"Column {column.name!r} looks like an identifier, not a variable: {sign}. Leave it out."
    )


def _refuse_numeric_identifier(column: Column) -> None:
    distinct, n = column.distinct, len(column.observed)
    if n < _ROWS_TO_TELL_AN_IDENTIFIER or len(distinct) < n or not column.whole:
        return
    if _IDENTIFIER_NAME.search(column.name):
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
            f"Column {column.name!r} is 0 or 1 in all but {len(strays):,} of its cells, which hold "
            f"{listing(distinct)}. Correct them, or list them in na_values= to impute them."
        )


def _warn_of_codes(column: Column) -> None:
    distinct = column.distinct
    high = distinct[np.isin(distinct, _CODES)]
    low = distinct[np.isin(distinct, _NEGATIVE_CODES)]
    rest = np.setdiff1d(distinct, np.concatenate([high, low]))
    if len(rest) < 2:
        return
    least, most = float(rest[0]), float(rest[-1])
    span = most - least
    codes = [code for code in low if least >= 0 or least - code >= span]
    codes += [code for code in high if code - most >= span and code >= 1.5 * most]
    if codes:
        warn(
            f"Column {column.name!r} holds {listing(codes)} in "
            f"{np.isin(column.values, codes).sum():,} of its cells, while its other values run "
            f"from {least:g} to {most:g}. If that is a code for missing, pass "
            f"na_values={{{column.name!r}: [{listing(codes, len(codes))}]}} (--na-values); "
            "as it stands it counts as a number."
        )


def _refuse_many_levels(column: Column) -> None:
    n_levels, n = len(column.levels), len(column.observed)
    if n >= _ROWS_TO_TELL_AN_IDENTIFIER and n_levels > 0.8 * n:
        _refuse_identifier(column, f"it has {n_levels:,} different values in {n:,} cells")
    if n_levels > MAX_LEVELS:
        raise MiateError(
            f"Column {column.name!r} has {n_levels:,} levels, and the limit is {MAX_LEVELS:,}. "
            "Group its levels, or leave it out."
        )


def _warn_of_doubtful_levels(column: Column) -> None:
    # A dash beside a plus is a test result.
    marks = _DOUBTFUL_LEVELS if "+" in column.levels else _DOUBTFUL_LEVELS | {"-"}
    doubtful = [level for level in column.levels if fold(level) in marks]
    if doubtful:
        warn(
            f"Column {column.name!r} has {listing(doubtful)} among its levels. If that means "
            "missing, list it in na_values= (--na-values); as it stands it counts as a level."
        )
