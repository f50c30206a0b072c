"""Which values of a status column mean censored, and which is the event."""

import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from itertools import permutations

import numpy as np

from miate.data.survival_outcome import Survival
from miate.data.table import Column
from miate.errors import MiateError, suggest
from miate.reading.entries import identity, listing, name_words
from miate.support.doubts import Doubt, Gravity

MOST_STATUSES = 10
NO, YES = {0.0, "no", "false"}, {1.0, "yes", "true"}
_CENSORED = re.compile(
    r"no|false|alive|living|ltfu|(right |administratively )?cens(or|ored|oring)?|no event"
    r"|event free|lost( to follow ?up)?|end of (study|follow ?up)"
)
_FLAGS_CENSORING = re.compile(
    r"cnsr|censor|(?<!li)cens(?!us)|alive|\b(is)?(living|survived|survivor|ltfu)\b|event ?free"
    r"|\bno ?event"
)
_NEGATED = re.compile(r"\b(is ?)?(un|non|not) ?(cens|alive)")
_DEATH = {"dead", "death", "died", "deceased"}
# What tells "cause 1" from "cause 2", or "type II" from "type III".
_NUMBERING = re.compile(r"\d+|\b([a-z]|[ivx]+)\b")


def read_statuses(status: Column, survival: Survival) -> tuple[list[int], int, list[Doubt]]:
    """The positions of the censored levels and of the event, and what the user should confirm."""
    levels, keys = status.spelled, list(map(identity, status.spelled))
    has = f"The status {status.name!r} has the values {listing(levels, MOST_STATUSES)}"
    event = None if survival.event is None else _position("event", survival.event, status)
    if survival.censored:
        # A 0 that no row has says that none is censored.
        named = [x for x in survival.censored if identity(x) != 0 or {*keys} & NO]
        censored = sorted({_position("censored", level, status) for level in named})
        if event in censored:
            raise MiateError(f"event={survival.event!r} is among censored=. It cannot be both.")
    elif event is not None and keys[event] == 0 and _flags_censoring(status):
        censored = [k for k in range(len(keys)) if k != event]
    else:
        censored = [k for k, key in enumerate(keys) if _means_censored(key) and k != event]
    if not censored and survival.censored is None and len(levels) > 1:
        if keys == [1, 2] and event is None:
            guess = (
                f"{has}. As in R, 1 is taken to be censored and 2 to be the event. Pass event=2 "
                "(--event) to confirm that, or for the reverse event=1, in Survival with "
                "censored=2."
            )
            return [0], 1, [_doubt("guessed_status", guess, status)]
        if len(levels) > 2 or event is None or (keys, event) == ([1, 2], 0):
            other = next(level for k, level in enumerate(levels) if k != event)
            raise MiateError(
                f"{has}, and it is not clear which means censored. Say so, as in "
                f"Survival(..., censored={other!r}) (--censored), or give censored=0 if none does."
            )
        censored = [1 - event]
    counts = np.unique(status.observed, return_counts=True)[1]
    if event is None:
        others = [k for k in range(len(levels)) if k not in censored]
        others = [k for k in others if keys[k] in YES] or others
        if not others:
            raise MiateError(f"{has}, so every row is censored and there is no effect to find.")
        event = max(others, key=counts.__getitem__)
        if len(others) > 1:
            slips = "".join(f" {slip.text}" for slip in _misspelt(status, counts, censored))
            raise MiateError(
                f"{has}. Say which is the event of interest, as in "
                f"Survival(..., event={levels[event]!r}) (--event).{slips}"
            )
    doubts = [*_reversed_flag(status, survival, censored, event)]
    return censored, event, [*doubts, *_misspelt(status, counts, censored)]


def _doubt(kind: str, text: str, status: Column) -> Doubt:
    return Doubt(kind, text, Gravity.VALUES, (status.name,))


def _flags_censoring(status: Column) -> bool:
    """A column named for censoring or for being alive is often 0 where there is an event."""
    name = name_words(status.name)
    return bool(_FLAGS_CENSORING.search(name)) and not _NEGATED.search(name)


def _reversed_flag(
    status: Column, survival: Survival, censored: list[int], event: int
) -> Iterator[Doubt]:
    levels = status.spelled
    zero = next((k for k, level in enumerate(levels) if identity(level) in NO), None)
    if zero is None or not _flags_censoring(status):
        return
    others = [level for k, level in enumerate(levels) if k != zero]
    reverse = (
        f"{listing([levels[zero]])} is the event and {listing(others, MOST_STATUSES)} "
        f"{'is' if len(others) == 1 else 'are all'} censored"
    )
    fix = f"pass event={levels[zero]!r}, censored={others!r} (--event, --censored)"
    is_cdisc = "cnsr" in name_words(status.name) and len(levels) > 2
    if survival.event is None and survival.censored is None:
        if is_cdisc:
            raise MiateError(
                f"In CDISC's coding of a status such as {status.name!r}, {reverse}. If it is coded "
                f"so, {fix}. Otherwise name the event with event=."
            )
        text = (
            f"The status {status.name!r} is taken to be {levels[event]!r} for an event, though its "
            f"name suggests the reverse. Pass event={levels[event]!r} (--event) to confirm that. "
            f"If {reverse}, {fix}."
        )
        yield _doubt("reversed_status", text, status)
    elif is_cdisc and event == zero and len(censored) < len(others):
        text = (
            f"Some values of {status.name!r} are taken for competing causes. In CDISC's coding, "
            f"{reverse}: {fix}."
        )
        yield _doubt("censoring_as_cause", text, status)


def _misspelt(status: Column, counts: np.ndarray, censored: list[int]) -> Iterator[Doubt]:
    levels, named = status.spelled, set()
    for slip, meant in permutations(np.argsort(-counts, kind="stable").tolist(), 2):
        if (counts[slip], meant) > (counts[meant], slip) or {slip, meant} <= {*censored}:
            continue
        is_rare = bool(counts[slip] <= max(3, counts[meant] / 10))
        if slip not in named and _is_slip_for(levels[slip], levels[meant], is_rare):
            named.add(slip)
            text = (
                f"The status {status.name!r} is {levels[slip]!r} in {counts[slip]:,} of the rows, "
                f"which counts apart from {levels[meant]!r}, as another way for follow-up to end. "
                "If they are the same, correct the spelling."
            )
            yield _doubt("misspelt_status", text, status)


def _is_slip_for(first: object, second: object, is_rare: bool) -> bool:
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    a, b = (name_words(text.casefold()) for text in (first, second))
    if {a, b} <= _DEATH or (is_rare and a and b.startswith(a) and " " not in b):
        return True
    if _NUMBERING.sub("", a) == _NUMBERING.sub("", b) and a != b:
        return False
    if min(len(a), len(b)) < 3 or re.fullmatch(rf"(un|in|non?) ?({a}|{b})", max(a, b, key=len)):
        return False
    # One letter changed, added or dropped, or two swapped, leaves one letter unmatched.
    matched = sum(block.size for block in SequenceMatcher(None, a, b).get_matching_blocks())
    return max(len(a), len(b)) - matched <= is_rare + (len(b) >= 7)


def _means_censored(key: float | str) -> bool:
    return key == 0 or bool(_CENSORED.fullmatch(re.sub(r"[-_]", " ", str(key))))


def _position(argument: str, wanted: object, status: Column) -> int:
    key = identity(wanted)
    spellings = next((same for same in (NO, YES) if key in same), {key})
    for position, level in enumerate(status.spelled):
        if identity(level) in spellings:
            return position
    raise MiateError(
        f"{argument}={wanted!r} is not a value of the status {status.name!r}, which has "
        f"{listing(status.spelled, MOST_STATUSES)}.{suggest(wanted, status.spelled)}"
    )
