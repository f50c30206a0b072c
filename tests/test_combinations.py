"""Any mix of features gives a sound answer that survives saving, or a refusal by name."""

import re
from contextlib import suppress
from dataclasses import replace

import combination_table as table
import mixes
import numpy as np
import pandas as pd
import pytest

import miate
from miate.inference.leverage import without_gaps
from miate.inference.pooled import Pooled, Pooling

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")

NUMBERS = ["estimate", "se", "ci_low", "ci_high"]
# A refusal must have one of these for a feature of its mix. Other features go by their names.
NAMES = {
    "three arms": "two arms",
    "flexible": "imputation=",
    "causal": "imputation=",
    "MNAR": "MNAR|missingness",
    "missing outcome": "'time' is missing",
    "missing treatment": "'a' is missing",
    "missing subgroup": "'sex' is",
    "Survival": "Survival",
}
# What a printed imputation model says of each.
PRINTED = {"auxiliary": "proxy", "MNAR": "not at random", "flexible": "flexible"}


def answered(mix):
    """The mix and its result, after leaving out whatever is refused by name."""
    try:
        return mix, mixes.run(mix, mixes.with_gaps(mix, mixes.complete_table(mix)))
    except miate.MiateError as refusal:
        for name in sorted(mix.features):
            if re.search(NAMES.get(name, f"{name}="), str(refusal)):
                return answered(mix.without(name))
        raise


def check(mix, folder, report):
    mix, result = answered(mix)
    found = result.summary()
    assert np.isfinite(found[NUMBERS]).all(axis=None)
    assert (found.se > 0).all()
    assert ((found.ci_low < found.estimate) & (found.estimate < found.ci_high)).all()
    check_beside_complete_data(mix, found)
    if mix.features & mixes.GAPS.keys():
        printed = " ".join(repr(result.fit.model).split())
        assert [name for name in mix.features if PRINTED.get(name, "") not in printed] == []

    result.save(folder / "result.nc")
    loaded = miate.load(folder / "result.nc")
    pd.testing.assert_frame_equal(loaded.summary(means=True), result.summary(means=True))
    assert repr(loaded) == repr(result)
    diagnoses = [repr(own.diagnose()) for own in (result, loaded)]
    # A file holds no PyMC model, so the checks that need it are skipped.
    assert diagnoses[0] == diagnoses[1] or mix.analysis == "PyMC model"
    if report:
        for method in loaded.term_tests, loaded.curves, loaded.e_values, loaded.joint_test:
            with suppress(miate.MiateError):
                method()
        result.export(folder / "imputed.csv", 2)
        loaded.report(folder / "report.html")
        assert not re.search(r">\s*nan\b", (folder / "report.html").read_text("utf-8"))


def check_beside_complete_data(mix, found):
    """There, too, each argument must change the answer."""
    complete = mixes.complete_table(mix)
    same = {"PyMC model": "impute, then aipw", "learners": "aipw"}.get(mix.analysis, mix.analysis)
    is_exact = same == mix.analysis and not mix.features & mixes.GAPS.keys()
    mix = replace(mix.without("MNAR").without("flexible"), analysis=same)
    before = whole = without_imputation(mix, complete)
    keys = ["term"] if mix.analysis in mixes.ESTIMATORS else ["estimator", "term"]
    found = before[keys].merge(found, "outer", keys)
    assert len(found) == len(before)
    before = found[keys].merge(before, on=keys)
    if is_exact:
        np.testing.assert_allclose(found[NUMBERS[:2]], before[NUMBERS[:2]], rtol=1e-6)
    scaled = np.log if "scale" in mix else np.asarray
    # Hiding values adds an error whose variance is a part of the whole. A row that stands for one
    # or two people hides them together, which can make that 5/3 as large.
    spread = np.fmax(found.rubin_se, found.se) * np.sqrt(5 / 3 if "frequency" in mix else 1)
    assert (np.abs(scaled(found.estimate) - scaled(before.estimate)) < 4 * spread).all()
    for name in mix.features & {*mixes.DESIGN, "scale", "estimand", "trim"}:
        assert not without_imputation(mix.without(name), complete).equals(whole), name


def without_imputation(mix, complete):
    found = (plan := mixes.planned(mix, complete))({})
    variance = without_gaps(plan, found, plan.table.design)
    return Pooled(found.terms, variance, Pooling(0.95, "martingale", "mammen", 100, 1)).summary()


# One of each kind. The long run has every analysis, ten times over.
KINDS = ("binomial", "Cox", "conditional logistic", "ipw", "matching", "Mediation", "Dose")
KINDS += ("OverTime", "long Visits", "impute, then GLM", "PyMC model")


@pytest.mark.parametrize("analysis", KINDS)
def test_a_mix(analysis, tmp_path):
    seed = mixes.ANALYSES.index(analysis)
    check(mixes.draw(seed), tmp_path, report=seed % 4 == 2)


@pytest.mark.slow
@pytest.mark.parametrize("mix", list(map(mixes.draw, range(10 * len(mixes.ANALYSES)))), ids=str)
def test_many_mixes(mix, tmp_path):
    check(mix, tmp_path, report=True)


def written():
    return table.MADE.search(table.PAGE.read_text("utf-8"))[0]


@pytest.mark.parametrize("analysis", table.ANALYSES)
def test_the_manual_says_what_combines(analysis):
    """Each refusal alone, and the rest in two calls that keep the exclusive pairs apart."""
    cells, pairs = table.read(written())
    taken = {feature for feature in table.FEATURES if cells[analysis, feature] == table.YES}
    for feature in set(table.FEATURES) - taken:
        assert table.cell(analysis, feature) == cells[analysis, feature], feature
    apart = taken & {feature for pair in pairs for feature in pair[1:]}
    assert table.is_taken(analysis, *taken - apart)
    assert table.is_taken(analysis, *apart)
    if analysis == "aipw":
        assert not any(table.is_taken(analysis, *pair) for pair in pairs)


@pytest.mark.slow
def test_the_manual_has_the_table_that_the_calls_give():
    assert written() == table.text()
