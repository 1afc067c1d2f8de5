"""Sphinx's settings, for the sources that make_site.py gathers."""

import re
from html import escape

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

import sdre

project, release = "sdre", sdre.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

# The Markdown is GitHub's: its anchors, and formulas in $…$, $$…$$ or a `math` block.
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False
myst_fence_as_directive = ["math"]
smartquotes_action = "D"  # Dashes only, since an apostrophe may be a prime.

default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give the types, with their shapes.
autodoc_member_order = "bysource"
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sdre {release}"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_math_renderer = "mathml"
html_show_copyright = html_copy_source = html_use_index = False
html_show_search_summary = False  # A page opened from a file may not fetch the others.

CLASS = r"[A-Z][a-z]\w+"


def write_mathml(writer: HTML5Translator, node: nodes.Element) -> None:
    """Browsers typeset MathML themselves, so a formula needs no script or web font."""
    is_block = isinstance(node, nodes.math_block)
    latex = node.astext().replace("{aligned}", "{align*}")  # The converter knows only the latter.
    mathml = convert(latex, display="block" if is_block else "inline")
    if unknown := re.search(r"\\[A-Za-z]+|<mi>&</mi>", mathml):  # It passes these through as text.
        getLogger(__name__).warning("cannot typeset %s", unknown[0], location=node)
    if is_block:
        anchors = "".join(f'<span id="{escape(name)}"></span>' for name in node["ids"])
        mathml = f'<div class="formula">{anchors}{mathml}</div>'
    writer.body.append(mathml)
    raise nodes.SkipNode


def mark_up(
    app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    """Adapt a docstring that is written to be read as plain text."""
    for number, line in enumerate(lines):
        if line.lstrip().startswith((">>>", "...")):
            continue
        # |u| is an absolute value, which reStructuredText would take for a substitution.
        line = re.sub(r"(`+[^`]*`+)|\|", lambda found: found[1] or r"\|", line)
        # With a leading dot, a class is found in whichever module it is.
        line = re.sub(rf"^:returns: \*({CLASS})\*", r":returns: `\1`", line)
        lines[number] = re.sub(rf"(?<![`:])`({CLASS})`", r":py:class:`.\1`", line)


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.add_lexer("csv", TextLexer)
    app.connect("autodoc-process-docstring", mark_up)
