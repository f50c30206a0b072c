"""Find random effects that tie together rows which the variance takes to be independent."""

from collections.abc import Iterator

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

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


def unclustered_effects(flat: FlatModel, units: Units, table: Table) -> Iterator[Doubt]:
    """A random effect has an element for each group, and a spread that is estimated."""
    counts = {str(label): series.astype(str).nunique() for label, series in table.frame.items()}
    cluster = table.survey and table.survey.columns.cluster
    for name in units.parameters:
        shape = flat.at_start[name].shape
        if max(shape, default=0) < _FEWEST_GROUPS or not _has_learnt_spread(flat, units, name):
            continue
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
