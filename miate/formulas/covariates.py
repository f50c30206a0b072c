"""The columns that the formulas of a causal question use, and clashes between their roles."""

from collections import Counter
from collections.abc import Iterator

from miate.data.roles import Roles
from miate.formulas import algebra as formulas


def covariates(roles: Roles) -> tuple[str, ...]:
    """Every column that is taken to come before the treatment."""
    given = roles.confounders, roles.outcome_formula or (), roles.propensity_formula or ()
    terms = formulas.join(*given, roles.censoring_formula or ())
    names = [*formulas.variables(terms), *filter(None, [roles.by])]
    return tuple(name for name in dict.fromkeys(names) if name != roles.treatment)


def role_problems(roles: Roles, auxiliary: tuple[str, ...] = ()) -> Iterator[str]:
    listed = roles.confounders
    confounders = listed if isinstance(listed, tuple) else formulas.variables(listed)
    parts = {
        "the outcome": roles.outcome_columns,
        "the treatment": (roles.treatment,),
        "a confounder": (*confounders, *(set(covariates(roles)) - set(confounders) - {roles.by})),
        "an auxiliary column": auxiliary,
    }
    for name, count in Counter(name for names in parts.values() for name in names).items():
        if count > 1:
            given = [part for part, names in parts.items() if name in names]
            how = f"as {' and as '.join(given)}" if len(given) > 1 else f"twice as {given[0]}"
            yield f"Column {name!r} is given {how}. Name it once."
    if roles.treatment in formulas.variables(roles.propensity_formula or ()):
        yield f"propensity_formula uses the treatment {roles.treatment!r}. Remove it."
    if roles.by in (*roles.outcome_columns, roles.treatment, *auxiliary):
        yield f"by={roles.by!r} has another role. Subgroups must be settled before treatment."
