import miate


def test_each_dot_is_a_column_that_a_conditional_uses():
    data = miate.datasets.simulate("a", n=100, random_seed=1).rename(columns={"x1": "$x^$"})
    conditionals = [
        miate.Conditional("y ~ x2", by="a"),
        miate.Conditional("a ~ `$x^$`"),
        miate.Conditional("x2 ~ `$x^$`"),
        miate.Missingness("x2 ~ x2"),
    ]
    ax = miate.JointModel(data, conditionals).plot()
    ax.figure.canvas.draw()
    names = [text.get_text() for text in ax.texts if text.get_weight() == "bold"]
    assert names == ["$x^$", "a", "x2", "y", "whether x2 is observed"]
    points = {tuple(map(int, point)) for dots in ax.collections for point in dots.get_offsets()}
    assert {(names[x], names[y]) for x, y in points if x != y} == {
        ("$x^$", "a"),
        ("$x^$", "x2"),
        ("a", "y"),
        ("x2", "y"),
        ("x2", "whether x2 is observed"),
    }
