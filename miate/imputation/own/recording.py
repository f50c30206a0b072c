"""Which of the model's variables are the table's columns, and which rows their elements are."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pymc.distributions.distribution import PartialObservedRV

from miate.data.design_columns import design_columns
from miate.data.encode import as_frame, try_encode
from miate.data.table import Column, Table
from miate.errors import raise_all, suggest
from miate.imputation.backend.function import Function
from miate.imputation.families.base import Tensor
from miate.imputation.own.flat import FlatModel
from miate.reading.entries import listing


@dataclass(frozen=True, eq=False)
class Source:
    """Where the model has a column."""

    #: The name of an observed variable or a deterministic.
    variable: str
    #: Its full-length values, as a graph of `FlatModel.inputs`.
    graph: Tensor
    #: For a column of levels: the model's own number for each level.
    numbers: np.ndarray | None = None

    def encoded(self, values: np.ndarray) -> np.ndarray:
        if self.numbers is None:
            return values * 1.0
        codes = pd.Index(self.numbers).get_indexer(pd.Index(values))
        return np.where(codes < 0, np.nan, codes)


def read_table(
    flat: FlatModel, data: Any, cluster: Hashable | None
) -> tuple[Table, dict[str, Source]]:
    """The table, with the columns that the model describes, and their sources."""
    frame = as_frame(data)
    labels = list(map(str, frame.columns))
    found = {name: rest for name, *rest in _candidates(flat) if name in labels}
    table, problems = try_encode(frame, found, design=design_columns(cluster=cluster))
    raise_all(problems)
    sources = {}
    for name, (variable, index) in found.items():
        values, column = flat.at_start[variable][index], table[name]
        source = Source(variable, flat.named[variable][index], _numbers(column, values))
        if problem := _mismatch(flat, source, column, values):
            problems.append(problem)
        sources[name] = source
    for name, has_gaps in zip(labels, frame.isna().any(), strict=True):
        if has_gaps and name not in found:
            near = suggest(name, {variable for variable, *_ in _candidates(flat)} - {*labels})
            problems.append(
                f"Column {name!r} has gaps, and the model has no observed variable of that name."
                f"{near} Add one, as in pm.Normal({name!r}, ..., observed=data[{name!r}]), or "
                "drop the column from the data."
            )
    if not (found or problems):
        problems.append(
            "No observed variable of the model is named for a column. Name each as its column: "
            f"{listing(labels, 12)}."
        )
    raise_all(problems)
    return table, sources


def _candidates(flat: FlatModel) -> Iterator[tuple[str, str, Any]]:
    """The name that a column would have, the variable, and the column's index in that."""
    model = flat.model
    for variable in (v for v in flat.named if v not in flat.free):
        dims, shape = model.named_vars_to_dims.get(variable, ()), flat.at_start[variable].shape
        if len(shape) == len(dims) == 2 and (names := model.coords.get(dims[1])):
            yield from ((str(name), variable, np.s_[:, k]) for k, name in enumerate(names))
    for variable in (v for v in flat.named if v not in flat.free):
        yield variable.rpartition("::")[2], variable, ...


def _numbers(column: Column, values: np.ndarray) -> np.ndarray | None:
    if not column.levels or values.shape != column.values.shape:
        return None
    return values[~column.missing][np.unique(column.observed, return_index=True)[1]]


def _mismatch(flat: FlatModel, source: Source, column: Column, values: np.ndarray) -> str:
    name, n = column.name, len(column.values)
    if values.shape != (n,):
        return (
            f"The model's {source.variable!r} has shape {values.shape}, and the data have {n:,} "
            "rows. Give it one value for each row, with NaN in the gaps."
        )
    # Far enough to change even a value that is rounded or clipped.
    function, far = flat.function([source.graph]), 1e6 * flat.is_continuous
    points = flat.stepped(flat.start, np.random.default_rng(0)), flat.start - far, flat.start + far
    moves = np.any([np.abs(function(point)[0] * 1.0 - values) > 0 for point in points], axis=0)
    if (is_fixed := column.missing & ~moves).any():
        return (
            f"Column {name!r} is missing in data row {listing(column.data_rows(is_fixed))}, where "
            "the model has a fixed value and so imputes none. Leave the gaps as NaN in observed=."
        )
    if source.numbers is None:
        differs = ~np.isclose(values, column.values, 1e-6, 1e-9 * column.observed.std())
    else:
        shared = pd.Index(source.numbers).duplicated(keep=False)
        codes = np.nan_to_num(column.values).astype(int)
        differs = (values != source.numbers[codes]) | shared[codes]
    if (differs := ~column.missing & (differs | moves)).any():
        return (
            f"The model's {source.variable!r} differs from column {name!r} in data row "
            f"{listing(column.data_rows(differs))}. Give both the same rows in the same order. To "
            f"model another scale or coding, rename the variable, and add pm.Deterministic({name!r}"
            ", ...) to turn it back."
        )
    if source.numbers is not None and column.missing.any():
        count = sum(map(flat.levels.__getitem__, flat.reads(source.graph)))
        if values.dtype.kind == "f" or count > len(source.numbers):
            return (
                f"The model's {source.variable!r} can take values that are none of the "
                f"{len(source.numbers)} observed levels of column {name!r}. Make it a Bernoulli or "
                "Categorical with as many, or make the column numeric."
            )
    return ""


def imputed_by_pymc(flat: FlatModel) -> dict[str, tuple[str, str]]:
    """By variable that had gaps, the observed and the free part into which PyMC split it."""
    pairs = {name: (f"{name}_observed", f"{name}_unobserved") for name in flat.named}
    return {
        k: pair for k, pair in pairs.items() if pair[0] in flat.factors and pair[1] in flat.free
    }


def known_rows(flat: FlatModel, table: Table) -> dict[str, np.ndarray]:
    """By variable, the row of each position along its first axis, where the model shows that."""
    n, found = len(table), {}
    for name in (name for name in flat.factors if name not in flat.free):
        values = flat.at_start.get(name, np.empty(0))
        if (values.shape if name in flat.named else flat.term_shapes[name])[:1] == (n,):
            found[name] = np.arange(n)
        for column in map(table.__getitem__, table.incomplete):
            if values.shape == column.observed.shape and np.allclose(values, column.observed):
                found[name] = np.flatnonzero(~column.missing)
    for name, parts in imputed_by_pymc(flat).items():
        if len(flat.at_start[name]) == n:
            found |= _rows_of_parts(flat, name, parts)
    return found


def _rows_of_parts(flat: FlatModel, name: str, parts: tuple[str, str]) -> dict[str, np.ndarray]:
    """PyMC keeps no mask, but joining the parts shows it."""
    variables = [flat.factors[part] for part in parts]
    marks = [np.full(flat.at_start[part].shape, k) for k, part in enumerate(parts)]
    joined = Function(variables, [flat.model[name]])(*marks)[0]
    rows = {
        part: np.nonzero(joined == k)[0][:: max(marks[k][:1].size, 1)]
        for k, part in enumerate(parts)
    }
    if isinstance(op := variables[0].owner.op, PartialObservedRV) and op.ndim_supp:
        rows[parts[0]] = np.arange(len(joined))  # It has the whole row's density.
    return rows
