import base64
import itertools
import warnings
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from tables import QUIET, ROLES, with_holes

import miate

MARKUP = r"<script>alert(1)</script> costs $\bad{ or $5 & more"
LEVEL = (
    "<img src=x> a level with a name so long that it has to be cut somewhere in the middle of it"
)


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def awkward():
    """Fifty confounders with long names, markup, subgroups and a ratio."""
    rng, n = np.random.default_rng(1), 600
    names = [MARKUP, "level", *(f"measurement_{k}_" + "at_admission_" * (k % 8) for k in range(48))]
    data = pd.DataFrame(rng.normal(size=(n, 50)), columns=names)
    data["level"] = rng.choice([LEVEL, "short"], n)
    data["insurance_at_admission"] = rng.choice(["private insurance", "public insurance"], n)
    data["a"], data["y"] = rng.random(n) < 0.5, rng.normal(9, size=n)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", miate.MiateWarning)
        return miate.estimate(
            with_holes(data, rng, 0.05, [MARKUP, "level"]),
            **ROLES | {"confounders": names},
            by="insurance_at_admission",
            scale="ratio",
            estimators=["ipw", "matching"],
            m=5,
            **QUIET,
        )


def assert_legible(ax):
    figure = ax.figure
    figure.draw_without_rendering()
    drawn, page = figure.get_tightbbox(), figure.bbox_inches.padded(0.01)
    assert page.contains(*drawn.min)
    assert page.contains(*drawn.max)
    assert ax.get_position().width > 0.35
    for labels in ax.get_xticklabels(), ax.get_yticklabels():
        boxes = [label.get_window_extent() for label in labels]
        assert not any(one.overlaps(other) for one, other in itertools.pairwise(boxes))


def test_no_label_overlaps_or_is_cut_off(awkward):
    diagnosis = awkward.diagnose()
    assert_legible(awkward.plot())
    assert_legible(diagnosis["imputations"].plot(column=MARKUP))
    assert_legible(diagnosis["imputations"].plot(column="level"))
    for check in diagnosis.values():
        assert_legible(check.plot())
    assert diagnosis["balance"].table["term"].nunique() >= 50


def test_the_forest_draws_both_intervals_on_the_given_axes(scenario_a):
    ax = Figure().subplots()
    assert scenario_a.plot(ax) is ax
    for drawn, method in zip(ax.containers, ("wald", "rubin"), strict=True):
        ends = np.array(drawn.lines[2][0].get_segments())[:, :, 0]
        np.testing.assert_allclose(ends, scenario_a.confint(method)[["ci_low", "ci_high"]])


def test_text_stays_text_in_notebooks(awkward):
    fit = awkward.fit
    for shown in fit.model, fit, miate.diagnostics.missingness(fit):
        page = Page(shown._repr_html_())
        assert page.tags.isdisjoint({"script", "img"})
        assert MARKUP in page.text
    assert "public insurance" in Page(awkward._repr_html_()).text


def test_the_report_stands_alone(awkward, tmp_path):
    awkward.report(tmp_path / "out.html")
    page = Page((tmp_path / "out.html").read_text("utf-8"))
    assert page.tags.isdisjoint({"script", "link"})
    for words in MARKUP, "Guan and Yang", "Balance", f"{awkward.summary()['estimate'][0]:.3f} (":
        assert words in page.text
    assert len(page.sources) == 10
    texts = ""
    for source in page.sources:
        svg = base64.b64decode(source.removeprefix("data:image/svg+xml;base64,"), validate=True)
        texts += "".join(ElementTree.fromstring(svg).itertext())
    assert MARKUP in texts


def test_complete_data_get_a_report(tmp_path):
    data = miate.datasets.simulate("a", 300, 1, complete=True)
    result = miate.estimate(data, **ROLES, estimators=["regression"], m=2, **QUIET)
    result.report(tmp_path / "out.html")
    assert "No value was missing" in (tmp_path / "out.html").read_text("utf-8")
    assert len(result.plot().containers) == 1


def test_a_failed_report_leaves_the_old_file(scenario_a, tmp_path, monkeypatch):
    (path := tmp_path / "out.html").write_text("old")
    monkeypatch.setattr("miate.reporting.page.page", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        scenario_a.report(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
    for bad in tmp_path / "absent" / "out.html", tmp_path:
        with pytest.raises(miate.MiateError, match="Cannot write"):
            scenario_a.report(bad)
