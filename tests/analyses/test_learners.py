"""Learners in AIPW and TMLE."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from analyses.cases import curved, estimate, main, three_arms
from scipy.special import expit
from tables import QUIET, ROLES, encode, with_holes

import miate
from miate import AIPW, TMLE
from miate.analyses.effects.cross_fitting import split
from miate.studies.fingerprint import describe
from miate.support.doubts import unannounced

pytest.importorskip("sklearn")
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, RidgeClassifier
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

PLAIN = LinearRegression(), LogisticRegression(solver="newton-cholesky")
# These are right for `curved`, but for its groups.
SQUARES = tuple(make_pipeline(PolynomialFeatures(2), learner) for learner in PLAIN)
CURVES = "x1 * x2 + I(x1**2) + I(x2**2)"


@dataclass
class Spy:
    """No subclass of scikit-learn's. It knows each row by its first column."""

    trained: ClassVar[list[set]] = []

    def fit(self, x, y):
        self.seen, self.mean = set(x[:, 0]), y.mean()
        self.trained.append(self.seen)

    def predict(self, x):
        assert self.seen.isdisjoint(x[:, 0])
        return np.full(len(x), self.mean)


def run(frame, estimators, **options):
    with unannounced():
        return miate.estimate(frame, **ROLES | options, estimators=estimators, m=4, **QUIET)


def test_it_equals_cross_fitting_done_by_hand():
    d = curved(400)
    x, folds = d[["x1", "x2"]].to_numpy(), split(encode(d, ["a"]), "a", 3, 0)
    e = cross_val_predict(PLAIN[1], x, d.a, cv=PredefinedSplit(folds), method="predict_proba")
    scores = np.empty((2, len(d)))
    for arm, fold in np.ndindex(2, 3):
        rows, held = (d.a == arm) & (folds != fold), folds == fold
        mu = LinearRegression().fit(x[rows], d.y[rows]).predict(x)
        scores[arm, held] = (mu + (d.a == arm) * (d.y - mu) / e[:, arm])[held]
    found, effect = estimate(d, AIPW(learner=PLAIN, folds=3)), scores[1] - scores[0]
    assert found.estimate[0] == pytest.approx(effect.mean())
    np.testing.assert_allclose(found.influence[0], effect - effect.mean(), atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"estimand": "ATT"}, {"estimand": "ATO"}, {"trim": 0.3}])
def test_right_learners_agree_with_right_regressions(options):
    """Both then have the efficient influence function, for a population of any kind."""
    d, rng = curved(6000), np.random.default_rng(1)
    d["y"] = d.x2**2 + d.a * (1 + 3 * d.x1) + rng.normal(size=len(d))
    found = estimate(d, [AIPW(learner=SQUARES), TMLE(learner=SQUARES)], **options)
    usual = estimate(d, [AIPW(CURVES, CURVES), TMLE(CURVES, CURVES)], **options)
    (ours, se), (theirs, usual_se) = main(found), main(usual)
    # A learner's population is estimated more freely, which can only add variance: by Hausman's
    # rule, that of the difference.
    assert (np.abs(ours - theirs) < 3 * np.sqrt(se**2 - (0.97 * usual_se) ** 2)).all()
    assert "trim" in options or (se < 1.15 * usual_se).all()


def test_auto_removes_the_bias_of_straight_lines():
    rng, d = np.random.default_rng(1), curved(1200)
    d["a"] = 1.0 * (rng.random(len(d)) < expit(np.abs(d.x1) - 1 + (d.x2 > 0.5)))
    d["y"] = rng.normal(d.a + d.x1**2 + (d.x2 > 0.5))
    found = main(estimate(d, ["aipw", AIPW(learner="auto"), TMLE(learner="auto")]))[0]
    # With the true models, the standard error would be 0.06.
    assert found[0] - 1 > 0.24
    assert np.abs(found[1:] - 1).max() < 0.18


def test_three_arms_a_binary_outcome_subgroups_and_weights():
    d = three_arms(3000).assign(w=lambda d: 1 + (d.x1 > 0))
    options = {"outcome": "event", "reference": "none", "weights": "w", "by": "group"}
    estimators = [AIPW(learner=SQUARES[1], name="learnt"), AIPW(CURVES, CURVES)]
    (_, ours), (_, theirs) = run(d, estimators, **options).summary().groupby("estimator")
    assert (np.abs(ours.estimate.to_numpy() - theirs.estimate) < theirs.se).all()


def test_folds_are_trained_once_for_all_imputations_and_keep_clusters_whole():
    d = with_holes(curved(300), np.random.default_rng(1), 0.3, ["x2"])
    d["site"] = np.arange(300) // 10
    d["x1"] = d.groupby("site").x1.transform("first")
    Spy.trained.clear()
    spy = Spy()
    run(d, [AIPW(learner=spy, folds=3), TMLE(learner=spy, folds=3)], cluster="site")
    assert len(Spy.trained) == 3 * 3
    assert [len(sites) for sites in Spy.trained[:3]] == [20] * 3


def test_a_seed_gives_one_result_and_the_learner_is_left_alone(tmp_path):
    d, forest = curved(300), RandomForestRegressor(5, min_samples_leaf=20)
    first, again = (run(d, [AIPW(learner=forest), "ipw"]) for _ in range(2))
    pd.testing.assert_frame_equal(first.summary(), again.summary())
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")
    first.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    pd.testing.assert_frame_equal(loaded.summary(), first.summary())
    loaded.report(tmp_path / "page.html")


def test_auto_is_trained_again_after_loading(tmp_path):
    d = with_holes(curved(300), np.random.default_rng(1), 0.3, ["x2"])
    result = run(d, AIPW(learner="auto", folds=2), imputation="causal")
    assert "learner_beyond_imputation" in [doubt.kind for doubt in result._plain.doubts]
    result.save(tmp_path / "result.nc")
    loaded = miate.load(tmp_path / "result.nc")
    for find in (miate.Result.comparison, lambda r: miate.diagnostics.overlap(r).table):
        pd.testing.assert_frame_equal(find(loaded), find(result))
    varied = miate.sensitivity(loaded, "x2", delta=[0], progressbar=False)
    np.testing.assert_allclose(varied.summary().estimate, result.summary().estimate)
    loaded.report(tmp_path / "page.html")
    assert "cross-fitted in 2 folds" in (tmp_path / "page.html").read_text("utf-8")


def test_older_study_folders_keep_their_fingerprint():
    assert "folds" not in describe(AIPW("x1")) + describe(TMLE())
    assert describe(AIPW(learner="auto")) != describe(AIPW(learner="auto", folds=3))


@pytest.mark.parametrize(
    ("settings", "options", "words"),
    [
        ({"learner": "forest"}, {}, 'must be "auto"'),
        ({"learner": LinearRegression}, {}, 'must be "auto"'),
        ({"folds": 3}, {}, "needs a learner"),
        ({"learner": "auto", "folds": 1}, {}, "at least 2"),
        ({"learner": "auto"}, {"confounders": []}, "no confounder"),
        ({"learner": "auto"}, {"cluster": "group"}, "2 clusters"),
        ({"learner": "auto"}, {"outcome": miate.Survival("y", "event")}, "Survival"),
        ({"learner": "auto"}, {"treatment": miate.OverTime({"a": [], "event": []})}, "OverTime"),
        ({"learner": RandomForestClassifier(2)}, {}, "is a classifier"),
        ({"learner": (PLAIN[0], RidgeClassifier())}, {}, "no probabilities"),
        ({"learner": KNeighborsRegressor()}, {"weights": "w"}, "no sample_weight"),
    ],
)
def test_refusals(settings, options, words):
    with pytest.raises(miate.MiateError, match=words):
        run(curved(200).assign(w=lambda d: 2 + d.x1), AIPW(**settings), **options)
