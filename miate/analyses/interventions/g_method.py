"""The estimators of an effect, as they apply to a dose or to a treatment over time."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.effects.method import Formulas, Method, formulas
from miate.analyses.interventions.dose_checks import ReportedDoses
from miate.analyses.interventions.regime_checks import ReportedRegimes
from miate.analyses.part import Part
from miate.data.roles import Roles
from miate.data.table import Table
from miate.errors import MiateError
from miate.formulas.algebra import join, restrict, variables
from miate.formulas.covariates import after_baseline, covariates, history
from miate.seams.needs import Relation, Terms

_FITS = {"regression": ("outcome",), "ipw": ("propensity",), "aipw": ("outcome", "propensity")}


@dataclass(frozen=True)
class GMethod(Estimator):
    """Users never write it: `generalised` makes it from the estimator that they asked for."""

    kind: str
    outcome_formula: Terms | None = None
    propensity_formula: Terms | None = None
    name: str | None = None
    _part_key, _is_causal = "g-method", True

    @property
    def _label(self) -> str:
        return self.kind

    @property
    def _title(self) -> str:
        return self.kind.upper() if "propensity" in _FITS[self.kind] else self.kind.capitalize()

    def _formulas(self, roles: Roles) -> Formulas:
        if not roles.exposure:
            raise MiateError("GMethod needs a Dose or an OverTime. Name an estimator instead.")
        return formulas(roles, self.outcome_formula, self.propensity_formula)

    def _columns(self, analysis: Analysis) -> tuple[str, ...]:
        roles = analysis.roles_for(self)
        terms = join(history(roles), *self._formulas(roles))
        return roles.outcome, *roles.treatments, *variables(terms)

    def _relations(self, analysis: Analysis) -> Iterator[Relation]:
        roles = analysis.roles_for(self)
        own, later = self._formulas(roles), after_baseline(roles)
        yield Relation(roles.outcome, join(*(getattr(own, model) for model in _FITS[self.kind])))
        for name in roles.treatments if "propensity" in _FITS[self.kind] else ():
            earlier = *covariates(roles), *later[: later.index(name)]
            yield Relation(name, restrict(own.propensity, earlier))

    def _part(self, label: str, analysis: Analysis, table: Table) -> Part:
        roles = analysis.roles_for(self)
        own = {k: e for k, e in analysis.estimators.items() if isinstance(e, GMethod)}
        models = {
            label: {model: getattr(e._formulas(roles), model) for model in _FITS[e.kind]}
            for label, e in own.items()
        }
        kind = ReportedRegimes if roles.times else ReportedDoses
        return kind(analysis, table, models, GMethod("ipw", None, ()))


def methods_for(roles: Roles) -> tuple[str, ...]:
    return tuple(_FITS) if roles.times else ("regression", "ipw")


def generalised(analysis: Analysis) -> Analysis:
    """`analysis`, with each estimator of an effect as it applies to a treatment with no arms."""
    if (roles := analysis.roles) is None or roles.exposure is None:
        return analysis
    estimators: dict[str, Any] = dict(analysis.estimators)
    for label, estimator in estimators.items():
        if not estimator._is_causal or isinstance(estimator, GMethod):
            continue
        is_known = isinstance(estimator, Method) and estimator._label in methods_for(roles)
        if not is_known or estimator._learners:
            raise MiateError(
                f"The estimator {estimator._as_code()} cannot be combined with "
                f"{type(roles.exposure).__name__}. Use any of "
                f"{', '.join(map(repr, methods_for(roles)))}."
            )
        own = {f"{model}_formula": getattr(estimator, f) for model, f in estimator._own.items()}
        estimators[label] = GMethod(estimator._label, **own, name=estimator.name)
    return replace(analysis, estimators=estimators)
