import shutil
import subprocess

import pandas as pd
import pytest

import drdose
from drdose._report.tex import escape


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("C(g)[T.a&b]", r"C(g){[}T.a\&b{]}"),
        ("I(x < 1)", "I(x $<$ 1)"),
        ("wt82_71 50%", r"wt82\_71 50\%"),
        (r"\input{x}", r"${\backslash}$input$\{$x$\}$"),
        ("βΔ µg/m³ NO₂", r"$\beta$$\Delta$ $\mu$g/m$^{3}$ NO$_{2}$"),
        ("Größe año í", r"Gr\"{o}{\ss}e a\~{n}o \'{\i}"),
        ("доза 剂", "doza {[}U+5242{]}"),
        ("Q('a') isn't", "Q(`a') isn't"),
        ("a--b", "a-{}-{}b"),
    ],
)
def test_text_is_escaped(text, expected):
    assert escape(text) == expected


def test_only_a_caption_or_label_makes_a_float(fit):
    table = fit().summary()["apo"]
    assert r"\begin{table}" not in table.as_latex()
    latex = table.as_latex(caption="Means", label="tab:a_b")
    assert latex.startswith(r"\begin{table}")
    assert "{Means}\n\\label{tab:a_b}" in latex


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex")
@pytest.mark.parametrize("points", [10, 12])
def test_everything_compiles_and_fits_the_page(fit, tmp_path, points):
    nasty = fit("nasty")
    blocks = [(33, 127), (161, 0x180), (0x386, 0x460), (0x2010, 0x2090), (0x5242, 0x5250)]
    characters = "".join(chr(code) for block in blocks for code in range(*block))
    names = [characters[i : i + 47] for i in range(0, len(characters), 47)]
    names += ["[a]", "*b", "(c)", "W" * 90]
    parts = [
        *(fit(case).summary().as_latex() for case in ("plain", "tiny", "huge", "years", "rates")),
        fit("tiny").summary().as_latex(digits=12),
        nasty.summary().as_latex(caption=characters[:94], label="tab:all"),
        drdose.Table(nasty.balance(), title="Balance of " + "W" * 70).as_latex(label="tab:b"),
        drdose.Table(nasty.curve()).as_latex(caption="A hundred rows"),
        drdose.Table(pd.DataFrame({"W" * 50: names, "x": 1.5}), notes=names[:3]).as_latex(),
        drdose.compare(dict.fromkeys(names[-7:], nasty)).as_latex(caption="Seven fits"),
    ]
    body = "\n\\clearpage\n".join(parts)
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}"
        f"\\begin{{document}}\n{body}\\end{{document}}\n",
        encoding="ascii",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120, check=False)
    log = (tmp_path / "paper.log").read_text(encoding="latin-1")
    assert done.returncode == 0, log[-1500:]
    faults = ("Overfull", "too large", "Missing character")
    assert [line for line in log.splitlines() if any(fault in line for fault in faults)] == []
