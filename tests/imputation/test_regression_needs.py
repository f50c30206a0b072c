"""From the needs of regressions, or of no analysis, to completed tables.

statsmodels fits each analysis to the completed tables, and to the table before it lost any value.
"""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from tables import with_holes

from miate import MiateError
from miate.imputation.declaring.conditionals import Missingness
from miate.imputation.fitted import fit_model
from miate.imputation.sampling.sampler import Request
from miate.questions.declare import declare
from miate.seams.needs import Needs, Relation
from miate.storage.saved_models import build_model, describe_model
from miate.support.doubts import collecting, unannounced

N, M = 3000, 5
CURVED = "x + I(x**2) + b + x:b + z"


def needs_of(*relations, **options):
    return Needs(relations, **options)


def cohort(n=N):
    """Responses of each kind to a square and an interaction."""
    rng = np.random.default_rng(0)
    z, b = rng.normal(size=n), 1 * (rng.random(n) < 0.4)
    x, site = rng.normal(0.4 * z + 0.4 * b - 0.2, 0.9), rng.integers(3, size=n)
    eta = 0.3 * x + 0.5 * x**2 + 0.5 * b - 0.8 * x * b + 0.3 * z - 0.6
    years = rng.uniform(0.5, 4, n)
    # Each site's baseline hazard has its own level and shape.
    death = (rng.exponential(np.exp(site - 1 - eta))) ** np.array([0.4, 1, 2])[site]
    leaving = rng.exponential(3, n)
    frame = pd.DataFrame({"x": x, "b": b, "z": z, "site": site, "years": years})
    return frame.assign(
        y=rng.normal(eta, 0.7),
        ill=1 * (rng.logistic(1.5 * eta) > 0),
        rare=1 * (rng.random(n) < np.minimum(0.2 * np.exp(eta / 2), 1)),
        cases=rng.poisson(years * np.exp(eta / 2)),
        visits=rng.poisson(years * np.exp(eta / 2) * rng.gamma(3, 1 / 3, n)),
        cost=np.exp(eta) * rng.gamma(3, 1 / 3, n),
        grade=np.digitize(rng.logistic(1.5 * eta), [-1, 0, 1.5]),
        kind=rng.gumbel([1.5 * eta, 0 * eta, -eta]).argmax(axis=0),
        time=np.minimum(death, leaving),
        dead=1 * (death < leaving),
    )


def lost(whole, response, columns=("x", "b")):
    """At random given the response, so that complete cases will not do."""
    rng, rank = np.random.default_rng(1), whole[response].rank(pct=True)
    gone = {name: rng.random(len(whole)) < expit(2 * rank - 1.9) for name in columns}
    return whole.assign(**{name: whole[name].mask(rows) for name, rows in gone.items()})


def completed(data, needs, **options):
    model = declare(data, needs, **options).model
    fit = fit_model(model, Request(cores=1), 1, progressbar=False)
    return model, [model.table.decode(values) for values in fit.tables(M)]


def assert_recovered(analyse, whole, data, tables):
    """Imputing should stray from the whole table's estimates no more than dropping rows would."""
    full, dropped = analyse(whole), analyse(data.dropna())
    noise = np.sqrt((1 + 1 / M) * np.asarray(dropped.bse**2 - full.bse**2))
    pooled = np.mean([analyse(table).params for table in tables], axis=0)
    errors = (pooled - np.asarray(full.params)) / noise
    assert np.abs(errors).max() < 3.5


def glm(formula, family, offset=False):
    def analyse(frame):
        exposure = frame.years if offset else None
        return smf.glm(formula, frame, family=family, exposure=exposure).fit(cov_type="HC0")

    return analyse


def cox(frame):
    return smf.phreg(f"time ~ {CURVED}", frame, status="dead", strata=frame.site.to_numpy()).fit()


def ordered(frame):
    model = OrderedModel.from_formula(f"grade ~ 0 + {CURVED}", frame, distr="logit")
    return model.fit(method="newton", disp=False)


F, LOG = sm.families, sm.families.links.Log()
RATES = f"{CURVED} + log(years)"
ANALYSES = {
    "linear": (Relation("y", CURVED, family="gaussian"), glm(f"y ~ {CURVED}", F.Gaussian())),
    "logistic": (Relation("ill", CURVED, family="binomial"), glm(f"ill ~ {CURVED}", F.Binomial())),
    "risk ratio": (
        Relation("rare", CURVED, family="binomial", link="log"),
        glm(f"rare ~ {CURVED}", F.Poisson()),
    ),
    "poisson": (
        Relation("cases", RATES, family="poisson"),
        glm(f"cases ~ {CURVED}", F.Poisson(), offset=True),
    ),
    "negative binomial": (
        Relation("visits", RATES, family="negative_binomial"),
        glm(f"visits ~ {CURVED}", F.NegativeBinomial(alpha=1 / 3), offset=True),
    ),
    "gamma": (Relation("cost", CURVED, family="gamma"), glm(f"cost ~ {CURVED}", F.Gamma(LOG))),
    "ordinal": (Relation("grade", CURVED, family="ordinal"), ordered),
    "multinomial": (
        Relation("kind", CURVED, family="multinomial"),
        lambda frame: smf.mnlogit(f"kind ~ {CURVED}", frame).fit(disp=False),
    ),
    "cox": (Relation("time", CURVED, status="dead", strata=("site",)), cox),
}


@pytest.mark.parametrize("name", ANALYSES)
def test_a_square_and_an_interaction_are_kept(name):
    relation, analyse = ANALYSES[name]
    data = lost(whole := cohort(), relation.columns[-1])
    model, tables = completed(data, needs_of(relation))
    assert not model.is_flexible
    assert_recovered(analyse, whole, data, tables)


def test_only_a_plain_formula_gives_way_to_the_flexible_model():
    rng, whole = np.random.default_rng(9), cohort(1000)
    whole["x"] = rng.normal(3 * (rng.random(1000) < 0.4), 0.4)
    data = with_holes(whole, rng, 0.3, ["x", "b"])
    for terms, is_flexible in {"x + b": True, "x + I(x**2) + b": False, "x + b * z": False}.items():
        assert declare(data, needs_of(Relation("y", terms))).model.is_flexible == is_flexible


def test_imputing_without_the_square_fails_that_check():
    data = lost(whole := cohort(), "y")
    _, tables = completed(data, needs_of(Relation("y", "x + b + z")), imputation="causal")
    with pytest.raises(AssertionError):
        assert_recovered(ANALYSES["linear"][1], whole, data, tables)


def test_a_spline_with_an_incomplete_response():
    whole, spline = cohort(), "bs(x, knots=[0], lower_bound=-9, upper_bound=9) * b + z"
    data = with_holes(whole, np.random.default_rng(2), 0.25, ["x", "y"])
    _, tables = completed(data, needs_of(Relation("y", spline, family="gaussian")))
    assert_recovered(glm(f"y ~ {spline}", F.Gaussian()), whole, data, tables)


def test_models_share_one_imputation_where_a_response_is_also_a_covariate():
    whole, formulas = cohort(), ["after ~ y * b + x", f"y ~ {CURVED}", "after ~ y"]
    whole["after"] = np.random.default_rng(3).normal(whole.y * (1 - whole.b) + whole.x)
    data = lost(whole, "after", ("x", "y"))
    relations = (Relation(*formula.split(" ~ ")) for formula in formulas)
    model, tables = completed(data, needs_of(*relations))
    assert [c.column for c in model.conditionals] == ["x", "y", "after"]
    for formula in formulas:
        assert_recovered(glm(formula, F.Gaussian()), whole, data, tables)


def bodies():
    rng, whole = np.random.default_rng(4), cohort()[["z", "b"]]
    height = rng.normal(1.65 + 0.1 * whole.b, 0.07)
    weight = height**2 * np.exp(rng.normal(3.25 + 0.05 * whole.z, 0.15))
    sbp = rng.normal(90 + 1.5 * weight / height**2 + 4 * whole.z, 8)
    return whole.assign(height=height, weight=weight, sbp=sbp)


@pytest.mark.parametrize("as_response", [False, True])
def test_a_ratio_of_two_incomplete_columns(as_response):
    data, bmi = lost(whole := bodies(), "sbp", ("height", "weight")), "I(weight / height**2)"
    relation, formula = Relation("sbp", f"{bmi} + z + b"), f"sbp ~ {bmi} + z + b"
    if as_response:
        relation = Relation("bmi", "sbp + z + b", sources=("weight", "height"))
        formula = f"{bmi} ~ sbp + z + b"
    _, tables = completed(data, needs_of(relation))
    assert_recovered(glm(formula, F.Gaussian()), whole, data, tables)


def pairs(spread, sets=1500):
    """A case and a control in each set. The log odds ratios are 0.7 and 0.4."""
    rng, case = np.random.default_rng(5), np.tile([1, 0], sets)
    age, shared = rng.normal(size=(2, sets)).repeat(2, axis=1)
    z = rng.normal(0.4 * case + age)
    x = rng.normal(0.7 * case + 0.5 * age + spread * shared)
    pair = [f"set {k // 2}" for k in range(2 * sets)]
    return pd.DataFrame({"case": case, "x": x, "z": z, "age": age, "pair": pair})


def conditional_logistic(frame):
    signed = frame[["x", "z"]].mul(2 * frame.case - 1, axis=0).groupby(frame.pair)
    differences = signed.sum()[signed.size() == 2]
    return sm.GLM(np.ones(len(differences)), differences, F.Binomial()).fit()


MATCHED = needs_of(Relation("case", "x + z", family="binomial", strata=("pair",)))


@pytest.mark.filterwarnings("ignore:Perfect separation")
def test_matched_sets_are_kept_without_a_term_for_each():
    data = with_holes(whole := pairs(1.0), np.random.default_rng(6), 0.15, ["x"])
    model, tables = completed(data, MATCHED, auxiliary="age")
    assert model.joint.size < 30
    assert_recovered(conditional_logistic, whole, data, tables)


@pytest.mark.parametrize(("spread", "kinds"), [(0.0, []), (1.5, ["lost_matching"])])
def test_sets_that_are_much_alike_and_often_blank_are_warned_of(spread, kinds):
    data = with_holes(pairs(spread), np.random.default_rng(6), 0.35, ["x"])
    with unannounced(), collecting() as doubts:
        declare(data, MATCHED, auxiliary="age")
    assert [doubt.kind for doubt in doubts] == kinds


@pytest.mark.parametrize("relation", [*MATCHED.relations, ANALYSES["cox"][0]])
def test_strata_are_saved_with_the_model(relation):
    whole = cohort(300) if relation.status else pairs(0.3, sets=100)
    data = with_holes(whole, np.random.default_rng(6), 0.1, ["x"])
    model = declare(data, needs_of(relation)).model
    spec = json.loads(json.dumps(describe_model(model)))
    again = build_model(spec, model.table, ())
    assert again.conditionals == model.conditionals
    assert again.joint.size == model.joint.size


@pytest.mark.parametrize(("size", "kinds"), [(50, []), (2, ["lost_matching"])])
def test_many_strata_of_a_hazard_are_warned_of_if_small(size, kinds):
    rng, whole = np.random.default_rng(10), cohort().assign(site=np.arange(N) // size)
    whole["x"] += rng.normal(size=N)[whole.site]
    with unannounced(), collecting() as doubts:
        found = declare(with_holes(whole, rng, 0.15, ["x"]), needs_of(ANALYSES["cox"][0]))
    assert [doubt.kind for doubt in doubts] == kinds
    assert "site" not in found.table.columns


def test_with_no_relation_every_column_informs_every_other():
    data = lost(whole := bodies(), "sbp", ("height", "weight", "b"))
    model, tables = completed(data, Needs(covariates=tuple(data)))
    assert model.is_flexible
    assert_recovered(glm("sbp ~ weight + height + z + b", F.Gaussian()), whole, data, tables)


def test_with_no_relation_a_complete_table_comes_back():
    whole = bodies().head(100)
    pd.testing.assert_frame_equal(completed(whole, Needs(covariates=tuple(whole)))[1][0], whole)


def chain(*relations, **options):
    data = with_holes(cohort(300), np.random.default_rng(7), 0.2, ["x"])
    return declare(data, needs_of(*relations), **options).chain


def test_a_hazard_also_serves_a_model_of_its_status():
    found = chain(Relation("dead", "x * z"), Relation("time", "x + b", status="dead"))
    assert [(c.column, c.terms) for c in found[1:]] == [("time", "x + b + z + x:z")] * 2


def test_a_second_status_follows_the_hazard():
    found = chain(Relation("time", "x", status="dead"), Relation("time", "x", status="ill"))
    assert found[-1].formula == "ill ~ x + time + dead"


def test_responses_that_read_each_other_make_no_cycle():
    found = chain(Relation("y", "x + z"), Relation("x", "y + z"))
    assert [c.formula for c in found] == ["y ~ z", "x ~ y + z"]


def test_crude_and_curved_models_raise_no_false_alarm():
    found = chain(Relation("y", "x + z + site"), Relation("y", "x + bs(z, df=4) + C(site)"))
    assert set(found[0].parents) == {"z", "site"}
    assert "C(site)" in found[0].terms


def test_missingness_may_depend_on_any_covariate_and_on_no_final_response():
    *_, last = chain(Relation("y", "x + b"), Relation("x", "z"), missingness="MNAR")
    assert isinstance(last, Missingness)
    assert set(last.parents) == {"x", "b", "z"}


@pytest.mark.parametrize(
    ("needs", "options", "message"),
    [
        (Needs(covariates=("x", "z")), {"missingness": "MNAR"}, '"MNAR" needs an analysis'),
        (MATCHED, {"imputation": "flexible"}, "matched sets of 'pair'"),
        (MATCHED, {"auxiliary": "z"}, "'z' is in use already"),
        (needs_of(Relation("x", "x + z")), {}, "'x' is on both sides"),
        (needs_of(Relation("x", "z"), subgroups="x"), {}, "by='x' is a response"),
        (needs_of(Relation("case", "x", strata=("pairs",))), {}, "no column 'pairs'"),
        (needs_of(*MATCHED.relations, Relation("x", strata=("age",))), {}, "different matched"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(needs, options, message):
    data = with_holes(pairs(0, sets=100), np.random.default_rng(8), 0.2, ["x"])
    with pytest.raises(MiateError, match=message):
        _ = declare(data, needs, **options).model
