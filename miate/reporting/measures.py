"""What a result's terms measure, in words, and the arms' means behind each effect."""

import re
from collections.abc import Callable
from typing import NamedTuple

from miate.analyses.effects.contrasted import Effects
from miate.diagnostics.labels import plain_names
from miate.questions.answer import Answer

_BETWEEN_SUBGROUPS = re.compile(r"\] ([-/]) AT[ETCO]\[")


class Mean(NamedTuple):
    #: Its place among the terms.
    position: int
    estimator: str
    arm: int
    #: The subgroup or time that it is for, or nothing.
    where: str


def is_of_risks(effects: Effects) -> bool:
    survival = effects.roles.survival
    return effects.scoring.binary if survival is None else survival.measure == "risk"


def term_names(answer: Answer) -> Callable[[str], str]:
    """Where a heading names the measure, "high vs placebo" is enough for `ATE[high vs placebo]`."""
    if not answer.measure:
        return plain_names(answer.fit.model.table)
    return lambda term: _BETWEEN_SUBGROUPS.sub(r" \1 ", _inside(term)) or term


def is_between_subgroups(term: str) -> bool:
    return bool(_BETWEEN_SUBGROUPS.search(term))


def _inside(term: str) -> str:
    """The arms, subgroup and time in a term's brackets."""
    return term.partition("[")[2].removesuffix("]").replace("][", ", ")


def means_of(answer: Answer) -> list[Mean]:
    means, names = [], answer.arms.names if answer.arms else ()
    for position, term in enumerate(answer.terms):
        inside = _inside(term.term)
        fitting = [name for name in names if f"{inside}, ".startswith(f"{_inside(f'[{name}]')}, ")]
        if fitting and not term.primary:
            name = max(fitting, key=len)
            means.append(Mean(position, term.estimator, names.index(name), inside[len(name) + 2 :]))
    return means


def effects_of(answer: Answer) -> dict[int, tuple[Mean, Mean]]:
    """By an effect's place among the terms: the reference arm's mean, and the other arm's.

    A difference between subgroups is not an effect of treatment, and is not among them.
    """
    means, pairs = means_of(answer), {}
    references = {(mean.estimator, mean.where): mean for mean in means if mean.arm == 0}
    for mean in means:
        if answer.arms and mean.arm:
            inside = ", ".join(filter(None, [answer.arms.contrast(mean.arm), mean.where]))
            pair = references[mean.estimator, mean.where], mean
            pairs[mean.estimator, _inside(f"[{inside}]")] = pair
    keys = {k: (t.estimator, _inside(t.term)) for k, t in enumerate(answer.terms) if t.primary}
    return {position: pairs[key] for position, key in keys.items() if key in pairs}
