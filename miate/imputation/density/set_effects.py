"""What the other rows of a matched set tell of a row, as covariates of each of its conditionals.

A term for each set would be fitted to two or three rows. Seaman and Keogh (2015) use sums over the
set's other members instead. Here those are of the observed values only, so rows stay apart.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from miate.data.strata import stratum_codes
from miate.data.table import Column, Table
from miate.formulas import algebra as formulas
from miate.formulas.design_matrix import Design
from miate.imputation.declaring.conditionals import Stratified
from miate.seams.needs import Terms

# Of the variance between sets to that within them. Past the most, a column was matched on.
_LEAST_RATIO, _MOST_RATIO = 0.02, 20.0


class SetEffect(NamedTuple):
    column: str
    label: str
    #: For each row, the best linear prediction of its set's effect from the other rows.
    predicted: np.ndarray
    #: Roughly, the share by which imputing a set's rows one by one weakens the column's slope.
    excess: float


def matched_design(
    conditional: Stratified, terms: Terms, table: Table, missing: Collection[str]
) -> Design:
    added = {
        effect.label: Column(effect.label, effect.label, "numeric", effect.predicted)
        for effect in set_effects(conditional, table)
    }
    wider = replace(table, columns={**table.columns, **added})
    design = Design(formulas.join(terms, tuple(added)), wider, missing)
    # To the rest of the model these are constants, as the intercept is.
    design.sources = tuple(() if added.keys() & set(names) else names for names in design.sources)
    design.variables = tuple(name for name in design.variables if name not in added)
    design.dropped = {}
    return design


def set_effects(conditional: Stratified, table: Table) -> Iterator[SetEffect]:
    sets, left = stratum_codes(table.frame, conditional.strata), conditional.responses
    if is_timed := len(left) == 2:  # A hazard knows only the order of the times.
        time = table[left[0]]
        ranks = np.sort(time.values).searchsorted(time.values) / len(table)
        table = replace(table, columns={**table.columns, time.name: replace(time, values=ranks)})
    complete = tuple(name for name in table.columns if name not in table.incomplete)
    for name, column in table.columns.items():
        if left == (name,) and len(column.distinct) == 2:
            # The other rows would give a row's own case status away. Their share is the design's.
            cases = np.bincount(sets, column.filled == column.distinct[1]) / np.bincount(sets)
            yield SetEffect(name, f"set share of {name}", cases[sets], 0.0)
            continue
        given = () if name in left else left if name in complete else complete
        seen, own = ~column.missing, Design((name,), table)
        x = np.column_stack([np.ones(len(table)), Design(given, table).reference])[seen]
        for label, values in zip(own.names, own.reference[seen].T, strict=True):
            residuals = np.zeros(len(table))
            residuals[seen] = values - x @ np.linalg.lstsq(x, values)[0]
            ratio = _variance_ratio(residuals[seen], sets[seen])
            if ratio < _MOST_RATIO or name not in complete:
                found = _others(residuals, seen, sets, ratio, is_timed)
                yield SetEffect(name, f"set mean of {label}", *found)


def _variance_ratio(residuals: np.ndarray, sets: np.ndarray) -> float:
    sizes, sums, squares = (np.bincount(sets, residuals**power) for power in range(3))
    between = (sums**2 - squares).sum() / max((sizes * (sizes - 1)).sum(), 1)
    within = max(np.mean(residuals**2) - between, 1e-300)
    return float(np.clip(between / within, _LEAST_RATIO, _MOST_RATIO))


def _others(
    residuals: np.ndarray, seen: np.ndarray, sets: np.ndarray, ratio: float, is_timed: bool
) -> tuple[np.ndarray, float]:
    sizes, known, sums = (np.bincount(sets, x) for x in (None, seen, residuals))
    predicted = (sums[sets] - residuals) / (known[sets] - seen + 1 / ratio)
    # Rows that are both missing share what is unknown of their set's effect, but are drawn apart.
    gaps, unknown = sizes - known, 1 / (known + 1 / ratio)
    excess = (gaps * (gaps - 1) / sizes) @ unknown / max((sizes - 1).sum(), 1)
    if is_timed:  # The set's baseline hazard is as little known, and that touches every gap.
        excess = max(excess, gaps @ unknown / len(sets))
    return predicted, float(excess)
