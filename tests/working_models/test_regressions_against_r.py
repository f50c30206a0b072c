"""Each family on real tables: against R, and against refitting without a row."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from working_models.regressions import CASES

REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))
every_case = pytest.mark.parametrize("name", CASES)


def units_of(case):
    """Each row's matched set, or the row itself."""
    if case.family == "conditional_logistic":
        return pd.factorize(case.column(case.strata))[0]
    return np.arange(len(case.data))


def by_unit(fit, units):
    return np.array([np.bincount(units, row) for row in fit.influence]) / len(units)


@every_case
def test_a_fit_agrees_with_r(name):
    case = CASES[name]
    fit = case.fit()
    found = {
        "estimate": fit.coefficients,
        "se": np.linalg.norm(by_unit(fit, units_of(case)), axis=1),
        "means": fit.means()[..., :5].T.ravel(),
        "dispersion": fit.dispersion(),
        "leverage": fit.leverage()[:5],
    }
    if case.family == "cox":
        columns = [term.name.partition("_")[0] for term in fit.terms]
        groups = {term: np.flatnonzero(np.equal(columns, term)) for term in case.terms.split()}
        tests = fit.proportional_hazards(groups | {"all": range(len(columns))})
        found["zph"] = [test.chi_square for test in tests.values()]
    expected = dict(list(REFERENCE[REFERENCE.case == name].groupby("what").value))
    assert {"estimate", "se"} <= expected.keys()
    for what, values in expected.items():
        # polr and multinom stop at about six digits, as do the numerical derivatives.
        np.testing.assert_allclose(found[what], values, rtol=2e-5, atol=1e-12, err_msg=what)


@every_case
def test_influence_is_the_infinitesimal_jackknife(name):
    case = CASES[name]
    given, units, fit = case.arguments, units_of(case), case.fit()
    influence = by_unit(fit, units)
    se = np.linalg.norm(influence, axis=1)
    for unit in np.linspace(0, units.max(), 12).astype(int):
        nudge = np.exp(0.01 * (units == unit))
        up, down = (
            case.fit(weights=given["weights"] * by).coefficients for by in (nudge, 1 / nudge)
        )
        # A central difference over 0.01 is right to about 1e-5.
        np.testing.assert_allclose((up - down) / 0.02 / se, influence[:, unit] / se, atol=2e-5)


@every_case
def test_leverage_brings_influence_nearer_to_leaving_a_unit_out(name):
    case = CASES[name]
    if name == "cox pairs":
        # Leaving out one eye leaves out its pair.
        case = case.but(strata="laser")
    given, units, fit = case.arguments, units_of(case), case.fit()
    leverage = np.bincount(units, fit.leverage()) / np.bincount(units)
    chosen, moves = np.argsort(leverage)[-20:], []
    influence, leverage = by_unit(fit, units)[:, chosen], leverage[chosen]
    for unit in chosen:
        rest = {k: v[..., units != unit] for k, v in given.items() if isinstance(v, np.ndarray)}
        moves.append(fit.coefficients - case.fit(**rest, start=fit).coefficients)
    scale = np.linalg.norm(moves, axis=0)[:, None]
    plain, corrected = (
        np.sqrt(np.mean((((np.transpose(moves) - guess) / scale) ** 2).sum(axis=1)))
        for guess in (influence, influence / (1 - leverage))
    )
    assert corrected < plain
    if case.family == "gaussian" and case.link is None:
        assert corrected < 1e-9


@every_case
def test_a_start_changes_no_result(name):
    case = CASES[name]
    matrix = case.arguments["matrix"].copy()
    matrix[1, ::7] = matrix[1, ::7][::-1]
    cold, warm = case.fit(), case.fit(start=case.fit(matrix=matrix))
    size = np.abs(cold.influence).max(axis=1)
    np.testing.assert_allclose(warm.coefficients / size, cold.coefficients / size, atol=1e-8)
    np.testing.assert_allclose(warm.influence.T / size, cold.influence.T / size, atol=1e-5)
