import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from miate.data.table import Column, Table
from miate.errors import MiateError
from miate.formulas import algebra
from miate.formulas.design_matrix import Design

N = 400


def table_of(frame):
    columns = {}
    for name, series in frame.items():
        if series.dtype.kind in "fi":
            columns[name] = Column(name, name, "numeric", series.to_numpy(float))
        else:
            coded = pd.Categorical(series)
            codes = np.where(coded.codes < 0, np.nan, coded.codes)
            kind = "ordinal" if coded.ordered else "nominal"
            columns[name] = Column(name, name, kind, codes, tuple(coded.categories))
    return Table(frame, columns)


@pytest.fixture
def frame():
    rng = np.random.default_rng(1)
    grades = ["low", "mid", "high"]
    return pd.DataFrame(
        {
            "x": rng.normal(size=N),
            "z": rng.normal(50, 10, N),
            "w": rng.lognormal(0, 2, N),
            "capped": np.minimum(rng.uniform(0, 8, N), 5),
            "k": rng.integers(1, 5, N),
            "a b": rng.uniform(1, 2, N),
            "g": pd.Categorical(rng.choice(["a", "b", "c"], N)),
            "h": pd.Categorical(rng.choice(["no", "yes"], N)),
            "o": pd.Categorical(rng.choice(grades, N), grades, ordered=True),
            "dose": pd.Categorical(rng.choice([5, 10, 40], N)),
        }
    )


def with_holes(frame, *names):
    rng = np.random.default_rng(2)
    return frame.assign(**{name: frame[name].mask(rng.random(N) < 0.25) for name in names})


def values_of(table):
    return {name: column.values for name, column in table.columns.items()}


FORMULAS = [
    "1",
    "x + g + o + `a b`",
    "x*z + g*h",
    "g:h",
    "g:h:o",
    "h + g:h:o + x:g",
    "x:g + x:h:g",
    "g/x + z %in% h",
    "(x + z + g + h)**2 - x:z",
    "C(k) + C(k):x + dose",
    "C(g, contr.treatment('b'))*h + C(k, contr.treatment(base=3))",
    "I(x**2) + {x*z - 1/w} + np.log(w) + log10(`a b`) + np.sqrt(w) + exp(-x) + np.abs(x)",
    "I(x > 0) + I(g == 'b') + I(k != 2) + I(o >= 'mid'):z",
    "center(x) + scale(z) + I(scale(log(w))**2) + scale(k, center=2, ddof=0)",
    "poly(z, 3)*h + poly(x, 2, raw=True) + poly(w)",
    "bs(x, df=6) + bs(w, df=8) + bs(z, knots=[45, 55], degree=1):h",
    "bs(x, degree=2, lower_bound=-9, upper_bound=9)",
    "cr(x, df=4, constraints='center') + cr(log(w), knots=[-1, 1], constraints='center')",
]


@pytest.mark.parametrize("varying", [(), ("x", "g", "w", "k")])
@pytest.mark.parametrize("terms", FORMULAS)
def test_columns_are_those_of_formulaic(frame, terms, varying):
    table = table_of(frame)
    design = Design(terms, table, varying)
    expected = formulaic.model_matrix(terms, frame)
    names = ["Intercept", *design.names]
    assert sorted(names) == sorted(expected) if varying else names == list(expected)
    np.testing.assert_allclose(
        design.matrix(values_of(table)), expected[names].to_numpy(float), atol=1e-9
    )
    rewritten = Design(algebra.join(terms), table, varying)
    assert rewritten.names == design.names


@pytest.mark.parametrize("terms", ["bs(capped, df=8)", "bs(I(-capped), df=8)", "cr(x, df=4)"])
def test_redundant_spline_columns_go_without_changing_the_span(frame, terms):
    design = Design(terms, table_of(frame))
    expected = formulaic.model_matrix(terms, frame)
    np.testing.assert_allclose(design.fixed, expected[list(design.names)], atol=1e-9)
    assert design.dropped
    assert 1 + len(design.names) == np.linalg.matrix_rank(expected)


@pytest.mark.parametrize("terms", ["bs(x, df=5)", "cr(x, df=4, constraints='center')"])
def test_splines_keep_the_observed_knots_and_go_on_straight(frame, terms):
    holed = with_holes(frame, "x")
    design, seen = Design(terms, table_of(holed)), holed.dropna()

    def at(x):
        return np.column_stack(design.varying({"x": np.asarray(x)}, np.zeros(len(x), int)))

    np.testing.assert_allclose(
        at(seen.x), formulaic.model_matrix(terms, seen).iloc[:, 1:], atol=1e-9
    )
    for edge, out in [(seen.x.min(), -1), (seen.x.max(), 1)]:
        inside, on, far = at(edge + out * np.array([-1e-7, 0, 3]))
        np.testing.assert_allclose((far - on) / 3, (on - inside) / 1e-7, atol=1e-5)


def test_varying_columns_at_any_points(frame):
    table = table_of(with_holes(frame, "x", "g"))
    design = Design("x*z + g + I(x*w) + log(dose) + h", table, ["x", "g", "h"])
    assert design.names[:2] == ("z", "log(dose)")
    np.testing.assert_allclose(design.fixed[:, 1], np.log(frame.dose.astype(float)))
    assert design.inputs == ("x", "g", "h")
    assert design.sources[-1] == ("x", "z")
    rows, x = np.array([3, 3, 7]), np.array([1.0, 2, -1])
    got = design.varying({"x": x, "g": np.array([0.0, 1, 2]), "h": np.ones(3)}, rows)
    expected = [x, [0, 1, 0], [0, 0, 1], x * frame.w[rows], [1, 1, 1], x * frame.z[rows]]
    np.testing.assert_allclose(got, expected)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(design)).reference, design.reference)
    assert np.isin(design.reference[:, 2], table["x"].observed).all()


def test_symbolic_values_give_the_same_columns_and_true_slopes(frame):
    import pytensor
    import pytensor.tensor as pt

    terms = (
        "z:x + g:x + C(k) + bs(x, df=4) + poly(w, 2) + {z / exp(x)} + I(z > 50 + x) "
        "+ I(2**x * log1p(w)) + I(g != 'a'):abs(x) + bs(capped, df=6) + I(log2(3) * w * x)"
    )
    table = table_of(frame)
    design = Design(terms, table, ["x", "g", "w", "k", "capped"])
    rows = np.arange(0, N, 20)
    values = {name: table[name].values[rows] for name in design.inputs}
    values["x"][:3] = -6, 6, np.median(frame.x)  # beyond the ends, and on a knot
    x, k = pt.dvectors("x", "k")
    columns = pt.stack(design.varying(values | {"x": x, "k": k}, rows, pt))
    mode = pytensor.compile.mode.Mode(linker="py", optimizer=None)
    run = pytensor.function([x, k], [columns, pt.grad(columns.sum(), x)], mode=mode)
    got, slope = run(values["x"], values["k"])
    np.testing.assert_allclose(got, design.varying(values, rows), atol=1e-10)
    up, down = (sum(design.varying(values | {"x": values["x"] + h}, rows)) for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slope, (up - down) / 2e-6, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_constant_and_collinear_columns_are_dropped_in_any_unit(frame, unit):
    noise = np.random.default_rng(3).normal(size=N)
    frame = frame.assign(
        flat=0.1 * unit,
        one="a",
        total=(frame.x + frame.z) * unit,
        near=(frame.x + 1e-5 * noise) * unit,
    )
    design = Design(("x", "flat", "z", "w", "total", "near", "one"), table_of(frame))
    assert design.names == design.variables == ("x", "z", "w", "near")
    assert tuple(design.dropped.values()) == (
        "'one' is left out of the design: it has only one level.",
        "'flat' is left out of the design: it is constant.",
        "'total' is left out of the design: it is an exact linear function of 'x', 'z'.",
    )


@pytest.mark.parametrize(
    ("terms", "holes", "dropped"),
    [
        ("copy + x + z", ["copy"], ("copy",)),
        ("x + copy + z", ["x", "copy"], ("copy",)),
        ("x + z + total", ["x", "z", "total"], ("total",)),
        ("g + twin", ["g", "twin"], ("twin[T.b]", "twin[T.c]")),
        ("x*g + z*h + o + w", ["x", "g", "z", "h", "o"], ()),
    ],
)
def test_repeats_are_found_where_observed(frame, terms, holes, dropped):
    frame = frame.assign(copy=32 + 1.8 * frame.x, total=frame.x + frame.z, twin=frame.g)
    notes = Design(terms, table_of(with_holes(frame, *holes))).dropped.values()
    assert tuple(note.split("'")[1] for note in notes) == dropped


def test_columns_seldom_observed_together_are_not_taken_for_repeats(frame):
    rows = np.arange(N)
    frame = frame.assign(x=frame.x.where(rows < 202), z=frame.z.where(rows >= 200))
    assert Design("x + z", table_of(frame)).dropped == {}
    rare = np.zeros((N, 2))
    rare[:3] = [[1, 1], [1, np.nan], [np.nan, 1]]
    assert Design("x + z", table_of(pd.DataFrame(rare, columns=["x", "z"]))).dropped == {}


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("0 + x", "intercept"),
        ("x - 1", "intercept"),
        ("x +", "cannot be read"),
        ("x z", "cannot be read"),
        ("log(x", "cannot be read"),
        ("x | z", "not allowed.*derived="),
        ("`x", "stray"),
        ("z ~ x", "right-hand side"),
        ("x + x^2", r"I\(x\*\*2\)"),
        (".", "Name the columns"),
        ("2:x", "uses no column"),
        ("print(x)", "not allowed.*log1p"),
        ("I(x[0])", "not allowed"),
        ("x.sum()", "not allowed"),
        ("log(x, 2)", "wrong arguments"),
        ("bs(x, df=z)", "must be a number"),
        ("bs(x, df=2)", "Invalid value for `df`"),
        ("bs(x, knots=[1, 0])", "increasing"),
        ("bs(x, knots=[99])", "between the bounds"),
        ("poly(k, 4)", "4 distinct"),
        ("log(poly(x, 2))", "stand alone"),
        ("C(g, 'd')", "not an observed level of 'g'"),
        ("log(g)", "'g' holds categories"),
        ("I(g > 'a')", "no order"),
        ("log(k - 1)", r"log\(k - 1\) is not finite.*'k' is 1"),
        ("I(x * 9**9**9)", "not finite"),
        ("caped", "Did you mean 'capped'"),
        ("C(x):C(z)", "limit"),
        ("C(x) + z", "only 400 rows"),
        ("(x + z + w + k)**30", "too many terms"),
    ],
)
def test_errors_name_the_cause(frame, terms, message):
    with pytest.raises(MiateError, match=message):
        Design(terms, table_of(frame))


def test_completed_values_outside_a_term_are_refused(frame):
    design = Design("log(w) + C(k)", table_of(with_holes(frame, "w", "k")))
    with pytest.raises(MiateError, match=r"log\(w\) is not finite where 'w' is -1"):
        design.matrix({"w": np.full(N, -1.0), "k": frame.k})
    with pytest.raises(MiateError, match=r"C\(k\) has no level for the value 9"):
        design.matrix({"w": frame.w, "k": np.full(N, 9)})


def test_formulas_are_read_and_combined_without_data():
    terms = "b*a + np.log(c.d) + C(`e f`, 'x)') + I(log(g + 1)^2) + sqrt(class)"
    assert algebra.variables(terms) == ("b", "a", "c.d", "e f", "g", "class")
    assert algebra.categorical_variables(terms) == ("e f",)
    assert algebra.positive_variables(terms) == ("c.d", "class")
    assert algebra.restrict(terms, ["a", "g"]) == "a + I(log(g + 1) ** 2)"
    assert algebra.join("a:b + c", ("c", "d e"), "b:a") == "a:b + c + `d e`"
    assert algebra.join("a + b", ("b", "c")) == ("a", "b", "c")
    assert algebra.describe(algebra.restrict(terms, [])) == "1"
    assert algebra.split(" `y ~ 1` ~ a + `~`") == ("y ~ 1", "a + `~`")
    for bad in ["a + b", "log(y) ~ a", "~ a", "y ~ a ~ b"]:
        with pytest.raises(MiateError, match="one column name"):
            algebra.split(bad)


ODD = ["3", "1", "a+b", "log(w)", "a`b'\"\\", "__import__('os')", "µ", "True", "_name_78_", ""]


@settings(derandomize=True, deadline=None, database=None)
@given(st.sampled_from(ODD) | st.text().filter(lambda name: name != "w"))
def test_any_name_is_taken_literally(name):
    x, w = np.random.default_rng(4).uniform(1, 2, (2, 9))
    joined = algebra.join((name,), "log(w)")
    assert algebra.variables(joined) == (name, "w")
    assert algebra.split(f"{algebra.describe((name,))} ~ w") == (name, "w")
    design = Design(joined, table_of(pd.DataFrame({name: x, "w": w})))
    np.testing.assert_array_equal(design.fixed.T, [x, np.log(w)])
    assert len(set(design.names)) == 2


def test_plain_names_do_not_import_formulaic():
    code = (
        "import sys; from miate.formulas import algebra, design_matrix;"
        "algebra.join('a + `b c`', ('d',)); assert 'formulaic' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
