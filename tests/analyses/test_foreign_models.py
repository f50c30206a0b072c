"""Models of statsmodels and lifelines, against the jackknife and their own robust errors."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from analyses.cases import curved, kinds, main, plan_of
from statsmodels.miscmodels.ordinal_model import OrderedModel
from tables import encode

from miate import GLM, MiateError
from miate.data.design_columns import design_columns

FAMILY, LINK = sm.families, sm.families.links
TIGHT = {"method": "bfgs", "gtol": 1e-9, "maxiter": 500}


def cohort(n=600, seed=0):
    frame, rng = curved(n, seed), np.random.default_rng([seed, 1])
    time = rng.weibull(1.3, n) * np.exp(-0.4 * frame.x1 - 0.3 * frame.x2**2) * 10
    return frame.assign(
        w=rng.uniform(0.5, 2, n),
        people=rng.integers(1, 4, n),
        visits=rng.poisson(np.exp(0.5 + 0.4 * frame.x1) * rng.gamma(2, 0.5, n)),
        grade=pd.cut(frame.y, [-np.inf, 5.5, 6.7, np.inf], labels=["low", "mid", "high"]),
        time=time + 0.01,
        week=np.ceil(time),
        entry=time * rng.uniform(0, 0.5, n) * (rng.random(n) < 0.5),
        died=1.0 * (rng.random(n) < 0.7),
        site=rng.integers(0, 30, n),
    ).set_axis(rng.permutation(n) * 3)


DATA = cohort()


def plan(function, frame=DATA, by=None, names=(), **design):
    table = encode(frame, names, design=design_columns(**design))
    return plan_of(table, None, function, by=by)


def run(function, frame=DATA, **options):
    return plan(function, frame, **options)({})


def lifelines(name, penalizer=0.0, **options):
    kind = getattr(pytest.importorskip("lifelines"), name)
    options = {"duration_col": "time", "formula": "x1 + C(a)"} | options
    return lambda frame: kind(penalizer=penalizer).fit(frame, event_col="died", **options)


def ols(frame):
    return smf.ols("y ~ x1 + group", frame).fit()


ROBUST = {
    "OLS": lambda f, **k: smf.ols("y ~ x1 + group", f).fit(**k),
    "WLS": lambda f, **k: smf.wls("y ~ x1 + x2", f, weights=f.w).fit(**k),
    "offset": lambda f, **k: smf.glm("visits ~ x1", f, family=FAMILY.Poisson(), exposure=f.w).fit(
        **k
    ),
    # Only with Newton's method does statsmodels' own sandwich have the observed Hessian.
    "gamma": lambda f, **k: smf.glm(
        "time ~ x1 + x2", f, family=FAMILY.Gamma(LINK.Log()), var_weights=f.w
    ).fit(method="newton", **k),
    "cloglog": lambda f, **k: smf.glm(
        "event ~ x1 + x2", f, family=FAMILY.Binomial(LINK.CLogLog())
    ).fit(method="newton", **k),
    "Logit": lambda f, **k: smf.logit("event ~ x1 + x2", f).fit(**k),
    "Probit": lambda f, **k: smf.probit("event ~ x1 + x2", f).fit(**k),
    "Poisson": lambda f, **k: smf.poisson("visits ~ x1", f, offset=f.w).fit(**k),
    "NB": lambda f, **k: smf.negativebinomial("visits ~ x1", f, exposure=f.w).fit(**TIGHT, **k),
    "NBP": lambda f, **k: sm.NegativeBinomialP.from_formula("visits ~ x1", f).fit(**TIGHT, **k),
    "MNLogit": lambda f, **k: sm.MNLogit(f.grade, sm.add_constant(f[["x1", "x2"]])).fit(**k),
    "Ordered": lambda f, **k: OrderedModel(f.grade, f[["x1", "x2"]], distr="logit").fit(
        **TIGHT, **k
    ),
}
OTHERS = {
    "IRLS": lambda f: smf.glm("time ~ x1", f, family=FAMILY.Gaussian(LINK.Log())).fit(tol=1e-12),
    "freq": lambda f: smf.glm("y ~ x1", f, freq_weights=f.people).fit(),
    "trials": lambda f: smf.glm("visits + people ~ x1", f, family=FAMILY.Binomial()).fit(),
    "NB1": lambda f: smf.negativebinomial("visits ~ x1", f, loglike_method="nb1").fit(**TIGHT),
    "Breslow": lambda f: smf.phreg("week ~ x1 + a", f, status="died", strata="group").fit(),
    "entry": lambda f: smf.phreg("time ~ x1", f, status="died", entry="entry").fit(),
    "Efron": lambda f: smf.phreg(
        "week ~ x1 + a", f, status="died", strata="group", offset="w", ties="efron"
    ).fit(),
    "subset": lambda f: ols(f[f.x2 > 0]),
    "sorted": lambda f: ols(f.sort_values("y")),
    "arrays": lambda f: sm.OLS(f.y.to_numpy(), f[["x1", "w"]].to_numpy()).fit(),
}
PRECISE = {"fit_options": {"ftol": 1e-14}}
LIFELINES = {
    "Cox": ("CoxPHFitter", {"duration_col": "week"}),
    "strata": ("CoxPHFitter", {"strata": ["group", "event"], "weights_col": "w"}),
    "Weibull": ("WeibullAFTFitter", {"entry_col": "entry", "ancillary": "x2"}),
    "LogNormal": ("LogNormalAFTFitter", {"weights_col": "w"}),
    "LogLogistic": ("LogLogisticAFTFitter", PRECISE),
}


def estimates(function, frame):
    with warnings.catch_warnings(action="ignore"):
        fitted = function(frame)
    return np.asarray(fitted.params_ if hasattr(fitted, "params_") else fitted.params).ravel("F")


@pytest.mark.parametrize("name", [*ROBUST, *OTHERS, *LIFELINES])
def test_influence_values_match_the_jackknife(name):
    function = (ROBUST | OTHERS).get(name) or lifelines(LIFELINES[name][0], **LIFELINES[name][1])
    found, rows = run(function), range(0, len(DATA), 100)
    # Leaving a row out and counting it twice err in opposite ways, so what is left is of the order
    # of the squared leverage, and of the optimiser's error times n.
    left_out = [estimates(function, DATA.drop(DATA.index[k])) for k in rows]
    twice = (pd.concat([DATA, DATA.iloc[[k]]], ignore_index=True) for k in rows)
    jackknife = (np.array([estimates(function, frame) for frame in twice]) - left_out).T / 2
    error = np.abs(len(DATA) * jackknife - found.influence[:, rows])
    assert (error / found.influence.std(axis=1, keepdims=True)).max() < 0.03


@pytest.mark.parametrize("name", ROBUST)
def test_standard_errors_are_the_robust_ones_of_statsmodels(name):
    with warnings.catch_warnings(action="ignore"):
        own = ROBUST[name](DATA, cov_type="HC0")
    estimate, se = main(run(ROBUST[name]))
    np.testing.assert_allclose(estimate, np.ravel(own.params, "F"), rtol=1e-6)
    np.testing.assert_allclose(se, np.ravel(own.bse, "F"), rtol=1e-4)


def test_standard_errors_are_the_robust_ones_of_cox_models():
    own = smf.phreg("time ~ x1 + C(a)", DATA, status="died", strata="group")
    with np.errstate(invalid="ignore"):
        scores = np.nan_to_num(own.score_residuals((fitted := own.fit()).params))
    expected = np.linalg.norm(scores @ fitted.cov_params(), axis=0)
    function = lifelines("CoxPHFitter", strata="group", robust=True)
    _, se = main(run(function))
    np.testing.assert_allclose(se, function(DATA).standard_errors_, rtol=1e-4)
    np.testing.assert_allclose(np.sort(se), np.sort(expected), rtol=1e-4)


def test_a_robust_regression_allows_for_its_scale():
    """A median's jackknife is not consistent, so this draws new samples, with skewed errors."""
    rng, n, repeats = np.random.default_rng(0), 400, 500

    def draw(n):
        x = rng.random(n)
        return pd.DataFrame({"one": 1.0, "x": x, "y": x + rng.lognormal(0, 1.3, n) * (1 + x)})

    def fit(frame):
        return sm.RLM(frame.y, frame[["one", "x"]]).fit()

    spread = np.std([fit(draw(n)).params.sum() for _ in range(repeats)], ddof=1)
    se = run(fit, draw(50 * n)).influence.sum(axis=0).std() / np.sqrt(n)
    assert abs(se / spread - 1) < 3 / np.sqrt(2 * repeats)


def test_terms_have_the_models_names_and_count():
    terms = run(ROBUST["MNLogit"]).terms
    assert [term.term for term in terms[2:4]] == ["mid: x2", "high: const"]
    assert {term.coefficients for term in terms} == {6}
    assert run(ROBUST["NB"]).terms[-1].term == "alpha"
    assert [term.term for term in run(ROBUST["Ordered"]).terms[2:]] == ["low/mid", "mid/high"]


@pytest.mark.parametrize("design", [{}, {"weights": "w", "cluster": "site"}])
def test_a_foreign_model_equals_the_built_in_one(design):
    def foreign(frame, weights):
        family = FAMILY.Binomial()
        return smf.glm("event ~ x1 + x2", frame, family=family, var_weights=weights).fit()

    frame = DATA.assign(x2=DATA.x2 + DATA.site / 10)
    found, own = (
        run(estimator, frame, by="group", **design)
        for estimator in (foreign, GLM("event ~ x1 + x2", "binomial"))
    )
    np.testing.assert_allclose(found.influence, own.influence, atol=1e-4)
    assert [t.coefficients for t in found.terms] == [t.coefficients for t in own.terms]


@pytest.mark.parametrize("name", ["OLS", "offset", "Logit", "Poisson"])
def test_leverage_is_that_of_statsmodels(name):
    expected = ROBUST[name](DATA).get_influence().hat_matrix_diag
    np.testing.assert_allclose(plan(ROBUST[name]).leverage({})["custom"], expected, rtol=1e-4)


def test_a_trait_of_clusters_costs_their_degrees_of_freedom():
    found, own = (
        [term.cluster_coefficients for term in run(estimator, cluster="site").terms]
        for estimator in (lambda f: smf.ols("y ~ x1 + site", f).fit(), GLM("y ~ x1 + site"))
    )
    assert found == pytest.approx(own)
    assert found[-1] >= 1


def clustered(frame):
    return smf.ols("y ~ x1", frame).fit(cov_type="cluster", cov_kwds={"groups": frame.site})


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda f: smf.gee("y ~ x1", "site", f).fit(), "GEE.*cluster="),
        (lambda f: smf.mixedlm("y ~ x1", f, groups="site").fit(), "MixedLM.*cluster="),
        (
            lambda f: smf.conditional_logit("event ~ 0 + x1", f, groups="site").fit(),
            "Logit.*strata",
        ),
        (lambda f: smf.quantreg("y ~ x1", f).fit(), "QuantReg"),
        (lambda f: sm.ZeroInflatedPoisson(f.visits, f[["w"]]).fit(), "ZeroInflatedPoisson"),
        (lambda f: smf.ols("y ~ x1", f), "not fitted"),
        (lambda f: smf.ols("y ~ x1", f).fit_regularized(alpha=0.1), "penalised"),
        (lambda f: smf.ols("y ~ x1", f).fit_regularized(alpha=0.01, refit=True), "penalised"),
        (lambda f: smf.logit("event ~ x1", f).fit_regularized(alpha=1e-3), "penalised"),
        (lambda f: smf.glm("y ~ x1 + x2", f).fit_constrained("x1 = x2"), "constrained"),
        (lambda f: smf.ols("y ~ x1", f).fit(cov_type="HAC", cov_kwds={"maxlags": 2}), "HAC"),
        (clustered, "cluster="),
        (lambda f: smf.phreg("time ~ x1", f, status="died").fit(groups=f.site), "cluster="),
        (lambda f: smf.ols("y ~ np.log(x1)", f).fit(), r"dropped \d+ rows"),
        (lambda f: smf.phreg("time ~ np.log(x1)", f, status="died").fit(), r"dropped \d+ rows"),
        (lambda f: smf.ols("y ~ x1 + I(2 * x1) + x2", f).fit(), "determine 'x1', 'I.2 . x1.'\\."),
        (lambda f: smf.logit("event ~ x1", f).fit(maxiter=1, start_params=[1, -1]), "converged"),
        (
            lambda f: smf.glm("event ~ I(event * (x1 > 1))", f, family=FAMILY.Binomial()).fit(),
            "x1 > 1.*perfectly",
        ),
        (lambda f: smf.rlm("y ~ x1", f).fit(scale_est=sm.robust.HuberScale()), "default scale"),
        (lambda f: ols(f.sort_values("y").reset_index(drop=True)), "reset_index"),
        (lambda f: ols(f[f.x2 > 0].reset_index(drop=True)), "reset_index"),
        (lambda f: ols(pd.concat([f, f])), "repeated row"),
    ],
)
def test_what_cannot_be_pooled_is_refused_by_name(function, cause):
    with pytest.raises(MiateError, match=cause):
        plan(function, DATA.reset_index(drop=True))


@pytest.mark.parametrize("name", ["CoxPHFitter", "WeibullAFTFitter"])
def test_what_lifelines_cannot_give_is_refused(name):
    plain = lifelines(name)
    for function, cause in [
        (lifelines(name, penalizer=0.1), "penalised"),
        (lambda f: plain(f.assign(x1=f.x1 / 10)), "formula="),
        (lambda f: lifelines(name, formula="z")(f.assign(z=f.x1)), "formula="),
    ]:
        with pytest.raises(MiateError, match=cause):
            plan(function)


def test_a_cox_model_needs_miate_to_know_its_clusters():
    function = lifelines("CoxPHFitter", cluster_col="site")
    with pytest.raises(MiateError, match="cluster="):
        plan(function)
    assert len(plan(function, cluster="site").terms) == 2


def test_a_models_clusters_are_accepted_where_the_design_has_them():
    found = run(clustered, cluster="site")
    totals = pd.DataFrame(found.influence.T).groupby(DATA.site.to_numpy()).sum() / len(DATA)
    factor = 30 / 29 * (len(DATA) - 1) / (len(DATA) - 2)
    np.testing.assert_allclose(np.sqrt(factor * (totals**2).sum()), clustered(DATA).bse)


def test_sampling_weights_must_be_used():
    with pytest.raises(MiateError, match="did not use the sampling weights"):
        plan(lambda frame, weights: ols(frame), weights="w")
    with pytest.raises(MiateError, match="did not use the sampling weights"):
        plan(lambda f, weights: smf.wls("y ~ x1", f, weights=f.people).fit(), weights="w")


def test_columns_from_outside_the_frame_raise_no_alarm():
    found = run(lambda frame: smf.wls("y ~ x1 + x2", frame, weights=DATA.w.to_numpy()).fit())
    np.testing.assert_allclose(found.influence, run(ROBUST["WLS"]).influence)
    assert kinds(found) == []


def test_subsets_frequencies_and_unmodelled_columns_are_told_of():
    assert kinds(run(OTHERS["subset"])) == ["rows_left_out_of_custom"]
    assert kinds(run(OTHERS["freq"])) == ["frequency_weights_in_custom"]
    holed = DATA.assign(x1=DATA.x1.mask(DATA.w > 1.8))
    (doubt,) = plan(ols, holed, names=["x1", "y"])({"x1": DATA.x1.to_numpy()}).doubts
    assert doubt.columns == ("group",)


def test_neither_library_is_imported():
    code = "import sys, miate.analyses.custom; assert not {*sys.argv[1:]} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code, "statsmodels", "lifelines"], check=True)
