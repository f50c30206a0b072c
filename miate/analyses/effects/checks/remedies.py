"""Advice on overlap and balance: the mildest change of arguments that is seen to clear both.

The search reads only the treatment and the confounders, so it cannot favour an estimate.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from miate.analyses.analysis import written
from miate.analyses.effects.checks.comparability import Comparability
from miate.analyses.effects.effect import effect_of
from miate.analyses.effects.method import Method, formulas
from miate.analyses.findings import Findings
from miate.data.roles import Terms
from miate.data.table import Column
from miate.errors import MiateError
from miate.formulas import algebra

# A change is dropped early if it misses the limits by this factor on the first imputation.
_HOPELESS = 1.5
# New terms also enter the imputation model, so the imputations will differ a little.
_WITH_NEW_TERMS = 0.9
_SKEWED, _MOST_CURVES, _FEWEST_VALUES = 1.0, 8, 6
_FOUND: WeakKeyDictionary[Findings, dict[int, tuple[Comparability, str]]] = WeakKeyDictionary()


def comparability_and_advice(findings: Findings, m: int) -> tuple[Comparability, str]:
    """Over `m` imputations, with no advice unless one is found. Both checks share the work."""
    plan, sets = effect_of(findings)[0], findings.tables(m)
    if m not in (found := _FOUND.setdefault(findings, {})):
        compared = Comparability.of(plan, sets)
        found[m] = compared, "" if compared.passes() else _Search(findings, m, compared).advice()
    return found[m]


@dataclass(frozen=True)
class _Change:
    methods: Mapping[str, Method]
    population: Mapping[str, Any] = field(default_factory=dict)
    propensity_formula: Terms | None = None

    def only(self, labels: Collection[str]) -> "_Change":
        return replace(self, methods={k: v for k, v in self.methods.items() if k in labels})

    def swapped(self, new: Mapping[str, Method | None]) -> "_Change":
        """With the `new` estimator for each label, unless that is None or is there already."""
        methods: dict[str, Method] = {}
        for label, old in self.methods.items():
            if (method := new.get(label, old)) is not None and method not in methods.values():
                methods[label] = method
        return replace(self, methods=methods)

    def alternatives(self, labels: Collection[str]) -> Iterator["_Change"]:
        own = {k: v._alternatives() for k, v in self.only(labels).methods.items()}
        for step in range(max(map(len, own.values()), default=0)):
            yield self.swapped({label: tried[step] for label, tried in own.items() if tried})


class _Search:
    def __init__(self, findings: Findings, m: int, comparability: Comparability) -> None:
        self._plan, self._effect = effect_of(findings)
        self._sets, self._comparability = list(findings.tables(m)), comparability
        methods = self._effect.methods_by_label
        self._given = _Change({label: _unnamed(label, own) for label, own in methods.items()})
        self._weighting = [label for label in methods if "propensity" in methods[label]._own]
        self._matching = [k for k in methods if methods[k]._weighting and k not in self._weighting]

    def advice(self) -> str:
        for population in self._populations():
            change: _Change | None = replace(self._given, population=population)
            for labels in self._weighting, self._matching:
                if change is not None:
                    tried = _distinct([change, *self._options(change, labels)])
                    change = next((c for c in tried if self._clears(c.only(labels))), None)
            if change is None or not change.methods:
                continue
            # An estimator with no weights of its own was not tried above.
            if any(own._weighting for own in change.methods.values()) or self._clears(change):
                return self._worded(change)
        return ""

    def _populations(self) -> Iterator[dict[str, Any]]:
        """The user's own first, since any other changes the question."""
        estimand = self._effect.estimand
        yield {}
        if estimand.name != "ATO":
            least = min(estimand.trim[0], 1 - estimand.trim[1]) if estimand.trim else 0
            yield from ({"trim": trim} for trim in (0.05, 0.1) if trim > least)
            yield {"estimand": "ATO", "trim": None}

    def _options(self, change: _Change, labels: list[str]) -> Iterator[_Change]:
        if labels is self._weighting:
            own = change.only(labels).methods
            change = change.swapped({k: own[k]._with_formula("propensity", None) for k in own})
            yield change
            # The model of one who declared no treatment has no propensity_formula= to give.
            if self._plan.source.encoding.treatment is not None:
                yield from (replace(change, propensity_formula=f) for f in self._formulas())
        yield from change.alternatives(labels)

    def _formulas(self) -> Iterator[Terms]:
        """With every confounder; then a curve in the least balanced number, and then in all."""
        roles, table = self._effect.roles, self._effect.table
        given = formulas(roles).propensity
        whole = algebra.join(given, roles.confounders)
        if algebra.parse(algebra.beyond(whole, given)):
            yield whole
        curved = algebra.variables(
            algebra.join(*(t for t in algebra.each(whole) if isinstance(t, str)))
        )
        gaps = self._comparability.differences
        worst = gaps["after"].abs().groupby(gaps["term"]).max().sort_values(ascending=False)
        columns = [
            table[name] for name in worst.index if name in table.columns and name not in curved
        ]
        curves = [_curve(c) for c in columns if not c.levels and len(c.distinct) >= _FEWEST_VALUES]
        for count in sorted({min(len(curves), 1), min(len(curves), _MOST_CURVES)} - {0}):
            yield algebra.join(whole, *curves[:count])

    def _clears(self, change: _Change) -> bool:
        if not change.methods:
            return True
        roles, slack = self._effect.outcome.roles, 1.0
        if change.propensity_formula is not None:
            roles = replace(roles, propensity_formula=change.propensity_formula)
            slack = _WITH_NEW_TERMS if self._plan.table.incomplete else 1.0
        try:
            asked = self._plan.but(roles=roles, estimators=change.methods, **change.population)
            is_hopeful = Comparability.of(asked, self._sets[:1]).passes(_HOPELESS)
            return is_hopeful and Comparability.of(asked, self._sets).passes(slack)
        except MiateError:
            return False

    def _worded(self, change: _Change) -> str:
        arguments = {name: json.dumps(value) for name, value in change.population.items() if value}
        if "estimand" in arguments and self._effect.estimand.trim:
            arguments["trim"] = "None"
        if "estimand" in arguments and self._effect.arms.are_many:
            arguments |= {"treated": "None"} if self._effect.estimand.name == "ATT" else {}
        if change.propensity_formula is not None:
            arguments["propensity_formula"] = written(algebra.describe(change.propensity_formula))
        if change.methods != self._given.methods:
            others = (
                e for e in self._plan.analysis.estimators.values() if not isinstance(e, Method)
            )
            listed = (estimator._as_code() for estimator in (*change.methods.values(), *others))
            arguments["estimators"] = f"[{', '.join(listed)}]"
        text = ", ".join(f"{name}={value}" for name, value in arguments.items())
        advice = (
            f"Run the analysis again with {text}. That was tried, and passes overlap and balance."
        )
        if change.population:
            advice += " The estimate then applies only to people who could have been in any arm."
        return advice


def _distinct(changes: list[_Change]) -> list[_Change]:
    return [change for k, change in enumerate(changes) if change not in changes[:k]]


def _curve(column: Column) -> str:
    x, name = column.observed, algebra.describe((column.name,))
    if x.min() >= 0 and np.mean((x - x.mean()) ** 3) > _SKEWED * x.std() ** 3:
        return f"log({name})" if x.min() > 0 else f"log1p({name})"
    return f"I({name}**2)"


def _unnamed(label: str, method: Any) -> Method:
    """A loaded result names every estimator, also those that the user did not."""
    return replace(method, name=None) if label == method._label else method
