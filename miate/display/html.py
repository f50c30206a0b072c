"""Fragments of HTML in which the user's text stays text."""

from collections.abc import Iterable
from html import escape
from itertools import repeat

import pandas as pd

# Longer texts may break within a word, so that a table fits its page.
_LONG_HEADING, _LONG_TEXT = 9, 20


def element(tag: str, text: object) -> str:
    return f"<{tag}>{escape(str(text))}</{tag}>"


def paragraphs(texts: Iterable[str]) -> str:
    return "".join(element("p", text) for text in texts)


def table(frame: pd.DataFrame) -> str:
    """`frame` without its index. Columns of numbers, or of numbers as text, are set right."""
    numeric = [all(map(_is_number, frame[name])) for name in frame]

    def row(tag: str, cells: Iterable[object]) -> str:
        return f"<tr>{''.join(map(_cell, repeat(tag), map(str, cells), numeric))}</tr>"

    body = "".join(row("td", cells) for cells in frame.itertuples(index=False))
    return f"<table><thead>{row('th', frame.columns)}</thead><tbody>{body}</tbody></table>"


def _cell(tag: str, text: str, numeric: bool) -> str:
    style, content = f"text-align:{'right' if numeric else 'left'}", escape(text)
    if tag == "th":
        content = content.replace("_", "_<wbr>") if len(text) > _LONG_HEADING else content
    elif numeric:
        style += ";white-space:nowrap"
    elif len(text) > _LONG_TEXT:
        style += ";overflow-wrap:anywhere;min-width:12em"
    return f'<{tag} style="{style}">{content}</{tag}>'


def _is_number(cell: object) -> bool:
    try:
        float(str(cell).strip("<%-").replace(",", "") or 0)
    except ValueError:
        return False
    return True
