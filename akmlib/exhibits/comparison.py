"""The figure of a comparison between groups or periods."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from akmlib.exhibits.style import STYLES, new_figure, styled
from akmlib.exhibits.text import for_plot

if TYPE_CHECKING:
    from akmlib.inference.comparison import Comparison

TITLES = {
    "share_worker": "Worker share (an upper bound)",
    "share_firm": "Firm share",
    "share_2cov": "Sorting share",
    "sd_firm": "Standard deviation of firm effects",
}
# More labels than this, or longer ones, would collide if they lay flat.
LETTERS_ON_AN_AXIS = 40


@styled
def plot_comparison(comparison: "Comparison") -> Figure:
    """A panel for each of `TITLES`, with every group's estimate and 95% interval."""
    levels = comparison.levels
    groups = [for_plot(str(name)) for name in levels.index]
    figure, panels = new_figure(2, 2, height=2.3, sharex=True)
    color = STYLES["kss"].color
    line = "-" if comparison.by == "period" else "none"
    for axes, (name, title) in zip(panels, TITLES.items(), strict=True):
        axes.vlines(groups, levels[f"{name}_low"], levels[f"{name}_high"], color=color)
        axes.plot(groups, levels[name], **STYLES["kss"].marked | {"linestyle": line})
        axes.set(title=title, xlim=(-0.5, len(groups) - 0.5))
        axes.grid(axis="y", color="0.92")
        if len("".join(groups)) > LETTERS_ON_AN_AXIS:
            axes.tick_params(axis="x", labelrotation=90)
    figure.supxlabel(for_plot(f"KSS by {comparison.by}, with 95% intervals"), size=10)
    return figure
