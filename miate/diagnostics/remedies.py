"""Advice on overlap and balance: the mildest change of arguments that is seen to clear both.

The search reads only the treatment and the confounders, so it cannot favour an estimate.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from miate.analyses.descriptive import Descriptive
from miate.analyses.effects.causal import (
    AIPW,
    BY_NAME,
    IPW,
    TMLE,
    Balancing,
    Causal,
    DoublyRobust,
    Matching,
    Regression,
    Weighting,
)
from miate.analyses.effects.contrasted import formulas
from miate.data.roles import Terms
from miate.data.table import Column
from miate.diagnostics.comparability import Comparability
from miate.diagnostics.compared_arms import causal_question, imputed_sets
from miate.errors import MiateError
from miate.formulas import algebra
from miate.questions.answer import Answer
from miate.questions.variants import variant

# A change is dropped early if it misses the limits by this factor on the first imputation.
_HOPELESS = 1.5
# New terms also enter the imputation model, so the imputations will differ a little.
_WITH_NEW_TERMS = 0.9
_SKEWED, _MOST_CURVES, _FEWEST_VALUES = 1.0, 8, 6
_FOUND: WeakKeyDictionary[Answer, dict[int, tuple[Comparability, str]]] = WeakKeyDictionary()


def comparability_and_advice(answer: Answer, m: int) -> tuple[Comparability, str]:
    """Over `m` imputations, with no advice unless one is found. Both checks share the work."""
    question, sets = causal_question(answer), imputed_sets(answer.fit, m)
    found = _FOUND.setdefault(answer, {})
    if m not in found:
        comparability = Comparability.of(question, sets)
        found[m] = (
            comparability,
            "" if comparability.passes() else _Search(answer, m, comparability).advice(),
        )
    return found[m]


@dataclass(frozen=True)
class _Change:
    specs: Mapping[str, Causal]
    population: Mapping[str, Any] = field(default_factory=dict)
    propensity_formula: Terms | None = None

    def only(self, kind: Any) -> "_Change":
        return replace(self, specs={k: s for k, s in self.specs.items() if isinstance(s, kind)})

    def swapped(self, kind: Any, new: Callable[[Any], Causal | None]) -> "_Change":
        """With `new(spec)` for each estimator of `kind`, unless that is None or is there."""
        specs: dict[str, Causal] = {}
        for label, old in self.specs.items():
            spec = new(old) if isinstance(old, kind) else old
            if spec is not None and _code(spec) not in map(_code, specs.values()):
                specs[label] = spec
        return replace(self, specs=specs)


class _Search:
    def __init__(self, answer: Answer, m: int, comparability: Comparability) -> None:
        self._model, self._question = answer.fit.model, causal_question(answer)
        self._effects = self._question.analysis.require_effects()
        self._sets, self._likeness = list(imputed_sets(answer.fit, m)), comparability
        specs = self._question.analysis.specs.items()
        self._given = _Change({k: _unnamed(k, s) for k, s in specs if isinstance(s, Causal)})

    def advice(self) -> str:
        for population in self._populations():
            change: _Change | None = replace(self._given, population=population)
            for kind, options in ((Weighting | DoublyRobust, self._weights), (Matching, _matches)):
                if change is not None:
                    tried = _distinct([change, *options(change)])
                    change = next((c for c in tried if self._clears(c.only(kind))), None)
            if change is None or not change.specs:
                continue
            # Regression alone has no weights that were tried above.
            if change != change.only(Regression) or self._clears(change):
                return self._worded(change)
        return ""

    def _populations(self) -> Iterator[dict[str, Any]]:
        """The user's own first, since any other changes the question."""
        estimand = self._effects.setting.estimand
        yield {}
        if estimand.name != "ATO":
            least = min(estimand.trim[0], 1 - estimand.trim[1]) if estimand.trim else 0
            yield from ({"trim": trim} for trim in (0.05, 0.1) if trim > least)
            yield {"estimand": "ATO", "trim": None}

    def _weights(self, change: _Change) -> Iterator[_Change]:
        shared = change.swapped(Weighting, lambda spec: replace(spec, formula=None))
        shared = shared.swapped(DoublyRobust, lambda spec: replace(spec, propensity_formula=None))
        yield shared
        if self._model.purpose is not None:  # or there is no propensity_formula= to give
            yield from (replace(shared, propensity_formula=terms) for terms in self._formulas())
        yield (exact := shared.swapped(IPW, lambda _: Balancing()))
        yield exact.swapped(AIPW, lambda spec: TMLE(spec.outcome_formula))

    def _formulas(self) -> Iterator[Terms]:
        """With every confounder; then a curve in the least balanced number, and then in all."""
        roles, table = self._effects.roles, self._effects.table
        given = formulas(None, roles)[1]
        whole = algebra.join(given, roles.confounders)
        if algebra.parse(algebra.beyond(whole, given)):
            yield whole
        curved = algebra.variables(
            algebra.join(*(t for t in algebra.each(whole) if isinstance(t, str)))
        )
        gaps = self._likeness.differences
        worst = gaps["after"].abs().groupby(gaps["term"]).max().sort_values(ascending=False)
        columns = [
            table[name] for name in worst.index if name in table.columns and name not in curved
        ]
        curves = [_curve(c) for c in columns if not c.levels and len(c.distinct) >= _FEWEST_VALUES]
        for count in sorted({min(len(curves), 1), min(len(curves), _MOST_CURVES)} - {0}):
            yield algebra.join(whole, *curves[:count])

    def _clears(self, change: _Change) -> bool:
        if not change.specs:
            return True
        roles, slack = self._effects.roles, 1.0
        if change.propensity_formula is not None:
            roles = replace(roles, propensity_formula=change.propensity_formula)
            slack = _WITH_NEW_TERMS if self._model.table.incomplete else 1.0
        try:
            specs = list(change.specs.values())
            asked = variant(
                self._model, self._question, roles=roles, estimators=specs, **change.population
            )
            is_hopeful = Comparability.of(asked, self._sets[:1]).passes(_HOPELESS)
            return is_hopeful and Comparability.of(asked, self._sets).passes(slack)
        except MiateError:
            return False

    def _worded(self, change: _Change) -> str:
        arguments = {name: json.dumps(value) for name, value in change.population.items() if value}
        if "estimand" in arguments and self._effects.setting.estimand.trim:
            arguments["trim"] = "None"
        if "estimand" in arguments and self._effects.setting.arms.are_many:
            arguments |= {"treated": "None"} if self._effects.setting.estimand.name == "ATT" else {}
        if change.propensity_formula is not None:
            arguments["propensity_formula"] = _quoted(algebra.describe(change.propensity_formula))
        if change.specs != self._given.specs:
            others = (
                s for s in self._question.analysis.specs.values() if not isinstance(s, Causal)
            )
            arguments["estimators"] = (
                f"[{', '.join(map(_code, [*change.specs.values(), *others]))}]"
            )
        text = ", ".join(f"{name}={value}" for name, value in arguments.items())
        advice = (
            f"Run the analysis again with {text}. That was tried, and passes overlap and balance."
        )
        if change.population:
            advice += " The estimate then applies only to people who could have been in any arm."
        return advice


def _matches(change: _Change) -> Iterator[_Change]:
    for base in change, change.swapped(Matching, lambda s: replace(s, bias_correction=True)):
        more = base.swapped(Matching, lambda spec: replace(spec, matches=max(spec.matches, 4)))
        yield from (base, more)
        for either in base, more:
            yield either.swapped(Matching, lambda spec: replace(spec, distance="propensity"))
    yield change.swapped(Matching, lambda _: None)


def _distinct(changes: list[_Change]) -> list[_Change]:
    return [change for k, change in enumerate(changes) if change not in changes[:k]]


def _curve(column: Column) -> str:
    x, name = column.observed, algebra.describe((column.name,))
    if x.min() >= 0 and np.mean((x - x.mean()) ** 3) > _SKEWED * x.std() ** 3:
        return f"log({name})" if x.min() > 0 else f"log1p({name})"
    return f"I({name}**2)"


def _unnamed(label: str, spec: Causal) -> Causal:
    """A loaded result names every estimator, also those that the user did not."""
    return replace(spec, name=None) if label in BY_NAME else spec


def _quoted(value: object) -> str:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _code(spec: Any) -> str:
    """An estimator as the user would write it."""
    if not isinstance(spec, Causal):
        return (
            f"miate.{spec!r}" if isinstance(spec, Descriptive) else getattr(spec, "__name__", "...")
        )
    given = [f for f in fields(spec) if getattr(spec, f.name) != f.default]
    settings = ", ".join(f"{f.name}={_quoted(getattr(spec, f.name))}" for f in given)
    names = (f'"{name}"' for name, usual in BY_NAME.items() if usual == spec)
    return next(names, f"miate.{type(spec).__name__}({settings})")
