"""A request that could not end is refused before any work."""

import pytest
from tables import QUIET, ROLES

import miate
from miate import api

DATA = miate.datasets.simulate("a", n=100, random_seed=1, complete=True)


def test_too_many_tables_or_replicates(tmp_path, monkeypatch):
    fit = miate.causal_model(DATA, **ROLES).fit(**QUIET)
    influence = miate.analyze(fit, "regression", m=2, progressbar=False)
    monkeypatch.delattr(api, "fit_model")
    for call in (
        lambda: miate.estimate(DATA, **ROLES, m=10**7),
        lambda: miate.analyze(fit, m=10**7),
        lambda: fit.completed(10**7),
        lambda: miate.pool(influence).export(tmp_path / "long.csv", 10**7),
        lambda: miate.study("a", repeats=2, m=[5, 10**7], random_seed=1),
    ):
        with pytest.raises(miate.MiateError, match="m=10000000 is over the limit of 100,000"):
            call()
    for call in (
        lambda: miate.pool(influence, replicates=10**9),
        lambda: miate.study("a", repeats=2, replicates=10**9, random_seed=1),
    ):
        with pytest.raises(miate.MiateError, match=r"replicates=\d+ is over the limit of 1,000,0"):
            call()


@pytest.mark.parametrize(("sign", "count"), [("*", 11), ("*", 17), ("*", 60), ("+", 2001)])
def test_too_many_terms(sign, count):
    formula = sign.join(f"x{k}" for k in range(count))
    with pytest.raises(miate.MiateError, match="too many terms: the limit is 2,000") as raised:
        miate.estimate(DATA, **ROLES | {"confounders": formula})
    assert len(str(raised.value)) < 500
