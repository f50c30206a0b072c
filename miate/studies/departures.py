"""Two ways to depart from a fitted model's assumption about one column's missing cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from miate.data.attendance import Attendance
from miate.data.columns import position_of
from miate.data.encode import including
from miate.data.roles import Terms
from miate.data.table import Column
from miate.errors import MiateError, raise_all
from miate.formulas import algebra as formulas
from miate.formulas.design_matrix import Design
from miate.imputation.contract import DeclaredModel, Fitted
from miate.imputation.declaring.conditionals import Conditional, Missingness
from miate.imputation.declaring.congeniality import as_levels
from miate.imputation.density.factors import Factor
from miate.imputation.families import Bernoulli, Nominal, traits
from miate.imputation.families.flexible import Flexible
from miate.imputation.fitted import FittedModel, fit_model
from miate.imputation.model import ImputationModel
from miate.imputation.sampling.sampler import Request


@dataclass(frozen=True, eq=False)
class Arm:
    """The rows of one treatment arm."""

    name: str
    treatment: Column
    position: int

    @property
    def rows(self) -> np.ndarray:
        return self.treatment.values == self.position


@dataclass(frozen=True, eq=False)
class Shift:
    """Deltas are added to imputations. Nothing is sampled again."""

    #: By column, (delta, row): 1 where that delta applies, and 0 elsewhere.
    moved: Mapping[str, np.ndarray]
    meaning: str

    @classmethod
    def of(cls, model: DeclaredModel, columns: Sequence[str], arms: Sequence[Arm]) -> "Shift":
        deltas = list(map(model.delta, columns))
        raise_all([delta.refusal for delta in deltas if delta.refusal])
        rows = 1.0 * np.array([arm.rows for arm in arms] or [np.ones(len(model.table))])
        moved, what = dict.fromkeys(columns, rows), deltas[-1].moved
        visits = model.purpose and model.purpose.visits
        if visits and columns[0] in visits.modelled:
            unseen = Attendance(model.table, visits).unseen
            moved = {name: rows * unseen[:, visits.modelled.index(name)] for name in columns}
            what = what.replace(columns[-1], ", ".join(columns)) + " after leaving"
        where = ", with its own for each arm named" if arms[1:] else _within(next(iter(arms), None))
        return cls(moved, f"Delta is added to {what}{where}.")

    def __call__(self, fit: Fitted, deltas: tuple[float, ...], cores: int | None) -> Fitted:
        return fit.shifted({name: deltas @ rows for name, rows in self.moved.items()})


@dataclass(frozen=True, eq=False)
class Selection:
    """A column's chance of being observed depends on its own value, by a fixed slope."""

    #: Its priors are the pinned coefficients at a slope of one.
    missingness: Missingness
    meaning: str

    @classmethod
    def of(
        cls, model: ImputationModel, column: str, arm: Arm | None, category: object, link: str
    ) -> "Selection":
        own: Terms = (column,)
        values, scores, step = _scores(_factor(model, column), category)
        if category is not None:
            own = f"C({formulas.describe(own)})"
        if arm is not None:
            treatment = including(model.table, [arm.treatment.name])[arm.treatment.name]
            own = f"{formulas.describe(own)} * {as_levels(treatment)}"
        terms = formulas.join(_always_seen(model), own)
        missingness = Missingness(
            formulas.written(column, terms),
            Bernoulli(link),  # type: ignore[arg-type]
            priors=_coefficients(model, column, own, arm, values, scores),
        )
        scale = "log odds" if link == "logit" else "probit"
        return cls(
            missingness,
            f"The slope is the rise in the {scale} of {column} being observed {step}"
            f"{_within(arm)}, given the complete columns. At zero, {column} is missing at random.",
        )

    def __call__(self, fit: Fitted, point: tuple[float, ...], cores: int | None) -> Fitted:
        assert isinstance(fit, FittedModel)
        old, unit, (slope,) = fit.model, self.missingness, point
        pinned = replace(unit, priors={name: slope * c for name, c in unit.priors.items()})
        kept = [c for c in old.conditionals if not is_missingness_of(c, unit.column)]
        table = including(old.table, unit.parents)
        model = ImputationModel(table, [*kept, pinned], old.needs, old.integrate)
        model = model.with_choice(old.choice)
        return fit_model(model, Request(cores=cores), fit.random_seed, progressbar=False)


def is_missingness_of(conditional: Conditional, column: str) -> bool:
    return isinstance(conditional, Missingness) and conditional.column == column


def _factor(model: ImputationModel, column: str) -> Factor:
    return next(factor for factor in model.joint.factors if factor.response == column)


def _within(arm: Arm | None) -> str:
    return "" if arm is None else f" in the {arm.name} arm"


def _always_seen(model: ImputationModel) -> Terms:
    """The model's terms on columns with no missing cell. Any other would spoil MAR at zero."""
    seen = [name for name in model.table.columns if name not in model.joint.missing]
    terms = formulas.restrict(formulas.join(*(c.terms for c in model.conditionals)), seen)
    return formulas.join(terms, tuple(n for n in seen if n not in formulas.variables(terms)))


def _scores(factor: Factor, category: object) -> tuple[Sequence[float], Sequence[float], str]:
    """Encoded values, what the slope multiplies at each, and one step of that in words."""
    column = factor.column
    if category is not None:
        is_measured = (
            isinstance(factor.family, Flexible) and factor.family.delta_scale != "log odds"
        )
        if is_measured or not traits.is_coded(factor.family):
            raise MiateError(f"category= is for a column of levels, and {column.name!r} is not.")
        chosen = position_of("category", category, repr(column.name), column.spelled)
        scores = [float(k == chosen) for k in range(len(column.distinct))]
        return list(column.distinct), scores, f"when it is {column.show(column.distinct[chosen])}"
    if isinstance(factor.family, Nominal):
        raise MiateError(
            f"The levels of {column.name!r} have no order. Say which one the slope is for, as in "
            f"category={column.spelled[-1]!r}."
        )
    if column.kind == "numeric":
        return [0.0, 1.0], [0.0, 1.0], "for each unit of its value"
    ranks, last = list(map(float, range(len(column.distinct)))), column.show(column.distinct[-1])
    step = f"when it is {last}" if len(ranks) == 2 else f"for each level towards {last}"
    return list(column.distinct), ranks, step


def _coefficients(
    model: ImputationModel,
    column: str,
    own: Terms,
    arm: Arm | None,
    values: Sequence[float],
    scores: Sequence[float],
) -> dict[str, float]:
    """The coefficients of the design columns of `own` that add up to the scores in `arm`."""
    table = including(model.table, formulas.variables(own))
    design = Design(own, table)
    rows = [0] if arm is None else np.unique(arm.treatment.values, return_index=True)[1]
    inside = [1] if arm is None else arm.rows[rows]
    probes = np.vstack([design.matrix({column: np.full(len(table), v)})[rows] for v in values])
    wanted = np.outer(scores, inside).ravel()
    solved = np.linalg.lstsq(probes, wanted)[0]
    if not np.allclose(probes @ solved, wanted, atol=1e-6):
        raise MiateError(
            f"{column!r} varies too little within an arm to have a slope there. Leave out arm=."
        )
    return {
        name: round(float(coefficient), 10)
        for name, sources, coefficient in zip(design.names, design.sources, solved[1:], strict=True)
        if column in sources
    }
