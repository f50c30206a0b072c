"""A paper's tables name arms, subgroups and times in words, and not as code does."""

import numpy as np
import pytest
from tables import QUIET, ROLES

import miate
from miate.analyses.effects.arms import Arms
from miate.reporting.manuscript import sections
from miate.support.wrapper import unwrap


@pytest.mark.parametrize(
    ("levels", "headings"),
    [
        (("placebo", "10 mg"), ["placebo", "10 mg"]),
        (("0", "1"), ["a: 0", "a: 1"]),
        (("No", "Yes"), ["a: No", "a: Yes"]),
        (("none", "All"), ["a: none", "a: All"]),
    ],
)
def test_an_arm_stands_alone_if_it_is_a_name(levels, headings):
    assert Arms("a", levels).headings == headings


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"estimators": ["regression", miate.Mean("x2")]},
        {"estimators": "regression", "outcome": miate.Survival("days", "died", at=[1, 2])},
    ],
    ids=["mixed", "survival"],
)
def test_no_heading_or_label_is_code(options):
    data, rng = miate.datasets.simulate("a", 300, 1, complete=True), np.random.default_rng(1)
    data["a"] = data["a"].map({0: "placebo", 1: "drug"})
    data["weight"] = rng.choice(["low", "lowest", "over"], 300)
    data["days"], data["died"] = rng.exponential(3, 300), rng.random(300) < 0.8
    result = miate.estimate(data, **ROLES | options, treated="drug", by="weight", m=2, **QUIET)
    tables = [table for found in sections(unwrap(result), []).values() for table in found]
    assert list(tables[0].header[3:5]) == ["placebo", "drug"]
    texts = [text for table in tables for text in table.header]
    texts += [text for table in tables for row in table.rows for text in row[: table.labels]]
    assert [text for text in texts if set(text) & set("=[")] == []
    assert any("weight: over" in text for text in texts)
