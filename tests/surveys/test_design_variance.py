"""The variance under a design, against closed forms."""

from itertools import repeat

import numpy as np
import pytest

from miate.inference.design_variance import variance_noise
from miate.inference.influence_values import influence_values
from miate.inference.martingale import decompose
from miate.inference.pooled import Pooled, Pooling
from miate.seams.estimates import Estimates, Term
from miate.seams.imputations import Linearisation
from miate.seams.sampling_design import SamplingDesign
from miate.support.progress import Progress

N, CLUSTERS = 6000, 60


class WeightedNormalMean:
    """y is taken to be normal with a variance of 1. Every other row is seen."""

    row_count, has_gaps = N, True
    terms, thread_safe, carriers = (Term("average", "y"),), False, None

    def __init__(self):
        rng, cluster = np.random.default_rng(1), np.arange(N) // (N // CLUSTERS)
        self.y = rng.normal(rng.normal(0, 0.4, CLUSTERS)[cluster])
        weights = np.where(self.y > 0, 1.0, 3.0)
        self.w, self.seen = weights / weights.mean(), np.arange(N) % 2 == 0
        self.design = SamplingDesign(self.w, cluster, np.arange(CLUSTERS) // 3)
        self.size = self.w @ self.seen
        self.mean = self.w * self.seen @ self.y / self.size
        self.draws = self.mean + np.array([[-1], [1]] * 200) * self.size**-0.5
        scores = (self.seen * (self.y - self.mean))[:, None]
        self.linearisation = Linearisation(scores, np.eye(1) * self.size, np.zeros((1, 1)))

    def tables(self, means, seed):
        rng = np.random.default_rng(seed)
        return ({"y": np.where(self.seen, self.y, rng.normal(mean, 1, N))} for mean in means)

    def posterior_tables(self):
        return self.tables(self.draws[:, 0], 2)

    def reference_tables(self):
        return self.tables(repeat(self.mean), 3)

    def recorded(self, cells):
        return cells

    def weighted_scores(self, tables, weights):
        return weights @ (np.concatenate([t["y"] for t in tables]) - self.mean)[:, None]

    def __call__(self, values):
        mean = np.average(values["y"], weights=self.w)
        return Estimates(self.terms, np.array([mean]), (self.w * (values["y"] - mean))[None])


@pytest.fixture(scope="module")
def imputed():
    model = WeightedNormalMean()
    found = influence_values(model, model, 10, 1, Progress(False), model.design)
    return model, decompose(found.dataset, model, model.design)[0]


def test_imputing_a_weighted_mean_gives_the_design_variance_of_the_rows_seen(imputed):
    model, martingale = imputed
    residuals = model.w * model.seen * (model.y - model.mean) / model.size
    expected = 3 * residuals.reshape(20, 3, -1).sum(axis=2).var(axis=1, ddof=1).sum()
    cells = model.w**2 @ ~model.seen / N**2
    # Monte Carlo errors from at least 20 reference tables: that of a variance of these cells, and
    # that of the product of their mean's noise with 40 independent contrasts of clusters.
    of_variance = np.sqrt(2 * (model.w**4 @ ~model.seen) / 19) / (model.w**2 @ ~model.seen)
    of_product = 2 * np.sqrt(cells / 20 / expected / 40)
    tolerance = 4 * np.hypot(of_variance, of_product)
    assert martingale.data.item() == pytest.approx(expected, rel=tolerance)
    assert martingale.imputation.item() == pytest.approx(cells / 10, rel=4 * of_variance)
    parameter = (1 - model.size / N) ** 2 / model.size / 10
    assert martingale.parameter.item() == pytest.approx(parameter, rel=8 * of_variance)


def test_the_bootstrap_takes_one_multiplier_for_each_cluster(imputed):
    model, martingale = imputed
    values = np.where(np.arange(N) < N // 2, 1.0, -1.0)[None] / N
    design = SamplingDesign(np.ones(N), np.arange(N) // (N // 2), np.zeros(2, int))
    nothing, one = np.zeros((1, 1)), np.ones((1, 1))
    parts = {"data": one, "imputation": nothing, "parameter": nothing, "design": design}
    two = type(martingale)(**vars(martingale) | parts | {"row_terms": values})
    pooled = Pooled(model.terms, two, Pooling(0.95, "martingale", "rademacher", 200, 1))
    np.testing.assert_allclose(np.unique(pooled.replicates.round(9)), [-(2**0.5), 0, 2**0.5])


@pytest.mark.parametrize(("occupied", "freedom"), [(30, 15), (12, 6)])
def test_like_clusters_have_the_degrees_of_freedom_of_their_strata(occupied, freedom):
    rows = np.random.default_rng(0).choice([-1.0, 1.0], (1, 50 * occupied))
    cluster = np.arange(rows.size) // 50
    design = SamplingDesign(np.ones(rows.size), cluster, np.arange(30) // 2)
    variance = (np.diff(rows.reshape(-1, 2, 50).sum(axis=2)) ** 2).sum()
    assert variance**2 / variance_noise(rows, design).item() == pytest.approx(freedom)
