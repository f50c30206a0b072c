"""The density, the scores and the standard errors, each against a plain twin."""

from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np
import pytest
from plain_trials import (
    RULES,
    VISITS,
    binary_effect,
    by_rule,
    effect_with_gaps_in_x,
    given,
    jackknife,
    left_out_in_turn,
    simulated,
)
from scipy import stats
from tables import QUIET

import miate
from miate.imputation.backend.function import Function
from miate.questions.trials import asked_again
from miate.support.wrapper import unwrap

ROLES = {"treatment": "arm", "confounders": ["x"], "reference": 0}


def with_events(data):
    """A fifth stop before the second visit, and those who are still seen do worse."""
    stops = (data.index % 5 == 0) & data["y1"].notna()
    data.loc[stops, ["y2", "y3"]] += 1.0
    data.loc[stops & (data.index % 3 == 0) & data["y3"].notna(), "y2"] = np.nan
    return data.assign(stop=np.where(stops, "y2", None))


def agree(result, twin, log=False):
    """A standard error has a Monte Carlo error of up to 2%, and the two differ by order 1 / n."""
    last = result.summary()[lambda table: table["term"].str.endswith("3]")]
    estimate = np.log(last["estimate"]) if log else last["estimate"]
    assert (np.abs(estimate - twin[0]) < 4 * last["mc_se"]).all()
    np.testing.assert_allclose(last["se"], twin[1], rtol=0.05)


def test_three_arms_match_the_jackknife():
    data = simulated(arms=3)
    result = miate.estimate(data, outcome=miate.Visits(VISITS, dropout="J2R"), **ROLES, **QUIET)
    assert result.summary()["term"].iloc[[0, -1]].tolist() == ["ATE[1 vs 0, y1]", "ATE[2 vs 0, y3]"]
    agree(result, jackknife(data, "J2R"))


def test_rules_by_person_match_the_jackknife():
    data = simulated()
    result = miate.estimate(data, outcome=miate.Visits(VISITS, dropout="why"), **ROLES, **QUIET)
    agree(result, jackknife(data, "why"))


@pytest.mark.parametrize(
    "scale", ["difference", pytest.param("odds_ratio", marks=pytest.mark.slow)]
)
def test_responders_match_the_jackknife(scale):
    data, derived = simulated(), {f"r{k}": f"y{k} < -1" for k in (1, 2, 3)}
    visits = miate.Visits(list(derived), dropout="J2R")
    result = miate.estimate(data, outcome=visits, derived=derived, scale=scale, **ROLES, **QUIET)
    odds = scale == "odds_ratio"
    agree(result, jackknife(data, "J2R", cut=-1, odds=odds), log=odds)


@pytest.mark.slow
def test_events_weights_and_a_covariance_by_arm_match_the_jackknife():
    data = with_events(simulated(400)).assign(w=lambda frame: 1.0 + (frame["x"] > 0) * 1.5)
    visits = miate.Visits(VISITS, dropout="why", stopped="stop", covariance="by_arm")
    result = miate.estimate(data, outcome=visits, weights="w", **ROLES, **QUIET)
    agree(result, jackknife(data, "why", by_arm=True))


def as_arrays(data):
    return data[VISITS].to_numpy(), data["x"].to_numpy(), data["arm"].to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["MAR", "J2R"])
@pytest.mark.parametrize("levels", [False, True], ids=["measured", "two levels"])
def test_an_incomplete_baseline_matches_the_jackknife(levels, rule):
    """It predicts the visits well, and a third lack it, so its imputations count."""
    data = simulated(400)
    data["x"] = 1.0 * (data["x"] > 0.3) if levels else data["x"]
    data[VISITS] += 1.5 * data[["x"]].to_numpy() / data["x"].std()
    data.loc[::3, "x"] = np.nan
    result = miate.estimate(data, outcome=miate.Visits(VISITS, dropout=rule), **ROLES, **QUIET)
    agree(result, left_out_in_turn(partial(effect_with_gaps_in_x, rule=rule), *as_arrays(data)))


@pytest.mark.slow
def test_a_recorded_binary_outcome_matches_the_jackknife():
    data = simulated(400)
    data[VISITS] = (1.0 * (data[VISITS] < -1)).mask(data[VISITS].isna())
    result = miate.estimate(data, outcome=miate.Visits(VISITS), **ROLES, **QUIET)
    agree(result, left_out_in_turn(binary_effect, *as_arrays(data)))


@pytest.fixture(scope="module", params=["shared", "by_arm"])
def fit(request):
    """Every kind of gap at once."""
    data = with_events(simulated(90, seed=1))
    data.loc[::7, "x"] = np.nan
    data.loc[[2, 3, 4], ["y1", "y2"]] = np.nan
    data.loc[[2, 3, 4], "why"] = "CIR"
    visits = miate.Visits(VISITS, dropout="why", stopped="stop", covariance=request.param)
    return unwrap(miate.causal_model(data, outcome=visits, **ROLES).fit(**QUIET))


def normal(fit, raw, arm):
    """The mean and covariance of the standardised x and visits."""
    stack = fit.model.stack
    whitener = fit.model.likelihood.equations.whitener(raw[None])[0, arm * stack.by_arm]
    root = np.linalg.inv(whitener[:, -4:])
    return -root @ whitener[:, :-4] @ stack.predictors(arm)[0], root @ root.T


def density(values, mean, covariance, wanted, known):
    if not wanted.any():
        return 0.0
    mean, covariance = given(mean, covariance, values, known)
    return stats.multivariate_normal.logpdf(
        values[wanted], mean[wanted], covariance[np.ix_(wanted, wanted)]
    )


def people(fit):
    stack, attendance = fit.model.stack, fit.model.attendance
    early = np.arange(-1, 3) < attendance.left[:, None]
    return zip(stack.arm, stack.values[:, -4:], ~stack.missing, early, strict=True)


def slopes(function, raw, directions):
    return [(function(raw + 1e-5 * d) - function(raw - 1e-5 * d)) / 2e-5 for d in directions]


def test_the_graph_and_the_scores_are_those_of_the_values_seen_before_leaving(fit):
    def each(raw):
        nothing = np.zeros(4, bool)
        return np.array(
            [density(z, *normal(fit, raw, a), seen & e, nothing) for a, z, seen, e in people(fit)]
        )

    raw, graph = fit.raw[0, 0], fit.model.pymc_model
    (potential,) = graph.replace_rvs_by_values(graph.potentials)
    parts = np.split(raw, [fit.model.likelihood.equations.coefficients])
    assert Function(graph.value_vars, [potential])(*parts)[0] == pytest.approx(each(raw).sum())
    directions = np.random.default_rng(0).normal(size=(2, len(raw)))
    found = directions @ fit.model.likelihood.scores(raw).T
    np.testing.assert_allclose(found, slopes(each, raw, directions), atol=1e-5)


def test_gamma_has_the_score_of_the_law_that_imputes(fit):
    attendance, imputer = fit.model.attendance, fit.imputer
    tables = list(islice(imputer.reference_tables(), 2))

    def drawn(raw, table):
        cells, total = iter(*table.values()), 0.0
        for (arm, _, seen, early), t, k in zip(
            people(fit), attendance.left, attendance.rule, strict=True
        ):
            if seen.all():
                continue
            z, is_x = next(cells), np.arange(4) == 0
            total += density(z, *normal(fit, raw, arm), ~seen & early, seen & early)
            own, reference = (given(*normal(fit, raw, a), z, is_x) for a in (arm, 0))
            mean = by_rule(RULES[k], t, own[0][1:], reference[0][1:])
            covariance = (own if RULES[k] in ("MAR", "LMCF") else reference)[1][1:, 1:]
            total += density(z[1:], mean, covariance, (~seen & ~early)[1:], (seen | early)[1:])
        return total

    raw = imputer.draws.mean(axis=0)
    directions = np.random.default_rng(0).normal(size=(3, len(raw)))
    expected = slopes(lambda at: drawn(at, tables[0]) - drawn(at, tables[1]), raw, directions)
    found = imputer.weighted_scores(tables, np.repeat([[1.0, -1.0]], 90, axis=1))
    np.testing.assert_allclose(directions @ found[0], expected, rtol=1e-5)


def test_a_gap_before_leaving_is_imputed_alike_under_every_rule(fit):
    asked, people = fit.model.schedule.asked, fit.model.attendance
    one, other = (
        next(asked_again(fit, replace(asked, dropout=r)).tables(1)) for r in ("MAR", "CR")
    )
    differs = np.column_stack([~np.isclose(one[name], other[name]) for name in VISITS])
    assert (~people.seen & ~people.after).any()
    np.testing.assert_array_equal(differs, people.unseen & (fit.model.stack.arm[:, None] == 1))
