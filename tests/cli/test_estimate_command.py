import io
import json
import os
import signal
import subprocess
import sys
import time

import pandas as pd
import pytest
from click.testing import CliRunner
from tables import QUIET, ROLES

import miate
from miate.cli import main, syntax
from miate.storage.saved_families import BUILT_IN

QUESTION = "--outcome y --treatment a --confounders x1,x2"
QUICK = "--m 2 --seed 1 --estimators regression"
DECLARATION = """
import miate

print("chatter")
analysis = dict(outcome="y", treatment="a", confounders=["x1", "x2"], m=3, estimand="ATT")
analysis["estimators"] = [miate.IPW(name="=weights")]

def model(data):
    formulas = "x2 ~ x1", "a ~ x1 + x2", "y ~ a * (x1 + x2)"
    return miate.JointModel(data, map(miate.Conditional, formulas))

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    frame = miate.datasets.simulate("a", n=300, random_seed=1).round(3)
    frame.to_csv("data.csv", index=False)
    return frame


def run(line, *more):
    return CliRunner().invoke(main, ["estimate", *line.split(), *more], catch_exceptions=False)


@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
def test_flags_give_what_the_function_gives(data, tmp_path):
    data = data.assign(x2=data["x2"].round().clip(-1, 1), sex=["f", "m"] * 150, z=data["x1"] ** 3)
    data["a"] = data["a"].map({0: "B", 1: "A"})
    written = data.astype(object).fillna({"x2": "refused"})
    written.to_csv("odd.txt", sep=";", index=False, encoding="utf-16")
    ran = run(
        "odd.txt --outcome y --treatment a --treated A --confounders x1,I(x1**2),x2 --by sex "
        "--family x2=Rounded(-1,high=1) --missingness x2=mar --auxiliary z --link probit "
        "--estimators ipw_ht,Matching(2,propensity) --estimand att --m 3 --level 0.9 --seed 7 "
        "--sep ; --header 0 --na-values x2=refused --na-values -999 --format csv "
        "--save out.nc --export out.csv"
    )
    assert ran.exit_code == 0, ran.stderr
    expected = miate.estimate(
        data,
        **ROLES | {"confounders": "x1 + I(x1**2) + x2"},
        **QUIET | {"random_seed": 7},
        treated="A",
        by="sex",
        families={"x2": miate.Rounded(-1, 1)},
        auxiliary=["z"],
        link="probit",
        estimators=["ipw_ht", miate.Matching(2, "propensity")],
        estimand="ATT",
        m=3,
        level=0.9,
    ).summary()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(ran.stdout)), expected)
    pd.testing.assert_frame_equal(miate.load("out.nc").summary(), expected)
    assert len(pd.read_csv("out.csv")) == 4 * 300
    assert "Loading PyMC" in ran.stderr


def test_json_has_no_nan_and_warnings_are_plain():
    ran = run(f"data.csv {QUESTION} {QUICK} --m 1 --draws 5 --format json --quiet")
    record = json.loads(ran.stdout, parse_constant=pytest.fail)
    assert record["estimates"][0]["rubin_se"] is None
    assert record["convergence"]["rhat"] is None
    assert sorted(ran.stderr.splitlines()) == sorted(f"Warning: {w}" for w in record["warnings"])
    assert "have not converged" in ran.stderr


def test_the_table_and_the_report(tmp_path):
    ran = run(f"data.csv {QUESTION} {QUICK} --missingness MNAR --trim 0.02,0.9 --report out.html")
    assert ran.stdout.startswith("Estimates of")
    assert "(MNAR) in x2" in " ".join(ran.stdout.split())
    assert (tmp_path / "out.html").read_text("utf-8").startswith("<!DOCTYPE html>")


def test_a_declaration_runs_and_flags_override_it(tmp_path):
    (tmp_path / "own.py").write_text(DECLARATION)
    ran = run("data.csv --model own.py --seed 1 --estimand ATC --format csv --save out.nc")
    assert list(pd.read_csv(io.StringIO(ran.stdout)).iloc[0, :2]) == ["'=weights", "ATC"]
    assert "apostrophe" in ran.stderr
    assert miate.load("out.nc").m == 3


@pytest.fixture
def refusal(monkeypatch, tmp_path):
    monkeypatch.setattr(
        "miate.imputation.fitted.sample", lambda *_, **__: pytest.fail("It sampled.")
    )

    def refused(line, *more):
        before = set(tmp_path.iterdir())
        ran = run(line, *more)
        assert ran.exit_code in (1, 2)
        assert (ran.stdout, ran.stderr.count("\nError: ") + ran.stderr.startswith("Error: ")) == (
            "",
            1,
        )
        assert "did not expect" not in ran.stderr
        assert set(tmp_path.iterdir()) == before
        return ran.stderr

    return refused


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--outcome yy", "Did you mean 'y'"),
        ("--family x2=Censord(0,5)", "Did you mean 'Censored'"),
        ("--family x2=Rounded", "Rounded takes low, high"),
        ("--family x2=__import__('os').mkdir('ran')", "cannot read"),
        ("--family Normal", "names no column"),
        ("--missingness MNAR,x2=MAR", "either one"),
        ("--estimators aipww", "Did you mean 'aipw'"),
        ("--trim 1,2,3", "one number, or two"),
        ("--level 95", "--level"),
        ("--level nan", "level"),
        ("--na-values x3=1", "not a column"),
        ("--sheet 0", "does not apply"),
        ("--save absent/out.nc", "no folder absent"),
        ("--save out.csv", "use export"),
        ("--report out.pdf", "writes HTML"),
        ("--report .", "not a regular file"),
        ("--export ./data.csv", "also the data file"),
        ("--save out --report out", "also --save"),
        ("--export out.txt", "Cannot tell the format"),
        ("--model data.csv --auxiliary x1", "--auxiliary cannot change"),
    ],
)
def test_a_mistake_gets_one_message_before_sampling(refusal, flags, message):
    assert message in refusal(f"data.csv {QUESTION} {flags}")


def test_a_missing_file_or_role_is_named(refusal):
    assert "Did you mean 'data.csv'" in refusal(f"dta.csv {QUESTION}")
    assert "--treatment, --confounders" in refusal("data.csv --outcome y")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("x = 1", "must define a function model"),
        ("def model(:", "own.py, line 1"),
        ("def model(): pass", "one argument"),
        ("def model(data): pass", "returned NoneType"),
        ("def model(data):\n    data['nope']", "own.py, line 2: KeyError: 'nope'"),
        ("model = len\nanalysis = {'estimnd': 1}", "Did you mean 'estimand'"),
    ],
)
def test_a_faulty_declaration_is_explained(refusal, tmp_path, source, message):
    (tmp_path / "own.py").write_text(source)
    assert message in refusal("data.csv --model own.py")


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["age, blood pressure", "sex"], ["age", "blood pressure", "sex"]),
        (["weight (kg),a+b"], ["weight (kg)", "a+b"]),
        (["x, y"], ["x, y"]),
        (['"x, y",mother\'s age'], ["x, y", "mother's age"]),
        (["bs(age, df=4) + sex"], "bs(age, df=4) + sex"),
        (["log(age),weight (kg)"], "log(age) + `weight (kg)`"),
    ],
)
def test_terms_are_names_or_a_formula(texts, expected):
    assert syntax.terms(texts, {"weight (kg)", "a+b", "x, y"}) == expected


def test_calls_are_read():
    assert syntax.call("", "twopart(LogNormal())", BUILT_IN) == miate.TwoPart(miate.LogNormal())
    found = syntax.call("", "Censored(None, -1.5, latent=true)", BUILT_IN)
    assert found == miate.Censored(high=-1.5, latent=True)


@pytest.mark.parametrize("command", [[], ["estimate"]])
def test_help_imports_nothing_heavy(command):
    line = [sys.executable, "-X", "importtime", "-m", "miate", *command, "--help"]
    ran = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in ran.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "pandas", "pymc"}


# Tells the test when draws are being made, which a pipe is not otherwise shown.
ANNOUNCING = """
import sys
from miate.cli import main
from miate.support.progress import Progress

def advance(self, steps=1):
    Progress.advance = lambda *_: None
    print("drawing", file=sys.stderr, flush=True)

Progress.advance = advance
main()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_ctrl_c_during_sampling_leaves_nothing(tmp_path):
    flags = f"estimate data.csv {QUESTION} --draws 1000000 --save out.nc --export out.csv -q"
    with subprocess.Popen(
        [sys.executable, "-c", ANNOUNCING, *flags.split()],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as child:
        try:
            assert child.stderr.readline() == "drawing\n"
            time.sleep(0.2)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=30) == ("", "Interrupted.\n")
        finally:
            child.kill()
    assert child.returncode == 130
    assert [path.name for path in tmp_path.iterdir()] == ["data.csv"]
    with pytest.raises(ProcessLookupError):
        os.killpg(child.pid, 0)
