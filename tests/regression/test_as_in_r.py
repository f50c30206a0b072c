"""What a user of R writes, and what such a user then reads."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from tables import QUIET, with_holes
from working_models.regressions import VETERANS

import miate
from miate.cli import main
from miate.support.doubts import collecting

pytestmark = pytest.mark.filterwarnings("ignore::miate.MiateWarning")
COX = "Surv(time, status) ~ age"


def regress(formula, data=VETERANS, **options):
    return miate.regress(data, formula, **{"m": 5, **QUIET, **options})


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("karno ~ factor(trt) + as.factor(prior)", "karno ~ C(trt) + C(prior)"),
        ("karno ~ relevel(factor(celltype), ref='large')", "karno ~ C(celltype, 'large')"),
        ("karno ~ poly(age, 2, raw=TRUE)", "karno ~ age + I(age^2)"),
        ("I(karno > 50 & prior == 0) ~ age", "I((karno > 50) * (prior == 0)) ~ age"),
        ("Surv(event=status, time=time) ~ age", COX),
        ("survival::Surv(time / 365, status > 0) ~ age", COX),
        ("Surv(time, !(status == 0)) ~ age + strata(factor(trt))", f"{COX} + strata(trt)"),
    ],
)
def test_a_spelling_of_r_gives_the_same_model(written, meant):
    found, expected = (regress(text).summary()[["estimate", "se"]] for text in (written, meant))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_natural_spline_has_the_curve_of_r():
    found = regress("karno ~ splines::ns(age, 3)").predict({"age": [30, 45, 60, 75]})
    in_r = [55.2147066, 60.5691704, 61.1928389, 46.3280820]  # predict(lm(karno ~ ns(age, 3)))
    np.testing.assert_allclose(found.summary().estimate, in_r, rtol=1e-7)


def test_deaths_with_their_time_at_risk_give_a_rate():
    found = regress("status ~ offset(log(time))").summary(exponentiate=True)
    assert found.estimate[0] == pytest.approx(VETERANS.status.sum() / VETERANS.time.sum())


@pytest.mark.parametrize(
    ("formula", "options", "kinds"),
    [
        ("karno ~ age", {}, ["not_a_ratio"]),
        ("log(karno) ~ age", {}, []),
        (COX, {"strata": "trt"}, ["design_strata"]),
        (f"{COX} + strata(trt)", {}, []),
    ],
)
def test_what_would_be_misread_has_a_warning(formula, options, kinds):
    with collecting() as doubts:
        regress(formula, **options).summary(exponentiate=True)
    assert list(dict.fromkeys(doubt.kind for doubt in doubts)) == kinds


def test_a_sensitivity_analysis_is_printed_in_ratios(tmp_path):
    data = with_holes(VETERANS, np.random.default_rng(1), 0.2, ["karno"])
    result = regress("I(time > 80) ~ karno + age * factor(trt) + ns(diagtime, 2)", data)
    varied = miate.sensitivity(result, "karno", delta=[0, 10], progressbar=False)
    ratios = np.exp(varied.summary().query("term == 'karno'").estimate.to_numpy())
    np.testing.assert_allclose(varied.plot().lines[2].get_ydata(), ratios)
    result.write_tables(tmp_path / "tables.md", sensitivity=varied)
    table = (tmp_path / "tables.md").read_text("utf-8").partition("Sensitivity to")[2]
    assert f"| karno | 10 | {ratios[1]:.3f} (" in table
    assert "| age by trt: 2 | 0 |" in table
    assert "Odds ratio" in table
    assert "Intercept" not in table
    assert "diagtime" not in table


def test_a_list_of_columns_predicts_every_combination():
    result = regress("karno ~ celltype + trt")
    listed, spelled = ["celltype", "trt"], {"celltype": None, "trt": [1, 2]}
    pd.testing.assert_frame_equal(*(result.predict(at).summary() for at in (listed, spelled)))


@pytest.mark.parametrize("name", ["", "fit: ", "fit = "])
@pytest.mark.parametrize("response", ["karno >= age", "karno<=60", "status != 0"])
def test_the_command_takes_no_comparison_for_a_models_name(name, response, tmp_path):
    VETERANS.to_csv(path := tmp_path / "veterans.csv", index=False)
    formula = f"{response} ~ trt"
    arguments = ["regress", str(path), name + formula, "--format", "csv", "-m", "5"]
    row = CliRunner().invoke(main, arguments).stdout.splitlines()[1].split(",")
    assert row[0] == ("fit" if name else "model")
    assert float(row[2]) == pytest.approx(regress(formula).summary().estimate[0])


def test_the_command_refuses_a_bad_level_before_it_samples(tmp_path):
    VETERANS.to_csv(path := tmp_path / "veterans.csv", index=False)
    ran = CliRunner().invoke(main, ["regress", str(path), COX, "--level", "nan"])
    assert "Error: level" in ran.stderr
    assert "Fitting" not in ran.stderr


def test_the_command_takes_no_package_for_a_models_name(tmp_path):
    VETERANS.to_csv(path := tmp_path / "veterans.csv", index=False)
    arguments = ["regress", str(path), f"survival::{COX}", "--format", "csv", "-m", "5"]
    row = CliRunner().invoke(main, arguments).stdout.splitlines()[1].split(",")
    assert float(row[2]) == pytest.approx(regress(COX).summary().estimate[0])
