"""Groups and ranges of rows in which a column is all but never observed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from miate.data.table import Column, Table
from miate.data.treatment import among
from miate.reading.entries import listing
from miate.support.doubts import Gravity, warn

# A few stray answers to a skipped question do not make it observed.
_STRAY_SHARE, _MOST_STRAYS = 0.01, 5
_FEWEST_ROWS, _MOST_GROUPS = 10, 10
# The chance of a false alarm for a column whose cells are missing completely at random.
_CHANCE = 0.001
# Any column has a few missing cells beyond its observed rows. These shares make them many.
_OF_MISSING, _OF_ROWS = 0.15, 0.02
# In a small table they vary widely, so the count must be this many of its roots over the share.
_MARGIN = 4


class Spot(NamedTuple):
    """Rows that the values of one column pick out."""

    by: str
    where: str
    rows: int
    seen: int
    is_group: bool


def warn_of_blind_spots(table: Table, subgroups: str | None = None) -> None:
    """One warning for each set of rows, naming every column that lacks values there."""
    if not table.incomplete:
        return
    found: dict[str, list[Spot]] = {name: [] for name in table.incomplete}
    for other in table.columns.values():
        targets = [table[name] for name in found if name != other.name]
        if other.levels or len(other.distinct) <= _MOST_GROUPS:
            codes = np.searchsorted(other.distinct, other.observed)
            compared = other.name in (table.encoding.treatment, subgroups)
            for column in targets:
                found[column.name] += _groups(table, column, other, codes, compared)
        elif targets:
            order = np.argsort(other.values)[: len(other.observed)]
            for column in targets:
                found[column.name] += _tails(table, column, other, order)
    columns: dict[Spot, list[str]] = {}
    for name, spots in found.items():
        if spots:
            widest = max(spots, key=lambda spot: (spot.rows, spot.is_group))
            columns.setdefault(widest, []).append(name)
    for spot, names in columns.items():
        is_grave = spot.is_group and spot.seen == 0
        warn(
            "blind_spot", _words(table, spot, names), Gravity.UNSEEN if is_grave else Gravity.MODEL
        )


def _is_blind(seen: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return seen <= np.minimum(_STRAY_SHARE * rows, _MOST_STRAYS)


def _beyond_chance(seen: np.ndarray, rows: np.ndarray, column: Column, tests: int) -> np.ndarray:
    elsewhere = (len(column.observed) - seen) / np.maximum(len(column.values) - rows, 1)
    return special.bdtr(seen, rows, elsewhere.clip(0, 1)) < _CHANCE / tests


def _groups(
    table: Table, column: Column, other: Column, codes: np.ndarray, compared: bool
) -> Iterator[Spot]:
    """`compared` groups are arms or subgroups, which count however small they are."""
    rows = np.bincount(codes)
    seen = np.bincount(codes[~column.missing[~other.missing]], minlength=len(rows))
    blind = _is_blind(seen, rows) & (rows >= _FEWEST_ROWS)
    blind &= _beyond_chance(seen, rows, column, len(rows) * len(table.columns))
    blind |= compared & (seen == 0)
    # If that is every group, the two columns are just never observed together.
    if blind.any() and not blind.all():
        levels = listing(other.spelled[k] for k in np.flatnonzero(blind))
        where = f"where {other.name!r} is {levels}"
        if other.name == table.encoding.treatment:
            arms = " and the ".join(among(other, int(arm)) for arm in np.flatnonzero(blind))
            where = f"among the {arms}" + f" ({where})" * (len(rows) == 2)
        yield Spot(other.name, where, int(rows[blind].sum()), int(seen[blind].sum()), True)


def _tails(table: Table, column: Column, other: Column, order: np.ndarray) -> Iterator[Spot]:
    many = _OF_MISSING * column.missing.sum()
    for side, ranked in (("below", order), ("above", order[::-1])):
        values, observed = other.values[ranked], ~column.missing[ranked]
        # Each tail ends just before an observed row, or before the rows that are tied with it.
        edges = values[np.flatnonzero(observed)[: _MOST_STRAYS + 1]]
        rows = np.array([np.argmax(values == edge) for edge in edges], dtype=int)
        seen = np.array([observed[:count].sum() for count in rows], dtype=int)
        blind = _is_blind(seen, rows) & (rows >= _OF_ROWS * len(table))
        blind &= rows - _MARGIN * np.sqrt(rows) >= many
        blind &= _beyond_chance(seen, rows, column, 2 * len(table.columns))
        if blind.any():
            k = int(blind.argmax())
            where = f"where {other.name!r} is {side} {edges[k]:.6g}"
            yield Spot(other.name, where, int(rows[k]), int(seen[k]), False)


def _words(table: Table, spot: Spot, names: list[str]) -> str:
    subject = f"Column {names[0]!r} is" if len(names) == 1 else f"Columns {listing(names)} are"
    how = f"observed in only {spot.seen} of the" if spot.seen else "never observed in the"
    found = f"{subject} {how} {spot.rows:,} rows {spot.where}"
    if not spot.is_group:
        return (
            f"{found}. Those values are imputed by extrapolation from rows unlike them, which the "
            "data cannot check. Keep to the rows for which a value could have been observed, or "
            "vary the imputations with miate.sensitivity."
        )
    implied = "None" if table[names[0]].levels else 0
    fix = "leave the column out" if spot.by == table.encoding.treatment else "drop those rows"
    return (
        f"{found}, so what is imputed there is a guess, and so is any effect that rests on it. If "
        "the question was skipped because it does not apply, fill in the value that this implies, "
        f"as in data.loc[skipped, {names[0]!r}] = {implied!r}. If it was never recorded, "
        f"{fix}, or vary the guess with miate.sensitivity."
    )


def blank_arm(table: Table, name: str, treatment: str) -> str | None:
    """The arm in which the column `name` has no observed value, if there is one."""
    arms = table[treatment].values[~table[name].missing]
    if np.isnan(arms).all():
        return None
    blank = (k for k in range(len(table[treatment].distinct)) if k not in arms)
    return next((among(table[treatment], k) for k in blank), None)
