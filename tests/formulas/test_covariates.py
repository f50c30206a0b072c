import pytest

from miate.formulas.covariates import read_terms

LABELS = {"age", "race", "Weight (kg)", "log(cost)"}


@pytest.mark.parametrize(
    ("given", "terms"),
    [
        (["age", "C(race)"], "age + C(race)"),
        (["Weight (kg)", "age:race", "I(age**2)"], "`Weight (kg)` + age:race + I(age ** 2)"),
        (["log(cost)", "age"], ("log(cost)", "age")),
        (["Wieght (kg)", "time:min"], ("Wieght (kg)", "time:min")),
    ],
)
def test_a_list_may_hold_terms_beside_names(given, terms):
    assert read_terms(given, LABELS) == terms
