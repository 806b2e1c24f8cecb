"""The figures of a comparison, of a drift and of a distribution."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from akmlib.estimators.leave_out import bottlenecks
from akmlib.exhibits.style import STYLES, add_legend, drawable, new_figure, styled
from akmlib.exhibits.words import FIVE_PARTS, Words, spelled

TITLES = {
    "share_worker": "Worker share",
    "share_firm": "Firm share",
    "share_2cov": "Sorting share",
    "sd_firm": "Standard deviation of firm effects",
}
DRIFT_TITLES = {
    "var_firm": "Variance of firm effects",
    "cov": "Covariance of worker and firm effects",
    "share_firm": "Firm share",
}
# More labels than this, or longer ones, would collide if they lay flat.
LETTERS_ON_AN_AXIS = 40
LETTERS_IN_A_LABEL = 24
CORRECTED = STYLES["correlated_ridge"].line | {"label": "Corrected (extension)", "linewidth": 2}
NORMAL = {"label": "Normal, with the same variance", "color": "0.45", "linestyle": (0, (1, 2))}
POINTS = 400


@styled
def plot_comparison(levels: pd.DataFrame, by: str) -> Figure:
    """A panel for each of `TITLES`, or of the five parts, with every estimate and 95% interval.

    Periods run from left to right. Other groups run down, where a long name has room.
    """
    groups, methods = levels.index.unique(), levels["method"].unique().tolist()
    has_parts = "within_worker" in levels
    titles = dict(FIVE_PARTS if has_parts else TITLES)
    if any(method.startswith("kss") for method in methods):
        bound = " (an upper bound)" if methods == ["kss"] else " (KSS: upper bound)"
        titles["within_worker" if has_parts else "share_worker"] += bound
    ends = {name: _interval(levels, name) for name in titles}

    title = f"Decomposition by {by}"
    if len(methods) == 1:  # which gets no legend
        title = f"KSS by {by}" if methods == ["kss"] else f"{STYLES[methods[0]].label}, by {by}"
    if any(np.isfinite(low).any() for low, _ in ends.values()):
        title += ", with 95% intervals"
    names = [Words().group(name, by) for name in groups]
    names = [
        textwrap.fill(name, LETTERS_IN_A_LABEL, max_lines=3, placeholder="…") for name in names
    ]
    title = textwrap.fill(title, 100)
    (title, *names), fonts = drawable([title, *names])
    places = np.arange(len(names))
    is_across = by == "period"
    lines = len(names) * max(1 + max(name.count("\n") for name in names), 0.6 * len(methods))
    height = 2.3 if is_across else max(0.9 + 0.2 * lines, 1.6)
    spread = 0.2 if is_across else 0.6  # of a group's methods, so that no interval hides another
    figure, panels = new_figure(len(titles) // 2, 2, height, sharex=is_across, sharey=not is_across)
    for axes, (name, heading) in zip(panels, titles.items(), strict=True):
        for number, method in enumerate(methods):
            style, rows = STYLES[method], (levels["method"] == method).to_numpy()
            value, low, high = (each[rows] for each in (levels[name], *ends[name]))
            shift = spread * (number - (len(methods) - 1) / 2) / len(methods)
            at = groups.get_indexer(levels.index[rows]) + shift
            if is_across:
                axes.vlines(at, low, high, color=style.color)
                axes.plot(at, value, **style.marked | {"linestyle": "-"})
            else:
                axes.hlines(at, low, high, color=style.color)
                axes.plot(value, at, **style.points)
        if is_across:
            turned = 90 * (len("".join(names)) > LETTERS_ON_AN_AXIS)
            axes.set_xticks(places, names, rotation=turned, family=fonts)
            axes.set_xlim(-0.5, len(names) - 0.5)
        else:
            axes.set_yticks(places, names, family=fonts)
            axes.set_ylim(len(names) - 0.5, -0.5)
        axes.set_title(heading)
        axes.grid(axis="y" if is_across else "x", color="0.92")
    figure.supxlabel(title, size=10, family=fonts)
    if len(methods) > 1:
        add_legend(figure, columns=3)
    return figure


@styled
def plot_drift(levels: pd.DataFrame, lags: pd.DataFrame) -> Figure:
    """The components by period, and the premiums' autocorrelation, with 95% intervals."""
    figure, (*by_period, by_lag) = new_figure(2, 2, height=2.3)
    style = STYLES["kss_worker"]

    def draw(axes: Any, at: np.ndarray, table: pd.DataFrame, name: str, title: str) -> None:
        axes.vlines(at, *_interval(table, name), color=style.color)
        axes.plot(at, table[name], **style.marked | {"linestyle": "-", "marker": "o"})
        axes.set_title(title)
        axes.grid(axis="y", color="0.92")

    names, fonts = drawable(
        [textwrap.shorten(spelled(each), LETTERS_IN_A_LABEL) for each in levels.index]
    )
    places = np.arange(len(names))
    shown = slice(None, None, 1 + len("".join(names)) // LETTERS_ON_AN_AXIS)
    for axes, (name, title) in zip(by_period, DRIFT_TITLES.items(), strict=True):
        draw(axes, places, levels, name, title)
        axes.set_xticks(places[shown], names[shown], family=fonts)
    draw(by_lag, lags.index.to_numpy(), lags, "correlation", "Autocorrelation of firm effects")
    by_lag.set_xlabel("Lag")
    by_lag.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.supxlabel("An effect for each firm in each period, with 95% intervals", size=10)
    return figure


def _interval(levels: pd.DataFrame, name: str) -> tuple[pd.Series, pd.Series]:
    if f"{name}_low" in levels:
        return levels[f"{name}_low"], levels[f"{name}_high"]
    reach = bottlenecks.NORMAL * levels[f"se_{name}"]
    return levels[name] - reach, levels[name] + reach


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
