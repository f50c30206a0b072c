import pandas as pd
import pytest
from tables import encode

from miate import MiateWarning


def wide(text):
    return "".join(chr(ord(letter) + 0xFEE0) for letter in text)


def test_full_width_digits_and_letters_read_as_plain_ones():
    data = pd.DataFrame({"x": ["1", "2", wide("-3.5")], "town": ["Bern", "Chur", wide("Bern")]})
    with pytest.warns(MiateWarning, match="one level"):
        table = encode(pd.concat([data] * 10), ["x", "town"])
    assert list(table["x"].values[:3]) == [1, 2, -3.5]
    assert list(table["town"].values[:3]) == [0, 1, 0]
