"""Signs that the rows are not one for each person: stacked imputations, visits, or counts."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from miate.data.table import Table
from miate.errors import MiateError
from miate.reading.entries import name_words
from miate.support.doubts import Gravity, warn

# As mice, Stata's mi and ice, SAS, SPSS and miate write it. R's read.csv may put an X first.
_IMPUTATION_NUMBER = re.compile(r"x?(\.imp|_?mi_m|_mj|_?imputation_)")
_LIKE_IMPUTATION = re.compile(
    r"(mi )?(imp|impute|imputed|imputation|implicate)( ?(id|index|n|no|nr|num|number|set))?|mi|mj"
)
_NUMBERED = r" ?(id|identifier|n|no|nr|num|number|code|key)"
_PERSON = re.compile(
    rf"(unique )?(u?subj|subject|patient|pat|participant|person|individual|respondent)"
    rf"({_NUMBERED})?|(pt|sub|child|case|record|study|indiv|ind|resp){_NUMBERED}"
    r"|(p|e|u|r|mi)? ?id|seqn|mrn"
)
_OCCASION = re.compile(
    r"(a?visit|week|month|day|year|wave|period|occasion|time|time ?point|session|round|cycle)"
    rf"({_NUMBERED})?"
)
_COUNT = re.compile(
    r"(\w+ )?(counts?|freq|frequency)|f ?(w|wt|weight)|freq (wt|weight)|n|num|number|total"
    r"|(n|num|number|no)( of)? ?(people|persons|patients|subjects|obs|cases)|people|persons"
)
_FEWEST_PEOPLE, _MOST_COLUMNS = 8, 40
# A column describes people if their rows would agree this seldom by chance.
_BY_CHANCE = 1e-4


def refuse_stacked_imputations(table: Table) -> None:
    for label, series in table.frame.items():
        is_reserved = _IMPUTATION_NUMBER.fullmatch(str(label).casefold())
        if not (is_reserved or _LIKE_IMPUTATION.fullmatch(name_words(label))):
            continue
        copies = _codes(series)
        if copies.max() > 0 and (is_reserved or _are_copies(table.frame, copies)):
            raise MiateError(
                f"Column {str(label)!r} numbers {copies.max() + 1:,} copies of one data set, as "
                "stacked imputations are. Copies are not more people, and the intervals would be "
                "too short. miate does its own imputing: give it the original rows, with their "
                f"missing values, which are usually those where {str(label)!r} is 0. If the column "
                "means something else, rename it."
            )


def _are_copies(frame: pd.DataFrame, copies: np.ndarray) -> bool:
    """Whether some column of many values has the same ones in every group."""
    if copies.min() < 0 or np.ptp(np.bincount(copies)):
        return False
    order = np.argsort(copies, kind="stable")
    for _, series in frame.iloc[:, :_MOST_COLUMNS].items():
        cells = np.sort(_codes(series)[order].reshape(copies.max() + 1, -1), axis=1)
        if cells.max() >= _FEWEST_PEOPLE and (cells == cells[0]).all():
            return True
    return False


def warn_of_repeated_people(table: Table) -> None:
    """Of a column that names people, unless it has a role or the clusters allow for it."""
    frame, design = table.frame, table.design
    clusters = np.arange(len(table)) if design is None else design.cluster
    if table.survey is not None and table.survey.counts is not None:
        first = np.unique(table.survey.data_rows, return_index=True)[1]
        frame, clusters = frame.iloc[first], clusters[first]
    for label, people in _people(frame, table):
        if not _is_constant_within(people, clusters):
            warn("repeated_people", _advice(frame, table, label, people), Gravity.VALUES, [label])
        return


def _people(frame: pd.DataFrame, table: Table) -> Iterator[tuple[str, np.ndarray]]:
    """A name alone is not enough, since each site may number its people from 1."""
    names, used = list(map(name_words, frame.columns)), list(table.positions.values())
    named = [k for k, name in enumerate(names) if _PERSON.fullmatch(name)]
    occasions = [
        _codes(frame.iloc[:, k])
        for k, name in enumerate(names)
        if _OCCASION.fullmatch(name) and str(frame.columns[k]) != table.encoding.duration
    ]
    first = range(min(len(names), _MOST_COLUMNS))
    for k in dict.fromkeys([*named, *(first if occasions else ())]):
        if k in used or _OCCASION.fullmatch(names[k]):
            continue
        people = _codes(frame.iloc[:, k])
        sizes = np.bincount(people[people >= 0])
        # A few values in very many rows are lines of a household, or kinds of patient.
        if len(sizes) < max(_FEWEST_PEOPLE, np.sqrt(len(frame)) / 2) or sizes.max() == 1:
            continue
        repeats = any(_is_panel(people, sizes, visits) for visits in occasions)
        if k in named and not repeats:
            others = (frame.iloc[:, j] for j in dict.fromkeys([*used, *first]) if j != k)
            repeats = float(sizes.mean()) < 1.1 or any(
                _describes(people, _codes(x)) for x in others
            )
        if repeats:
            yield str(frame.columns[k]), people


def _is_panel(people: np.ndarray, sizes: np.ndarray, visits: np.ndarray) -> bool:
    """Whether people are seen at most once at each visit, and at a good share of the visits."""
    count, known = visits.max() + 1, (people >= 0) & (visits >= 0)
    if count < 2 or sizes.mean() < max(1.5, count / 3):
        return False
    return pd.Index(people[known] * count + visits[known]).is_unique


def _is_constant_within(groups: np.ndarray, codes: np.ndarray) -> bool:
    known = (groups >= 0) & (codes >= 0)
    one = np.zeros(groups.max() + 1, codes.dtype)
    one[groups[known]] = codes[known]
    return bool((one[groups[known]] == codes[known]).all())


def _describes(people: np.ndarray, codes: np.ndarray) -> bool:
    known = (people >= 0) & (codes >= 0)
    if not (known.any() and _is_constant_within(people, codes)):
        return False
    commonest = np.bincount(codes[known]).max() / known.sum()
    return bool(commonest ** (known.sum() - len(np.unique(people[known]))) < _BY_CHANCE)


def _advice(frame: pd.DataFrame, table: Table, label: str, people: np.ndarray) -> str:
    treatment, constant = table.encoding.treatment, ""
    if treatment is not None and treatment in table.columns:
        arms = _codes(frame.iloc[:, table.positions[treatment]])
        constant = f", and {treatment!r} is constant in each" * _is_constant_within(people, arms)
    return (
        f"Column {label!r} repeats: it has {people.max() + 1:,} different values in "
        f"{(people >= 0).sum():,} rows{constant}. Each row counts as another person, so if these "
        "are visits or copies, the intervals are wrong. Keep one row for each, such as the last "
        f"visit, with earlier visits as auxiliary columns; or pass cluster={label!r} (--cluster). "
        "For a trial, use miate.Visits (--visit)."
    )


def warn_of_counts_as_weights(frame: pd.DataFrame, label: Hashable, weights: np.ndarray) -> None:
    """Sampling weights are often whole numbers too, so the name or the rows must also say so."""
    if np.mod(weights, 1).any() or weights.max() <= 1:
        return
    if _COUNT.fullmatch(name_words(label)) or _is_cross_table(frame.drop(columns=[label])):
        warn(
            "counts_as_weights",
            f"The weights {str(label)!r} look like counts. As sampling weights they give the "
            f"standard errors of {len(weights):,} people, one for each row. If the rows stand for "
            f"{weights.sum():,.0f} people, pass frequency={str(label)!r} (--frequency) instead.",
            Gravity.VALUES,
            [str(label)],
        )


def _is_cross_table(frame: pd.DataFrame) -> bool:
    """Whether no two rows are alike, though among people several would be."""
    n = len(frame)
    columns = [_codes(series) + 1 for _, series in frame.iloc[:, :_MOST_COLUMNS].items()]
    columns = [codes for codes in columns if codes.max() <= n / 2]
    if not columns or pd.DataFrame(dict(enumerate(columns))).duplicated().any():
        return False
    alike = np.prod([((np.bincount(codes) / n) ** 2).sum() for codes in columns])
    return bool(alike * n * (n - 1) / 2 >= min(7, n / 4))


def _codes(series: pd.Series) -> np.ndarray:
    """0, 1, ... and -1 for a missing cell, or for all if the cells cannot be compared."""
    try:
        return pd.factorize(series)[0]
    except (TypeError, NotImplementedError):
        return np.full(len(series), -1)
