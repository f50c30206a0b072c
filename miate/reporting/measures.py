"""What a result's terms measure, in words, and the arms' means behind each effect."""

import re
from typing import NamedTuple

from miate.estimators.overlap import ARMS
from miate.questions.answer import Answer

_MEASURE = re.compile(r".*, as an? ([^,;]+)(, for each level of .*)?", re.DOTALL)
_IN_PRINT = {
    "regression": "Regression",
    "ipw": "IPW",
    "ipw_ht": "IPW (Horvitz-Thompson)",
    "aipw": "AIPW",
    "matching": "Matching",
    "tmle": "TMLE",
    "balancing": "Entropy balancing",
}


class Mean(NamedTuple):
    #: Its place among the terms.
    position: int
    estimator: str
    arm: int
    #: The subgroup or time that it is for, or nothing.
    where: str


def estimator_name(label: str) -> str:
    return _IN_PRINT.get(label, label)


def measure_of(answer: Answer) -> str:
    """Such as "risk ratio". It is empty unless every estimator is a causal one."""
    found = _MEASURE.fullmatch(answer.description)
    estimators = {term.estimator for term in answer.terms}
    return found[1] if found and estimators == {m.estimator for m in means_of(answer)} else ""


def means_of(answer: Answer) -> list[Mean]:
    means = []
    for position, term in enumerate(answer.terms):
        inside = term.term.partition("[")[2].removesuffix("]")
        for arm, name in enumerate(ARMS):
            if not term.primary and f"{inside}, ".startswith(f"{name}, "):
                means.append(Mean(position, term.estimator, arm, inside[len(name) + 2 :]))
    return means


def effects_of(answer: Answer) -> dict[int, tuple[Mean, Mean]]:
    """By an effect's place among the terms: the reference arm's mean, and the other arm's.

    A difference between subgroups is not an effect of treatment, and is not among them.
    """
    means = {(mean.estimator, mean.arm, mean.where): mean for mean in means_of(answer)}
    effects = {}
    for position, term in enumerate(answer.terms):
        where = term.term.partition("[")[2].removesuffix("]")
        if term.primary and (term.estimator, 1, where) in means:
            effects[position] = means[term.estimator, 0, where], means[term.estimator, 1, where]
    return effects
