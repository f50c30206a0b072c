"""What is asked of a model's completed tables."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from miate.analyses.analysis import Analysis
from miate.analyses.survival.survival_effects import COX
from miate.data.encode import including
from miate.data.follow_up import with_follow_up
from miate.data.roles import Roles
from miate.data.table import Table
from miate.data.treatment import as_treatment
from miate.errors import MiateError, raise_all, require_one_column
from miate.formulas.covariates import role_problems
from miate.imputation.declaring.conditionals import Missingness
from miate.imputation.families import Bernoulli, Poisson
from miate.imputation.families.defaults import infer_family
from miate.imputation.families.flexible import Flexible
from miate.imputation.model import ImputationModel
from miate.questions import compatibility
from miate.seams.estimates import Estimates
from miate.support.doubts import Gravity, collecting, warn


class Question:
    """Estimators with their options, checked against a model before or after it is sampled.

    Call it with the imputed columns of a completed table.
    """

    def __init__(
        self,
        model: ImputationModel,
        roles: Roles | None,
        estimators: Any,
        *,
        treated: object = None,
        reference: object = None,
        estimand: str = "ATE",
        scale: str = "difference",
        by: Hashable | None = None,
        trim: float | tuple[float, float] | None = None,
        outcome_model: str | None = None,
    ) -> None:
        require_one_column("by", by)
        by = None if by is None else str(by)
        self.roles, self.estimators = roles, estimators
        self.options = {"treated": treated, "estimand": estimand, "scale": scale, "by": by}
        self.options |= {"trim": trim, "outcome_model": outcome_model, "reference": reference}
        table = model.table
        #: If the treatment is recoded and imputed, each arm's value in the model's own table.
        self._arm_values: np.ndarray | None = None
        with collecting() as doubts:
            if roles is not None:
                raise_all(list(role_problems(roles)))
                if roles.survival:
                    table, outcome_model = (
                        with_follow_up(table, roles.survival),
                        _cox(outcome_model),
                    )
                table = self._with_treatment(
                    including(table, [roles.outcome, roles.treatment]), treated, reference
                )
                if treated is None and table.encoding.treatment == roles.treatment:
                    treated = table.encoding.treated
                outcome_model = outcome_model or _working_model(model, table, roles.outcome)
            self.analysis = Analysis(
                table,
                roles,
                estimators,
                estimand=estimand,
                scale=scale,
                by=by,
                trim=trim,
                outcome_model=outcome_model or "linear",
                design=table.design,
                treated=treated,
            )
            for text in self.analysis.doubts:
                warn("follow_up", text, Gravity.MODEL if text.startswith("Few") else Gravity.VALUES)
        self.doubts = tuple(doubts)
        if self.analysis.effects is not None:
            self.roles = self.analysis.effects.roles  # with any times that were chosen
        self.terms, self.thread_safe = self.analysis.terms, self.analysis.thread_safe
        self.description = self.analysis.description
        self.notes = tuple(compatibility.doubts(model, self.analysis))

    def _with_treatment(self, table: Table, treated: object, reference: object) -> Table:
        """`table` with its treatment as arms, which a hand-built model need not have."""
        assert self.roles is not None
        name = self.roles.treatment
        has_many = len(table[name].distinct) > 2
        if table.encoding.treatment == name and reference is None and (treated is None or has_many):
            return table
        column = as_treatment(table[name], treated, reference)
        if column.missing.any():
            firsts = [np.argmax(column.values == arm) for arm in column.distinct]
            self._arm_values = table[name].values[firsts]
        return replace(table, columns={**table.columns, name: column})

    def encoded(self, values: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """A completed table's imputed columns, as `analysis` takes them."""
        if self.roles is None or self._arm_values is None:
            return values
        name = self.roles.treatment
        in_arm = values[name] == self._arm_values[:, None]
        if len(in_arm) > 2 and not in_arm.any(axis=0).all():
            raise MiateError(
                f"The treatment {name!r} was imputed with values that are not among its arms. "
                "Give it the family miate.Nominal()."
            )
        return {**values, name: in_arm.argmax(axis=0) * 1.0}

    def __call__(self, values: Mapping[str, np.ndarray]) -> Estimates:
        return self.analysis(self.encoded(values))


def _cox(outcome_model: str | None) -> str:
    if outcome_model not in (None, COX):
        raise MiateError(
            f"outcome_model={outcome_model!r} cannot be combined with a Survival outcome, whose "
            "models are Cox's. Leave it out."
        )
    return COX


def _working_model(model: ImputationModel, table: Table, outcome: str) -> str:
    declared = (
        c.family
        for c in model.conditionals
        if c.column == outcome
        and not isinstance(c, Missingness)
        and not isinstance(c.family, Flexible)
    )
    family = next(declared, None) or infer_family(table[outcome], response=True)
    if isinstance(family, Bernoulli) or len(table[outcome].distinct) == 2:
        return "logistic"
    return "poisson" if isinstance(family, Poisson) else "linear"
