"""Whether an estimate rests on enough clusters for a variance."""

from collections.abc import Iterator, Sequence

import numpy as np

from miate.analyses.view import View
from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas.design_matrix import Design
from miate.seams.sampling_design import SamplingDesign

# How many clusters there should be beyond the coefficients that are fitted to them.
_FEWEST_SPARE = 4


def between_shares(model: Design, table: Table, design: SamplingDesign | None) -> np.ndarray:
    """For each column of `model` but the intercept, the share of its variance between clusters."""
    if design is None or not design.is_clustered:
        return np.zeros(len(model.names))
    filled = {name: table[name].filled for name in model.inputs}
    return design.between_share(model.matrix(filled).T[1:])


def _counts(views: Sequence[View], design: SamplingDesign) -> Iterator[tuple[int, str]]:
    """The clusters of each group of rows that has a mean of its own."""
    for view in views:
        cluster = design.cluster[view.rows]
        if view.sample is None:
            yield len(np.unique(cluster)), f"the rows{view.where}"
        else:
            for name, rows in zip(
                view.sample.setting.arms.spoken, view.sample.arm_rows, strict=True
            ):
                yield len(np.unique(cluster[rows])), f"the {name} rows{view.where}"


def require_clusters(views: Sequence[View], design: SamplingDesign | None) -> None:
    if design is None or not design.is_clustered:
        return
    count, rows = min(_counts(views, design))
    if count < 2:
        merge = " Merge that subgroup with another, or leave by= out." * (len(views) > 1)
        raise MiateError(
            f"All of {rows} are in one cluster, so nothing shows how much clusters differ by "
            f"chance, and there is no variance. cluster= needs two or more in each group.{merge}"
        )


def cluster_doubts(
    views: Sequence[View], design: SamplingDesign | None, coefficients: float
) -> Iterator[str]:
    """`coefficients` is the largest `Term.cluster_coefficients` within a subgroup."""
    if design is None or not design.is_clustered:
        return
    count, rows = min(_counts(views, design))
    if count < max(round(coefficients), 1) + _FEWEST_SPARE:
        crowded = round(coefficients) > 1
        fitted = f", and {coefficients:.0f} coefficients describe whole clusters" * crowded
        fix = "Use fewer terms that are the same throughout a cluster."
        yield (
            f"Few clusters: {rows} are in only {count}{fitted}, so the standard errors are rough "
            f"and may be too small. {fix if crowded else 'Report the number with the interval.'}"
        )
