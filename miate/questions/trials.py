"""Read the arguments of a trial, whose outcome is a `Visits`, and declare its imputation model."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import pandas as pd

from miate.analyses.effects.effect_needs import effect_needs
from miate.data.attendance import Attendance
from miate.data.design_columns import design_columns
from miate.data.encode import including, locate, try_encode
from miate.data.labels import with_labels
from miate.data.long_visits import LongVisits
from miate.data.roles import Roles
from miate.data.survey import DesignColumns
from miate.data.table import Encoding, Table
from miate.data.visit_outcome import RULES, Schedule, Visits
from miate.errors import MiateError, raise_all
from miate.formulas import algebra as formulas
from miate.formulas.covariates import covariates, role_problems
from miate.formulas.derived import passive, sources
from miate.formulas.derived_expressions import definition, read_derived, with_columns
from miate.formulas.expressions import hide, show
from miate.imputation.contract import DeclaredModel, Fitted
from miate.imputation.declaring.congeniality import as_levels
from miate.imputation.declaring.passive import sources_of
from miate.imputation.model import Choice
from miate.imputation.trial.visit_model import VisitFit, VisitModel
from miate.questions.declare import declare, read_question
from miate.questions.deriving import with_derived
from miate.reading.entries import identity, listing
from miate.reading.held_back import has_own_marks, variable_labels
from miate.support.doubts import collecting, unannounced

# The arguments that a trial has no use for, each with the values that ask for nothing.
_UNUSED: dict[str, tuple[Any, ...]] = {
    **dict.fromkeys(("outcome_formula", "propensity_formula"), (None,)),
    **{"families": (None, {}), "missingness": ("MAR",), "link": ("logit",)},
    **{"imputation": ("auto",), "integrate": (True,)},
}


def declare_trial(data: Any, *, outcome: Visits, **arguments: Any) -> DeclaredModel:
    unused = [name for name, idle in _UNUSED.items() if arguments.get(name, idle[0]) not in idle]
    raise_all([f"{name}= cannot be combined with Visits. Leave it out." for name in unused])
    # The outcome's columns are known only once the table has one row a person.
    frame, roles, auxiliary, coding, general = read_question(data, outcome="", **arguments)
    sampling: dict[str, Any] = {f.name: general.get(f.name) for f in fields(DesignColumns)}
    na_values, labels = general.get("na_values"), general.get("labels")
    keeps = general.get("keep_default_na", True) and not has_own_marks(frame)
    known = [*frame.columns, *(derived := read_derived(general.get("derived")))]
    if roles.exposure:
        raise MiateError(
            "Visits cannot be combined with a Dose or OverTime. Give a column of arms."
        )
    named = [roles.treatment, *covariates(roles), *auxiliary]
    baseline = [*named, *_sources(named, derived)]
    with collecting() as doubts:
        frame = with_labels(with_derived(frame, derived, na_values, keeps), labels)
        if outcome.visit is None:
            schedule = _of_wide(frame, outcome, derived, baseline)
        else:
            long = LongVisits(frame, outcome, Encoding(na_values=na_values, keep_default_na=keeps))
            needed = [*baseline, outcome.dropout, outcome.stopped, *sampling.values()]
            frame, schedule, derived = _of_long(long, derived, list(map(str, filter(None, needed))))
            if isinstance(na_values, Mapping):  # A misspelt name stays, to be refused.
                gone = set(map(str, known)) - set(map(str, frame.columns))
                na_values = {name: own for name, own in na_values.items() if str(name) not in gone}
            frame = with_derived(frame, derived, na_values, keeps)
        helpers = _sources(schedule.analysed, derived)
        helpers = [name for name in helpers if name not in (*schedule.modelled, *named)]
        schedule = replace(schedule, auxiliary=(*auxiliary, *helpers))
        roles = replace(roles, outcome=schedule.analysed[-1], visits=schedule)
        reading: Any = {"na_values": na_values, "keep_default_na": keeps, "derived": derived}
        names = [*schedule.modelled, *covariates(roles), *schedule.auxiliary]
        table, found = try_encode(
            frame, names, design=design_columns(**sampling), **coding, **reading
        )
        raise_all([*found, *role_problems(roles, schedule.auxiliary)])
        table = including(table, read := (*sources_of(names, table), roles.treatment))
        raise_all(list(_problems(table, roles, schedule)))
        model: DeclaredModel
        if len(table[schedule.modelled[-1]].distinct) == 2:
            # Logistic regressions, each on the earlier visits, are a chain like any other.
            given = {"auxiliary": schedule.auxiliary, "coding": coding} | reading | sampling
            with unannounced():
                declaration = declare(frame, effect_needs(roles), imputation="causal", **given)
            model = declaration.model.with_choice(Choice("the visits' outcome is binary", ()))
        else:
            model = visit_model(replace(table, columns={n: table[n] for n in read}), roles)
    model.doubts = tuple(doubts)
    return model


def _sources(names: Sequence[str], derived: Mapping[str, str]) -> list[str]:
    """Of those that are derived."""
    return list(
        dict.fromkeys(s for name in names if name in derived for s in sources(name, derived))
    )


def visit_model(table: Table, roles: Roles) -> VisitModel:
    assert roles.visits is not None
    others = (roles.treatment, *roles.visits.modelled)
    baseline = tuple(name for name in table.columns if name not in others)
    terms = formulas.restrict(roles.confounders, baseline)
    if roles.by is not None:
        terms = formulas.join(formulas.beyond(terms, (roles.by,)), as_levels(table[roles.by]))
    terms = formulas.join(terms, tuple(n for n in baseline if n not in formulas.variables(terms)))
    return VisitModel(table, effect_needs(roles), roles.visits, roles.treatment, terms)


def _of_wide(
    frame: pd.DataFrame, visits: Visits, derived: Mapping[str, str], baseline: Sequence[str]
) -> Schedule:
    if visits.person is not None:
        people = frame.iloc[:, locate(frame, str(visits.person))].dropna()
        if len(twice := people[people.duplicated()].unique().tolist()):
            raise MiateError(
                f"There are several rows for {visits.person} {listing(twice)}. Keep one for each. "
                "If they are visits, give Visits one outcome column, and visit=."
            )
    read = [sources(name, derived) if name in derived else (name,) for name in visits.outcome]
    modelled: list[str] = []
    for name, own in zip(visits.outcome, read, strict=True):
        new = [source for source in own if source not in (*baseline, *modelled)]
        new = [s for s in new if len(new) == 1 or not all(s in other for other in read)]
        modelled.append(_only(name, new) if name in derived else name)
    return Schedule(visits, visits.outcome, visits.outcome, tuple(modelled))


def _of_long(
    long: LongVisits, derived: Mapping[str, str], needed: list[str]
) -> tuple[pd.DataFrame, Schedule, dict[str, str]]:
    """The frame with one row a person, and a derived outcome's expression for each visit."""
    name = measured = long.visits.outcome
    if name in derived:
        measured = _only(name, list(filter(long.varies, sources(name, derived))))
        needed = [*needed, *sources(name, derived)]
    wide = long.widened(measured, needed)
    analysed, modelled = (
        tuple(long.column_at(own, label) for label in long.labels) for own in (name, measured)
    )
    expressions = {own: show(definition(own, derived)) for own in derived if own in needed}
    for column, source in zip(analysed, modelled, strict=True) if name in derived else ():
        renamed = {measured: ast.Name(hide(f"`{source}`"))}
        expressions[column] = show(
            with_columns(definition(name, derived), renamed, renamed.__getitem__)
        )
    subject = variable_labels(long.frame).get(name, name)
    schedule = Schedule(long.visits, long.labels, analysed, modelled, (), measured, subject)
    return wide.drop(columns=list(derived), errors="ignore"), schedule, expressions


def _only(name: str, measured: list[str]) -> str:
    if len(measured) != 1:
        raise MiateError(
            f"The derived outcome {name!r} must come from one column that is measured at the "
            f"visit, and from any of the baseline, but it comes from {listing(measured) or 'none'}."
        )
    return measured[0]


def _problems(table: Table, roles: Roles, schedule: Schedule) -> Iterator[str]:
    for name in filter(table.incomplete.__contains__, (roles.treatment, roles.by)):
        yield (
            f"Column {name!r} is missing for {table[str(name)].missing.sum():,} people. A trial's "
            "arms and subgroups must be known: fill it in, or drop those people."
        )
    for name in (name for name in passive(table) if name != roles.treatment):
        if lacking := [own for own in sources_of([name], table) if own not in table.columns]:
            yield f"The derived column {name!r} needs {listing(lacking)}, which has no role."
    people, arms = Attendance(table, schedule), table[roles.treatment]
    levels = set(map(identity, table[schedule.modelled[-1]].spelled))
    is_binary = len(levels) == 2
    for column, seen in zip(
        map(table.__getitem__, schedule.modelled), (people.seen & ~people.after).T, strict=True
    ):
        if set(map(identity, column.spelled)) != levels if is_binary else column.levels:
            yield (
                f"Column {column.name!r} has {listing(column.spelled)}. Visits needs numbers at "
                "every visit, or the same two levels at each. Recode it, or leave that visit out."
            )
        for arm in (arm for arm in arms.distinct if not seen[arms.values == arm].any()):
            yield (
                f"Nobody in the arm {arms.show(arm)!r} has a value of {column.name!r} before "
                "leaving, so the arms cannot be compared there. Leave that visit out."
            )
    if is_binary and (people.rule.any() or schedule.asked.stopped is not None):
        yield (
            'A binary outcome allows only dropout="MAR", with no stopped=. Use miate.sensitivity '
            "with delta=; or, if it is a cut of a measurement, compute it with derived=."
        )


def asked_again(fit: Fitted, visits: Visits) -> Fitted:
    """The same draws, with the rule of `visits` for those who left."""
    roles = fit.model.purpose
    if roles is None or roles.visits is None:
        raise MiateError("This fit is not of a trial. Give Visits to estimate or causal_model.")
    if replace(visits, dropout=(own := roles.visits.asked).dropout, variance=own.variance) != own:
        raise MiateError(f"Only dropout= may differ from the fit's {own!r}. Fit again for more.")
    if visits.dropout == own.dropout:
        return fit
    if not isinstance(fit, VisitFit):
        raise MiateError('A binary outcome allows only dropout="MAR".')
    schedule = replace(roles.visits, asked=visits)
    return fit.under(schedule, effect_needs(replace(roles, visits=schedule)))


def under_each_rule(fit: Fitted) -> Iterator[tuple[str, Fitted]]:
    """Those that apply, after the fit's own if that is by person."""
    if not isinstance(fit, VisitFit) or not fit.model.attendance.unseen.any():
        return
    own = fit.model.schedule.asked
    if own.dropout not in RULES:
        yield f"by {own.dropout}", fit
    for rule in RULES:
        if rule != "LMCF" or fit.model.attendance.left.all():
            yield rule, asked_again(fit, replace(own, dropout=rule))


def refuse_variance(outcome: object) -> None:
    if isinstance(outcome, Visits) and outcome.variance != "martingale":
        raise MiateError(f"In stages, give variance={outcome.variance!r} to pool, not to Visits.")
