"""The figures of a comparison and of a distribution."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from akmlib.exhibits.style import STYLES, add_legend, new_figure, styled
from akmlib.exhibits.text import for_plot

TITLES = {
    "share_worker": "Worker share (an upper bound)",
    "share_firm": "Firm share",
    "share_2cov": "Sorting share",
    "sd_firm": "Standard deviation of firm effects",
}
# More labels than this, or longer ones, would collide if they lay flat.
LETTERS_ON_AN_AXIS = 40
CORRECTED = STYLES["correlated_ridge"].line | {"label": "Corrected (extension)", "linewidth": 2}
NORMAL = {"label": "Normal, with the same variance", "color": "0.45", "linestyle": (0, (1, 2))}
POINTS = 400


@styled
def plot_comparison(levels: pd.DataFrame, by: str) -> Figure:
    """A panel for each of `TITLES`, with every group's estimate and 95% interval."""
    groups = [for_plot(str(name)) for name in levels.index]
    figure, panels = new_figure(2, 2, height=2.3, sharex=True)
    color = STYLES["kss"].color
    line = "-" if by == "period" else "none"
    for axes, (name, title) in zip(panels, TITLES.items(), strict=True):
        axes.vlines(groups, levels[f"{name}_low"], levels[f"{name}_high"], color=color)
        axes.plot(groups, levels[name], **STYLES["kss"].marked | {"linestyle": line})
        axes.set(title=title, xlim=(-0.5, len(groups) - 0.5))
        axes.grid(axis="y", color="0.92")
        if len("".join(groups)) > LETTERS_ON_AN_AXIS:
            axes.tick_params(axis="x", labelrotation=90)
    figure.supxlabel(for_plot(f"KSS by {by}, with 95% intervals"), size=10)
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
