import numpy as np
import pytest
from scipy import stats

import miate
from miate.inference.joint_test import wald_test


def test_it_is_hotellings_test_of_a_mean():
    from statsmodels.stats.multivariate import test_mvmean as hotelling

    x = np.random.default_rng(1).normal(0.3, size=(12, 3))
    found = wald_test(x.mean(axis=0), np.cov(x.T) / 12, lambda _: 11, 11)
    expected = hotelling(x)
    assert found == pytest.approx((expected.statistic, 3, 9, expected.pvalue))


def test_a_difference_between_two_effects_adds_nothing():
    both = np.array([[1, 0], [0, 1], [-1, 1.0]])
    found = wald_test(both @ [1, 2], both @ both.T, lambda _: np.inf, np.inf)
    assert found[1:] == pytest.approx((2, np.inf, stats.chi2.sf(5, 2)))


def test_more_effects_than_the_design_can_test_give_none():
    assert np.isnan(wald_test(np.ones(3), np.eye(3), lambda _: 2, 2)[-1])


def test_with_one_effect_it_is_the_summarys_test(scenario_a):
    shifted = scenario_a.contrast(lambda t: t["aipw"] + 1.05)
    assert shifted.joint_test()["p_value"][0] == pytest.approx(shifted.summary()["p_value"][0])


def test_one_estimators_band_covers_only_its_own_rows(scenario_a):
    def width(*arguments, **options):
        table = scenario_a.confint(*arguments, **options).set_index("estimator")
        return table["ci_high"]["aipw"] - table["ci_low"]["aipw"]

    # A quantile of 2,000 replicates has a Monte Carlo error of 2%.
    assert width("simultaneous", estimator="aipw") == pytest.approx(width(), rel=0.06)
    assert width("simultaneous") > 1.1 * width()
    with pytest.raises(miate.MiateError, match="estimator='tmle'"):
        scenario_a.confint(estimator="tmle")
