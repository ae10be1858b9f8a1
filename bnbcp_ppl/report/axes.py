"""What the Matplotlib plots share: the optional import, a plain style, and labels as text."""

from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bnbcp_ppl.report.text import shown
from bnbcp_ppl.support.wording import optional_import

COLOUR, ACCENT, INK = "#3b76af", "#c8552d", "#22303c"
_LONGEST = 32  # characters; more would squeeze the axes away


def matplotlib(module: str) -> ModuleType:
    return optional_import(f"matplotlib.{module}", "Plotting")


def prepared(ax: Any, height: float = 3.2) -> Any:
    """The given axes, or new ones."""
    if ax is None:
        ax = matplotlib("pyplot").subplots(figsize=(6.4, height), layout="constrained")[1]
    elif not isinstance(ax, matplotlib("axes").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(matplotlib("ticker").MaxNLocator("auto", integer=True, min_n_ticks=1))


def time_places(ax: Any, labels: pd.Index, places: Any) -> Any:
    """Where ordered labels go on the x axis, which gets ticks to suit them."""
    times: Any = labels.start_time if isinstance(labels, pd.PeriodIndex) else labels
    if isinstance(times, pd.DatetimeIndex):
        times, dates = times.tz_localize(None).to_numpy(), matplotlib("dates")
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif times.dtype.kind in "iu":
        whole_ticks(ax.xaxis)
    elif times.dtype.kind != "f":
        ticks = np.unique(np.linspace(0, len(times) - 1, 6).round().astype(int))
        names = [shortened(label, 16) for label in times[ticks]]
        times = places
        ax.set_xticks(times[ticks], names, **literal(*names))
    return np.asarray(times)


def shortened(label: object, longest: int = _LONGEST) -> str:
    """Cut in the middle, since labels often differ only at one end."""
    text = shown(label)
    return text if len(text) <= longest else f"{text[: longest - 11]}…{text[-10:]}"


def literal(*texts: str) -> dict[str, Any]:
    """Text properties that draw `texts` as they are, in fonts that have their glyphs."""
    fonts = matplotlib("font_manager")
    usual = fonts.FontProperties()
    families, lacking = list(usual.get_family()), set(map(ord, "".join(texts)))
    lacking -= _glyphs(str(fonts.findfont(usual)))
    # Of fonts that would do, plain sans-serif ones match the rest best.
    for font in sorted(fonts.fontManager.ttflist, key=lambda f: ("Sans" not in f.name, f.name)):
        if not lacking:
            break
        is_plain = font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
        if is_plain and (found := lacking & _glyphs(str(font.fname))):
            families.append(font.name)
            lacking -= found
    return {"parse_math": False, "usetex": False, "fontfamily": families}


@cache
def _glyphs(path: str) -> frozenset[int]:
    try:
        return frozenset(matplotlib("ft2font").FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # Matplotlib's list of fonts can outlive a font
        return frozenset()
