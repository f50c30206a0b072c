"""An estimate with its interval as text, rounded alike in every table and figure."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from miate.display.displayed import decimals
from miate.display.text_table import DASH, number

Row = Mapping[Any, Any]


def interval_text(row: Row, places: int | None = None, centre: str | None = "estimate") -> str:
    """With no `centre`, the limits alone."""
    if row.get("note") == "impossible":
        return "impossible"
    if np.isnan(row[centre or "ci_low"]):
        return DASH
    places = places_for([row]) if places is None else places
    limits = " to ".join(number(row[name], places) for name in ("ci_low", "ci_high"))
    return f"{number(row[centre], places)} ({limits})" if centre else limits


def places_for(rows: Sequence[Row]) -> int:
    """For two digits of a typical standard error."""
    widths = [w for row in rows if np.isfinite(w := row["ci_high"] - row["ci_low"])]
    return decimals(float(np.median(widths)) / 4) if widths else 0


def ratio_places(row: Row) -> int:
    """A ratio's limits must show how near it is to 1, however wide its interval."""
    width = row["ci_high"] - row["ci_low"]
    return places_for([row]) if width < 0.01 else 3 if width < 0.1 else 2


def p_text(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else "-" if np.isnan(p_value) else f"{p_value:.3f}"


def p_texts(table: pd.DataFrame) -> list[str]:
    return [DASH if np.isnan(p) else p_text(p) for p in table["p_value"]]
