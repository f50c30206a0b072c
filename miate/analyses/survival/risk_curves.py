"""Adjusted risk curves: a result's own question, asked again at many times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from miate.analyses.effects.effect import Effect
from miate.analyses.findings import Findings
from miate.analyses.survival.time_to_event import TimeToEvent
from miate.analyses.survival.times import FEWEST, Group, well_followed
from miate.data.follow_up import EVENT
from miate.data.table import Table
from miate.display.names import plain_names, with_labels_in
from miate.errors import MiateError, require_choice
from miate.inference.pooled import Pooled

# Influence values are kept for every row at every time, so a long table has fewer times.
_MOST_TIMES, _FEWEST_TIMES, _CELLS = 25, 5, 3_000_000


@dataclass(frozen=True, eq=False)
class RiskCurves:
    """What `Curves` shows."""

    table: pd.DataFrame
    estimator: str
    level: float
    event: str
    time: str
    #: The names of the arms' curves, and the treatment's level in each.
    arms: dict[str, str]
    treatment: str
    #: By subgroup and arm.
    groups: dict[tuple[str, str], Group]
    #: Whether every time of an event is among the times, so that the curves are exact steps.
    are_steps: bool
    warnings: tuple[str, ...]
    #: Puts the columns' labels in a plot's text.
    labelled: Callable[[str], str]


def risk_curves(findings: Findings, estimator: str | None = None) -> RiskCurves:
    effect = findings.plan and findings.plan.part(Effect)
    if not (findings.plan and effect and isinstance(outcome := effect.outcome, TimeToEvent)):
        raise MiateError("Curves need an effect on outcome=miate.Survival(time, status).")
    methods, arms = effect.methods_by_label, effect.arms
    if estimator is None:  # one that is doubly robust, if there is any
        estimator = max(methods, key=lambda label: len(methods[label]._rests_on))
    require_choice("estimator", estimator, methods)

    times, are_steps = _times(outcome)
    survival = replace(outcome.survival, at=times.tolist(), measure="risk")
    roles, chosen = replace(effect.roles, survival=survival), {estimator: methods[estimator]}
    found = findings.repeated(findings.plan.but(roles=roles, estimators=chosen, scale="difference"))
    names = dict(zip(arms.spoken, arms.names, strict=True))
    groups = {(subgroup, names[arm]): group for (subgroup, arm), group in outcome.groups.items()}
    return RiskCurves(
        pd.concat(_tables(found, arms.names, groups, times), ignore_index=True),
        estimator,
        findings.level,
        outcome.follow_up.name_of(EVENT),
        roles.outcome,
        dict(zip(arms.names, arms.levels, strict=True)),
        roles.treatment,
        groups,
        are_steps,
        tuple(doubt.text for doubt in found.doubts if doubt.text not in findings.warnings),
        partial(_labelled, effect.table),
    )


def _labelled(table: Table, text: str) -> str:
    return plain_names(table)(text) if text in table.columns else with_labels_in(text, table)


def _times(outcome: TimeToEvent) -> tuple[np.ndarray, bool]:
    at = outcome.horizons.at[np.isfinite(outcome.horizons.at)]
    end = at.max() if len(at) else well_followed(outcome.groups)
    room = _CELLS / (len(outcome.table) * 2 * len(outcome.groups))
    count = int(np.clip(room, _FEWEST_TIMES, _MOST_TIMES))
    seen = np.unique(np.concatenate([group.event_times for group in outcome.groups.values()]))
    if are_steps := len(seen := seen[seen <= end]) <= 1.5 * count:
        return np.union1d(seen, [*at, end]), are_steps
    if len(at) >= count:
        return np.sort(at), are_steps
    even = np.linspace(0, end, count + 1)[1:]
    apart = np.abs(even[:, None] - at).min(axis=1, initial=np.inf) > end / count / 4
    return np.union1d(even[apart], at), are_steps


def _tables(
    pooled: Pooled,
    arms: tuple[str, ...],
    groups: dict[tuple[str, str], Group],
    times: np.ndarray,
) -> Iterator[pd.DataFrame]:
    summary = pooled.summary(means=True)
    # By name: the arms that a curve rests on. An effect has two, and an arm's own mean has one.
    curves = {f"{arm} - {arms[0]}": [arms[0], arm] for arm in arms[1:]}
    curves |= {arm: [arm] for arm in arms}
    subgroups = dict.fromkeys(subgroup for subgroup, _ in groups)
    places = [(t.subgroup, t.versus, t.primary, t.arm) for t in pooled.terms]
    for subgroup, (curve, members) in product(subgroups, curves.items()):
        wanted = subgroup, "", len(members) == 2, arms.index(members[-1])
        rows = np.flatnonzero([place == wanted for place in places])
        within = [groups[subgroup, arm] for arm in members]
        table = summary.loc[rows, ["estimate", "se", "ci_low", "ci_high"]].reset_index(drop=True)
        # With few events an estimate is far from normal, and would spoil the whole band.
        steady = np.all([group.events_by(times) >= FEWEST for group in within], axis=0)
        table[["band_low", "band_high"]] = np.nan
        if steady.any():
            table.loc[steady, ["band_low", "band_high"]] = _band(pooled, rows[steady])
        table["at_risk"] = sum(group.at_risk(times) for group in within)
        labels = {"subgroup": subgroup} if subgroup else {}
        yield pd.concat([pd.DataFrame({**labels, "curve": curve, "time": times}), table], axis=1)


def _band(pooled: Pooled, rows: np.ndarray) -> np.ndarray:
    terms = tuple(replace(term, primary=k in rows) for k, term in enumerate(pooled.terms))
    alone = replace(pooled, terms=terms)
    vars(alone)["replicates"] = pooled.replicates
    return alone.confint("simultaneous")[["ci_low", "ci_high"]].to_numpy()
