import numpy as np
import pytest

from miate.inference.reference_tables import is_precise, reference_counts


def draws(rng, heavy):
    """Influence values for 20 tables: half of 2,000 rows vary, and `heavy` of them wildly."""
    values = np.tile(np.random.default_rng(0).normal(size=2000), (20, 1))
    values[:, :1000] += rng.normal(size=(20, 1000))
    values[:, :heavy] += rng.lognormal(2, 1, size=(20, heavy))
    return values


@pytest.mark.parametrize("heavy", [0, 5])
def test_the_verdict_agrees_with_the_spread_of_the_standard_error(heavy):
    rng = np.random.default_rng(1)
    runs = [draws(rng, heavy) for _ in range(100)]
    errors = np.sqrt([(v.mean(0) ** 2 + v.var(0, ddof=1) * (1 / 100 - 1 / 20)).sum() for v in runs])
    assert np.median([is_precise(v) for v in runs]) == (errors.std() / errors.mean() < 0.02)
    assert is_precise(runs[0]) == (heavy == 0)


@pytest.mark.parametrize("rows", [50, 3000, 30_000, 200_000])
def test_tables_beyond_the_first_twenty_stay_within_a_million_cells(rows):
    counts = reference_counts(rows)
    assert counts[0] >= 20
    assert counts[-1] * rows <= max(20 * rows, 1_000_000)


def test_a_very_long_table_needs_fewer_since_its_rows_average_the_noise():
    assert reference_counts(1_000_000) == [8]
