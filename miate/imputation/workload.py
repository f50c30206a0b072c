"""A rough forecast of how long a model and its analysis take, to tell the user before they wait."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from miate.data.table import Table
from miate.imputation.declaring.conditionals import Conditional, in_chain_order
from miate.imputation.density.joint import Joint
from miate.imputation.families import traits

# Seconds on the machine of docs/speed.md, with the default 100 imputations and four estimators.
_PER_ROW, _PER_ROW_AND_TERM, _PER_ROW_AND_PAIR_OF_TERMS = 1.8e-4, 2e-5, 1e-7
_PER_PAIR_OF_PARAMETERS, _PER_GAP_AND_READER, _PER_SUMMED = 3e-6, 1e-4, 4e-6
_MINUTE = 60
_FEWEST_TRIED, _MOST_BESIDE = 3, 10
# What placing and checking a continuous cell's nodes costs, in values of a discrete cell.
_NODES = 10


def points_per_row(table: Table, chain: Sequence[Conditional]) -> float:
    """How many combinations of a row's missing values a causal chain sums over, on average."""
    read = defaultdict[str, np.ndarray](lambda: np.zeros(len(table), dtype=bool))
    points = np.ones(len(table))
    for c in reversed(in_chain_order(chain)):
        column = table[c.column]
        for name in c.parents:  # A gap that nothing reads leaves the likelihood, with its factor.
            read[name] |= ~column.missing | read[c.column]
        if c.family is not None and (summed := column.missing & read[c.column]).any():
            support = traits.support(traits.bind(c.family, column), column.observed)
            count = len(support.atoms) + _NODES * (support.interval is not None)
            points[summed] = (points[summed] * count).clip(max=1e100)
    return float(points.mean())


def _summing_work(joint: Joint) -> dict[str, float]:
    """By column of a causal chain: the values to try in all, times the terms to find for each."""
    terms = sum(f.predictors * (1 + f.width - f.fixed_width) for f in joint.factors)
    tried = {
        name: np.where(missing.needed, max(missing.support.options, _FEWEST_TRIED), 1.0)
        for name, missing in joint.missing.items()
    }
    # A value is tried again beside each combination of its row's others, until the row is drawn.
    in_row = np.exp(np.log([*tried.values()]).sum(axis=0).clip(max=50))
    return {
        name: float((own * (in_row / own).clip(max=_MOST_BESIDE))[own > 1].sum() * terms)
        for name, own in tried.items()
    }


def _seconds_by_column(joint: Joint) -> dict[str, float]:
    """What each column adds, through its terms, its parameters and its missing values."""
    table = joint.table
    terms = {name: max(len(column.levels) - 1, 1) for name, column in table.columns.items()}
    each_term = len(table) * (_PER_ROW_AND_TERM + _PER_ROW_AND_PAIR_OF_TERMS * sum(terms.values()))
    seconds = {name: count * each_term for name, count in terms.items()}
    for factor in joint.factors:
        share = _PER_PAIR_OF_PARAMETERS * joint.size * factor.size / factor.width
        for sources in ((), *factor.design.sources):
            # A parameter is put down to whichever of its columns has the most levels.
            seconds[max((factor.column.name, *sources), key=terms.__getitem__)] += share
        for name in factor.parents:
            gaps = np.count_nonzero(joint.missing[name].needed)
            seconds[name] += _PER_GAP_AND_READER * gaps
    for name, work in ({} if joint.is_flexible else _summing_work(joint)).items():
        seconds[name] += _PER_SUMMED * work
    return seconds


def slow_notice(joint: Joint) -> str | None:
    """A sentence if the fit and its analysis will take over a minute."""
    table, by_column = joint.table, _seconds_by_column(joint)
    for_rows = _PER_ROW * len(table)
    if not table.incomplete or (total := for_rows + sum(by_column.values())) < _MINUTE:
        return None
    column = table[max(by_column, key=by_column.__getitem__)]
    if len(column.levels) > 10:
        cause, fix = f"{len(column.levels)} levels", "Merging levels, or a lower m,"
    else:
        cause, fix = f"{column.missing.sum():,} missing values", "A lower m, or fewer estimators,"
    minutes = round(total / _MINUTE)
    return (
        f"This analysis may take about {minutes} minute{'s' * (minutes > 1)}. It has "
        f"{len(table):,} rows and {joint.size:,} parameters to impute with, and the costliest "
        f"column is {column.name!r}, with {cause}. {fix} would shorten it."
    )
