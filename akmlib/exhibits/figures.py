"""The figures of a comparison and of a distribution."""

import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from akmlib.exhibits.style import STYLES, add_legend, drawable, new_figure, styled
from akmlib.exhibits.words import Words

TITLES = {
    "share_worker": "Worker share (an upper bound)",
    "share_firm": "Firm share",
    "share_2cov": "Sorting share",
    "sd_firm": "Standard deviation of firm effects",
}
# More labels than this, or longer ones, would collide if they lay flat.
LETTERS_ON_AN_AXIS = 40
LETTERS_IN_A_LABEL = 24
CORRECTED = STYLES["correlated_ridge"].line | {"label": "Corrected (extension)", "linewidth": 2}
NORMAL = {"label": "Normal, with the same variance", "color": "0.45", "linestyle": (0, (1, 2))}
POINTS = 400


@styled
def plot_comparison(levels: pd.DataFrame, by: str) -> Figure:
    """A panel for each of `TITLES`, with every group's estimate and 95% interval.

    Periods run from left to right. Other groups run down, where a long name has room.
    """
    names = [Words().group(name, by) for name in levels.index]
    names = [
        textwrap.fill(name, LETTERS_IN_A_LABEL, max_lines=3, placeholder="…") for name in names
    ]
    title = textwrap.fill(f"KSS by {by}, with 95% intervals", 100)
    (title, *names), fonts = drawable([title, *names])
    places = np.arange(len(names))
    is_across = by == "period"
    lines = len(names) * (1 + max(name.count("\n") for name in names))
    height = 2.3 if is_across else max(0.9 + 0.2 * lines, 1.6)
    figure, panels = new_figure(2, 2, height, sharex=is_across, sharey=not is_across)
    style = STYLES["kss"]
    for axes, (name, heading) in zip(panels, TITLES.items(), strict=True):
        value, low, high = (levels[name + end] for end in ("", "_low", "_high"))
        if is_across:
            axes.vlines(places, low, high, color=style.color)
            axes.plot(places, value, **style.marked | {"linestyle": "-"})
            turned = 90 * (len("".join(names)) > LETTERS_ON_AN_AXIS)
            axes.set_xticks(places, names, rotation=turned, family=fonts)
            axes.set_xlim(-0.5, len(names) - 0.5)
        else:
            axes.hlines(places, low, high, color=style.color)
            axes.plot(value, places, **style.points)
            axes.set_yticks(places, names, family=fonts)
            axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_title(heading)
        axes.grid(axis="y" if is_across else "x", color="0.92")
    figure.supxlabel(title, size=10, family=fonts)
    return figure


@styled
def plot_density(density: pd.Series, sd: float, side: str, over: str) -> Figure:
    """A density, indexed by the effect, and the normal one of the same variance."""
    figure, (axes,) = new_figure(height=3)
    x = density.index.to_numpy()
    axes.plot(x, density.to_numpy(), **CORRECTED)
    axes.plot(x, np.exp(-((x / sd) ** 2) / 2) / (np.sqrt(2 * np.pi) * sd), **NORMAL)
    axes.set(xlabel=f"{side.capitalize()} effect", ylabel=f"Density over {over}")
    axes.set(xlim=(x[0], x[-1]), ylim=(0, None))
    add_legend(figure)
    return figure
