import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from analyses.cases import analysis, arms_of, assert_same, curved, estimate, main
from scipy.spatial.distance import cdist

from miate import Matching
from miate.analyses.effects.neighbours import Cloud, match
from miate.errors import MiateError

DISTANCES = ("inverse_variance", "mahalanobis", "propensity")


@pytest.mark.parametrize(
    ("estimand", "matches", "from_r"),
    [
        ("ATE", 1, [1714.407, 1592.617]),
        ("ATE", 4, [1530.957, 1462.303]),
        ("ATT", 1, [1726.913, 2015.906]),
        ("ATT", 4, [2124.109, 2139.626]),
    ],
)
def test_lalonde_gives_the_values_of_r_in_any_order(reference_data, estimand, matches, from_r):
    data = pd.read_csv(reference_data / "lalonde_matching.csv").rename(columns={"treat": "a"})
    specs = [Matching(matches, distance, bias_correction=False) for distance in DISTANCES]
    order = np.random.default_rng(0).permutation(len(data))
    result, shuffled = (
        estimate(frame, specs, "re78", ("age", "educ", "re74", "re75"), estimand=estimand)
        for frame in (data, data.iloc[order])
    )
    np.testing.assert_allclose(main(result)[0][:2], from_r, atol=5e-4, rtol=0)
    assert_same(shuffled, result, order)


def shares(seekers, donors, count):
    distance = cdist(seekers, donors)
    chosen = distance <= np.sort(distance, axis=1)[:, [count - 1]] + 1e-9
    return chosen / chosen.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("count", [1, 3, 20, 200])
@pytest.mark.parametrize("dimensions", [1, 2, 6, 14, 40])
@pytest.mark.parametrize("kind", ["continuous", "lattice", "near ties"])
def test_neighbours_equal_those_of_a_full_distance_matrix(kind, dimensions, count):
    rng = np.random.default_rng(1)
    points = rng.normal(size=(350, dimensions))
    if kind != "continuous":
        # Near ties differ by less than single precision can tell.
        points = np.round(points) / 3 + (kind == "near ties") * 1e-6 * rng.normal(size=points.shape)
    seekers, donors, weight = points[:150], points[150:], rng.random(150)
    matches = match(Cloud(seekers), Cloud(donors), count)
    expected = shares(seekers, donors, count)
    np.testing.assert_allclose(matches.usage(weight), weight @ expected, atol=1e-12)
    np.testing.assert_allclose(matches.average(donors[:, 0]), expected @ donors[:, 0], atol=1e-12)


def test_bias_correction_follows_abadie_and_imbens():
    d = curved(400)
    x = d[["x1", "x2"]].to_numpy() / d[["x1", "x2"]].std().to_numpy()
    potential = []
    for arm in (0, 1):
        own = (d.a == arm).to_numpy()
        mu = smf.ols("y ~ x1 + x2", d[own]).fit().predict(d)
        potential.append(np.where(own, d.y, mu + shares(x, x[own], 2) @ (d.y - mu)[own]))
    effects = potential[1] - potential[0]
    for estimand, rows in [("ATE", d.a >= 0), ("ATT", d.a == 1), ("ATC", d.a == 0)]:
        result = estimate(d, Matching(2, "inverse_variance"), estimand=estimand)
        assert result.estimate[0] == pytest.approx(effects[rows].mean())


@pytest.mark.parametrize("distance", DISTANCES)
@pytest.mark.parametrize("options", [{}, {"estimand": "ATT"}, {"trim": 0.2}])
def test_influence_moves_with_a_rows_outcome_as_the_estimate_does(distance, options):
    d, rows = curved(4000), range(8)

    def run(frame):
        return estimate(frame, Matching(2, distance), **options)

    base, moved, influence = run(d), [], []
    for row in rows:
        result = run(d.assign(y=d.y + (d.index == row)))
        moved.append(len(d) * (result.estimate[0] - base.estimate[0]))
        influence.append(result.influence[0, row] - base.influence[0, row])
    # They differ by the row's leverage in the outcome model.
    np.testing.assert_allclose(influence, moved, atol=0.03 * np.abs(moved).max())


def test_matching_on_few_distinct_points_is_stratification_at_any_size():
    d = curved(100_000)
    cells = d.groupby(["group", "a"]).y.mean().unstack()
    expected = (cells[1] - cells[0]) @ d.group.value_counts(normalize=True)
    specs = [Matching(1, distance, False) for distance in DISTANCES]
    values, errors = main(estimate(d, [*specs, "regression"], confounders=("group",)))
    np.testing.assert_allclose(values, expected)
    np.testing.assert_allclose(errors, errors[-1], rtol=1e-6)


def test_weights_reproduce_the_estimates():
    d = curved(600)
    estimators = ["regression", "ipw", Matching(3, bias_correction=False)]
    study = analysis(d, estimators, estimand="ATT", by="group")
    weights, result = arms_of(study).weights, study({})
    found = dict(zip(((t.estimator, t.term) for t in study.terms), result.estimate, strict=True))
    assert list(weights) == ["ipw", "matching"]
    for label, weight in weights.items():
        rows = (d.group == "M") & (d.a == 0)
        expected = np.average(d.y[rows], weights=weight[rows])
        assert found[label, "mean[control, group=M]"] == pytest.approx(expected)


def test_inexact_matches_are_reported():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(800, 12))).add_prefix("x")
    d = x.assign(a=(x.sum(axis=1) + 6 * rng.normal(size=800) > 0) * 1)
    d["y"] = x.sum(axis=1) + rng.normal(size=800)
    (note,) = estimate(d, Matching(bias_correction=False), confounders=tuple(x)).doubts
    assert note.kind == "inexact_matches"
    assert estimate(d, Matching(), confounders=tuple(x)).doubts == ()


def test_more_matches_than_rows_are_refused():
    with pytest.raises(MiateError, match=r"matches=90\).* needs at least 90"):
        analysis(curved(100), Matching(90))
