"""What is wrong with a list of conditionals, found before anything is built."""

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from miate.data.table import Column, Table
from miate.formulas import algebra as formulas
from miate.imputation.declaring.conditionals import Conditional, Missingness
from miate.imputation.families import Bernoulli, Family, Nominal, Ordinal, traits
from miate.imputation.families.base import PARAMETER_KINDS
from miate.imputation.families.hazard import Hazard
from miate.reading.entries import listing


def structure_problems(table: Table, conditionals: Sequence[Conditional]) -> Iterator[str]:
    """Columns that have no model, or two. `table` may lack columns that failed their own checks."""
    alone = (c for c in conditionals if not isinstance(c.family, Hazard))  # A time has several.
    counts = Counter((c.column, isinstance(c, Missingness)) for c in alone)
    for (name, missingness), count in counts.items():
        what = "missingness models" if missingness else "conditionals"
        if count > 1:
            yield f"Column {name!r} has {count} {what}. Keep one."
        if missingness and name in table.columns and name not in table.incomplete:
            yield f"Column {name!r} has no missing value. Remove its Missingness."
    for name in table.incomplete:
        if (name, False) not in counts:
            yield (
                f"Column {name!r} has {table[name].missing.sum():,} missing values and no model. "
                f"Add Conditional('{formulas.describe((name,))} ~ ...')."
            )


def family_problems(column: Column, family: Family, terms: Sequence[str]) -> Iterator[str]:
    """Why `family` cannot model `column`, which the formulas `terms` may use."""
    name = column.name
    for parameter, kind in family.parameters.items():
        if kind not in PARAMETER_KINDS:
            yield (
                f"The parameter {parameter!r} of {family!r} has the kind {kind!r}. "
                "Use 'scale', 'positive' or 'real'."
            )
    if len(column.distinct) == 1:
        yield (
            f"Column {name!r} is {column.show(column.distinct[0])} wherever it is observed, so it "
            "cannot be modelled. Leave it out."
        )
    elif not traits.is_coded(family) and column.kind != "numeric":
        yield (
            f"Column {name!r} has the levels {listing(column.levels)}, and {family!r} needs "
            "numbers. Use Nominal(), Ordinal() or Bernoulli(), or convert the column."
        )
    elif isinstance(family, Ordinal) and column.kind == "nominal" and len(column.levels) > 2:
        yield (
            f"Column {name!r} has no declared order, which Ordinal() needs. Make it an ordered "
            "category, as with pd.Categorical(values, categories=[...], ordered=True)."
        )
    elif not (held := traits.holds(family, column.observed)).all():
        odd = listing([column.show(value) for value in np.unique(column.observed[~held])])
        two = " beside its two main levels" if isinstance(family, Bernoulli) else ""
        yield (
            f"Column {name!r} has {odd}{two}, which {family!r} cannot give. Correct those "
            f"{np.sum(~held):,} values, or choose another family."
        )
    elif column.missing.any() or traits.has_latent_value(family):
        yield from _imputation_problems(column, family, terms)


def _imputation_problems(column: Column, family: Family, terms: Sequence[str]) -> Iterator[str]:
    name, support = column.name, traits.support(family, column.observed)
    if support.interval is not None:
        low, high = support.interval
        if not np.any((column.observed > low) & (column.observed < high)):
            yield f"Column {name!r} has no value inside the bounds of {family!r}. Use Bernoulli()."
    only_seen = support.interval is None and np.isin(support.atoms, column.distinct).all()
    if not only_seen and any(name in formulas.categorical_variables(t) for t in terms):
        yield (
            f"A formula reads {name!r} as levels, through C(), but {family!r} can impute other "
            "values. Use Nominal() or Ordinal()."
        )
    lowest = min(support.atoms + (support.interval or ()))
    unbounded = lowest < 0 or traits.has_latent_value(family)
    if unbounded and any(name in formulas.positive_variables(t) for t in terms):
        yield (
            f"A formula takes the logarithm or root of {name!r}, but {family!r} can impute "
            "negative values. Use a positive family, such as LogNormal() or Gamma()."
        )


def by_problems(table: Table, conditionals: Sequence[Conditional]) -> Iterator[str]:
    splitting = {str(c.by) for c in conditionals if c.by is not None} & set(table.incomplete)
    for c in conditionals:
        if c.column in splitting and not isinstance(c.family, Bernoulli | Nominal | Ordinal):
            yield (
                f"by={c.column!r} has missing values, so it needs a family of levels: Bernoulli(), "
                "Nominal() or Ordinal()."
            )
