import json
import subprocess
import sys

import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import miate
from miate.cli import main
from miate.studies.engines import Attempt
from miate.studies.performance import study_of

QUIET = {"workers": 1, "progressbar": False}
ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"]}
SMALL = {"repeats": 2, "n": 300, "m": (3, 6), "random_seed": 5, **QUIET}
REGRESSION = {"estimators": ["regression"]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def scenario(folder):
    return miate.study("a", REGRESSION, folder=folder, **SMALL)


def test_a_record_is_what_the_public_stages_give(scenario):
    for_data, for_analysis = np.random.SeedSequence([5, 1]).spawn(2)
    data = miate.datasets.simulate("a", 300, for_data)
    result = miate.estimate(
        data,
        **ROLES,
        **REGRESSION,
        link="probit",
        m=3,
        random_seed=np.random.default_rng(for_analysis),
        progressbar=False,
    )
    record = scenario.records.query("repeat == 1 and m == 3").squeeze()
    row = result.summary().squeeze()
    assert record["estimate"] == pytest.approx(row["estimate"])
    assert record[["wald_low", "wald_high"]].tolist() == pytest.approx([row.ci_low, row.ci_high])
    assert record["rubin_low"] == pytest.approx(result.confint("rubin")["ci_low"].item())
    two_parts = record["data_variance"] + record["imputation_variance"]
    assert record["paper_variance"] < two_parts  # It has no correction for leverage.
    assert two_parts + record["parameter_variance"] == pytest.approx(row["se"] ** 2)
    rubin = record["within_variance"] + (1 + 1 / 3) * record["between_variance"]
    assert rubin == pytest.approx(row["rubin_se"] ** 2)

    full = miate.datasets.simulate("a", 300, for_data, complete=True)
    x = np.column_stack([np.ones(300), full[["x1", "x2"]]])
    control, treated = (np.linalg.lstsq(x[full.a == k], full.y[full.a == k])[0] for k in (0, 1))
    assert record["full_estimate"] == pytest.approx((x @ (treated - control)).mean())


def test_a_folder_keeps_repeats_and_takes_more(scenario, folder):
    kept = (folder / "repeat-000000.json").stat().st_mtime_ns
    (folder / "repeat-000001.json").write_text('{"records": [')
    with pytest.warns(miate.MiateWarning, match="repeat-000001.json is damaged"):
        more = miate.study("a", REGRESSION, folder=folder, **SMALL | {"repeats": 3})
    assert (folder / "repeat-000000.json").stat().st_mtime_ns == kept
    pd.testing.assert_frame_equal(more.records[:4], scenario.records, check_exact=True)
    assert more.records["repeat"].tolist() == [0, 0, 1, 1, 2, 2]


@pytest.mark.usefixtures("scenario")
def test_a_folder_refuses_other_settings(folder):
    with pytest.raises(miate.MiateError, match="n was 300 and is 400; random_seed was 5 and is 6"):
        miate.study("a", REGRESSION, folder=folder, **SMALL | {"n": 400, "random_seed": 6})
    with pytest.raises(miate.MiateError, match=r"analysis\['link'\] was 'probit' and is 'logit'"):
        miate.study("a", REGRESSION | {"link": "logit"}, folder=folder, **SMALL)


def test_a_truth_serves_only_the_terms_that_it_names():
    two = {"estimators": ["regression", miate.Mean("x1")]}
    with pytest.raises(miate.MiateError, match=r"One truth cannot serve.*'ATE', 'x1'"):
        miate.study("a", two, truth=-1, **SMALL)
    with pytest.warns(miate.MiateWarning, match="truth names 'X1'.*Did you mean 'x1'"):
        found = miate.study("a", two, truth={"ATE": -1, "X1": 0}, **SMALL)
    assert found.records.groupby("term")["truth"].count().to_dict() == {"ATE": 4, "x1": 0}


def test_a_pair_of_tables_in_the_wrong_order_is_refused():
    def generate(rng):
        return [miate.datasets.simulate("a", 300, 1, complete=c) for c in (True, False)]

    with pytest.raises(miate.MiateError, match="second data set lacks more values"):
        miate.study(lambda rng: tuple(generate(rng)), ROLES, **SMALL | {"n": None})


def test_own_functions_ratios_levels_and_failures():
    drawn = []

    def generate(rng):
        if len(drawn) == 1:
            drawn.append(None)
            raise ValueError("<no> table")
        group = rng.choice(["low", "high"], 300)
        a = rng.integers(2, size=300)
        full = pd.DataFrame({"g": group, "a": a, "y": (rng.random(300) < 0.3 + 0.3 * a) * 1})
        drawn.append(full)
        return full.assign(g=full["g"].mask(rng.random(300) < 0.2)), full

    def analysis(data, rng, m):
        model = miate.causal_model(data, outcome="y", treatment="a", confounders=["g"])
        fit = model.fit(cores=1, random_seed=rng, progressbar=False)
        return miate.analyze(fit, "ipw", scale="ratio", m=m, progressbar=False)

    with pytest.warns(miate.MiateWarning, match="1 of 3 repeats failed"):
        found = miate.study(
            generate,
            analysis,
            repeats=3,
            truth=2,
            m=(1, 2),
            replicates=None,
            random_seed=1,
            **QUIET,
        )
    assert found.failures.to_dict("list") == {"repeat": [1], "error": ["ValueError: <no> table"]}
    summary = found.summary()
    assert summary["method"].tolist() == ["wald", "paper", "wald", "paper", "rubin"]
    assert summary[["repeats", "failed"]].drop_duplicates().values.tolist() == [[2, 1]]
    assert "1 failed" in repr(found)
    assert "&lt;no&gt;" in found._repr_html_()

    record, full = found.records.iloc[0], drawn[0]
    risks = full.groupby(["g", "a"])["y"].mean().unstack().T @ full["g"].value_counts()
    assert record["full_estimate"] == pytest.approx(np.log(risks[1] / risks[0]))
    assert record["truth"] == np.log(2)
    assert record["wald_low"] + record["wald_high"] == pytest.approx(2 * record["estimate"])


def _invented(rng, repeats):
    """Bias 0.5, variance 4, estimated variance 3, and a congeniality covariance of -1."""
    full, noise = rng.standard_normal((2, repeats))
    estimates = 1.5 + 2 * noise
    variances = 3 * rng.chisquare(10, repeats) / 10
    shared = {"estimator": "e", "term": "t", "m": 5, "log": False, "warnings": []}
    shared |= {"converged": True, "rhat": 1.0, "ess": 200.0, "divergences": 0}
    outcomes = [
        Attempt(
            k,
            [
                shared
                | {"estimate": x, "full_estimate": full[k], "wald_variance": variances[k]}
                | {"wald_low": x - 3, "wald_high": x + 3}
            ],
        )
        for k, x in enumerate(estimates)
    ]
    return study_of(outcomes, 1.0, 0.95)


def test_measures_and_their_monte_carlo_errors():
    rng, studies = np.random.default_rng(0), 60
    found = pd.concat(
        study.summary().assign(**study.congeniality().filter(like="covariance"))
        for study in (_invented(rng, 300) for _ in range(studies))
    )
    coverage = stats.norm.cdf(3, 0.5, 2) - stats.norm.cdf(-3, 0.5, 2)
    expected = {"bias": 0.5, "true_variance": 4, "variance": 3, "coverage": coverage}
    for name, value in (expected | {"relative_bias": -0.25, "covariance": -1}).items():
        spread = found[name].std()
        assert found[name].mean() == pytest.approx(value, abs=4 * spread / np.sqrt(studies)), name
        assert found[f"{name}_mcse"].mean() == pytest.approx(spread, rel=4 / np.sqrt(2 * studies))


def test_the_plot_shows_the_summary(scenario):
    ax = scenario.plot(matplotlib.figure.Figure().subplots(), measure="width")
    drawn = np.concatenate([bars.lines[0].get_xdata() for bars in ax.containers])
    assert sorted(drawn) == sorted(scenario.summary()["width"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"generate": "z"}, "generate='z' is not known"),
        ({"analysis": {"estimator": "ipw"}}, "Did you mean 'estimators'"),
        ({"analysis": {"m": 5}}, "the study's to set"),
        ({"analysis": {"estimand": "ATT"}}, "Give truth="),
        ({"analysis": {"outcome": "z"}}, "first 2 repeats all failed.*'z'"),
        ({"generate": len}, "n= is for scenarios"),
        ({"generate": len, "n": None}, "analysis must be a dict"),
        ({"m": ()}, "m=.* must be a whole number"),
        ({"truth": "one"}, "must be a finite number"),
        ({"truth": {"ate": -1}, "analysis": REGRESSION}, "Did you mean 'ATE'"),
        ({"client": object()}, "not both"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(miate.MiateError, match=message):
        miate.study(**{"generate": "a"} | SMALL | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.py"], "neither a scenario"),
        (["a", "--m", "5;10"], "such as 5,10,100"),
        (["a", "--plot", "out.docx"], "'.png'"),
    ],
)
def test_the_command_explains_bad_input(arguments, message):
    ran = CliRunner().invoke(main, ["study", *arguments, "--repeats", "2"])
    assert ran.exit_code != 0
    assert message in ran.stderr


DESIGN = f"""
import miate

print("loading")
analysis, truth = {ROLES | REGRESSION}, -1


def generate(rng):
    print("drawing")
    return miate.datasets.simulate("a", 200, rng)
"""


def test_what_a_design_file_prints_stays_out_of_the_results(tmp_path):
    (path := tmp_path / "design.py").write_text(DESIGN)
    flags = ["--repeats", "2", "--m", "2", "--workers", "2", "--format", "json"]
    command = [sys.executable, "-m", "miate", "study", path, *flags]
    ran = subprocess.run(command, capture_output=True, text=True, check=True)
    assert json.loads(ran.stdout)[0]["repeats"] == 2
    assert (ran.stderr.count("loading"), ran.stderr.count("drawing")) == (1, 2)


def test_an_error_in_a_design_file_names_its_line(tmp_path):
    (path := tmp_path / "design.py").write_text("truth = 1\ngenerate = undefined\n")
    ran = CliRunner().invoke(main, ["study", str(path), "--repeats", "2"])
    assert ran.exit_code == 1
    assert "design.py, line 2: NameError" in ran.stderr
