"""What a user can rely on, read from the installed miate as a flat mapping. pin.py writes it."""

import inspect
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import click
import numpy as np
from click.testing import CliRunner

import miate
from miate.cli import main

ROLES = {"outcome": "y", "treatment": "a", "confounders": ["x1", "x2"]}
FLAGS = ["--outcome", "y", "--treatment", "a", "--confounders", "x1,x2", "--m", "3", "--seed", "1"]
# Users get these from miate, and do not call their constructors.
RETURNED = {"Influence", "Result", "Sensitivity", "Study", "Check", "Diagnosis"}


def surface():
    with warnings.catch_warnings(), tempfile.TemporaryDirectory() as folder:
        warnings.simplefilter("ignore", miate.MiateWarning)
        parts = _names(), _objects(), _other_analyses(), _flags(), _command(Path(folder))
        return {key: value for part in parts for key, value in part}


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def _public(thing):
    return [name for name in dir(thing) if not name.startswith("_")]


def _names():
    named = {name: getattr(miate, name) for name in miate.__all__}
    named |= {f"diagnostics.{n}": getattr(miate.diagnostics, n) for n in miate.diagnostics.__all__}
    named |= {f"datasets.{n}": getattr(miate.datasets, n) for n in ("simulate", "nhefs", "nhanes")}
    yield "names: miate", sorted(named)
    for name, value in named.items():
        if inspect.isfunction(value):
            yield f"signature: {name}", parameters(value)
        elif inspect.isclass(value):
            bases = [n for n, b in named.items() if inspect.isclass(b) and issubclass(value, b)]
            yield f"names: bases of {name}", sorted(bases)
            if issubclass(value, BaseException):
                continue
            yield f"names: {name}", _public(value)
            if value.__name__ not in RETURNED:
                yield f"signature: {name}", parameters(value)
            for member in _public(value):
                if inspect.isfunction(method := getattr(value, member)):
                    yield f"signature: {name}.{member}", parameters(method)


def _objects():
    data, quiet = miate.datasets.simulate("b", 300, 1), {"progressbar": False}
    model = miate.causal_model(data, **ROLES, missingness="MNAR")
    fit = model.fit(random_seed=1, **quiet)
    influence = miate.analyze(fit, m=3, **quiet)
    result = miate.pool(influence)
    varied = miate.sensitivity(result, "x2", delta=[0, 1], **quiet)
    study = miate.study("a", n=200, repeats=2, m=3, random_seed=1, workers=1, **quiet)
    diagnosis = result.diagnose()
    made = model, fit, fit.convergence, influence, result, varied, study, diagnosis
    for thing in (*made, diagnosis["balance"]):
        yield f"names: a {type(thing).__name__}", _public(thing)
    yield "names: checks", sorted(diagnosis)
    yield "names: posterior", sorted(fit.idata["posterior"].data_vars)
    for name, array in influence.dataset.items():
        yield f"exact: dimensions of {name}", list(array.dims)
    yield "exact: terms", result.summary(means=True)[["estimator", "term"]].to_numpy().tolist()
    yield "exact: columns of Result.summary", list(result.summary())
    tables = {
        "Result.confint": result.confint(),
        "Sensitivity.summary": varied.summary(),
        "Sensitivity.tipping_point": varied.tipping_point(),
        "Study.summary": study.summary(),
        "Study.congeniality": study.congeniality(),
        "Study.records": study.records,
        "Study.failures": study.failures,
        "Diagnosis.summary": diagnosis.summary(),
    }
    for name, table in (tables | {n: check.table for n, check in diagnosis.items()}).items():
        yield f"columns: {name}", list(table)


def _other_analyses():
    data = miate.datasets.simulate("a", 200, 1)
    noise = np.random.default_rng(2).normal(size=(3, 200))
    data = data.assign(z=data.a + noise[0], a1=noise[1] > 0, time=np.exp(noise[2]))
    data = data.assign(later=(data.y + noise[1]).mask(data.index % 4 == 0))
    quick = {"m": 3, "random_seed": 1, "progressbar": False}
    over_time = miate.OverTime({"a": [], "a1": ["z"]}, regimes={"never": [0, 0], "always": [1, 1]})
    effects = {
        "trial": {"outcome": miate.Visits(["y", "later"], dropout="J2R")},
        "dose": {"treatment": miate.Dose("z", at=[0, 1])},
        "treatment over time": {"treatment": over_time},
        "mediation": {"estimators": [miate.Mediation("z")]},
        "time to an event": {"outcome": miate.Survival("time", "a1", at=1)},
    }
    results = {k: miate.estimate(data, **ROLES | own, **quick) for k, own in effects.items()}
    formulas = {"crude": "Surv(time, a1) ~ x2", "adjusted": "Surv(time, a1) ~ x2 * C(a)"}
    results["regression"] = regression = miate.regress(data, formulas, **quick)
    for name, result in results.items():
        terms = result.summary(means=True)[["estimator", "term"]]
        yield f"exact: terms of a {name}", terms.to_numpy().tolist()
        yield f"names: checks of a {name}", sorted(result.diagnose())
    trial, deltas = results["trial"], {0: [0, 1], 1: [0, 1]}
    yield "names: posterior of a trial", sorted(trial.fit.idata["posterior"].data_vars)
    made = {
        "prediction": regression.predict("x2"),
        "curve of doses": results["dose"].curves(),
        "curve of risks": results["time to an event"].curves(),
        "grid of deltas": miate.sensitivity(trial, "later", delta=deltas, progressbar=False),
    }
    for name, thing in made.items():
        yield f"columns: summary of a {name}", list(thing.summary())
        yield f"signature: plot of a {name}", parameters(thing.plot)
    by_rubin = miate.pool(miate.analyze(trial.fit, m=3, progressbar=False), variance="rubin")
    tables = {
        "Result.summary by Rubin's rule": by_rubin.summary(),
        "Result.term_tests": regression.term_tests(),
        "Result.joint_test": regression.joint_test(),
        "Result.comparison": trial.comparison(),
        "Result.e_values": results["time to an event"].e_values(),
        "tipping_point of a grid of deltas": made["grid of deltas"].tipping_point(),
    }
    for name, table in tables.items():
        yield f"columns: {name}", list(table)


def _flags():
    for name, command in {"miate": main, **main.commands}.items():
        for parameter in command.params:
            default = parameter.default
            plain = default if isinstance(default, str | int | float) else None
            is_flag = getattr(parameter, "is_flag", False)
            shape = {"default": plain or None, "flag": is_flag, "multiple": parameter.multiple}
            for flag in (*parameter.opts, *parameter.secondary_opts):
                yield f"exact: {name} {flag}", shape
                if isinstance(parameter.type, click.Choice):
                    yield f"names: choices of {name} {flag}", sorted(parameter.type.choices)
        yield f"exact: {name} requires", [p.opts[0] for p in command.params if p.required]


def _command(folder):
    def run(*arguments):
        return CliRunner().invoke(main, list(map(str, arguments)))

    miate.datasets.simulate("a", 200, 1).to_csv(data := folder / "data.csv", index=False)
    done = run("estimate", data, *FLAGS, "--format", "json")
    record = json.loads(done.stdout)
    yield "names: JSON of estimate", sorted(record)
    yield "names: JSON of estimate, estimates", sorted(record["estimates"][0])
    yield "names: JSON of estimate, convergence", sorted(record["convergence"])
    regressed = run("regress", data, "y ~ a + x2", *FLAGS[-4:], "--format", "json")
    record = json.loads(regressed.stdout)
    yield "names: JSON of regress", sorted(record)
    yield "names: JSON of regress, estimates", sorted(record["estimates"][0])
    sizes = ["--n", 200, "--m", 3, "--repeats", 2, "--workers", 1]
    studied = run("study", "a", *sizes, "--format", "json")
    yield "names: JSON of study", sorted(json.loads(studied.stdout)[0])
    statuses = {
        "estimate": done.exit_code,
        "study": studied.exit_code,
        "regress": regressed.exit_code,
        "regress, an error": run("regress", data, "y ~ absent").exit_code,
        "regress, an unknown flag": run("regress", data, "y ~ a", "--absent").exit_code,
        "estimate, an error": run("estimate", data, *FLAGS, "--by", "absent").exit_code,
        "study, an error": run("study", "z", *sizes).exit_code,
        "estimate, an unknown flag": run("estimate", data, "--absent").exit_code,
        "study, an unknown flag": run("study", "a", "--absent").exit_code,
    }
    for name in ("SIGINT", "SIGTERM"):
        (script := folder / "stop.py").write_text(
            f"import signal\nsignal.raise_signal(signal.{name})\n"
        )
        # A shell starts a background job with SIGINT ignored.
        start = "import signal; signal.signal(2, signal.default_int_handler); "
        start += "from miate.cli import main; main()"
        command = [sys.executable, "-c", start, "estimate", data, "--model", script]
        statuses[name] = subprocess.run(command, capture_output=True, cwd=folder).returncode
    for name, status in statuses.items():
        yield f"exact: exit status of {name}", status
