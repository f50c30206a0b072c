import subprocess
import sys

import arviz
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from miate.imputation.sampling.rhat_ess import rhat_and_ess


@pytest.mark.parametrize("length", [9, 50, 201])
@pytest.mark.parametrize("memory", [-0.7, 0.0, 0.6, 0.99])
def test_rhat_and_ess_equal_those_of_arviz(length, memory):
    draws = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(3, length, 6)), axis=1)
    draws[..., 0] = np.round(draws[..., 0])
    draws[0, :, 1] += 2
    draws[0, :, 2] *= 3
    dataset = xr.Dataset({"x": (("chain", "draw", "parameter"), draws)})
    rhat, ess = rhat_and_ess(draws)
    np.testing.assert_allclose(ess, arviz.ess(dataset)["x"])
    if length % 2 == 0:  # ArviZ's versions differ on whether an odd middle draw moves the median
        np.testing.assert_allclose(rhat, arviz.rhat(dataset)["x"])


def test_nutpie_still_finds_arviz_after_its_import_was_put_off():
    code = (
        "import sys, miate.imputation.sampling.nuts, arviz; "
        "assert sys.modules['nutpie.sample'].arviz.from_dict is arviz.from_dict"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
