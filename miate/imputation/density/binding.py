"""Bind a chain of conditionals to the data."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np

from miate.data.table import Table
from miate.errors import MiateError
from miate.imputation.declaring.conditionals import Conditional, Missingness
from miate.imputation.declaring.flexible_chain import FlexibleConditional
from miate.imputation.density.cumulative import CumulativeFactor
from miate.imputation.density.factors import Factor
from miate.imputation.density.flexible_factors import FlexibleFactor
from miate.imputation.density.hazard_factor import HazardFactor
from miate.imputation.density.joint import Joint
from miate.imputation.density.missing_cells import MissingCells
from miate.imputation.density.parameters import require_distinct_names
from miate.imputation.families import Family, traits
from miate.imputation.families.flexible import Flexible
from miate.imputation.families.hazard import Hazard


class TooFewRows(MiateError):
    """A conditional has more parameters than observed rows."""


def bind_chain(table: Table, conditionals: Sequence[Conditional]) -> Joint:
    read = {name for c in conditionals for name in c.parents}
    missing, families = {}, []
    for c in conditionals:
        assert c.family is not None
        column, family = table[c.column], c.family
        if not isinstance(c, Missingness):
            family = traits.bind(family, column)
            latent = traits.has_latent_value(family) and c.column in read
            if latent or column.missing.any():
                missing[c.column] = MissingCells(column, family, latent)
                family = missing[c.column].family
        families.append(family)
    factors = [
        bind_conditional(c, f, table, missing) for c, f in zip(conditionals, families, strict=True)
    ]
    if problems := [problem for factor in factors for problem in _size_problems(factor)]:
        raise TooFewRows(" ".join(problems))
    require_distinct_names(factors)
    return Joint(table, factors, missing)


def bind_conditional(
    conditional: Conditional, family: Family, table: Table, missing: Collection[str]
) -> Factor:
    if isinstance(conditional.family, Hazard):
        return HazardFactor(conditional, family, table, missing)
    if not isinstance(conditional, FlexibleConditional):
        return Factor(conditional, family, table, missing)
    kind = CumulativeFactor if isinstance(family, Flexible) else FlexibleFactor
    return kind(conditional, family, table, missing)


def _size_problems(factor: Factor) -> Iterator[str]:
    if isinstance(factor, FlexibleFactor):  # Shrinkage makes up for too few rows.
        return
    seen = (
        np.ones(len(factor.table), dtype=bool) if factor.is_missingness else ~factor.column.missing
    )
    parameters = factor.width + len(factor.family.parameters)
    for level in factor.groups:
        rows, where = seen, ""
        if factor.by is not None:
            rows = seen & (factor.by.values == level)
            where = f" where {factor.by.name} is {factor.by.show(level)}"
        if rows.sum() < parameters:
            yield (
                f"The model of {factor.column.name!r} has {parameters} parameters but only "
                f"{rows.sum()} observed rows{where}. Use fewer terms, or merge levels."
            )
            return
