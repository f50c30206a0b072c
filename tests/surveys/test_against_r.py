"""Complete data against R's survey package. reference.R wrote reference.csv."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tables import QUIET

import miate
from miate import GLM, Mean, Proportion

REFERENCE = pd.read_csv(Path(__file__).with_name("reference.csv"))
NHANES = {"weights": "exam_weight", "strata": "stratum", "cluster": "psu"}

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")


def assert_as_in_r(case, model, estimators, by):
    # Nothing is imputed, so the posterior plays no part.
    fit = model.fit(draws=10, tune=10, chains=1, **QUIET)
    result = miate.pool(miate.analyze(fit, estimators, m=1, progressbar=False))
    groups = miate.pool(miate.analyze(fit, estimators[0], by=by, m=1, progressbar=False))
    found, expected = (
        pd.concat([result.summary(), groups.summary()]),
        REFERENCE.query("case == @case"),
    )
    np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=5e-7)
    for column in ("se", "rubin_se"):
        np.testing.assert_allclose(found[column], expected["se"], rtol=1e-5)
    effects = result.design_effects()["design_effect"][:2]
    np.testing.assert_allclose(effects, expected["deff"][:2], rtol=1e-5)


@pytest.mark.parametrize(
    ("case", "design"),
    [
        ("srs", {}),
        ("strat", {"strata": "stype"}),
        ("clus1", {"cluster": "dnum"}),
        ("clus2", {"cluster": "dnum"}),
        ("strat_domain", {"strata": "stype", "subset": "over_40"}),
        ("clus2_domain", {"cluster": "dnum", "subset": "over_20"}),
    ],
)
def test_california_schools(case, design, reference_data):
    if not (reference_data / "api.csv").exists():
        pytest.skip("reference.R has not written the api samples to ../shared/data")
    data = pd.read_csv(reference_data / "api.csv")
    data = data[data["sample"] == case.removesuffix("_domain")]
    data = data.assign(over_20=data.meals > 20, over_40=data.meals > 40)
    roles = {"outcome": "api00", "treatment": "awards", "confounders": ["meals"]}
    estimators = [
        *(Mean("api00"), Proportion("awards"), GLM("api00 ~ ell + meals")),
        *(GLM("awards ~ ell + meals", "binomial"), GLM("tested ~ ell + meals", "poisson")),
    ]
    model = miate.causal_model(data, **roles, weights="pw", **design)
    assert_as_in_r(case, model, estimators, "awards")


@pytest.mark.parametrize("case", ["nhanes", "nhanes_domain", "nhanes_lonely"])
def test_nhanes(case, reference_data):
    data = miate.datasets.nhanes(reference_data / "nhanes", design=True)
    data["domain"] = (data.race == "mexican_american") & (data.age >= 60)
    if case == "nhanes_lonely":
        data = data[~(data.stratum.isin([119, 120]) & (data.psu == 2))]
    model = miate.causal_model(
        data,
        **{"outcome": "health", "treatment": "high_school", "confounders": ["age"]} | NHANES,
        families={"health": miate.Normal()},
        subset="domain" if case == "nhanes_domain" else None,
    )
    estimators = [
        *(Mean("health"), Proportion("high_school"), GLM("health ~ high_school + age")),
        GLM("high_school ~ age + health", "binomial"),
        GLM("health ~ high_school + age", "poisson"),
    ]
    assert_as_in_r(case, model, estimators, "gender")
