import shutil
import subprocess

import pytest

import miate
from miate.display.text_table import TextTable
from miate.storage.table_files import write_tables
from miate.support.doubts import collecting


def written(tmp_path, *texts):
    table = TextTable(texts[0], ["", "n"], [[text, "1"] for text in texts], [texts[0]])
    write_tables(path := tmp_path / "tables.tex", [table], verbatim=False)
    return path.read_text("utf-8")


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("age ≥ 65", r"age $\geq$ 65"),
        ("β-blocker", r"$\beta$-blocker"),
        ("µg/m³", r"$\mu$g/m\textsuperscript{3}"),
        ("CO₂ at 37 °C", r"CO\textsubscript{2} at 37 \textdegree{}C"),
        ("Zo\N{LATIN SMALL LETTER E}\N{COMBINING DIAERESIS}, Łódź", r"Zo\"{e}, \L{}\'{o}d\'{z}"),
        ("½", "1/2"),
    ],
)
def test_signs_become_commands(text, latex, tmp_path):
    found = written(tmp_path, text)
    assert latex in found
    assert found.isascii()


def test_another_script_is_kept_and_warned_of(tmp_path):
    with pytest.warns(miate.MiateWarning), collecting() as doubts:
        assert "{北}" in written(tmp_path, "北京")
    assert [doubt.kind for doubt in doubts] == ["beyond_latex"]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdfLaTeX")
@pytest.mark.filterwarnings("ignore::miate.MiateWarning")
def test_pdflatex_sets_any_character(tmp_path):
    codes = [*range(0x20, 0x700), *range(0x1E00, 0x2C00), *range(0x3000, 0x3100), 0x1F600]
    lines = ("".join(map(chr, codes[k : k + 16])) for k in range(0, len(codes), 16))
    written(tmp_path, "β ≥ é ę 北 Ж", *lines)
    main = r"\documentclass{article}\usepackage{longtable}\begin{document}\listoftables"
    (tmp_path / "main.tex").write_text(main + r"\input{tables}\end{document}")
    command = ["pdflatex", "-interaction=nonstopmode", "-draftmode", "main"]
    for _ in range(2):  # The second run reads the list of tables.
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
        assert done.returncode == 0, [x for x in done.stdout.splitlines() if x.startswith(b"!")]
