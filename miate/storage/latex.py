"""Tables that pdfLaTeX sets with no package but longtable, whatever text they hold."""

import unicodedata
from collections.abc import Iterator, Sequence

from miate.display.text_table import DASH, MINUS, TextTable, one_line
from miate.reading.entries import listing
from miate.support.doubts import Gravity, warn


def _commands(signs: str, names: str, form: str) -> dict[str, str]:
    return {sign: form % name for sign, name in zip(signs, names.split(), strict=True)}


_GREEK = _commands(
    "αβγδεζηθικλμνξπρςστυφχψωϑϕϵΓΔΘΛΞΠΣΥΦΨΩ",
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega vartheta phi epsilon Gamma Delta Theta Lambda Xi Pi "
    "Sigma Upsilon Phi Psi Omega",
    "\\%s",
) | _commands("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "A B E Z H I K M N O P T X o", r"\mathrm{%s}")
_SIGNS = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{letter: f"${name}$" for letter, name in _GREEK.items()},
    **_commands(
        "≥≤⩾⩽≧≦≠≈≡∼≃∝±∓×÷·⋅∙∞∑∏∫∂∆√∈∉∩∪⊂⊃∧∨¬∅→←↔↑↓⇒⇔≪≫∗ℓ",
        "geq leq geq leq geq leq neq approx equiv sim simeq propto pm mp times div cdot cdot cdot "
        "infty Sigma Pi int partial Delta surd in notin cap cup subset supset wedge vee neg "
        "emptyset rightarrow leftarrow leftrightarrow uparrow downarrow Rightarrow "
        "Leftrightarrow ll gg ast ell",
        "$\\%s$",
    ),
    **_commands(
        "\\~^<>|°‰€£¥¢©®§¶†‡•¡¿",
        "backslash asciitilde asciicircum less greater bar degree perthousand euro sterling yen "
        "cent copyright registered section paragraph dagger daggerdbl bullet exclamdown "
        "questiondown",
        r"\text%s{}",
    ),
    **_commands("ßæÆœŒøØłŁı", "ss ae AE oe OE o O l L i", r"\%s{}"),
    # LaTeX's default font encoding lacks these.
    **_commands(
        "ðÐþÞđĐŋŊ«»‹›„‚˛",
        "dh DH th TH dj DJ ng NG guillemotleft guillemotright guilsinglleft guilsinglright "
        "quotedblbase quotesinglbase k{}",
        r"{\fontencoding{T1}\selectfont\%s}",
    ),
    **_commands(f"{MINUS}{DASH}—‐‘’“”⁄′", "$-$ -- --- - ` ' `` '' / $'$", "%s"),
}
# By combining mark. The last is the ogonek, which needs the other font encoding too.
_ACCENTS = _commands(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0326\u0327\u0331",
    "` ' ^ ~ = u . \" r H v d textcommabelow c b",
    "\\%s{%%s}",
) | {"\u0328": r"{\fontencoding{T1}\selectfont\k{%s}}"}
_RAISED = {"<super>": r"\textsuperscript{%s}", "<sub>": r"\textsubscript{%s}"}
# A character itself if the engine or the preamble provides for it, and otherwise its number.
_IF_KNOWN = (
    r"\def\miatechar#1#2{\ifdefined\Umathcode#1\else"
    r"\ifcsname u8:\detokenize{#1}\endcsname#1\else[U+#2]\fi\fi}"
)


def _spelt(sign: str) -> str | None:
    """The character in plain LaTeX, if that has it."""
    if sign in _SIGNS or sign.isascii():
        return _SIGNS.get(sign, sign)
    codes = unicodedata.decomposition(sign).split()
    tag = codes.pop(0) if codes and codes[0].startswith("<") else None
    parts = [chr(int(code, 16)) for code in codes]
    if len(parts) == 2 and tag is None:
        letter, mark = parts
        if letter in _GREEK and mark == "\N{COMBINING ACUTE ACCENT}":
            return rf"$\acute{{{_GREEK[letter]}}}$"
        is_latin = unicodedata.name(letter).startswith("LATIN")
        bare = _spelt(letter) if is_latin and mark in _ACCENTS else None
        return bare and _ACCENTS[mark] % bare
    spelt = list(map(_spelt, parts))
    if not parts or None in spelt:
        return None
    return _RAISED.get(tag or "", "%s") % "".join(filter(None, spelt))


def _literal(text: str) -> str:
    signs = unicodedata.normalize("NFC", one_line(text))
    return "".join(_spelt(sign) or rf"\miatechar{{{sign}}}{{{ord(sign):04X}}}" for sign in signs)


def latex_lines(tables: Sequence[TextTable]) -> list[str]:
    lines = [line for table in tables for line in _longtable(table)]
    if others := sorted({sign for line in lines for sign in line if not sign.isascii()}):
        warn(
            "beyond_latex",
            f"The tables hold characters that plain pdfLaTeX may lack: {listing(others)}. It will "
            "print their Unicode numbers. To see them, use LuaLaTeX or XeLaTeX with a font that "
            "has them, or write .docx.",
            Gravity.NOTICE,
        )
    return [_IF_KNOWN] * bool(others) + lines


def _longtable(table: TextTable) -> Iterator[str]:
    def row(cells: Sequence[str]) -> str:
        sides = [r"\raggedright"] * table.labels + [r"\raggedleft"] * (len(cells) - table.labels)
        pairs = zip(sides, map(_literal, cells), strict=True)
        return " & ".join(f"{side} {text}" for side, text in pairs) + r" \tabularnewline"

    # Columns of set widths wrap their text, so that a table of any size keeps to the page.
    widths = (rf"p{{\dimexpr {share:.3f}\linewidth-2\tabcolsep}}" for share in table.shares)
    yield r"{\footnotesize\setlength{\tabcolsep}{3pt}"
    yield rf"\begin{{longtable}}{{{''.join(widths)}}}"
    yield rf"\caption{{{_literal(table.title)}}} \\"
    yield from (r"\hline", row(table.header), r"\hline\endfirsthead")
    yield from (r"\hline", row(table.header), r"\hline\endhead")
    yield from map(row, table.rows)
    notes = rf"{{p{{\dimexpr\linewidth-2\tabcolsep}}}}{{{_literal(' '.join(table.notes))}}}"
    yield from (r"\hline", rf"\multicolumn{{{len(table.header)}}}{notes}", r"\end{longtable}}", "")
