"""Inference runs on anything that keeps to the seams: here, on no part of miate's own models."""

from itertools import repeat

import numpy as np
import pytest

from miate.inference.influence_values import influence_values
from miate.inference.martingale import decompose
from miate.seams.estimates import Estimates, Term
from miate.seams.imputations import Linearisation
from miate.support.progress import Progress

N, SEEN = 4000, 2000


class NormalMean:
    """y is normal with a variance of 1 and an unknown mean. Only its first rows are seen."""

    row_count, has_gaps = N, True

    def __init__(self):
        rng = np.random.default_rng(1)
        self.seen = rng.normal(size=SEEN)
        self.draws = rng.normal(self.seen.mean(), SEEN**-0.5, (500, 1))
        scores = np.r_[self.seen - self.draws.mean(), np.zeros(N - SEEN)]
        self.linearisation = Linearisation(scores[:, None], np.eye(1) * SEEN, np.zeros((1, 1)))

    def tables(self, means, seed):
        rng = np.random.default_rng(seed)
        return ({"y": np.r_[self.seen, rng.normal(mean, 1, N - SEEN)]} for mean in means)

    def posterior_tables(self):
        return self.tables(self.draws[:, 0], 2)

    def reference_tables(self):
        return self.tables(repeat(self.draws.mean()), 3)

    def recorded(self, cells):
        return cells

    def weighted_scores(self, tables, weights):
        return weights @ (np.concatenate([t["y"] for t in tables]) - self.draws.mean())[:, None]


class Average:
    terms, thread_safe, carriers = (Term("average", "y"),), False, None

    def __call__(self, values):
        y = values["y"]
        return Estimates(self.terms, np.array([y.mean()]), (y - y.mean())[None])

    def leverage(self, values):
        return {}


def test_imputing_a_mean_adds_no_information():
    model = NormalMean()
    found = influence_values(model, Average(), 20, 1, Progress(False))
    martingale, _ = decompose(found.dataset, model)
    # gamma is a variance of 40,000 draws: 0.7% of error, and as much in this result.
    assert martingale.data.item() == pytest.approx(model.seen.var() / SEEN, rel=0.03)
