"""Sensitivity analyses, as the checks and the report take them."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from miate.errors import MiateError
from miate.questions.answer import Answer

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@runtime_checkable
class Stress(Protocol):
    """What `miate.sensitivity` returns."""

    column: str
    parameter: str
    description: str
    warnings: tuple[str, ...]

    def summary(self) -> pd.DataFrame: ...

    def tipping_point(self) -> pd.DataFrame: ...

    def plot(self, ax: "Axes | None" = None) -> "Axes": ...


def read_stresses(answer: Answer, given: Any) -> list[Stress]:
    stresses = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    keys, own = ["estimator", "term"], answer.summary()
    for stress in stresses:
        if not isinstance(stress, Stress):
            raise MiateError(
                "sensitivity= takes what miate.sensitivity returns, or a list of such, not a "
                f"{type(stress).__name__}."
            )
        table = stress.summary()
        # A delta of zero changes nothing, so it repeats the result, give or take new imputations.
        unmoved = table[(table[stress.parameter] == 0) & (stress.parameter == "delta")]
        both = unmoved.merge(own, on=keys)
        gaps = (both["estimate_x"] - both["estimate_y"]).abs()
        if (
            stress.column not in answer.fit.model.table.incomplete
            or not table[keys].drop_duplicates().equals(own[keys])
            or (gaps > (both["ci_high_y"] - both["ci_low_y"]) / 4).any()
        ):
            raise MiateError(
                f"sensitivity= has an analysis of {stress.column!r} that was made from another "
                "result. Call miate.sensitivity on this one."
            )
    return stresses


def tipping_sentences(stress: Stress) -> Iterator[str]:
    grid = stress.summary().dropna(subset="estimate")[stress.parameter]
    if grid.nunique() < 2:
        return
    table = stress.tipping_point()
    for row in table[table["tips"]].itertuples():
        name = row.estimator + f", {row.term}" * (table["term"].nunique() > 1)
        ends = " and ".join(f"{x:.3g}" for x in (row.downwards, row.upwards) if not np.isnan(x))
        change = "excludes" if row.verdict == "includes" else "includes"
        yield f"For {name}, the interval first {change} no effect at {stress.parameter} {ends}."
    if not table["tips"].any():
        yield f"No conclusion changes for {stress.parameter} from {grid.min():g} to {grid.max():g}."
