"""Adjusted risk curves: an answer's own question, asked again at many times."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from miate.analyses.effects.causal import AIPW, Causal
from miate.analyses.survival.survival_effects import SurvivalEffects
from miate.analyses.survival.times import FEWEST, Group, well_followed
from miate.data.follow_up import EVENT
from miate.errors import MiateError, require_choice
from miate.inference.martingale import decompose
from miate.inference.pooled import Pooled
from miate.questions.answer import Answer
from miate.questions.measurement import measure
from miate.questions.question import Question
from miate.support.doubts import unannounced
from miate.support.threads import single_threaded_blas

# Influence values are kept for every row at every time, so a long table has fewer times.
_MOST_TIMES, _FEWEST_TIMES, _CELLS = 25, 5, 3_000_000


@dataclass(frozen=True, eq=False)
class RiskCurves:
    """`Curves` is its front."""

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


def has_curves(answer: Answer) -> bool:
    question = answer.question
    return question is not None and isinstance(question.analysis.effects, SurvivalEffects)


def risk_curves(answer: Answer, estimator: str | None = None) -> RiskCurves:
    question = answer.question
    if question is None or not isinstance(effects := question.analysis.effects, SurvivalEffects):
        raise MiateError("Curves need an effect on outcome=miate.Survival(time, status).")
    specs = {k: spec for k, spec in question.analysis.specs.items() if isinstance(spec, Causal)}
    if estimator is None:
        estimator = next((k for k in specs if isinstance(specs[k], AIPW)), next(iter(specs)))
    require_choice("estimator", estimator, specs)

    times, are_steps = _times(effects)
    survival = replace(effects.survival, at=times.tolist(), measure="risk")
    roles, spec = (
        replace(effects.roles, survival=survival),
        replace(specs[estimator], name=estimator),
    )
    options: dict[str, Any] = question.options | {"scale": "difference"}
    with unannounced(), single_threaded_blas():
        again = Question(answer.fit.model, roles, [spec], **options)
        values = measure(answer.fit, again, answer.m, progressbar=False).values
        martingale, _ = decompose(values.dataset, answer.fit.imputer, answer.martingale.design)
    pooled, arms = Pooled(values.terms, martingale, answer.pooling), effects.setting.arms
    names = dict(zip(arms.spoken, arms.names, strict=True))
    groups = {(subgroup, names[arm]): group for (subgroup, arm), group in effects.groups.items()}
    return RiskCurves(
        pd.concat(_tables(pooled, effects, groups, times), ignore_index=True),
        estimator,
        answer.level,
        effects.follow_up.name_of(EVENT),
        roles.outcome,
        dict(zip(arms.names, arms.levels, strict=True)),
        roles.treatment,
        groups,
        are_steps,
        tuple(note for note in values.notes if note not in answer.warnings),
    )


def _times(effects: SurvivalEffects) -> tuple[np.ndarray, bool]:
    at = effects.horizons.at[np.isfinite(effects.horizons.at)]
    end = at.max() if len(at) else well_followed(effects.groups)
    room = _CELLS / (len(effects.table) * 2 * len(effects.groups))
    count = int(np.clip(room, _FEWEST_TIMES, _MOST_TIMES))
    seen = np.unique(np.concatenate([group.event_times for group in effects.groups.values()]))
    if are_steps := len(seen := seen[seen <= end]) <= 1.5 * count:
        return np.union1d(seen, [*at, end]), are_steps
    if len(at) >= count:
        return np.sort(at), are_steps
    even = np.linspace(0, end, count + 1)[1:]
    apart = np.abs(even[:, None] - at).min(axis=1, initial=np.inf) > end / count / 4
    return np.union1d(even[apart], at), are_steps


def _tables(
    pooled: Pooled,
    effects: SurvivalEffects,
    groups: dict[tuple[str, str], Group],
    times: np.ndarray,
) -> Iterator[pd.DataFrame]:
    arms, summary = effects.setting.arms.names, pooled.summary(means=True)
    subgroups = list(dict.fromkeys(subgroup for subgroup, _ in groups))
    curves = {f"{arm} - {arms[0]}": [arms[0], arm] for arm in arms[1:]}
    curves |= {arm: [arm] for arm in arms}
    places = _places(len(arms), len(times), len(subgroups))
    for (g, subgroup), (k, (curve, members)) in product(
        enumerate(subgroups), enumerate(curves.items())
    ):
        rows, within = places[k, :, g], [groups[subgroup, arm] for arm in members]
        table = summary.loc[rows, ["estimate", "se", "ci_low", "ci_high"]].reset_index(drop=True)
        # With few events an estimate is far from normal, and would spoil the whole band.
        steady = np.all([group.events_by(times) >= FEWEST for group in within], axis=0)
        table[["band_low", "band_high"]] = np.nan
        if steady.any():
            table.loc[steady, ["band_low", "band_high"]] = _band(pooled, rows[steady])
        table["at_risk"] = sum(group.at_risk(times) for group in within)
        labels = {"subgroup": subgroup} if subgroup else {}
        yield pd.concat([pd.DataFrame({**labels, "curve": curve, "time": times}), table], axis=1)


def _places(arms: int, times: int, subgroups: int) -> np.ndarray:
    """(curve, time, subgroup): where each is among the terms, as `Subgroups.combine` lays them."""
    widths = np.repeat([2 * subgroups - 1, subgroups], [(arms - 1) * times, arms * times])
    return (widths.cumsum() - widths).reshape(-1, times, 1) + np.arange(subgroups)


def _band(pooled: Pooled, rows: np.ndarray) -> np.ndarray:
    terms = tuple(replace(term, primary=k in rows) for k, term in enumerate(pooled.terms))
    alone = replace(pooled, terms=terms)
    vars(alone)["replicates"] = pooled.replicates
    return alone.confint("simultaneous")[["ci_low", "ci_high"]].to_numpy()
