"""Text and HTML forms of a table with a few sentences above and below it."""

import math
import textwrap
from abc import ABC, abstractmethod

import pandas as pd

from miate.display import html
from miate.support.guest import guest

WIDTH = 88


@guest
class Displayed(ABC):
    @abstractmethod
    def _preamble(self) -> list[str]: ...

    @abstractmethod
    def _display(self) -> pd.DataFrame: ...

    @abstractmethod
    def _footnotes(self) -> list[str]: ...

    def __repr__(self) -> str:
        above, below = (
            "\n".join(textwrap.fill(text, WIDTH) for text in texts)
            for texts in (self._preamble(), self._footnotes())
        )
        return f"{above}\n\n{self._display().to_string(index=False)}\n\n{below}"

    def _repr_html_(self) -> str:
        above, below = html.paragraphs(self._preamble()), html.paragraphs(self._footnotes())
        return f"<div>{above}{html.table(self._display())}{below}</div>"


def decimals(error: float) -> int:
    """The decimal places that show two digits of `error`."""
    return max(0, 1 - math.floor(math.log10(error))) if 1e-12 < error < math.inf else 3
