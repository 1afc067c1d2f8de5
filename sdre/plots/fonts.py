"""Fonts for the characters of a user's names that matplotlib's own lacks, such as CJK."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import FigureBase
from matplotlib.text import Text

from solvers.support.warning import warn


def can_draw(text: str) -> bool:
    """Whether this machine has a font for every character. If not, that is warned of."""
    if all(_family_for(character) is not None for character in text):
        return True
    warn(
        f"no font on this machine has the characters of {text!r}, so the plots cannot show such "
        "names. Install one (for Chinese, Japanese and Korean: Noto Sans CJK) and plot again",
        topic="fonts",
    )
    return False


def add_fallback_fonts(figure: FigureBase) -> None:
    """Let each text of a finished figure fall back on the fonts that its characters need."""
    for text in figure.findobj(Text):
        if families := sorted(set(filter(None, map(_family_for, text.get_text())))):
            text.set_fontfamily([*text.get_fontfamily(), *families])


@cache
def _family_for(character: str) -> str | None:
    """The family of a font that has it: "" for the usual one, and None if there is none."""
    if character.isascii() or _has(font_manager.findfont(font_manager.FontProperties()), character):
        return ""
    for font in _fonts():
        # "Last Resort" has a box for every character.
        if not font.name.startswith("Last") and _has(font.fname, character):
            return font.name
    return None


def _fonts() -> Iterator[font_manager.FontEntry]:
    fonts = font_manager.fontManager.ttflist
    upright = [font for font in fonts if font.style == "normal"]
    yield from sorted(upright, key=lambda font: (font.weight != 400, "Sans" not in font.name))
    # matplotlib keeps its list on disk, and so misses whatever was installed since.
    known = {os.path.realpath(font.fname) for font in fonts}
    count = len(fonts)
    for path in font_manager.findSystemFonts():
        if os.path.realpath(path) not in known:
            with suppress(OSError, RuntimeError):
                font_manager.fontManager.addfont(path)
    yield from fonts[count:]


def _has(path: str, character: str) -> bool:
    try:
        return bool(font_manager.get_font(path).get_char_index(ord(character)))
    except (OSError, RuntimeError):
        return False
