"""Signs that the data do not support a model of missingness that is not at random."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from miate.data.table import Column, Table
from miate.imputation.completing.imputer import Imputer
from miate.imputation.density.factors import Factor
from miate.imputation.density.joint import Points
from miate.imputation.density.scores import information
from miate.seams.imputations import Imputations, completed_tables

# A slope is weak when this share of its information is missing, or when its posterior standard
# deviation is this many log odds for a typical step in its term (the default prior's is 2.5).
_MOST_MISSING, _WIDEST = 0.9, 1.0
# Beyond this many log odds a step, being observed is as good as a cut-off.
_STEEPEST = 5.0
# Two normals have a rank of 0.05 when they are 2.3 standard deviations apart.
_EXTREME_RANK, _MOST_OUTSIDE, _PILE = 0.05, 0.4, 0.9
# With fewer cells than this on either side, any of these can be chance.
_FEWEST_CELLS = 10
_TABLES = 5

ADVICE = (
    "Do not rely on the fitted slope: fix it at values that you can defend, with miate.sensitivity."
)


@dataclass(frozen=True)
class Slope:
    """How being observed in `column` depends on a `term` that is not always seen."""

    column: str
    term: str
    #: Posterior draws, in the user's units.
    draws: np.ndarray
    #: Turns the slope into log odds for a typical step in the term.
    to_standard: float
    missing_information: float

    @property
    def weak(self) -> bool:
        wide = self.draws.std() * self.to_standard > _WIDEST
        return bool(wide or self.missing_information > _MOST_MISSING)

    @property
    def steep(self) -> bool:
        return bool(abs(self.draws.mean()) * self.to_standard > _STEEPEST)

    @property
    def ok(self) -> bool:
        return not (self.weak or self.steep)


def unseen_terms(factor: Factor) -> np.ndarray:
    """The design columns of a missingness model that use unseen values and have a free slope."""
    varies = np.arange(len(factor.design.names)) >= factor.design.fixed.shape[1]
    return np.flatnonzero(varies & factor.scaling.free & factor.is_missingness)


def slopes(imputer: Imputer) -> Iterator[Slope]:
    joint = imputer.joint
    factors = [factor for factor in joint.factors if len(unseen_terms(factor))]
    if not factors:
        return
    points = Points(np.arange(len(joint.table)), next(imputer.reference_tables()))
    complete = information(joint, [joint.density(points, factors)], imputer.centre).complete
    complete += imputer.prior.precision(imputer.centre)
    for factor in factors:
        place = joint.slices[factor]
        draws = factor.to_user(imputer.draws[:, place])[0]
        jacobian = factor.to_user(np.eye(factor.size))[0] - factor.to_user(np.zeros(factor.size))[0]
        covariance = linalg.pinvh(complete[place, place])
        for g, level in enumerate(factor.groups):
            group = "" if factor.by is None else f", {factor.by.name}={factor.by.show(level)}"
            for j in unseen_terms(factor):
                values, along = draws[:, g, 0, 1 + j], jacobian[:, g, 0, 1 + j]
                seen = factor.design.reference[:, j]
                step = np.ptp(seen) if len(np.unique(seen)) == 2 else seen.std()
                with np.errstate(divide="ignore"):
                    kept = along @ covariance @ along / values.var()
                name, scale = factor.design.names[j] + group, step / factor.unit[0]
                yield Slope(factor.column.name, name, values, scale, max(0.0, 1 - kept))


def slope_problems(found: Sequence[Slope]) -> Iterator[str]:
    """A sentence on the weakest slope and one on the first steep one, if there are such."""
    if weak := [slope for slope in found if slope.weak]:
        worst = max(weak, key=lambda slope: slope.missing_information)
        others = f" So it is for {len(weak) - 1} more of the slopes." if len(weak) > 1 else ""
        yield (
            f"The data barely identify how the missingness of {worst.column!r} depends on "
            f"{worst.term!r}: the slope is {worst.draws.mean():.2g} with a standard deviation of "
            f"{worst.draws.std():.2g}, and {worst.missing_information:.0%} of its information is "
            f"missing.{others}"
        )
    if steep := next((slope for slope in found if slope.steep), None):
        yield (
            f"The missingness of {steep.column!r} is fitted as nearly a cut-off in {steep.term!r}, "
            f"with a slope of {steep.draws.mean():.2g}. A missingness model can use the missing "
            "rows in this way to patch a family that fits badly."
        )


def imputed_cells(table: Table, imputer: Imputations, m: int) -> Mapping[str, np.ndarray]:
    """For each incomplete column, its imputed values in `m` tables, (table, cell)."""
    tables = list(completed_tables(imputer, m))
    return {
        name: np.array([values[name][table[name].missing] for values in tables])
        for name in table.incomplete
    }


def mean_rank(column: Column, imputed: np.ndarray) -> float:
    """The chance that an imputed value exceeds an observed one, with ties counted as half."""
    if column.kind == "nominal":
        return np.nan
    ordered = np.sort(column.observed)
    below, not_above = (np.searchsorted(ordered, imputed, side) for side in ("left", "right"))
    return float(np.mean(below + not_above) / (2 * len(ordered)))


def share_outside(column: Column, imputed: np.ndarray) -> float:
    return float(np.mean((imputed < column.distinct[0]) | (imputed > column.distinct[-1])))


def implausibility(column: Column, imputed: np.ndarray) -> str:
    """A sentence on how these imputations are far from the observed values, or nothing."""
    if min(imputed.shape[1], len(column.observed)) < _FEWEST_CELLS:
        return ""
    rank, outside = mean_rank(column, imputed), share_outside(column, imputed)
    values, counts = np.unique(imputed, return_counts=True)
    commonest, piled = values[counts.argmax()], counts.max() / imputed.size
    seen = np.mean(column.observed == commonest)
    if piled > _PILE and seen < _PILE / 2:
        how = f"{piled:.0%} are {column.show(commonest)}, as {seen:.0%} of the observed ones are"
    elif min(rank, 1 - rank) < _EXTREME_RANK:
        side = "below" if rank < 0.5 else "above"
        how = f"on average they lie {side} {max(rank, 1 - rank):.0%} of the observed ones"
    elif outside > _MOST_OUTSIDE:
        how = f"{outside:.0%} lie outside the observed range"
    else:
        return ""
    if not column.levels:
        how += f" (mean {imputed.mean():.3g} imputed, {column.observed.mean():.3g} observed)"
    return f"The imputed values of {column.name!r} are far from the observed ones: {how}."


def doubts(imputer: Imputer) -> list[str]:
    """Warnings for a fit that estimates slopes on unseen values. Fixed slopes are a choice."""
    found = list(slopes(imputer))
    if not found:
        return []
    table = imputer.joint.table
    imputed = imputed_cells(table, imputer, _TABLES)
    far = [implausibility(table[name], values) for name, values in imputed.items()]
    problems = [*filter(None, far), *slope_problems(found)]
    return [" ".join([*problems, ADVICE])] if problems else []
