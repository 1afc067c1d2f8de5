import csv
import io
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sdre.files.tables import Column, Table


def table(name, cost=-1 / 3):
    return Table(
        [Column("name", "Name"), Column("cost", "Cost", ".2f")], [{"name": name, "cost": cost}]
    )


def test_the_four_formats():
    assert table("a_b").text() == "Name   Cost\n----  -----\na_b   -0.33"
    assert table("a_b").csv() == "name,cost\na_b,-0.3333333333333333\n"
    assert table("a_b").markdown() == "| Name | Cost |\n| --- | ---: |\n| a_b | -0.33 |\n"
    assert table("a_b").latex().splitlines() == [
        r"\begin{tabular}{lr}",
        r"Name & Cost \\",
        r"\hline",
        r"a\_b & -0.33 \\",
        r"\end{tabular}",
    ]


@pytest.mark.parametrize(
    ("name", "markdown", "latex"),
    [
        ("a|b", r"a\|b", r"a\textbar{}b"),
        ("50% & $1", r"50% \& \$1", r"50\% \& \$1"),
        ("_x_ <b>", r"\_x\_ \<b\>", r"\_x\_ \textless{}b\textgreater{}"),
        ("[1]\\", "\\[1\\]\\\\", r"{[}1{]}\textbackslash{}"),
        ("λ ≤ 0", "λ ≤ 0", r"$\lambda$ $\le$ 0"),
        ("ΔT Α", "ΔT Α", r"$\Delta$T A"),
        ("θ̇₁", "θ̇₁", r"$\dot{\theta}$\textsubscript{1}"),
        ("ẍ", "ẍ", r"$\ddot{x}$"),
        ("速度", "速度", "速度"),
        ("a\nb\x1b", "a b?", "a b?"),
    ],
)
def test_text_stays_text(name, markdown, latex):
    assert f"| {markdown} |" in table(name).markdown()
    assert f"\n{latex} &" in table(name).latex()


def test_wide_names_line_up_and_latex_says_what_they_need():
    assert table("速度計").text() == "Name     Cost\n------  -----\n速度計  -0.33"
    assert table("速度").latex().startswith("% Some names need XeLaTeX")
    assert table("Δé").latex().startswith(r"\begin")


@given(st.text('=+-@\t\r\n ;,"|&\\a1', max_size=8))
def test_no_text_becomes_a_formula_or_another_cell(name):
    made = table(name, 1.0)
    assert [len(row) for row in csv.reader(io.StringIO(made.csv()))] == [2, 2]
    for delimiter in ",;":
        cells = list(csv.reader(io.StringIO(made.csv()), delimiter=delimiter))[1]
        assert not any(cell.lstrip().startswith(tuple("=+-@")) for cell in cells)
    assert re.sub(r"\\.", "", made.markdown()).count("|") == 9
    assert re.sub(r"\\.", "", made.latex()).count("&") == 2
