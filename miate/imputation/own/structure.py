"""What a model's graph shows of its covariates and its random effects."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, graph_inputs, toposort

from miate.data.table import Table
from miate.imputation.backend.program import elementwise_kind
from miate.imputation.families.base import Tensor
from miate.imputation.own.flat import FlatModel
from miate.imputation.own.units import Units
from miate.support.doubts import Doubt, advised

_FEWEST_GROUPS = 4


def parents(flat: FlatModel, *graphs: Tensor) -> list[str]:
    """The model's random variables, whole or in part, that these graphs read directly."""
    variables = [*flat.model.basic_RVs]
    found = set(ancestors(graphs, variables))
    return [variable.name for variable in variables if variable in found]


def covariates(flat: FlatModel, units: Units, frame: pd.DataFrame) -> Iterator[str]:
    """The columns that the model's data resemble. Those have no names, and may be rescaled or be
    turned into indicators."""
    vectors = [vector for vector in _data_by_row(flat, units) if np.ptp(vector) > 0]
    for label, series in frame.items():
        is_numeric = series.dtype.kind in "iuf"
        codes = pd.factorize(series if is_numeric else series.astype(str), sort=True)[0]
        order = np.argsort(codes)
        is_tie = np.diff(codes[order]) == 0
        has_levels = is_tie.mean() > 0.5 and not (is_numeric and (series % 1).any())
        for steps in (np.diff(vector[order]) for vector in vectors):
            is_monotone = is_numeric and (steps.min() >= 0 or steps.max() <= 0)
            if not steps[is_tie].any() and (is_monotone or has_levels):
                yield str(label)
                break


def _data_by_row(flat: FlatModel, units: Units) -> Iterator[np.ndarray]:
    """Data with a value for each cluster are taken to be in the order of a random effect."""
    positions = {len(units.of_row): np.arange(len(units.of_row))}
    for name in (name for name in units.latent if flat.shapes[name][:1] == (units.count,)):
        order = units.of_value[flat.places[name]].reshape(units.count, -1)[:, 0]
        positions.setdefault(units.count, np.argsort(order)[units.of_row])
    for leaf in graph_inputs(list(flat.factors.values())):
        array = leaf.data if isinstance(leaf, Constant) else flat.data.get(leaf)
        for size, at in positions.items():
            if isinstance(array, np.ndarray) and array.ndim in (1, 2) and size in array.shape:
                yield from np.atleast_2d(array.T if len(array) == size else array)[:, at] * 1.0


def unclustered_effects(flat: FlatModel, units: Units, table: Table) -> Iterator[Doubt]:
    """A random effect has an element for each group, and a spread that is estimated."""
    cluster = table.survey and table.survey.columns.cluster
    for name in units.parameters:
        shape = flat.at_start[name].shape
        if max(shape, default=0) < _FEWEST_GROUPS or not _has_learnt_spread(flat, units, name):
            continue
        counts = {str(label): series.astype(str).nunique() for label, series in table.frame.items()}
        groups = [k for k, count in counts.items() if count in shape and count >= _FEWEST_GROUPS]
        if not (groups or _is_indexed(flat, name, len(table))):
            continue
        column = repr(groups[0]) if groups else "the groups' column"
        if cluster in groups:
            continue
        problem = f"{name!r} looks like a random effect, but rows are taken to be independent."
        advice = f"Give {column} as cluster= to from_pymc."
        if cluster:
            problem = f"{name!r} looks like a random effect that spans clusters of {cluster!r}."
            advice = f"If the clusters are nested in those groups, give {column} as cluster=."
        yield advised(
            "unclustered_effect",
            f"{problem} The intervals hold for these very groups, and are too short for the "
            "population that they were drawn from.",
            advice,
        )._replace(columns=tuple(groups[:1]))


def _has_learnt_spread(flat: FlatModel, units: Units, name: str) -> bool:
    """Whether other parameters are in its prior, or else multiply it."""
    if parents(flat, *flat.free[name].owner.inputs):
        return True
    for node in toposort(list(flat.factors.values())):
        kind = (
            elementwise_kind(node.outputs[0]) or type(getattr(node.op, "core_op", node.op)).__name__
        )
        if kind in ("Mul", "Dot"):
            sides = [set(parents(flat, side)) for side in node.inputs]
            others = [side for side in sides if side and name not in side]
            if {name} in sides and any(side <= {*units.parameters} for side in others):
                return True
    return False


def _is_indexed(flat: FlatModel, name: str, rows: int) -> bool:
    for node in toposort(list(flat.factors.values())):
        if type(node.op).__name__.startswith("AdvancedSubtensor"):
            indices = [v for v in node.inputs[1:] if getattr(v, "dtype", "") in pt.integer_dtypes]
            is_by_row = any(v.ndim == 1 and v.type.shape[0] in (rows, None) for v in indices)
            if is_by_row and name in parents(flat, node.inputs[0]):
                return True
    return False
