import pytest

from miate.inference.notes import recurring
from miate.support.doubts import Doubt

EXTREME, POOR = (Doubt(kind, "", sign_of="overlap") for kind in ("extreme", "poor"))
INEXACT, CERTAIN = Doubt("inexact", "3", sign_of="matches"), Doubt("separation", "")


@pytest.mark.parametrize(
    ("tables", "kept"),
    [
        ([[EXTREME, POOR, INEXACT]], ()),
        ([[CERTAIN]], (CERTAIN,)),
        ([[EXTREME], [POOR]], (EXTREME,)),
        ([[EXTREME, POOR]] * 2, (EXTREME, POOR)),
        ([[INEXACT], [INEXACT._replace(text="5")]], (INEXACT,)),
    ],
)
def test_borderline_notes_count_only_in_a_fifth_of_ten_tables(tables, kept):
    assert recurring(tables + [[]] * (10 - len(tables))) == kept
