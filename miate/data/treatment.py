"""A treatment's column as arms: 0 for the reference, then 1, 2, ... for the others."""

import re
from dataclasses import replace

import numpy as np

from miate.data.columns import is_off_on, position_of
from miate.data.table import Column, Table
from miate.errors import MiateError
from miate.reading.entries import fold, listing
from miate.support.doubts import Gravity, warn
from miate.support.limits import MAX_ARMS

_UNTREATED = re.compile(
    r"placebo|control|ctrl|cont|obs|observation|none|no|never|untreated|unexposed"
    r"|no treatment|usual care|standard care"
)


def as_treatment(column: Column, treated: object, reference: object = None) -> Column:
    """Recode a column as arms. Of two, `treated` is 1; the order of more is otherwise kept."""
    name, distinct, levels = column.name, column.distinct, column.spelled
    if len(distinct) == 1:
        raise MiateError(
            f"The treatment {name!r} has only one level, {listing(levels)}. "
            "An effect needs both treated and control rows."
        )
    if len(distinct) > MAX_ARMS:
        raise MiateError(
            f"The treatment {name!r} has {len(distinct):,} levels, and the limit is {MAX_ARMS} "
            "arms. Group its values first, as pandas.cut does, or keep the rows of fewer levels."
        )
    choose = _control_of_two if len(distinct) == 2 else _reference_of_many
    first = choose(column, treated, reference)
    order = [first, *(k for k in range(len(distinct)) if k != first)]
    values = np.full(len(column.values), np.nan)
    values[~column.missing] = np.argsort(order)[distinct.searchsorted(column.observed)]
    if column.kind == "numeric" and levels == (0, 1) and first == 0:
        return replace(column, values=values)
    return replace(column, kind="nominal", values=values, levels=tuple(levels[k] for k in order))


def with_arms(table: Table, name: str, treated: object, reference: object) -> Table:
    """`table` with its treatment as arms, which that of a hand-built model need not be."""
    has_many = len(table[name].distinct) > 2
    if table.encoding.treatment == name and reference is None and (treated is None or has_many):
        return table
    column = as_treatment(table[name], treated, reference)
    return replace(table, columns={**table.columns, name: column})


def arm_position(argument: str, wanted: object, treatment: Column) -> int:
    return position_of(argument, wanted, f"the treatment {treatment.name!r}", treatment.spelled)


def among(treatment: Column, arm: int) -> str:
    """What follows "among the" for an arm's rows."""
    if len(treatment.distinct) == 2:
        return ("controls", "treated")[arm]
    return f"rows of the {treatment.spelled[arm]!r} arm"


def _control_of_two(column: Column, treated: object, reference: object) -> int:
    levels = column.spelled
    if reference is not None:
        control = arm_position("reference", reference, column)
        if treated is not None and arm_position("treated", treated, column) == control:
            raise MiateError(
                f"treated= and reference= both name {levels[control]!r}. With two arms, give one."
            )
        return control
    if treated is None and not is_off_on(levels):
        raise MiateError(
            f"The treatment {column.name!r} has the levels {listing(levels)}. Say which is the "
            f"treated one, as in treated={levels[1]!r} (--treated on the command line)."
        )
    return 1 - arm_position("treated", 1 if treated is None else treated, column)


def _reference_of_many(column: Column, treated: object, reference: object) -> int:
    levels = column.spelled
    counts = np.unique(column.observed, return_counts=True)[1]
    rows = ", ".join(f"{listing([x])} in {n:,}" for x, n in zip(levels, counts, strict=True))
    found = f"The treatment {column.name!r} has {len(levels)} levels (rows: {rows})"
    if counts.min() < 2:
        raise MiateError(
            f"{found}, and an arm needs at least two rows. Correct the odd one, or list it in "
            "na_values= if it means missing."
        )
    if treated is not None:
        arm_position("treated", treated, column)
    if reference is not None:
        return arm_position("reference", reference, column)
    first = next((k for k, x in enumerate(levels) if _UNTREATED.fullmatch(fold(x))), 0)
    warn(
        "several_arms",
        f"{found}. Each is taken to be an arm, and is compared with {levels[first]!r}. Pass "
        f"reference={levels[first]!r} (--reference) to confirm that, or name another arm. If a "
        "level means missing, list it in na_values=.",
        Gravity.VALUES,
    )
    return first
