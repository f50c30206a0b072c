"""A test for each term of a formula, of all its coefficients at once."""

import numpy as np
import pandas as pd

from miate.display.check import NotApplicable
from miate.inference.pooled import Pooled


def tests_by_key(pooled: Pooled) -> dict[tuple[str, str, str | None], tuple]:
    """By model, term and subgroup. The subgroup None is the test that all subgroups are alike."""
    keys = [
        (term.estimator, term.source, None if term.versus else term.subgroup)
        for term in pooled.terms
    ]
    return {
        key: pooled.test_of(np.array([other == key for other in keys]))
        for key in dict.fromkeys(keys)
        if key[1]
    }


def term_tests(pooled: Pooled) -> pd.DataFrame:
    rows = [
        (model, f"{term}[{'by subgroup' if group is None else group}]".removesuffix("[]"), *test)
        for (model, term, group), test in tests_by_key(pooled).items()
    ]
    if not rows:
        raise NotApplicable(
            "This result has no terms of a formula. For a test of all of an estimator's "
            "estimates, use joint_test()."
        )
    columns = ["estimator", "term", "statistic", "df_effects", "df", "p_value"]
    return pd.DataFrame(rows, columns=columns)
