"""A regression as the user asks for it, in `regress` or as a `GLM`."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

import pandas as pd

from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.findings import Findings
from miate.analyses.regression import coefficient_tables, model_checks
from miate.analyses.regression.bound_model import Model
from miate.analyses.regression.formula import Formula, read_formula
from miate.analyses.regression.model_set import Models
from miate.analyses.regression.participants import participant_tables, participants
from miate.analyses.regression.predictions import curve_figures
from miate.data.table import Table
from miate.display.axes import Drawing
from miate.display.check import Check
from miate.display.text_table import TextTable
from miate.errors import MiateError, require_choice
from miate.formulas.algebra import join, split, variables
from miate.seams.needs import Relation

_OWN_FAMILIES = ("cox", "conditional_logistic")


class _Regressing(Estimator):
    formula: str
    _part_key = "regression"
    #: Whether its coefficients are in the formula's order, or else in the design matrix's.
    _in_order: ClassVar[bool] = True
    #: How to name the event, if that takes more than event=.
    _naming_event: ClassVar[str] = ""

    @property
    def _parts(self) -> Formula:
        return read_formula(self.formula)

    def _columns(self, analysis: Analysis) -> tuple[str, ...]:
        parts = self._parts
        read = variables(join(parts.terms, parts.offset))
        return (parts.response, *filter(None, [parts.status]), *read)

    def _relations(self, analysis: Analysis) -> list[Relation]:
        parts, asked = self._parts, self._asked
        relation = Relation(
            parts.response,
            join(parts.terms, parts.offset),
            family=None if asked.family in _OWN_FAMILIES else asked.family,
            link=asked.link,
            strata=parts.strata,
            status=parts.status,
            event=asked.event if parts.status else None,
            censored=asked.censored,
        )
        return [relation]

    @property
    def _asked(self) -> "RegressionModel":
        raise NotImplementedError

    def _part(self, label: str, analysis: Analysis, table: Table) -> Models:
        own = {k: e for k, e in analysis.estimators.items() if isinstance(e, _Regressing)}
        models = {k: Model(k, e._asked, e._parts, table, e._in_order) for k, e in own.items()}
        guessing = {k: e._naming_event for k, e in own.items() if e._asked.event is None}
        return _Reported(models, guessing)


@dataclass(frozen=True)
class RegressionModel(_Regressing):
    """One model of `regress`. Its `family` is None only until the table has been read."""

    formula: str
    family: Any = None
    link: str | None = None
    #: The response or the status that counts, and the statuses that are censored.
    event: object = None
    censored: Any = None
    name: str | None = None

    @property
    def _asked(self) -> "RegressionModel":
        return self


@dataclass(frozen=True)
class GLM(_Regressing):
    """The coefficients of "response ~ terms", with the family's canonical link.

    Their variance is the sandwich, which does not need the model to be right. The family is
    never inferred. `regress` takes a `Fit` too, infers the family, and has more models.
    """

    formula: str
    family: Literal["gaussian", "binomial", "poisson"] = "gaussian"
    _: KW_ONLY
    name: str | None = None
    _in_order: ClassVar[bool] = False
    _naming_event: ClassVar[str] = " A GLM has no event=, but regress(fit, formula) has."

    def __post_init__(self) -> None:
        require_choice("family", self.family, ("gaussian", "binomial", "poisson"))
        if self._parts.response in variables(self._parts.terms):
            raise MiateError(
                f"{self._parts.response!r} is on both sides of the formula {self.formula!r}."
            )

    @property
    def _parts(self) -> Formula:
        try:
            return Formula(*split(self.formula))
        except MiateError as error:
            hint = " For Surv(), use regress(fit, formula)." * ("Surv(" in str(self.formula))
            raise MiateError(f"{error}{hint}") from None

    @property
    def _asked(self) -> RegressionModel:
        return RegressionModel(self.formula, self.family)


class _Reported(Models):
    def checks(self) -> Mapping[str, Callable[..., Check]]:
        return {
            check.__name__: check
            for check, families in model_checks.FAMILIES.items()
            if any(families is None or m.family in families for m in self.by_label.values())
        }

    def tables(self) -> Mapping[str, Callable[[Findings], Iterable[TextTable]]]:
        return {
            "baseline": participant_tables,
            "estimates": coefficient_tables.side_by_side,
            "comparison": coefficient_tables.beside_complete_cases,
        }

    def baseline(self, findings: Findings, m: int) -> pd.DataFrame:
        return participants(findings, m)

    def figures(self, findings: Findings) -> Iterable[tuple[str, Drawing]]:
        return curve_figures(findings)
