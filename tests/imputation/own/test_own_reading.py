"""What `from_pymc` makes of a model before any sampling: its units, its refusals and warnings."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest

import miate
from miate.support.wrapper import unwrap

N, GROUPS = 60, 6
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"school": np.arange(N) % GROUPS, "x": RNG.normal(size=N)})
DATA["y"] = RNG.normal(DATA.x)
DATA["x"] = DATA.x.mask(np.arange(N) % 7 == 2)
SCHOOL, X, Y = (DATA[name].to_numpy() for name in DATA)
GAPS = np.isnan(X)


def read(rest, cluster=None, data=DATA, x=X):
    """`rest(b, x)` writes the model after x."""
    with pm.Model() as model:
        b = pm.Normal("b", shape=2)
        rest(b, x(b) if callable(x) else pm.Normal("x", b[0], observed=x))
    return unwrap(miate.JointModel.from_pymc(model, data, cluster))


def outcome(b, x):
    return pm.Normal("y", b[1] * x, observed=Y)


def by_hand(unseen):
    return pm.Deterministic("x", pt.as_tensor(np.nan_to_num(X))[np.flatnonzero(GAPS)].set(unseen))


def scaled_by_hand(b):
    pm.Normal("seen", b[0], observed=X[~GAPS])
    return by_hand(b[0] + pm.Normal("z", shape=int(GAPS.sum())))


REFUSED = {
    "'x' has gaps.*Did you mean 'xx'": {"x": lambda b: pm.Normal("xx", b[0], observed=X)},
    "'x' is missing in data row 3, 10.*fixed value": {"x": np.nan_to_num(X)},
    "'x' differs from column 'x' in data row 1, 2,": {"x": 2 * X},
    "'x' differs from column 'x' in data row 1\\.": {"x": np.append(np.nan, X[1:])},
    "'y' has shape \\(59,\\)": {"rest": lambda b, x: pm.Normal("y", b[1], observed=Y[1:])},
    "'y' cannot be split into a term for each row": {
        "rest": lambda b, x: pm.MvNormal("y", b[1] * x, np.eye(N) + 1, observed=Y)
    },
    "'y' cannot be split by row.*values of 'x'": {"rest": lambda b, x: outcome(b, x - x.mean())},
    "'y' cannot be split by cluster of 'school'": {
        "rest": lambda b, x: outcome(b, x[::-1]),
        "cluster": "school",
    },
    "'u' cannot be split into a term for each cluster": {
        "rest": lambda b, x: outcome(b, x + pm.MvNormal("u", np.zeros(6), np.eye(6) + 1)[SCHOOL]),
        "cluster": "school",
    },
    "rows of the Potential 'summed'": {
        "rest": lambda b, x: pm.Potential("summed", -((Y - b[1] * x) ** 2).sum())
    },
    "rows of the Potential 'complete'": {
        "rest": lambda b, x: pm.Potential("complete", -((Y - b[1]) ** 2).sum())
    },
    "rows of the observed variable 'outside'": {
        "rest": lambda b, x: pm.Normal("outside", b[1], observed=[0.1, 0.2, 0.3])
    },
    "'k' is discrete": {"rest": lambda b, x: outcome(b, x * pm.Bernoulli("k", 0.5))},
    "values of 'x' are computed from parameters": {"x": scaled_by_hand},
    "density of 'y' is not finite": {"rest": lambda b, x: pm.Gamma("y", 1, 1, observed=Y)},
    "no column 'class'": {"cluster": "class"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_variable(message):
    with pytest.raises(miate.MiateError, match=message):
        read(**{"rest": outcome} | REFUSED[message])


def test_what_is_no_model_is_refused():
    with pytest.raises(miate.MiateError, match=r"pm\.Model first, not a DataFrame"):
        miate.JointModel.from_pymc(DATA, pm.Model())
    with pytest.raises(miate.MiateError, match="observed="):
        miate.JointModel.from_pymc(pm.Model(), DATA)


def test_a_level_that_the_table_lacks_cannot_be_imputed():
    data = DATA.assign(x=pd.Series(np.where(X > 0, "high", "low")).mask(GAPS))
    codes = np.where(GAPS, np.nan, X > 0)
    with pytest.raises(miate.MiateError, match="none of the 2 observed levels of column 'x'"):
        read(outcome, data=data, x=lambda b: pm.Categorical("x", np.ones(3) / 3, observed=codes))


def test_potentials_of_rows_and_of_parameters_are_taken():
    def rest(b, x):
        pm.Potential("each", -((Y - b[1] * x) ** 2))
        pm.Potential("gaps", -(x[GAPS] ** 2))
        pm.Potential("prior", -((b - [1, 2]) ** 2).sum())

    model = read(rest)
    units = {k: list(model.units.of_term[at]) for k, at in model.flat.term_places.items()}
    assert units["each"] == list(range(N))
    assert units["gaps"] == units["x_unobserved"] == list(np.flatnonzero(GAPS))
    assert units["prior"] == [N]
    assert model.assumption == "missing as the PyMC model describes"


def test_a_column_may_be_joined_by_hand():
    def x(b):
        pm.Normal("seen", b[0], observed=X[~GAPS])
        return by_hand(pm.Normal("unseen", b[0], shape=int(GAPS.sum())))

    model = read(outcome, x=x)
    assert model.units.latent == ["unseen"]
    assert list(model.units.of_term[model.flat.term_places["seen"]]) == list(np.flatnonzero(~GAPS))


def test_one_rows_impossible_parameter_leaves_the_other_rows_possible():
    seen = 1 * (Y > 0)
    flat = read(lambda b, x: pm.Bernoulli("seen", 0.5 + x / 10, observed=seen)).flat
    point = flat.start.copy()
    point[flat.places["x_unobserved"]][0] = 6
    terms = flat.evaluator()(point)[0][flat.term_places["seen"]]
    assert list(np.flatnonzero(~np.isfinite(terms))) == [2]


EFFECTS = {
    "centred": lambda: pm.Normal("u", 0, pm.HalfNormal("tau"), shape=GROUPS)[SCHOOL],
    "scaled": lambda: (pm.HalfNormal("tau") * pm.Normal("u", shape=GROUPS))[SCHOOL],
    "slopes": lambda: (pm.Normal("u", shape=(GROUPS, 2)) @ pm.Normal("tau", shape=2))[SCHOOL],
}


@pytest.mark.parametrize("effect", EFFECTS)
def test_a_random_effect_is_latent_in_its_cluster_and_is_named_without_one(effect):
    def rest(b, x):
        outcome(b, x + EFFECTS[effect]())

    assert read(rest, "school").units.parameters == ["b", "tau"]
    with pytest.warns(miate.MiateWarning, match="'u' looks like a random effect.*'school' as"):
        assert [doubt.kind for doubt in read(rest).doubts] == ["unclustered_effect"]


def test_an_effect_above_the_clusters_is_named():
    data = DATA.assign(room=np.arange(N) % 12)
    with pytest.warns(miate.MiateWarning, match="'u'.*spans clusters of 'room'.*'school'"):
        read(lambda b, x: outcome(b, x + EFFECTS["centred"]()), "room", data)


def test_fixed_effects_and_latent_values_of_rows_raise_no_alarm():
    def rest(b, x):
        true = pm.Normal("true", x, pm.HalfNormal("error"))
        pm.Normal("y", pm.Normal("slope", shape=GROUPS)[SCHOOL] * true * x, observed=Y)

    model = read(rest)
    assert (model.units.latent, model.doubts) == (["x_unobserved", "true"], ())


def test_the_table_has_the_columns_that_the_model_reads():
    sex = np.where(RNG.random(N) < 0.5, "f", "m")
    data = DATA.assign(age=RNG.normal(50, 9, N), sex=sex, unused=RNG.normal(size=N), id=range(N))
    design = np.column_stack([np.log(data.age), sex == "f"])
    model = read(lambda b, x: pm.Normal("y", design @ b + x, observed=Y), data=data)
    assert set(model.table.columns) == {"x", "y", "age", "sex"}


def test_a_covariate_of_whole_clusters_counts_as_read():
    size, other = RNG.normal(size=(2, GROUPS))
    data = DATA.assign(size=size[SCHOOL], other=other[SCHOOL])

    def rest(b, x):  # The model lists the schools backwards.
        outcome(b, x + pm.Normal("u", b[0] * size[::-1])[GROUPS - 1 - SCHOOL])

    assert set(read(rest, "school", data).table.columns) == {"x", "y", "school", "size"}


def test_a_column_may_be_modelled_on_another_scale_and_rounded():
    data = DATA.assign(x=np.round(10 * X))

    def x(b):
        scaled = pm.Normal("scaled", b[0], observed=(data.x - 0.3) / 0.7)
        return pm.Deterministic("x", pt.round(0.3 + 0.7 * scaled))

    assert read(outcome, data=data, x=x).units.latent == ["scaled_unobserved"]
