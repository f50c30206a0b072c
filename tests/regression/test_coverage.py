"""A short run of a design of the evidence page, where imputing without the square is biased."""

import runpy
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import miate

CASES = Path(__file__).parents[2] / "evidence" / "regression" / "cases.py"
REPEATS = 30


@pytest.mark.slow
def test_an_incomplete_square_is_unbiased_and_covered():
    case = runpy.run_path(CASES)["DESIGNS"]["linear"]
    results = [
        miate.regress(
            case.tables(number)[0], case.formula, m=10, random_seed=number, progressbar=False
        )
        for number in range(REPEATS)
    ]
    found = pd.concat([result.summary() for result in results], ignore_index=True)
    truth = found.term.map(case.truth)
    errors = (found.estimate - truth).groupby(found.term)
    assert (errors.mean().abs() < 4 * errors.sem()).all()

    most = stats.binom.isf(1e-4, REPEATS, 0.05)
    assert (~truth.between(found.ci_low, found.ci_high)).groupby(found.term).sum().max() <= most
    null = pd.concat([result.term_tests() for result in results]).query("term == 'g'")
    assert len(null) == REPEATS
    assert (null.p_value < 0.05).sum() <= most
