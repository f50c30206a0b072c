"""A user's model goes through every later room, and stays the user's."""

import arviz as az
import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from pytensor.compile import Mode
from tables import QUIET

import miate
from miate.imputation.backend.function import Function
from miate.support.compat import container, groups_of

N = 200


def uncompiled():
    """PyTensor's own compilers would take most of these tests' time."""
    return {"compile_kwargs": {"mode": Mode("py", None)}, "progressbar": False}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    age = rng.normal(size=N)
    lab = rng.lognormal(0.5 * age, 0.5)
    data = pd.DataFrame({"age": age, "lab": lab, "y": rng.normal(lab + age)})
    return data.assign(lab=data.lab.mask(rng.random(N) < 0.3))


def written(data):
    with pm.Model(coords={"person": data.index, "term": ["one", "age", "lab"]}) as model:
        age = pm.Data("age_now", data.age.to_numpy(), dims="person")
        b, c = pm.Normal("b", 0, 3, shape=2), pm.Normal("c", 0, 3, dims="term")
        total, share = pm.HalfNormal("total", 3), pm.Dirichlet("share", np.ones(2))
        sigma = pm.Deterministic("sigma", total * share)
        lab = pm.LogNormal("lab", b[0] + b[1] * age, sigma[0], observed=data.lab, dims="person")
        pm.Normal("y", c[0] + c[1] * age + c[2] * lab, sigma[1], observed=data.y, dims="person")
    return model


def analysed(fit):
    return miate.pool(miate.analyze(fit, miate.GLM("y ~ lab + age"), m=40, progressbar=False))


@pytest.fixture(scope="module")
def model(data):
    return written(data)


@pytest.fixture(scope="module")
def result(model, data):
    return analysed(miate.JointModel.from_pymc(model, data).fit(cores=1, **QUIET))


def test_the_model_is_not_changed(result, model, data):
    fresh = written(data)
    assert result.fit.model.pymc_model is model
    assert model.str_repr() == fresh.str_repr()
    assert list(model.named_vars) == list(fresh.named_vars)


def test_the_draws_have_the_density_that_pymc_gives_them(result, model):
    posterior, logp = result.fit.idata["posterior"], Function(model.value_vars, [model.logp()])
    for k in range(3):
        draw = {name: values[0, k].values for name, values in posterior.items()}
        logs = np.log(draw["share"])
        point = {"b": draw["b"], "c": draw["c"], "share_simplex__": (logs - logs.mean())[:1]}
        point |= {f"{name}_log__": np.log(draw[name]) for name in ("total", "lab_unobserved")}
        (found,) = logp(*(point[value.name] for value in model.value_vars))
        assert found == pytest.approx(result.fit.idata["sample_stats"]["lp"][0, k].item())


def test_pymc_and_arviz_take_the_posterior(result, model, data):
    idata = result.fit.idata
    assert list(az.summary(idata, var_names=["c"]).index) == ["c[one]", "c[age]", "c[lab]"]
    assert idata["posterior"]["lab"].dims == ("chain", "draw", "person")
    groups = groups_of(idata)
    few = container(groups | {"posterior": groups["posterior"].isel(draw=slice(20))})
    with model:
        new = pm.sample_posterior_predictive(few, random_seed=1, **uncompiled())
        assert pm.compute_log_likelihood(few, **uncompiled())["log_likelihood"]["y"].shape[-1] == N
    predicted = new["posterior_predictive"]["y"].mean(["chain", "draw"])
    # Where lab is imputed PyMC keeps its draws, so only y's own noise, of variance 1, is left.
    errors = (predicted.values - data.y)[data.lab.isna()]
    assert (errors**2).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / len(errors)))
    with pytest.raises(miate.MiateError, match=r"pm\.sample_posterior_predictive"):
        result.fit.idata_with(posterior_predictive=True)


def test_tables_checks_report_and_export(result, data, tmp_path):
    table = result.fit.completed(1)[0]
    assert (table.lab > 0).all()
    pd.testing.assert_frame_equal(table.mask(data.isna()), data)
    assert result.warnings == ()
    assert {"convergence", "imputations", "variance"} <= result.diagnose().keys()
    result.report(tmp_path / "report.html")
    assert "lab | b, total, share" in (tmp_path / "report.html").read_text("utf-8")
    result.export(tmp_path / "long.csv", m=2)
    assert pd.read_csv(tmp_path / "long.csv").lab.isna().sum() == data.lab.isna().sum()


def test_a_delta_moves_the_imputed_values(result, data):
    mean = miate.pool(miate.analyze(result.fit, miate.Mean("lab"), m=5, progressbar=False))
    moved = miate.sensitivity(mean, "lab", delta=[0, 2], progressbar=False).summary()
    assert np.ptp(moved.estimate) == pytest.approx(2 * data.lab.isna().mean())


def test_a_saved_result_joins_the_model_again(result, data, tmp_path):
    result.save(tmp_path / "saved.nc")
    loaded = miate.load(tmp_path / "saved.nc")
    assert repr(loaded) == repr(result)
    with pytest.raises(miate.MiateError, match=r"miate\.Fit\("):
        loaded.fit.completed()
    again = miate.JointModel.from_pymc(model := written(data), data)
    pm.set_data({"age_now": np.zeros(N)}, model)  # It has been read, so this changes nothing.
    fit = miate.Fit(again, loaded.fit.idata, random_seed=loaded.fit.random_seed)
    pd.testing.assert_frame_equal(analysed(fit).summary(), result.summary())


def test_a_saved_result_still_names_the_user_s_sampler(result, tmp_path):
    posterior = groups_of(result.fit.idata)["posterior"].copy()
    posterior.attrs = {"inference_library": "pymc"}
    analysed(miate.Fit(result.fit.model, container({"posterior": posterior}))).save(
        tmp_path / "a.nc"
    )
    miate.load(tmp_path / "a.nc").report(page := tmp_path / "report.html")
    assert "sampled with the sampler of PyMC" in page.read_text("utf-8")


def test_a_fit_that_is_sent_to_a_worker_leaves_its_machine_code_behind(result):
    sent = cloudpickle.dumps(result.fit)
    assert b"Executable" not in sent
    pd.testing.assert_frame_equal(analysed(cloudpickle.loads(sent)).summary(), result.summary())


def test_a_posterior_of_something_else_is_refused(result, data):
    joint, groups = result.fit.model, groups_of(result.fit.idata)
    posterior, constant = groups["posterior"], groups["constant_data"]
    changes = {
        "lacks 'lab_unobserved'": {"posterior": posterior.drop_vars("lab_unobserved")},
        "'c' has shape": {"posterior": posterior.isel(term=[0, 1])},
        "'total' are on or beyond": {"posterior": posterior.assign(total=0 * posterior.total)},
        "other values of 'age_now'": {"constant_data": constant + 1},
        "other values of 'lab_observed'": {"observed_data": groups["observed_data"] * 2},
    }
    for message, change in changes.items():
        with pytest.raises(miate.MiateError, match=message):
            miate.Fit(joint, container(groups | change))


def require_same_answer(ours, theirs):
    ours, theirs = ours.summary(), theirs.summary()
    assert (abs(ours.estimate - theirs.estimate) < 4 * np.hypot(ours.mc_se, theirs.mc_se)).all()
    # Each standard error is allowed 2% of Monte Carlo error.
    np.testing.assert_allclose(ours.se, theirs.se, rtol=3 * np.hypot(0.02, 0.02))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(?!.*miate)::pytensor", "ignore:::numba")
def test_pymcs_own_posterior_gives_the_same_answer(result, model):
    idata = pm.sample(model=model, chains=2, cores=1, nuts_sampler="pymc", **QUIET)
    require_same_answer(analysed(miate.Fit(result.fit.model, idata, random_seed=1)), result)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:(?!.*miate)::pytensor", "ignore:::numba")
def test_missing_counts_get_pymcs_step_method():
    rng = np.random.default_rng(3)
    visits = rng.poisson(3, N)
    data = pd.DataFrame({"visits": visits, "y": rng.normal(0.5 * visits)})
    data["visits"] = data.visits.mask(rng.random(N) < 0.2 + 0.3 * (data.y > 1.5))
    with pm.Model() as model:
        count = pm.Poisson("visits", pm.LogNormal("rate", 1, 2), observed=data.visits)
        b = pm.Normal("b", 0, 5, shape=2)
        pm.Normal("y", b[0] + b[1] * count, pm.HalfNormal("sigma", 3), observed=data.y)
    with pytest.warns(miate.MiateWarning, match="'visits_unobserved'.*step methods"):
        own = miate.JointModel.from_pymc(model, data).fit(**QUIET)
    chain = [miate.Conditional("visits ~ 1", miate.Poisson()), miate.Conditional("y ~ visits")]
    asked = [miate.Mean("visits"), miate.GLM("y ~ visits")]
    fits = own, miate.JointModel(data, chain).fit(cores=1, **QUIET)
    require_same_answer(*(miate.pool(miate.analyze(f, asked, progressbar=False)) for f in fits))


@pytest.mark.slow
def test_a_multivariate_normal_imputes_the_columns_that_its_coords_name():
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.multivariate_normal([1, 2], [[1, 0.7], [0.7, 1]], N), columns=[*"uv"])
    data = data.mask(rng.random(data.shape) < 0.25).dropna(how="all")
    with pm.Model(coords={"row": data.index, "column": data.columns}) as model:
        root, *_ = pm.LKJCholeskyCov("root", n=2, eta=1, sd_dist=pm.HalfNormal.dist(3))
        mean = pm.Normal("mean", 0, 5, dims="column")
        pm.MvNormal("both", mean, chol=root, observed=data, dims=("row", "column"))
    chain = [miate.Conditional("u ~ 1", miate.Normal()), miate.Conditional("v ~ u", miate.Normal())]
    models = miate.JointModel.from_pymc(model, data), miate.JointModel(data, chain)
    asked, fits = [miate.Mean("v"), miate.GLM("u ~ v")], (m.fit(cores=1, **QUIET) for m in models)
    require_same_answer(*(miate.pool(miate.analyze(f, asked, progressbar=False)) for f in fits))
