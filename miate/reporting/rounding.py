"""An estimate with its interval as text, rounded alike in every table and figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from miate.questions.answer import Answer
from miate.support.display import decimals
from miate.support.text_table import DASH, number

Row = Mapping[Any, Any]


def interval_text(row: Row, places: int | None = None, centre: str = "estimate") -> str:
    if row.get("note") == "impossible":
        return "impossible"
    if np.isnan(row[centre]):
        return DASH
    places = places_for([row]) if places is None else places
    value, low, high = (number(row[name], places) for name in (centre, "ci_low", "ci_high"))
    return f"{value} ({low} to {high})"


def places_for(rows: Sequence[Row]) -> int:
    """For two digits of a typical standard error."""
    widths = [w for row in rows if np.isfinite(w := row["ci_high"] - row["ci_low"])]
    return decimals(float(np.median(widths)) / 4) if widths else 0


def interval_texts(answer: Answer, table: pd.DataFrame) -> list[str]:
    """Effects on one scale share their decimal places. Other terms each have their own."""
    own = answer.summary()
    places = {term: places_for(rows.to_dict("records")) for term, rows in own.groupby("term")}
    if answer.measure:
        places = dict.fromkeys(places, places_for(own.to_dict("records")))
    return [interval_text(row, places.get(row["term"])) for row in table.to_dict("records")]
