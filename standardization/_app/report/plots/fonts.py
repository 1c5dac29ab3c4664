"""Fonts for names in a script that matplotlib's own font lacks."""

import warnings
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def find_fonts(ax: "Axes") -> None:
    """Give each text an installed font that has its letters, or say that there is none."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    lacking: set[str] = set()
    for text in ax.findobj(Text):
        letters = {c for c in text.get_text() if not c.isascii() and c.isprintable()}
        letters -= _letters_of(font_manager.findfont(text.get_fontproperties()))
        for font in font_manager.fontManager.ttflist:
            if not letters:
                break
            if "Last Resort" not in font.name and (found := letters & _letters_of(font.fname)):
                text.set_fontfamily([*text.get_fontfamily(), font.name])
                letters -= found
        lacking |= letters
    if lacking:
        warnings.warn(
            f"No installed font has {''.join(sorted(lacking)[:10])!r}, so a saved image will show "
            "boxes. Install one, such as Noto Sans for that script, or use the report.",
            stacklevel=4,
        )


@cache
def _letters_of(path: str) -> frozenset[str]:
    from matplotlib import font_manager

    return frozenset(map(chr, font_manager.get_font(path).get_charmap()))
