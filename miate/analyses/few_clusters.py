"""Whether an estimate rests on enough clusters for a variance."""

from collections.abc import Iterator, Sequence

import numpy as np

from miate.analyses.sample import Sample
from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas.design_matrix import Design
from miate.seams.sampling_design import SamplingDesign
from miate.support.doubts import Doubt, headed

# How many clusters there should be beyond the coefficients that are fitted to them.
_FEWEST_SPARE = 4


def between_shares(model: Design, table: Table) -> np.ndarray:
    """For each column of `model` but the intercept, the share of its variance between clusters."""
    if (design := table.design) is None or not design.is_clustered:
        return np.zeros(len(model.names))
    filled = {name: table[name].filled for name in model.inputs}
    return design.between_share(model.matrix(filled).T[1:])


def _counts(samples: Sequence[Sample], design: SamplingDesign) -> Iterator[tuple[int, str]]:
    """The clusters of each group of rows that has a mean of its own."""
    for sample in samples:
        for name, rows in sample.groups.items():
            yield len(np.unique(design.cluster[sample.rows][rows])), f"the {name}{sample.where}"


def require_clusters(samples: Sequence[Sample], design: SamplingDesign | None) -> None:
    if design is None or not design.is_clustered:
        return
    count, rows = min(_counts(samples, design))
    if count < 2:
        merge = " Merge that subgroup with another, or leave by= out." * bool(samples[0].where)
        raise MiateError(
            f"All of {rows} are in one cluster, so nothing shows how much clusters differ by "
            f"chance, and there is no variance. cluster= needs two or more in each group.{merge}"
        )


def cluster_doubts(
    samples: Sequence[Sample], design: SamplingDesign | None, coefficients: float
) -> Iterator[Doubt]:
    """`coefficients` is the largest `Term.cluster_coefficients` within a subgroup."""
    if design is None or not design.is_clustered:
        return
    count, rows = min(_counts(samples, design))
    if count < max(round(coefficients), 1) + _FEWEST_SPARE:
        are_several = round(coefficients) > 1
        fitted = f", and {coefficients:.0f} coefficients describe whole clusters" * are_several
        fix = "Use fewer terms that are the same throughout a cluster."
        yield headed(
            "few_clusters",
            f"{rows} are in only {count}{fitted}, so the standard errors are rough and may be too "
            f"small. {fix if are_several else 'Report the number with the interval.'}",
        )
