"""Regressions that have no finite answer are refused by term, and no others are."""

import numpy as np
import pytest
from scipy import optimize, special, stats
from working_models.regressions import (
    ABSENCE,
    BIRTHS,
    BY_MONTH,
    CASES,
    DEATH,
    LOW,
    MATCHED,
    RATES,
    WEIGHT,
    Case,
    table,
)

from miate.errors import MiateError
from miate.working_models.regression_fit import fit_regression


def adding(case, values, **changes):
    """The case with one more term, 'odd'."""
    data = case.data.assign(odd=values(case.data) * 1.0)
    return case.but(data=data, terms=f"{case.terms} odd", **changes)


def few(rows):
    return rows & (rows.cumsum() <= 3)


def fit(family, link, matrix, y, weights=None, **options):
    weights, names = np.ones(len(y)) if weights is None else weights, list("1abcdefgh")
    names = names[: len(matrix)]
    return fit_regression(family, link, matrix, y, weights, names=names, what="it", **options)


RISKS = LOW.but(offset=None, terms="smoke")
SEPARATED = {
    "logit": adding(LOW, lambda d: few(d.low == 1)),
    "logit, completely": adding(LOW, lambda d: d.bwt),
    "probit": adding(LOW, lambda d: few(d.low == 0), link="probit"),
    "probit, completely": adding(LOW, lambda d: d.bwt, link="probit"),
    "log": adding(RISKS, lambda d: few(d.low == 0), link="log"),
    "poisson": adding(ABSENCE, lambda d: few(d.Days == 0), family="poisson"),
    "negative binomial": adding(ABSENCE, lambda d: few(d.Days == 0)),
    "gaussian": adding(ABSENCE, lambda d: few(d.Days == 0), family="gaussian", link="log"),
    "ordinal": adding(CASES["ordinal"], lambda d: few(d.visits == 3)),
    "ordinal, completely": adding(CASES["ordinal"], lambda d: d.ftv),
    "multinomial": adding(CASES["multinomial"], lambda d: few(d.race == "1") | few(d.race == "2")),
    "cox, no event": adding(DEATH, lambda d: few(d.status == 0)),
    "cox, first": adding(DEATH, lambda d: d.time < 10),
    "cox, completely": adding(DEATH, lambda d: d.time),
    "cox, strata": adding(BY_MONTH, lambda d: d.time < 30),
    "conditional": adding(MATCHED, lambda d: few(d.case == 1)),
    "conditional, completely": adding(MATCHED, lambda d: d.case * d.age, strata="age"),
}
REFUSED = {
    "reaches 0, chiefly through 'age'.*gaussian": RISKS.but(link="identity", terms="age smoke ui"),
    "reaches 1, chiefly through 'odd'.*poisson": adding(RISKS, lambda d: -d.bwt, link="log"),
    "risk .* 1, chiefly through 'odd'": adding(RISKS, lambda d: few(d.low == 1), link="log"),
    "risk .* 0, chiefly through 'odd'": adding(RISKS, lambda d: few(d.low == 0), link="identity"),
    "mean .* 0, chiefly through 'odd'": adding(
        ABSENCE, lambda d: few(d.Days == 0), family="poisson", link="identity"
    ),
    "'odd' is constant, so": adding(WEIGHT, lambda d: 3),
    "'odd' is 0 in every row": adding(WEIGHT, lambda d: 0),
    "'odd' repeats 'age', 'lwt'": adding(WEIGHT, lambda d: d.age - d.lwt),
    "'odd' is constant within each matched set": adding(MATCHED, lambda d: d.age / 7),
    "'odd' is constant within each stratum": adding(BY_MONTH, lambda d: d.celltype == "large"),
    "'odd' is not finite": adding(WEIGHT, lambda d: d.age.where(d.age > 14)),
    "must be positive": ABSENCE.but(family="gamma"),
    "must be from 0 to 1": ABSENCE.but(family="binomial"),
    "same in all rows": LOW.but(data=BIRTHS[BIRTHS.low == 0]),
    "No row has an event": DEATH.but(data=DEATH.data.assign(status=0)),
    "weights differ within a matched set": MATCHED.but(weights="1 + case"),
    "No matched set": MATCHED.but(strata="case"),
    "Only a Cox model may have strata": LOW.but(strata="ui"),
    "has no link='logit'": RATES.but(link="logit"),
    "too few": WEIGHT.but(data=BIRTHS[:4]),
}


@pytest.mark.parametrize("name", SEPARATED)
def test_separation_names_its_term(name):
    with pytest.raises(MiateError, match="Separation: 'odd'"):
        SEPARATED[name].fit()


@pytest.mark.parametrize("words", REFUSED)
def test_a_refusal_names_its_cause(words):
    with pytest.raises(MiateError, match=words):
        REFUSED[words].fit()


@pytest.mark.parametrize("name", ["ordinal", "multinomial"])
def test_an_empty_level_of_the_response_is_named(name):
    with pytest.raises(MiateError, match="No row has the level 'none'"):
        CASES[name].fit(levels=[*CASES[name].arguments["levels"], "none"])


def small_tables(count):
    rng = np.random.default_rng(1)
    for _ in range(count):
        n = rng.integers(15, 60)
        matrix = np.vstack([np.ones(n), rng.lognormal(size=(2, n)), np.arange(n) % 6 == 0])
        eta = rng.normal(0, 1.5, 3) @ (matrix[1:] - matrix[1:].mean(axis=1, keepdims=True))
        yield rng, matrix, eta


@pytest.mark.parametrize("family", ["binomial", "cox"])
def test_separation_is_refused_just_where_a_linear_programme_finds_it(family):
    verdicts = []
    for rng, matrix, eta in small_tables(100):
        y, time = 1.0 * (rng.logistic(size=len(eta)) < eta), -eta - rng.gumbel(size=len(eta))
        if family == "cox":
            y = 1.0 * (rng.random(len(y)) < 0.3)
            y[time.argmin()] = 1
            leaves, stays = np.nonzero(y[:, None] * (time >= time[:, None]))
            gaps = (matrix[:, leaves] - matrix[:, stays]).T
        else:
            gaps = (matrix * (2 * y - 1)).T
        best = optimize.linprog(-gaps.sum(axis=0), -gaps, np.zeros(len(gaps)), bounds=(-1, 1))
        try:
            fit(family, None, matrix, y, time=time)
            refused = False
        except MiateError:
            refused = True
        verdicts.append((refused, -best.fun > 1e-7))
    assert set(verdicts) == {(False, False), (True, True)}


@pytest.mark.parametrize("link", ["log", "identity"])
def test_a_risk_model_is_refused_just_where_its_constrained_maximum_is_on_the_boundary(link):
    rng, verdicts = np.random.default_rng(2), []
    for _ in range(40):
        matrix = np.vstack([np.ones(60), rng.uniform(-1, 1, (2, 60))])
        y = 1.0 * (rng.random(60) < 0.55 + 0.3 * matrix[1])

        def risk(b, matrix=matrix):
            return np.exp(b @ matrix) if link == "log" else b @ matrix

        best = optimize.minimize(
            lambda b, y=y: -np.log(np.where(y, risk(b), 1 - risk(b)).clip(1e-30)).mean(),
            [-0.7 if link == "log" else 0.5, 0, 0],
            method="SLSQP",
            constraints={"type": "ineq", "fun": lambda b: np.r_[risk(b), 1 - risk(b)]},
            tol=1e-13,
        ).x
        verdicts.append(min(risk(best).min(), 1 - risk(best).max()) < 1e-6)
        if verdicts[-1]:
            with pytest.raises(MiateError, match="boundary"):
                fit("binomial", link, matrix, y)
        else:
            np.testing.assert_allclose(
                fit("binomial", link, matrix, y).coefficients, best, atol=1e-4
            )
    assert set(verdicts) == {True, False}


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_strong_predictors_are_no_separation(link):
    tumours = table("dslabs", "brca")
    matrix = np.vstack([np.ones(len(tumours)), tumours.filter(like="_worst").to_numpy().T[:8]])
    y = 1.0 * (tumours.y == "M").to_numpy()
    eta = fit("binomial", link, matrix, y).coefficients @ matrix
    assert np.abs(eta).max() > 30
    signed = (2 * y - 1) * eta
    pull = special.expit(-signed)
    if link == "probit":
        pull = np.exp(stats.norm.logpdf(signed) - stats.norm.logcdf(signed))
    np.testing.assert_allclose(matrix @ ((2 * y - 1) * pull) / (matrix @ pull), 0, atol=1e-8)


@pytest.mark.parametrize("case", [LOW, DEATH], ids=["binomial", "cox"])
def test_one_wild_value_that_the_model_explains_is_no_separation(case):
    given = case.arguments
    row = np.flatnonzero(given["response"] == 0)[0]
    matrix = given["matrix"].copy()
    matrix[1, row] = 99_999
    rest = {k: np.delete(v, row, -1) for k, v in given.items() if isinstance(v, np.ndarray)}
    expected = case.fit(**rest).coefficients
    np.testing.assert_allclose(case.fit(matrix=matrix).coefficients, expected, rtol=1e-6)


@pytest.mark.parametrize("name", [n for n in CASES if n.startswith(("gaussian", "gamma"))])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_the_response_do_not_matter(name, unit):
    case = CASES[name]
    scaled = case.fit(response=case.arguments["response"] * unit)
    np.testing.assert_allclose(scaled.means() / unit, case.fit().means(), rtol=1e-5)


def test_counts_with_no_overdispersion_get_the_poisson_fit():
    case = Case(BIRTHS, "negative_binomial", "low", "age smoke")
    start = case.but(response="ftv").fit()
    found, poisson = case.fit(start=start), case.but(family="poisson").fit()
    assert start.coefficients[-1] > 0
    np.testing.assert_allclose(found.coefficients, [*poisson.coefficients, 0], atol=1e-8)
    np.testing.assert_allclose(found.influence[:-1], poisson.influence, atol=1e-5)
    assert found.terms[-1].kind == "dispersion"
    assert not found.influence[-1].any()


def test_one_large_count_that_a_poisson_fits_does_not_hide_overdispersion():
    case = adding(ABSENCE, lambda d: d.index == 0)
    y = case.arguments["response"].copy()
    y[0] = 1e6
    assert case.fit(response=y).coefficients[-1] == pytest.approx(0.8, abs=0.1)


def test_sets_without_a_case_are_marked_and_change_nothing():
    data = MATCHED.data.assign(case=lambda d: d.case * (d.stratum > 10))
    whole, rest = (MATCHED.but(data=d).fit() for d in (data, data[data.stratum > 10]))
    assert sorted(whole.used) == np.flatnonzero(data.stratum > 10).tolist()
    np.testing.assert_allclose(whole.coefficients, rest.coefficients)
    assert not whole.influence[:, data.stratum <= 10].any()
    assert rest.events_per_coefficient() == (83 - 10) / 2


def test_the_hazards_test_keeps_its_size_in_a_large_sample_with_unequal_weights():
    rng, runs, n, rejected = np.random.default_rng(3), 400, 2000, 0
    for _ in range(runs):
        matrix = np.vstack([np.ones(n), rng.normal(size=(2, n))])
        time, y = rng.exponential(np.exp(-0.5 * matrix[1])), 1.0 * (rng.random(n) < 0.7)
        found = fit("cox", None, matrix, y, rng.choice([1.0, 6.0], n), time=time)
        rejected += found.proportional_hazards({"a": [0]})["a"].chi_square > 1.96**2
    assert abs(rejected / runs - 0.05) < 3 * np.sqrt(0.05 * 0.95 / runs)
