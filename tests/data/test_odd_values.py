import numpy as np
import pandas as pd
import pytest
from tables import doubts_of, encode

from miate.errors import MiateWarning

RNG = np.random.default_rng(0)
WEIGHTS, AGES = RNG.normal(75, 12, 600).round(1), RNG.integers(18, 90, 600)


def warnings_of(values, **options):
    with pytest.warns(MiateWarning) as caught:
        encode(pd.DataFrame({"x": values}), ["x"], **options)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("usual", "codes"),
    [
        ([1, 2], [7, 9]),
        ([1, 2], [-2, -1]),
        ([0, 1], [8]),
        ([1, 2, 3, 4, 5], [7, 9]),
        ([1, 2, 3, 4, 5], [-2, -1]),
        ([1, 2, 3, 4, 5], [-9, -8, -1]),
        (range(1, 16), [77, 99]),
        (range(31), [-1, 88, 99]),
        (AGES, [98, 99]),
        (WEIGHTS, [-1, 777, 999]),
        (WEIGHTS - 75, [-999, 999]),
    ],
)
def test_every_code_is_named_in_one_warning(usual, codes):
    values = [*np.resize(list(usual), 600), *codes * 15]
    (text,) = warnings_of(values)
    assert f"na_values={{'x': {codes}}}" in text
    column = encode(pd.DataFrame({"x": values}), ["x"], na_values=codes)["x"]
    assert column.missing.sum() == 15 * len(codes)


@pytest.mark.parametrize(
    "label",
    [
        "Refused",
        "Don\N{RIGHT SINGLE QUOTATION MARK}t know",
        "9. DON'T KNOW/NOT SURE",
        "Prefer not to say",
        "not_stated",
        "(Missing)",
        "Refused to answer this question",
        "Not sure / Don't know",
        "I do not wish to answer",
        "Patient declined to answer",
        "Prefer not to disclose my income",
        "7 - Unknown if ever smoked",
        "Missing - left blank",
        "Not applicable (no job)",
        "Data not collected",
    ],
)
def test_a_label_for_no_answer_is_a_warning(label):
    (text,) = warnings_of(["Yes", "No"] * 50 + [label] * 3)
    assert f"in 3 of its rows. If that means missing, pass na_values={{'x': {[label]}}}" in text


@pytest.mark.parametrize(
    ("usual", "wild"),
    [
        (WEIGHTS, 7120),
        (WEIGHTS, 712),
        (WEIGHTS, 7.12),
        (WEIGHTS, 0),
        (WEIGHTS, -71.2),
        (WEIGHTS - 75, 412),
        (WEIGHTS / 75, 9),
        (AGES, 340),
        (WEIGHTS / 2 + 130, 66),
        (AGES % 2, 11),
    ],
)
def test_a_wild_value_is_named_with_its_row(usual, wild):
    values = np.array(usual, float)
    values[[3, 41]] = np.nan, wild
    (text,) = warnings_of(values)
    assert text.startswith(f"Column 'x' holds {wild} in data row 42, ")


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.normal(100, 25, 500),
        lambda rng: rng.lognormal(7, 1.5, 500),
        lambda rng: rng.lognormal(7, 1.5, 500) * (rng.random(500) < 0.3),
        lambda rng: rng.standard_t(4, 500),
        lambda rng: rng.poisson(1.5, 500),
        lambda rng: rng.negative_binomial(0.5, 0.1, 500),
        lambda rng: rng.normal(3, 2, 500).round(),
        lambda rng: rng.choice([-2, -1, 1, 2], 500),
        lambda rng: rng.choice([-1, 0, 1], 500),
        lambda rng: rng.choice([1, 2, 4, 8], 500),
        lambda rng: rng.integers(0, 100, 500),
        lambda rng: rng.choice(["None", "Other/unknown", "Declined", "Not sure"], 500),
    ],
)
def test_sound_columns_are_seldom_doubted(draw, recwarn):
    for rng in np.random.default_rng(1).spawn(100):
        encode(pd.DataFrame({"x": draw(rng)}), ["x"])
    assert len(recwarn) <= 2


@pytest.mark.parametrize(
    ("counts", "codes"),
    [
        ([189, 159, 87, 33, 19, 11, 0, 1, 1], []),
        ([79, 48, 20, 2, 0, 0, 0, 1, 1], []),
        ([79, 48, 20, 2, 0, 0, 0, 1, 0, 1], [7, 9]),
        ([79, 48, 20, 2, 0, 0, 0, 0, 6], [8]),
        ([3000, 800, 250, 200, 0, 0, 0, 2], [7]),
    ],
)
def test_the_thin_tail_of_a_count_is_no_code(counts, codes):
    values = np.arange(len(counts)).repeat(counts)
    if codes:
        assert f"na_values={{'x': {codes}}}" in warnings_of(values)[0]
    else:
        encode(pd.DataFrame({"x": values}), ["x"])


@pytest.mark.parametrize(
    "label", ["Refused surgery", "Unknown primary", "Missing teeth", "Don't know how to read"]
)
def test_an_answer_that_begins_like_no_answer_is_left_alone(label):
    assert not doubts_of(pd.DataFrame({"x": ["Yes", "No", label] * 20}), ["x"])


@pytest.mark.parametrize(
    ("odd", "codes", "wild"),
    [
        ([0] * 40 + [1700, 431], "0", "431, 1700"),
        ([0] * 200, "0", None),
        ([0, 0, 1700, 431], None, "0, 431, 1700"),
        ([1.7, 431], None, "1.7, 431"),
        ([999] * 40 + [1700], "999", "1700"),
    ],
)
def test_odd_values_do_not_hide_each_other(odd, codes, wild):
    heights = np.random.default_rng(0).normal(170, 10, 1000).round()
    found = doubts_of(pd.DataFrame({"x": [*odd, *heights]}), ["x"])
    named = {kind: doubt.text.split(" holds ")[1].split(" in ")[0] for kind, doubt in found.items()}
    assert (named.get("missing_code"), named.get("wild_value")) == (codes, wild)


def test_a_thin_level_of_an_incomplete_category_is_named():
    regions = ["East", "North", "South"] * 30 + ["South.", "West", "West"]
    encode(pd.DataFrame({"x": regions}), ["x"])
    (text,) = warnings_of([*regions, None])
    assert "one or two rows of the level 'South.', 'West'" in text
    assert "Did you mean 'South'?" in text
