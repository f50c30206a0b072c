"""Rows that are not one for each person: stacked imputations, visits, and counts."""

import numpy as np
import pandas as pd
import pytest
from tables import doubts_of, encode

from miate.data.survey import DesignColumns
from miate.errors import MiateError

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame({"y": RNG.normal(size=60), "a": np.arange(60) % 2, "x": RNG.normal(size=60)})
CELLS = pd.MultiIndex.from_product([[0, 1]] * 3, names=["y", "a", "x"]).to_frame(index=False)


def found(data, **design):
    return doubts_of(data, ["y", "x"], treatment="a", design=DesignColumns(**design))


def visits(person, occasion="visit"):
    rounds = [
        PEOPLE.assign(**{person: PEOPLE.index, occasion: k}, y=PEOPLE.y + k) for k in (1, 2, 3)
    ]
    return pd.concat(rounds, ignore_index=True)


@pytest.mark.parametrize(
    "name", [".imp", "_mi_m", "_mj", "_Imputation_", "Imputation_", "mi_m", "imp", "ImputationNo"]
)
def test_stacked_imputations_are_refused_by_name(name):
    data = pd.concat([PEOPLE.assign(**{name: k}, y=PEOPLE.y + k / 9) for k in range(3)])
    with pytest.raises(MiateError, match=f"{name!r} numbers 3 copies"):
        found(data)
    assert not found(data.assign(first=data[name] == 0), subset="first")


def test_a_flag_of_imputed_values_is_no_stack():
    assert not found(PEOPLE.assign(imputed=PEOPLE.index % 2, IMP=PEOPLE.index % 3))


@pytest.mark.parametrize(
    ("person", "occasion"),
    [("PATIENT", "k"), ("USUBJID", "k"), ("subject", "k"), ("pid", "k"), ("chick", "AVISITN")],
)
def test_a_row_for_each_visit_is_doubted_until_it_is_a_cluster(person, occasion):
    data = visits(person, occasion)
    doubt = found(data)["repeated_people"]
    assert doubt.columns == (person,)
    assert "'a' is constant in each" in doubt.text
    assert not found(data, cluster=person)
    assert not found(data.assign(site=data[person] // 6), cluster="site")
    assert not found(data.assign(last=data[occasion] == 3), subset="last")


def test_a_crossover_and_a_few_copied_rows_are_doubted():
    data = visits("id", "period")
    assert "constant" not in found(data.assign(a=data.period % 2))["repeated_people"].text
    assert "repeated_people" in found(PEOPLE.assign(id=PEOPLE.index).take([*range(60), 3, 8]))


def test_people_who_are_numbered_afresh_in_each_arm_are_not_repeats():
    assert not found(PEOPLE.assign(id=PEOPLE.index // 2))


@pytest.mark.parametrize(
    ("data", "name", "are_counts"),
    [
        (CELLS.assign(w=np.arange(8) * 7 + 30), "w", True),
        (PEOPLE.assign(Freq=PEOPLE.index % 3 + 1), "Freq", True),
        (PEOPLE.assign(w=PEOPLE.index % 3 + 1), "w", False),
        (pd.concat([CELLS] * 5).assign(w=np.arange(40) + 900), "w", False),
        (CELLS.assign(count=np.arange(8) + 1.5), "count", False),
    ],
)
def test_counts_given_as_weights_are_told_of_frequency(data, name, are_counts):
    assert ("counts_as_weights" in found(data, weights=name)) == are_counts


def test_messages_name_the_rows_of_the_counts_and_not_of_the_people():
    data = PEOPLE.assign(n=3, id=PEOPLE.index, x=PEOPLE.x.mask(PEOPLE.index == 41, 500))
    doubts = found(data, frequency="n")
    assert list(doubts) == ["wild_value"]
    assert "in data row 42, while" in doubts["wild_value"].text


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (2.5, r"not a whole number in 1 row \(data row 3\)"),
        (-1, "negative in 1 row"),
        (np.nan, "missing in 1 row"),
        (1e15, "adds up to 1,000,000,000,000,007 people"),
    ],
)
def test_a_faulty_frequency_is_refused_by_name(count, message):
    with pytest.raises(MiateError, match=f"frequency='n': .*{message}"):
        found(CELLS.assign(n=[1, 1, count, 1, 1, 1, 1, 1]), frequency="n")


def test_a_frequency_has_no_other_role():
    with pytest.raises(MiateError, match="cannot have another role"):
        encode(CELLS.assign(n=4), ["n"], design=DesignColumns(frequency="n"))
    with pytest.raises(MiateError, match="also another column of the design"):
        found(CELLS.assign(n=4), frequency="n", weights="n")


@pytest.mark.parametrize("cluster", [None, "psu"])
def test_frequencies_under_a_design_give_that_of_the_people(cluster):
    row = PEOPLE.index
    data = PEOPLE.assign(n=row % 4, w=row % 7 + 1.5, stratum=row // 20, psu=row % 5, adult=row > 4)
    names = {"weights": "w", "strata": "stratum", "cluster": cluster, "subset": "adult"}
    counted = encode(data, ["y"], design=DesignColumns(**names, frequency="n"))
    people = encode(data.loc[row.repeat(data.n)], ["y"], design=DesignColumns(**names))
    np.testing.assert_array_equal(counted["y"].values, people["y"].values)
    for part in ("weights", "stratum"):
        np.testing.assert_array_equal(getattr(counted.design, part), getattr(people.design, part))
    first, second = (pd.factorize(table.design.cluster)[0] for table in (counted, people))
    np.testing.assert_array_equal(first, second)
