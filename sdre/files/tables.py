"""One table, written for the terminal, CSV, Markdown and LaTeX. Text stays text in each."""

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeGuard

_LONG_TEXT = 40
_FORMULA_STARTS = ("=", "+", "-", "@")
_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*"},  # These would extend a \\ above.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # Signs that our own messages use, and that pdfLaTeX does not know.
    "−": "$-$",
    "‖": r"$\|$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≻": r"$\succ$",
    "≈": r"$\approx$",
    "≠": r"$\ne$",
    "∞": r"$\infty$",
    "′": "$'$",
    "∂": r"$\partial$",
    "∇": r"$\nabla$",
    "∆": r"$\Delta$",
    "ς": r"$\varsigma$",
    # TeX has no commands for the Greek letters that look Latin.
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER ([A-Z]+)")
_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}
_BEYOND_PDFLATEX = re.compile("[^\0-\u017f–—‘’“”…€]")
_FONT_NOTE = "% Some names need XeLaTeX or LuaLaTeX and a font that has them (for CJK: ctex).\n"


@dataclass(frozen=True)
class Column:
    """A key of the rows, its heading for readers, and the format of its floats."""

    key: str
    heading: str
    style: str = ""


@dataclass(frozen=True)
class Table:
    """Rows of plain values. A missing value or None is an empty cell."""

    columns: Sequence[Column]
    rows: Sequence[Mapping[str, object]]

    def text(self) -> str:
        """Aligned columns for the terminal."""
        cells, numeric = self._cells(str), self._numeric()
        widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
        if not numeric[-1]:
            widths[-1] = _width(cells[0][-1])
        cells.insert(1, ["-" * width for width in widths])
        lines = []
        for row in cells:
            padded = [
                (cell.rjust if right else cell.ljust)(width + len(cell) - _width(cell))
                for cell, width, right in zip(row, widths, numeric, strict=True)
            ]
            # A long note at the end starts in the empty cells before it.
            while len(row[-1]) > _LONG_TEXT and len(padded) > 1 and padded[-2].isspace():
                del padded[-2]
            lines.append("  ".join(padded).rstrip())
        return "\n".join(lines)

    def csv(self) -> str:
        """Numbers at full precision, under the keys as headings."""
        output = io.StringIO()
        keys = [column.key for column in self.columns]
        rows: list[Sequence[object]] = [
            keys,
            *([row.get(key) for key in keys] for row in self.rows),
        ]
        csv.writer(output, lineterminator="\n").writerows(map(_csv_cell, row) for row in rows)
        return output.getvalue()

    def markdown(self) -> str:
        """A pipe table."""
        cells = self._cells(_markdown_text)
        cells.insert(1, ["---:" if numeric else "---" for numeric in self._numeric()])
        return "".join(f"| {' | '.join(row)} |\n" for row in cells)

    def latex(self) -> str:
        """A `tabular` that needs no package, unless a comment at its head says so."""
        heading, *rows = (" & ".join(row) + r" \\" for row in self._cells(_latex_text))
        widths = [max(map(len, column)) for column in zip(*self._cells(str), strict=True)]
        alignment = "".join(
            "r" if numeric else "p{5cm}" if width > _LONG_TEXT else "l"
            for numeric, width in zip(self._numeric(), widths, strict=True)
        )
        lines = [rf"\begin{{tabular}}{{{alignment}}}", heading, r"\hline", *rows, r"\end{tabular}"]
        text = "\n".join(lines) + "\n"
        return _FONT_NOTE + text if _BEYOND_PDFLATEX.search(text) else text

    def _cells(self, escape: Callable[[str], str]) -> list[list[str]]:
        def cell(value: object, style: str = "") -> str:
            if is_number(value):
                return format(value, style if isinstance(value, float) else "")
            return escape(as_text(value))

        return [
            [cell(column.heading) for column in self.columns],
            *([cell(row.get(c.key), c.style) for c in self.columns] for row in self.rows),
        ]

    def _numeric(self) -> list[bool]:
        return [any(is_number(row.get(c.key)) for row in self.rows) for c in self.columns]


def csv_encoding(text: str) -> str:
    """The encoding for a CSV file. Without a mark, Excel takes UTF-8 for the local code page."""
    return "utf-8" if text.isascii() else "utf-8-sig"


def as_text(value: object) -> str:
    """A value as one line of printable characters, so that it cannot steer a terminal."""
    text = "" if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))


def is_number(value: object) -> TypeGuard[float]:
    """Whether a plain value is a number. To Python, true and false are too."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def _width(text: str) -> int:
    """Columns on a terminal: two for a CJK character, none for an accent."""
    return sum(
        1 + (unicodedata.east_asian_width(c) in "WF") for c in text if not unicodedata.combining(c)
    )


def _csv_cell(value: object) -> object:
    if is_number(value):
        return value
    # A spreadsheet set to semicolons starts a new cell after each one.
    text = re.sub(r";(?=\s*[=+@-])", ";'", as_text(value))
    return "'" + text if text.startswith(_FORMULA_STARTS) else text


def _markdown_text(text: str) -> str:
    # An underscore inside a word marks nothing, and is left readable.
    return re.sub(r"[\\`*\[\]<>|&$~]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", text)


def _latex_text(text: str) -> str:
    text = "".join(map(_latex_character, unicodedata.normalize("NFC", text)))
    for dots, command in {"\u0307": "dot", "\u0308": "ddot"}.items():  # As in θ̇, after its letter.
        text = re.sub(rf"(?:\$([^$]+)\$|(\w)){dots}", rf"$\\{command}{{\1\2}}$", text)
    return text.replace("--", "-{}-")


def _latex_character(character: str) -> str:
    if character in _LATEX or character <= "\u017f":
        return _LATEX.get(character, character)
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        return f"$\\{name if greek[1] == 'SMALL' else name.title()}$"
    if (parts := unicodedata.normalize("NFD", character))[1:] in ("\u0307", "\u0308"):
        return parts
    if (plain := unicodedata.normalize("NFKC", character)) == character:
        return character
    command = _SCRIPTS.get(unicodedata.decomposition(character).split()[0])
    return f"{command}{{{_latex_text(plain)}}}" if command else _latex_text(plain)
