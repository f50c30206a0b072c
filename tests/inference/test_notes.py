import pytest

from miate.inference.notes import recurring

EXTREME, POOR, INEXACT = "Extreme weights: 1", "Poor overlap: 2", "Inexact matches: 3"


@pytest.mark.parametrize(
    ("tables", "kept"),
    [
        ([[EXTREME, POOR, INEXACT]], ()),
        ([["Separation: 4"]], ("Separation: 4",)),
        ([[EXTREME], [POOR]], (EXTREME,)),
        ([[EXTREME, POOR]] * 2, (EXTREME, POOR)),
        ([[INEXACT], ["Inexact matches: 5"]], (INEXACT,)),
    ],
)
def test_borderline_notes_count_only_in_a_fifth_of_ten_tables(tables, kept):
    assert recurring(tables + [[]] * (10 - len(tables))) == kept
