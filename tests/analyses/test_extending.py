"""A new estimator, or a new kind of analysis, is written in one place. Here are two."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from analyses.cases import curved
from tables import QUIET, with_holes

import miate
from miate.analyses.analysis import Analysis, Estimator
from miate.analyses.catalogue import BUILT_IN
from miate.analyses.effects.arm_sample import ArmMean
from miate.analyses.effects.causal import Causal
from miate.analyses.part import Part
from miate.display.axes import Drawing
from miate.display.check import judged
from miate.display.text_table import TextTable
from miate.questions.declare import declare
from miate.seams.estimates import Estimates, Term
from miate.seams.needs import Relation
from miate.support.wrapper import wrap


@dataclass(frozen=True)
class ArmAverage(Causal):
    """An estimator of an effect, which is right in a trial."""

    name: str | None = None
    _weighting: ClassVar = None

    def _mean(self, sample, designs, arm):
        weight = sample.weights * sample.in_arm[arm]
        mean = weight @ sample.outcome / weight.sum()
        return ArmMean(mean, weight * (sample.outcome - mean) / weight.mean())


@dataclass(frozen=True)
class Covariance(Estimator):
    """An analysis with no treatment."""

    x: str
    y: str
    name: str | None = None

    def _columns(self, analysis):
        return self.x, self.y

    def _relations(self, analysis):
        return [Relation(self.y, (self.x,))]

    def _part(self, label, analysis, table):
        def run(sample):
            x, y = (sample.column(name) - sample.column(name).mean() for name in (self.x, self.y))
            return Estimates((Term(label, "cov"),), np.mean(x * y, keepdims=True), (x * y)[None])

        return _Covariances(f"the covariance of {self.x} and {self.y}", run)


class _Covariances(Part):
    def methods(self, findings):
        yield "We multiplied the deviations."

    def checks(self):
        def sign(findings):
            problems = [("It is negative.", "Look again.")] * int(findings.values[0] < 0)
            return judged("sign", findings.summary(), Drawing(id), "It is positive.", problems)

        return {"sign": sign}

    def tables(self):
        return {"robustness": lambda findings: [TextTable("A toy table", ["m"], [["10"]])]}


@pytest.fixture(scope="module")
def full():
    rng, frame = np.random.default_rng(0), curved(600)
    frame["a"] = rng.integers(2, size=len(frame))
    return frame.assign(y=frame.a + frame.x1 + rng.normal(size=len(frame)))


def assert_near(result, full_table_value):
    """Imputing moves an estimate by a part of its standard error: the missing information's."""
    row = result.summary().iloc[0]
    missing = result.diagnose()["variance"].table["missing_information"].iloc[0]
    assert 0 < abs(row.estimate - full_table_value) < 3.5 * row.se * np.sqrt(missing + 0.1)


def test_a_new_estimator_of_an_effect_gets_all_that_the_others_have(full, tmp_path):
    data = with_holes(full, np.random.default_rng(1), 0.3, ["y", "x1"])
    roles = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"]}
    result = miate.estimate(data, **roles, estimators=[ArmAverage(), "aipw"], m=10, **QUIET)
    assert list(result.summary()["estimator"]) == ["armaverage", "aipw"]
    assert_near(result, np.diff(full.groupby("a").y.mean())[0])
    assert {"overlap", "balance", "variance"} <= set(result.diagnose())
    assert len(result.e_values()) == 2
    result.report(tmp_path / "page.html")
    assert "Adjusted mean, armaverage" in (tmp_path / "page.html").read_text("utf-8")


def test_an_analysis_with_no_treatment_does_too(full, tmp_path):
    data, toy = with_holes(full, np.random.default_rng(1), 0.3, ["x1"]), Covariance("x1", "y")
    model = wrap(miate.JointModel, declare(data, Analysis({"toy": toy}).needs).model)
    result = miate.pool(miate.analyze(model.fit(**QUIET), toy, m=10, progressbar=False))
    assert_near(result, full.x1.cov(full.y))
    assert result.diagnose()["sign"].ok
    assert "balance" not in repr(result.diagnose())
    assert list(result.comparison()["rows"]) == [data.x1.notna().sum(), len(data)]
    result.report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert all(words in page for words in ("A toy table", "We multiplied", "It is positive"))


@pytest.mark.parametrize("name", [k for k, kind in BUILT_IN.items() if issubclass(kind, Causal)])
def test_a_built_in_estimator_is_named_in_few_files(name):
    files = Path(miate.__file__).parent.rglob("*.py")
    naming = pd.Series(
        {str(f): bool(re.search(rf"\b{name}\b", f.read_text("utf-8"))) for f in files}
    )
    assert 0 < naming.sum() <= 5, list(naming.index[naming])
