"""Text in figures: always literal, in whatever script a user's names are written."""

import re
from functools import cache

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

_BUNDLED = "DejaVu Sans"
_SPELLED = re.compile(r"‹([0-9A-F]{4,6})›")
_LONG_RUN = re.compile(r"(‹\w+›‹\w+›)(?:‹\w+›)+(‹\w+›)")


def shorten(name: str, width: int = 24) -> str:
    """Return a name that fits a label. Both its ends are kept, since either may tell it from another."""
    name = "".join(c if c.isprintable() else "?" for c in name)
    return name if len(name) <= width else f"{name[: width // 2]}…{name[-((width - 1) // 2) :]}"


def typeset(figure: Figure, restorable: bool) -> None:
    """Turn off TeX in a figure's text, and find a font for each character or else spell out its code.

    A long run of codes is cut short, unless it is to be `restorable`.
    """
    for text in figure.findobj(Text):
        content = text.get_text()
        fonts = {c: _family_with(c) for c in content if not c.isascii()}
        # The bracket that opens a code is itself spelled out, so that no name can pass for one.
        fonts |= {"‹": None} if restorable else {}
        spelled = "".join(c if fonts.get(c, _BUNDLED) else f"‹{ord(c):04X}›" for c in content)
        text.set_text(spelled if restorable else _LONG_RUN.sub(r"\1…\2", spelled))
        text.set_fontfamily(list(dict.fromkeys([_BUNDLED, *filter(None, fonts.values()), "sans-serif"])))
        text.set_parse_math(False)
        text.set_usetex(False)


def restore(text: str) -> str:
    """Undo the spelling out, for a format whose viewer brings its own fonts."""
    return _SPELLED.sub(lambda match: chr(int(match[1], 16)), text)


def _family_with(character: str) -> str | None:
    return next((family for family in _families() if ord(character) in _characters(family)), None)


@cache
def _families() -> list[str]:
    """Return the installed text fonts, the bundled one first."""
    regular = {f.name for f in fontManager.ttflist if (f.style, f.weight) == ("normal", 400)}
    symbolic = ("cm", "Last Resort", ".LastResort", "LastResort", "STIXSize", "STIXNonUnicode")
    usable = [name for name in regular if not name.startswith(symbolic) and "Emoji" not in name]
    return sorted(usable, key=lambda name: (name != _BUNDLED, "Sans" not in name, name))


@cache
def _characters(family: str) -> frozenset[int]:
    try:
        path = findfont(FontProperties(family=[family]), fallback_to_default=False)
        return frozenset(FT2Font(path).get_charmap())
    except OSError, RuntimeError, ValueError:
        return frozenset()
