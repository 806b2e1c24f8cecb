"""One look for every figure. Each method keeps its colour, dashes and marker."""

from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties

from akmlib.exhibits.text import for_plot
from akmlib.exhibits.words import METHOD_LABELS

WIDTH = 7.0  # inches: the text width of a journal page

RC: dict[Any, Any] = {
    "font.family": "STIXGeneral",  # ships with matplotlib, so every machine draws the same page
    "mathtext.fontset": "stix",
    "font.size": 10,
    "figure.constrained_layout.wspace": 0.05,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "legend.handlelength": 3,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
# A function with this decorator draws in our look, and leaves the user's own settings as they were.
styled = matplotlib.rc_context(RC)


@dataclass(frozen=True)
class Style:
    """How one method is drawn: `ax.plot(x, y, **style.line)`, or `.marked`, or `.points`."""

    label: str
    color: str
    linestyle: Any
    marker: str

    @property
    def line(self) -> dict[str, Any]:
        return {"label": self.label, "color": self.color, "linestyle": self.linestyle}

    @property
    def marked(self) -> dict[str, Any]:
        return self.line | {"marker": self.marker}

    @property
    def points(self) -> dict[str, Any]:
        return self.marked | {"linestyle": "none"}


def _of_method(name: str, color: str, dashes: tuple[float, ...], marker: str) -> Style:
    return Style(METHOD_LABELS[name], color, (0, dashes), marker)


# The colours are Okabe and Ito's, or Tol's. Dashes and markers survive greyscale.
STYLES = {
    "truth": Style("True", "#000000", "-", "*"),
    "ols": _of_method("ols", "#D55E00", (4, 2), "s"),
    "ols_debiased": _of_method("ols_debiased", "#E69F00", (1, 1.2), "D"),
    "ridge": _of_method("ridge", "#0072B2", (6, 1.5, 1, 1.5), "o"),
    "kss": _of_method("kss", "#009E73", (2, 1.2), "^"),
    "kss_observation": _of_method("kss_observation", "#56B4E9", (3, 1, 1, 1, 1, 1), "v"),
    "kss_worker": _of_method("kss_worker", "#332288", (5, 1, 2, 1), "<"),
    # The steps on the way to correlated ridge stand just before it in a table.
    "independent_prior": Style("Independent prior", "#777777", (0, (1, 2.5)), "X"),
    "basic_model": Style("Correlated ridge, basic", "#882255", (0, (5, 3)), "d"),
    "correlated_ridge": _of_method("correlated_ridge", "#CC79A7", (9, 1.5), "P"),
}


@styled
def new_figure(
    rows: int = 1, columns: int = 1, height: float = 2.7, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """A page-wide figure, `height` inches a row, and its axes as a flat array."""
    figure = Figure(figsize=(WIDTH, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing).ravel()


@styled
def add_legend(figure: Figure, columns: int = 4) -> None:
    """One legend above all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)


def drawable(texts: list[str]) -> tuple[list[str], list[str]]:
    """Users' texts, and the fonts that have their letters. One that no font has becomes U+4E2D."""
    lacking = {letter for text in texts for letter in text if not letter.isspace()}
    families = []
    installed = sorted({entry.name for entry in font_manager.fontManager.ttflist})
    for family in (RC["font.family"], *installed):
        if lacking and "Last Resort" not in family:  # which draws a box for any letter
            font = font_manager.get_font(font_manager.findfont(FontProperties(family=[family])))
            if held := {letter for letter in lacking if font.get_char_index(ord(letter))}:
                families.append(family)
                lacking -= held
    codes = str.maketrans({letter: f"[U+{ord(letter):04X}]" for letter in lacking})
    return [for_plot(text.translate(codes)) for text in texts], families
