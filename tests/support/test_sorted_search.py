import numpy as np
import pytest

from miate.support.sorted_search import search_sorted


@pytest.mark.parametrize("length", [0, 1, 2, 7, 8, 33])
def test_it_finds_what_numpy_does(length):
    rng = np.random.default_rng(length)
    ordered = np.sort(rng.integers(10, size=length))
    keys = np.append(rng.integers(-2, 24, 97) / 2, [np.nan, np.inf, -np.inf]).reshape(2, -1).T
    assert np.array_equal(search_sorted(ordered, keys), ordered.searchsorted(keys))
