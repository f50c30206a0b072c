from itertools import islice

import numpy as np
import pytest
from tables import QUIET, scenario_model

from miate.imputation.completing import imputer
from miate.support.wrapper import unwrap


@pytest.mark.parametrize("imputation", ["causal", "flexible"])
def test_scores_add_up_alike_when_a_long_table_is_taken_in_parts(imputation, monkeypatch):
    fit = unwrap(scenario_model("a", 300, imputation=imputation).fit(**QUIET))
    tables = list(islice(fit.imputer.reference_tables(), 3))
    weights = np.random.default_rng(1).normal(size=(2, 900))
    whole = fit.imputer.weighted_scores(tables, weights)
    monkeypatch.setattr(imputer, "_MOST_SCORED", 130)
    assert np.abs(whole).max() > 1
    np.testing.assert_allclose(fit.imputer.weighted_scores(tables, weights), whole, atol=1e-9)
