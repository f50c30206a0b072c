"""The steps of `declare` that `derived=` adds."""

from collections.abc import Iterable
from dataclasses import replace

import pandas as pd

from miate.data.encode import including
from miate.data.table import Encoding, Table
from miate.errors import raise_all
from miate.formulas.derived import add_derived, passive, sources
from miate.imputation.declaring.causal_chain import columns_in
from miate.imputation.declaring.passive import passive_problems, sources_of, through_sources
from miate.imputation.declaring.relations import arranged
from miate.reading.entries import NaValues
from miate.reading.held_back import has_own_marks
from miate.seams.needs import Needs


def with_derived(
    frame: pd.DataFrame,
    derived: dict[str, str],
    na_values: NaValues = None,
    keep_default_na: bool = True,
) -> pd.DataFrame:
    keeps = keep_default_na and not has_own_marks(frame)
    return add_derived(frame, Encoding(na_values=na_values, keep_default_na=keeps, derived=derived))


def with_sources(
    table: Table, needs: Needs, auxiliary: tuple[str, ...], named: Iterable[str]
) -> tuple[Table, Needs, tuple[str, ...]]:
    """All three, with sources in place of passive columns. Those with no role are auxiliary."""
    derived, gaps = table.encoding.derived, passive(table)
    design = table.survey.columns.given.values() if table.survey else ()
    table = including(table, [name for name in derived if name not in design])
    # A code such as 999 shows in a source, and not in what is computed from it.
    dates = set(map(str, table.frame.select_dtypes(["datetime", "datetimetz", "timedelta"])))
    read = (
        source for name in derived if name in table.columns for source in sources(name, derived)
    )
    table = including(table, [*(n for n in read if n not in dates), *sources_of(gaps, table)])
    raise_all(list(dict.fromkeys(passive_problems(needs, table, named))))

    needs = arranged(through_sources(needs, table), table.frame) if gaps else needs
    used = columns_in(needs)
    auxiliary = tuple(n for n in sources_of([*auxiliary, *gaps], table) if n not in used)
    kept = {name: column for name, column in table.columns.items() if name in (*used, *auxiliary)}
    return replace(table, columns=kept), needs, auxiliary
