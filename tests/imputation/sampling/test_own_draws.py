"""What `Fit` makes of draws from the user's own sampler."""

import numpy as np
import pytest
from scipy import stats
from tables import ROLES

import miate
from miate.imputation.density.parameters import to_posterior
from miate.imputation.sampling.integration import Integration, distortion
from miate.imputation.sampling.sampler import Request, sample
from miate.imputation.sampling.target import Target
from miate.support.compat import container
from miate.support.progress import Progress
from miate.support.wrapper import unwrap


@pytest.fixture(scope="module")
def model():
    """One of the data sets that get the fewest nodes."""
    data = miate.datasets.simulate("a", n=300, random_seed=7)
    return miate.causal_model(data, **ROLES, link="probit", imputation="causal")


def as_idata(model, raw):
    return container({"posterior": to_posterior(unwrap(model).joint, raw)})


def test_sound_draws_are_taken_though_the_bound_on_the_error_fails(model, monkeypatch):
    plain, request = unwrap(model), Request(tune=200, draws=600, cores=1)
    rng = np.random.default_rng(1)
    target = Target(plain.pymc_model, plain.integration.mode.raw, plain.integration.mode.root)
    raw = sample(target, request, rng, Progress(False))[0].raw
    # The bound rests on 16 draws, so it can fail by chance.
    monkeypatch.setattr("miate.imputation.fitted.is_accurate", lambda *_: False)
    assert miate.Fit(model, as_idata(model, raw)).convergence.ok


def tilted(model, monkeypatch, tilt):
    """Normal draws, whose log-density is off by `tilt` times one parameter's z-score."""
    mode, rng = unwrap(model).integration.mode, np.random.default_rng(1)
    quantiles = stats.norm.ppf((np.arange(200) + 0.5) / 200)
    z = np.column_stack([rng.permutation(quantiles) for _ in mode.raw]).reshape(2, 100, -1)

    def errors(self, raws):
        return tilt * (np.array(raws) - mode.raw)[:, 0] / 0.1

    monkeypatch.setattr(Integration, "errors", errors)
    return mode.raw + 0.1 * z


@pytest.mark.parametrize("tilt", [0.05, 0.2, 0.5])
def test_a_linear_error_moves_a_normal_mean_by_its_slope(model, monkeypatch, tilt):
    raw = tilted(model, monkeypatch, tilt)
    # 200 quantiles lack the far tail, which holds 1% of the variance and more once tilted.
    assert distortion(unwrap(model).integration, raw) == pytest.approx(tilt, rel=0.03)


@pytest.mark.filterwarnings("ignore:.*converge")
def test_a_moved_posterior_is_warned_of_and_a_wrong_one_refused(model, monkeypatch):
    with pytest.warns(miate.MiateWarning, match="up to 0.5 standard deviations"):
        miate.Fit(model, as_idata(model, tilted(model, monkeypatch, 0.5)))
    with pytest.raises(miate.MiateError, match="integrate=False"):
        miate.Fit(model, as_idata(model, tilted(model, monkeypatch, 3)))
